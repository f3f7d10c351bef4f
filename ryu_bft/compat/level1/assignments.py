"""At level 1 the assignment is no replicated state. Each replica keeps the one with the highest
number that it has heard of."""

from msgspec.structs import replace

from ryu_bft.common import levels, limits
from ryu_bft.common.keys import Verifier
from ryu_bft.common.messages.service import Assignment
from ryu_bft.compat.level1.epochs import RULES
from ryu_bft.consensus.machine import StateMachine
from ryu_bft.consensus.membership.groups import Groups
from ryu_bft.consensus.membership.local import LocalMembership
from ryu_bft.consensus.outbox import Outbox
from ryu_bft.consensus.requester import Requester


class Level1Replica:
    rules = RULES

    def __init__(
        self,
        machine: StateMachine,
        groups: Groups,
        membership: LocalMembership,
        keys: Verifier,
        outbox: Outbox,
    ) -> None:
        self._machine, self._groups, self._membership = machine, groups, membership
        self._keys, self._outbox = keys, outbox
        self._logged_bytes = 0

    @property
    def _is_in_force(self) -> bool:
        return not levels.AGREED_ASSIGNMENT.at(self._machine.level)

    def hear(self, sender: str, assignment: Assignment) -> None:
        signer = self._machine.roster.get(assignment.signer)
        is_newer = self._is_in_force and assignment.number > self._groups.number
        if is_newer and signer and signer.role == "reassigner" and self._keys.verify(assignment):
            self.adopt(assignment)
            self._outbox.note("reassigned", assignment.number)
            if sender == assignment.signer:
                self._membership.broadcast(assignment)

    def adopt(self, assignment: Assignment) -> None:
        """One that does not fit the log is stored with the next checkpoint."""
        if self._is_in_force:
            self._groups.adopt(assignment)
            self._logged_bytes += assignment.size
            if self._logged_bytes <= limits.REASSIGNER_FRAME_BYTES:
                self._outbox.store(assignment)

    def store_afresh(self) -> None:
        self._logged_bytes = 0
        if assignment := self._groups.assignment:
            self.adopt(assignment)

    def tell(self, peer: str) -> None:
        if self._is_in_force and self._groups.assignment:
            self._outbox.send((peer,), self._groups.assignment)


class Level1Publisher:
    """The REASSIGNER's side."""

    def __init__(self, requester: Requester) -> None:
        self._requester = requester
        self._signed_for: Assignment | None = None
        self._signed = Assignment(0, ())

    def publish(self, wanted: Assignment, current: Assignment | None, clock: int) -> None:
        """The clock counts too, in case the replicas that hold the latest number are down."""
        requester, latest = self._requester, current.number if current else 0
        if wanted is not self._signed_for:
            number = min(max(latest + 1, clock), 2**63 - 1)
            self._signed = requester.keys.sign(replace(wanted, number=number))
            self._signed_for = wanted
        if self._signed.number > latest:
            requester.outbox.append((requester.replicas, self._signed))
