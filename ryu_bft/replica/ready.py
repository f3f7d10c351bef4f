"""All that a replica's core hands its shell in one turn."""

from dataclasses import dataclass, field

from ryu_bft.consensus.outbox import Outbox
from ryu_bft.hosting.spec import Spec


@dataclass(frozen=True, slots=True)
class CodeInUse:
    run: int
    version: int
    # Empty until the replicas have agreed on it.
    digest: bytes


@dataclass(frozen=True, slots=True)
class StartCopy:
    """No copy is running. The new one's first entry starts a run, or restores a snapshot."""

    spec: Spec
    code: CodeInUse
    is_replay: bool
    is_restored: bool


@dataclass(frozen=True, slots=True)
class GiveEntry:
    entry: bytes


@dataclass(frozen=True, slots=True)
class StopCopy:
    """The shell reports nothing more of this copy, not even its exit."""


@dataclass(frozen=True, slots=True)
class StartTrial:
    """A process of its own is given this one entry. With `same_as`, changed files fail it."""

    spec: Spec
    entry: bytes
    same_as: CodeInUse | None


@dataclass(frozen=True, slots=True)
class StopTrial:
    """If there is one. The shell reports nothing more of it."""


CopyOrder = StartCopy | GiveEntry | StopCopy | StartTrial | StopTrial


@dataclass(slots=True)
class Ready(Outbox):
    """The shell stores the records first, and does all the rest before it gives the core more."""

    # For the copy of a hosted app, in order.
    orders: list[CopyOrder] = field(default_factory=list)
