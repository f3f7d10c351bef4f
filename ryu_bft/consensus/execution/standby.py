"""Only a witness of each group executes. The other members stand by, and step in when needed.

The idea is from ZZ (Wood et al., EuroSys 2011). Each member decides for itself, and executing is
always safe, so this only ever costs or saves time.
"""

from collections.abc import Sequence

from ryu_bft.common import levels
from ryu_bft.common.messages.service import Feed, Request
from ryu_bft.consensus.machine import Gate
from ryu_bft.consensus.membership.local import LocalMembership
from ryu_bft.consensus.outbox import Outbox
from ryu_bft.consensus.peers.trust import Trust
from ryu_bft.consensus.timers import AdaptiveTimers

# How far the executors may lag behind their quickest: a share of the grace, and of what it took.
_OF_GRACE, _OF_QUICKEST = 0.1, 0.25
# A member that is never of help is still waited for once in so many runs or segments.
_LONGEST_SHIFT = 64


class Standby:
    def __init__(
        self,
        gate: Gate,
        membership: LocalMembership,
        trust: Trust,
        timers: AdaptiveTimers,
        outbox: Outbox,
    ) -> None:
        self._gate, self._membership, self._trust = gate, membership, trust
        self._timers, self._outbox = timers, outbox
        # For how many requests it executes at once after stepping in, and how many are left.
        self._shift = self._shift_left = 0

    @property
    def is_allowed(self) -> bool:
        is_paper = self._membership.committee.settings.paper
        return levels.STANDBY.at(self._gate.level) and not is_paper

    def executors(self, group: tuple[str, ...], requests: Sequence[Request]) -> tuple[str, ...]:
        """The members that are expected to execute. A hosted app's inputs are only appended."""
        quorums = self._membership.committee.quorums
        if len(group) == quorums.n or not self.is_allowed or isinstance(requests[0].body, Feed):
            return group
        first = group[: quorums.witness]
        return first if self._trust.can_vouch(first) else group

    def is_spare(self, group: tuple[str, ...], requests: Sequence[Request]) -> bool:
        me = self._membership.me
        return me in group and me not in self.executors(group, requests)

    def begins(self, group: tuple[str, ...], requests: Sequence[Request]) -> bool:
        """Whether this replica stands by for that work. Ask once for each."""
        if not self.is_spare(group, requests):
            return False
        if self._shift_left:
            size = len(requests)
            self._shift_left = max(0, min(self._shift_left, _LONGEST_SHIFT * size) - size)
            return False
        self._shift = 3 * self._shift // 4
        return True

    def leeway(self, quickest: float = 0.0) -> float:
        """It is all the delay that a liar among the executors can cause unnoticed."""
        return _OF_GRACE * self._timers.grace + _OF_QUICKEST * quickest

    def step_in(self, requests: int = 1) -> None:
        self._outbox.note("stepped_in")
        self.take_shift(requests)

    def take_shift(self, requests: int = 1) -> None:
        """Shifts grow faster than they shrink, so a liar gains little by helping now and then."""
        if not self._shift_left:
            self._shift = min(3 * self._shift + 2 * requests, _LONGEST_SHIFT * requests)
            self._shift_left = self._shift
