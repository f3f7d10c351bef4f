"""Members that take more than their share. For a while, their links are not read."""

import math
from collections import Counter, defaultdict

from ryu_bft.common import limits
from ryu_bft.common.rate import TokenBucket
from ryu_bft.consensus.clock import Clock

# What a message counts as that is of no use, that took a signature to check, or that no correct
# member would send.
WASTE, CHECK, OFFENCE = 1, 16, 2**20
# A requester crowds out the others with so many requests in a batch, and so many times theirs.
_CROWD, _CROWDING = 64, 4
# It then rests for so many times as long as the batch took, and for at most so many timeouts.
_REST, _LONGEST_REST = 12, 4


class PeerScores:
    def __init__(self, clock: Clock, timeout: float) -> None:
        # For the shell: members whose links are to be left unread, and until when.
        self.pauses: list[tuple[str, float]] = []
        self._clock = clock
        self._timeout = timeout
        self._muted_until: dict[str, float] = {}
        self._muted_for: dict[str, float] = {}
        self._credits: Counter[str] = Counter()
        self._allowances: dict[str, TokenBucket] = defaultdict(
            lambda: TokenBucket(limits.WASTED_MESSAGES_PER_SECOND)
        )
        self._served_at: dict[str, float] = {}

    def is_muted(self, member: str) -> bool:
        return self._muted_until.get(member, 0.0) > self._clock.now

    def charge(self, member: str, waste: int, is_peer: bool = False) -> bool:
        """Returns whether that mutes it. A peer's votes may be needed, so its pause is short."""
        if self._credits[member] >= waste:
            self._credits[member] -= waste
            return False
        allowance, now = self._allowances[member], self._clock.now
        allowance.wait(now)
        allowance.spend(waste)
        if allowance.allows(now):
            return False
        del self._allowances[member]
        is_relapse = now < self._muted_until.get(member, -math.inf) + limits.MUTED_SECONDS
        seconds = limits.MUTED_SECONDS
        if is_relapse and not is_peer:
            longer = limits.MUTED_GROWTH * self._muted_for[member]
            seconds = min(longer, limits.LONGEST_MUTED_SECONDS)
        self._muted_until[member], self._muted_for[member] = now + seconds, seconds
        self.pauses.append((member, self._muted_until[member]))
        return True

    def forget(self, member: str) -> None:
        self._muted_until.pop(member, None)
        self._muted_for.pop(member, None)
        self._allowances.pop(member, None)

    def served(self, requester: str) -> None:
        """A replica that lags gets each request once in vain, so each earns one credit."""
        self._served_at[requester] = self._clock.now
        if self._credits[requester] < limits.ANSWERS_HELD:
            self._credits[requester] += 1

    def batched(self, counts: Counter[str], seconds: float) -> None:
        """Served in turn, a requester with a deep backlog would still lengthen every batch."""
        if counts.total() < _CROWD:
            return
        [(busiest, most)], now = counts.most_common(1), self._clock.now
        recent = (name for name, at in self._served_at.items() if at > now - self._timeout)
        is_crowding = most >= max(_CROWD, _CROWDING * (counts.total() - most))
        if is_crowding and any(name != busiest for name in recent):
            rest = min(_REST * seconds, _LONGEST_REST * self._timeout)
            self.pauses.append((busiest, now + rest))
