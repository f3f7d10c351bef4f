"""Who serves whom. Groups save work; safety never rests on them."""

from collections.abc import Mapping

from ryu_bft.common.messages.service import Assignment, Member
from ryu_bft.consensus.membership.committee import Committee

REQUESTER_ROLES = ("guard", "gateway", "client", "admin")


class Groups:
    def __init__(self, committee: Committee, founders: Mapping[str, Member]) -> None:
        self.assignment: Assignment | None = None
        # Set for each epoch: under its protocol, the one group is everyone.
        self.are_merged = False
        self._requesters = sorted(m.name for m in founders.values() if m.role in REQUESTER_ROLES)
        self.follow(committee)

    def follow(self, committee: Committee) -> None:
        """Until there is an assignment, the founding requesters take the replicas in turn."""
        self.everyone = replicas = committee.replicas
        size = committee.quorums.group
        self._founding = {
            name: tuple(replicas[(turn + i) % len(replicas)] for i in range(size))
            for turn, name in enumerate(self._requesters)
        }
        self.adopt(self.assignment)

    @property
    def number(self) -> int:
        return self.assignment.number if self.assignment else 0

    def of(self, requester: str) -> tuple[str, ...]:
        return self.everyone if self.are_merged else self._groups.get(requester, self.everyone)

    def adopt(self, assignment: Assignment | None) -> None:
        self.assignment = assignment
        self._groups = {
            requester: tuple(name for name in self.everyone if name in group) or self.everyone
            for requester, group in (assignment.groups if assignment else ())
        } or self._founding
