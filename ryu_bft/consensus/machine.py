"""What consensus needs from the state that it replicates."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

from ryu_bft.common.messages.charter import Charter, Succession
from ryu_bft.common.messages.service import Assignment, Member, Outcome, Request, RequestId, Update


@dataclass(frozen=True, slots=True)
class Effects:
    """An outcome once it is applied, with the switch updates that it amounts to."""

    outcome: Outcome
    updates: tuple[Update, ...]


class ExhaustedError(Exception):
    """This process ran out of stack or memory. Another might not, so that is no outcome."""


class StepwiseExecution(Protocol):
    """Requests that are executed one at a time, for one outcome. It changes nothing."""

    @property
    def upcoming(self) -> Request | None:
        """None once all are executed."""

    @property
    def is_stale(self) -> bool:
        """Whether it would have gone otherwise, had it begun only now."""

    def step(self) -> None:
        """May raise `ExhaustedError`."""

    def notice(self, applied: Outcome) -> None:
        """One that began early must be told of each outcome that is applied before its own."""

    def outcome(self) -> Outcome: ...


class Gate(Protocol):
    """Which requests may still be executed."""

    @property
    def level(self) -> int: ...

    def permits(self, request: Request) -> bool:
        """Whether the requester is a member whose role may ask this."""

    def is_spent(self, request: RequestId) -> bool:
        """Whether this id was executed, or is too old to tell."""


class StateMachine(Gate, Protocol):
    @property
    def roster(self) -> Mapping[str, Member]: ...

    @property
    def roster_number(self) -> int: ...

    @property
    def charter(self) -> Charter: ...

    @property
    def proposed_charter(self) -> Charter | None:
        """The next, while it awaits the replicas' consent."""

    @property
    def first_charter(self) -> Charter:
        """The founders', with the keys that they had when it was succeeded."""

    def succession(self, number: int) -> Succession:
        """Of any charter from 1 to the present one."""

    def next_counter(self, requester: str) -> int:
        """One that it has not spent."""

    @property
    def assignment(self) -> Assignment | None: ...

    @property
    def only_orders(self) -> bool:
        """Whether executing a request only appends it to a log."""

    @property
    def state_hash(self) -> bytes:
        """Covers every outcome that was applied, answers included, in whatever order."""

    def begin(self, requests: Sequence[Request], is_early: bool = False) -> StepwiseExecution:
        """Deterministic. With `is_early`, other outcomes will be applied before this one."""

    def fits(self, outcome: Outcome) -> bool:
        """Whether it builds on the current version of all that it claims."""

    def apply(self, outcome: Outcome) -> Effects: ...

    def digest(self) -> bytes:
        """Covers everything that an execution depends on."""

    def snapshot(self) -> bytes:
        """Equal states give equal bytes."""

    def restore(self, snapshot: bytes) -> None: ...
