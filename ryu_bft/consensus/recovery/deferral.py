"""Records that can wait for the next sync of the disk, and need none of their own.

A vote, a report or a lock is a promise, and must outlast a crash. So must an outcome that was
acted on, as a later build might compute another. A decision is only knowledge: it follows from what
a quorum has stored, and a replica that forgets it learns the same again. The log keeps its order,
so whatever a record builds on is stored with it.
"""

from ryu_bft.common.messages.records import Record
from ryu_bft.consensus.clock import Clock

LONGEST_WAIT_SECONDS = 0.1


class Deferral:
    def __init__(self, clock: Clock) -> None:
        self.held: list[Record] = []
        self._clock = clock
        self._due = 0.0

    def due(self, records: list[Record], deferred: tuple[type, ...]) -> list[Record]:
        """What must be stored before this step's messages leave. `deferred` kinds can wait."""
        if not self.held:
            self._due = self._clock.now + LONGEST_WAIT_SECONDS
        self.held += records
        can_wait = all(isinstance(record, deferred) for record in records)
        if can_wait and not (self.held and self._clock.passed(self._due)):
            return []
        return self.release()

    def release(self) -> list[Record]:
        """For a promise that rests on decisions."""
        held, self.held = self.held, []
        return held
