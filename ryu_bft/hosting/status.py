"""What `status` says of a hosted app."""

from dataclasses import dataclass


@dataclass(frozen=True)
class ChildStatus:
    """One replica's own word. Its state is "unknown" if it did not answer."""

    name: str
    state: str
    # Inputs that it has not dealt with yet.
    behind: int | None
    # The replicas whose app wrote something else, and its own side of the first such message.
    differs_from: list[str]
    difference: str | None
    log: str | None


@dataclass(frozen=True)
class AppStatus:
    apps: list[str]
    # Whether a quorum runs it.
    is_running: bool
    # How often it has been started, when it last was, and why.
    run: int
    started: float
    cause: str
    summary: str
    # Whether a replica that restarts now can rebuild the app's state.
    can_replay: bool
    switches: list[str]
    # Guards and clients that must wait, as the app failed on their input.
    barred: list[str]
    replicas: list[ChildStatus]
