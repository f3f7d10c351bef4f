"""What `status` says of a hosted app."""

from dataclasses import dataclass, field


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
    # The SHA-256 of the apps' files, in hex. Empty until the replicas have agreed on it.
    code: str = ""
    # How often this run has been restored from a snapshot, and when and why it last was.
    restores: int = 0
    restored: float | None = None
    restore_summary: str = ""
    # When the last snapshot was taken. What keeps the next from being taken, with the remedy.
    snapshot_time: float | None = None
    snapshot_bytes: int = 0
    unkept: list[str] = field(default_factory=list)
    # Why the copies could not be replaced, if the latest plan to do so has failed.
    refusal: str = ""
