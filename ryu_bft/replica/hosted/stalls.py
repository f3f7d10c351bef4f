"""When a replica has waited long enough for a quorum of copies to get as far as its own."""

from collections.abc import Collection

from ryu_bft.common.messages.hosting import DetailedPulse
from ryu_bft.hosting.entries import MICROSECONDS
from ryu_bft.hosting.ledger import Head

# How long a copy waits for a quorum. It begins again after consensus has halted for the second.
_STALL_SECONDS, _HALT_SECONDS = 30.0, 10.0
# A replay may take this many times as long as the run has, up to the second figure.
_REPLAY_FACTOR, _LONGEST_REPLAY_SECONDS = 4, 3600.0


class StallWatch:
    def __init__(self) -> None:
        self.is_stalled = False
        self._agreed_time, self._time_moved_at, self._halted_at = 0, 0.0, 0.0
        self._replay_seen_at = 0.0

    def look(
        self, now: float, stretch: float, head: Head, since: float | None, is_awaited: bool
    ) -> None:
        """`is_awaited` says that a quorum will be there once the peers have replayed.

        A correct peer gets on or reports a hang, so only a liar makes use of the limit.
        """
        if now - self._time_moved_at > _HALT_SECONDS * stretch:
            # Whoever ends the outage needs time to replay.
            self._halted_at = now
        if head.now != self._agreed_time:
            self._agreed_time, self._time_moved_at = head.now, now
        waited = 0.0 if since is None else now - max(since, self._halted_at)
        age = (head.now - head.run.time) / MICROSECONDS - waited
        if is_awaited and waited < min(_REPLAY_FACTOR * age, _LONGEST_REPLAY_SECONDS):
            self._replay_seen_at = now
        self.is_stalled = min(waited, now - self._replay_seen_at) > _STALL_SECONDS * stretch


def is_replay_awaited(peers: Collection[DetailedPulse], index: int, quorum: int) -> bool:
    """`peers` are the fresh pulses of those that have a copy."""
    return 1 + len(peers) >= quorum and any(each.position < index for each in peers)
