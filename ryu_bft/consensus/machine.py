"""What consensus needs from the state that it replicates."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

from ryu_bft.messages.service import Member, Outcome, Request, RequestId, Update


@dataclass(frozen=True, slots=True)
class Effects:
    """An outcome once it is applied, with the switch updates that it amounts to."""

    outcome: Outcome
    updates: tuple[Update, ...]


class StateMachine(Protocol):
    @property
    def roster(self) -> Mapping[str, Member]: ...

    def permits(self, request: Request) -> bool:
        """Whether the requester is a member whose role may ask this."""

    def is_spent(self, request: RequestId) -> bool:
        """Whether this id was executed, or is too old to tell."""

    def execute(self, requests: Sequence[Request]) -> Outcome:
        """Deterministic, and changes nothing."""

    def apply(self, outcome: Outcome) -> Effects: ...

    def version(self, partition: str) -> int: ...

    def digest(self) -> bytes:
        """Covers everything that `execute` depends on."""

    def snapshot(self) -> bytes:
        """Equal states give equal bytes."""

    def restore(self, snapshot: bytes) -> None: ...
