"""All that a replica's core hands its shell in one turn."""

from dataclasses import dataclass, field

from ryu_bft.consensus.outbox import Outbox
from ryu_bft.hosting.spec import Spec


@dataclass(frozen=True, slots=True)
class StartCopy:
    """No copy is running. The new one is given the run's entries from the first."""

    spec: Spec
    run: int
    is_replay: bool


@dataclass(frozen=True, slots=True)
class GiveEntry:
    entry: bytes


@dataclass(frozen=True, slots=True)
class StopCopy:
    """The shell reports nothing more of this copy, not even its exit."""


CopyOrder = StartCopy | GiveEntry | StopCopy


@dataclass(slots=True)
class Ready(Outbox):
    """The shell stores the records first, and does all the rest before it gives the core more."""

    # For the copy of a hosted app, in order.
    orders: list[CopyOrder] = field(default_factory=list)
