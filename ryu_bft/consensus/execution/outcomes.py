"""The outcome of each piece of ordered work: from the log, a witness, or executing it.

A group's members execute, and say what they got. The others apply what a witness of them says.
Executing is always safe, so whoever waits too long does it after all.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from hashlib import sha256

from ryu_bft.common import limits
from ryu_bft.common.messages.catchup import Parts, Word
from ryu_bft.common.messages.codec import Decoder
from ryu_bft.common.messages.records import Applied
from ryu_bft.common.messages.service import Outcome, Request
from ryu_bft.common.messages.voting import Commit
from ryu_bft.consensus.claims import DivergedError
from ryu_bft.consensus.clock import Clock
from ryu_bft.consensus.execution.executor import Executor
from ryu_bft.consensus.execution.parts import Wants, packed
from ryu_bft.consensus.machine import ExhaustedError, StepwiseExecution
from ryu_bft.consensus.membership.local import LocalMembership
from ryu_bft.consensus.outbox import Outbox
from ryu_bft.consensus.peers.trust import Trust
from ryu_bft.consensus.timers import AdaptiveTimers

# A group gets a timeout, and another for each so many requests.
_REQUESTS_PER_TIMEOUT = 4

_decode = Decoder(Outcome)


@dataclass(slots=True, eq=False)
class Work:
    """Requests that are executed as one: that of a run, or a segment of a closing's batch."""

    # The digest that peers know it by, and the one that an output signs for.
    name: bytes
    subject: bytes
    requests: Sequence[Request]
    group: tuple[str, ...]
    # Whether peers expect to hear of it even if they all execute it.
    is_announced: bool
    execution: StepwiseExecution | None = None
    next_since: float | None = None
    vouched_since: float | None = None
    retry_at: float = 0.0
    # Whether this replica leaves it to others of the group, and since when. None until it is known.
    stands_by: bool | None = None
    stands_by_since: float = 0.0


class Outcomes:
    def __init__(
        self,
        epoch: int,
        is_behind: Callable[[], bool],
        wants: Wants,
        executor: Executor,
        membership: LocalMembership,
        trust: Trust,
        clock: Clock,
        timers: AdaptiveTimers,
        outbox: Outbox,
    ) -> None:
        """`is_behind` says whether a witness has already applied the next piece of work."""
        self.applied: dict[bytes, Outcome] = {}
        self.applied_bytes = 0
        self.is_closed = False
        self._quorums = membership.committee.quorums
        self._shrink = membership.committee.settings.shrink
        self._executor, self._membership, self._trust = executor, membership, trust
        self._clock, self._timers, self._outbox = clock, timers, outbox
        self._epoch = epoch
        self._is_behind = is_behind
        self._wants = wants
        self._logged: dict[bytes, bytes] = {}
        # For each work, the digest of the outcome that each replica has.
        self._words: dict[bytes, dict[str, bytes]] = {}
        self._first_word_at: dict[bytes, float] = {}
        self._named: set[bytes] = set()
        self._copies: dict[bytes, Outcome | bytes] = {}
        self._words_from: Counter[str] = Counter()
        self._bytes_from: Counter[str] = Counter()

    def of(self, work: Work) -> Outcome | None:
        """For the work that is next in order. The caller must apply it. None means wait."""
        if work.next_since is None:
            work.next_since = self._clock.now
        if logged := self._logged.pop(work.name, None):
            outcome = _read(logged)
        elif vouched := self._vouched_for(work) or self._executed(work):
            outcome = vouched
            self._record(work.name, outcome)
        else:
            return None
        self.applied[work.name] = outcome
        self.applied_bytes += outcome.size
        return outcome

    def is_committed(self, work: bytes, outcome: Outcome) -> bool:
        return self._witnessed(work) == outcome.digest

    def is_mine(self, work: Work) -> bool:
        return self._membership.me in work.group and not (
            self._executor.doubts_itself or self._is_behind() or self._stands_by(work)
        )

    def on_record(self) -> dict[bytes, Outcome]:
        """By the name of their work: the outcomes that a peer which is catching up can get."""
        return self.applied

    def store_afresh(self) -> None:
        for name, outcome in self.applied.items():
            self._record(name, outcome)

    def restore(self, record: Applied) -> None:
        self._logged[record.work] = record.outcome

    def _record(self, work: bytes, outcome: Outcome) -> None:
        self._outbox.store(Applied(work, outcome.raw))

    # Hearing

    def on_commit(self, sender: str, commit: Commit) -> None:
        if self._hear(sender, commit.run, commit.output.outcome):
            self._trust.examine(commit.output)
            if commit.outcome and commit.outcome.size <= limits.RUN_BYTES:
                self._keep(sender, commit.outcome.digest, commit.outcome, commit.outcome.size)

    def on_word(self, sender: str, word: Word) -> None:
        for work, outcome in word.outcomes:
            self._hear(sender, work, outcome)

    def on_parts(self, sender: str, message: Parts) -> None:
        for raw in message.parts if self._named else ():
            self._keep(sender, sha256(raw).digest(), raw, len(raw))

    def _hear(self, sender: str, work: bytes, outcome: bytes) -> bool:
        is_new = sender not in self._words.get(work, ())
        if not is_new or self._words_from[sender] >= limits.WORKS_PER_EPOCH:
            return False
        self._words_from[sender] += 1
        self._words.setdefault(work, {})[sender] = outcome
        self._first_word_at.setdefault(work, self._clock.now)
        self._named.add(outcome)
        return True

    def _keep(self, sender: str, digest: bytes, copy: Outcome | bytes, size: int) -> None:
        has_room = self._bytes_from[sender] + size <= limits.OUTCOME_BYTES_HEARD_PER_PEER
        if has_room and digest in self._named and digest not in self._copies:
            self._bytes_from[sender] += size
            self._copies[digest] = copy

    # A witness's word

    def _witnessed(self, work: bytes) -> bytes | None:
        sides: dict[bytes, list[str]] = {}
        for replica, outcome in self._words.get(work, {}).items():
            sides.setdefault(outcome, []).append(replica)
        return next(
            (each for each, names in sides.items() if self._trust.evidence_pool.is_witness(names)),
            None,
        )

    def _vouched_for(self, work: Work) -> Outcome | None:
        if (digest := self._witnessed(work.name)) is None:
            return None
        if (copy := self._copies.get(digest)) is None:
            self._fetch(work, digest)
            return None
        outcome = copy if isinstance(copy, Outcome) else _read(copy)
        if not self._executor.fits(outcome):
            raise DivergedError("an outcome that a witness vouches for does not fit")
        self._outbox.note("applied_by_word", len(work.requests))
        if self._membership.me in work.group and not self._is_behind():
            # A liar may have told only this member, and the others count on its word.
            self._announce(work, outcome)
        return outcome

    def _fetch(self, work: Work, digest: bytes) -> None:
        """The one copy may still be on its way, so it gets a moment. Then one is asked for."""
        if len(work.group) == self._quorums.n and self.is_mine(work):
            return
        if work.vouched_since is None:
            work.vouched_since = self._clock.now
        holders = [name for name, got in self._words[work.name].items() if got == digest]
        for turn, holder in enumerate(holders, 1):
            if not self._clock.passed(work.vouched_since + turn * self._timers.grace):
                break
            self._wants.ask(holder, [digest])

    # Executing

    def _executed(self, work: Work) -> Outcome | None:
        if work.execution and work.execution.is_stale:
            self._outbox.note("executed_in_vain", len(work.requests))
            self._executor.backoff.fail(self._epoch)
            work.execution = None
        if work.execution is None:
            if not (self._clock.passed(work.retry_at) and self._is_my_turn(work)):
                return None
            work.execution = self._executor.begin(work.requests)
        if not self.work_on(work):
            return None
        outcome = work.execution.outcome()
        if self._witnessed(work.name) not in (None, outcome.digest):
            self._outbox.note("outvoted", work.requests[0].id)
            self._executor.doubts_itself = True
            work.execution, work.retry_at = None, self._clock.after(self._patience(work))
            return None
        self._announce(work, outcome)
        return outcome

    def work_on(self, work: Work) -> bool:
        """Returns whether its execution is done."""
        assert work.execution is not None
        try:
            return self._executor.execute(work.execution)
        except ExhaustedError:
            work.execution, work.retry_at = None, self._clock.after(8 * self._timers.timeout)
            return False

    def _stands_by(self, work: Work) -> bool:
        """Until the others' words differ, or no outcome follows soon after the first of them."""
        standby = self._executor.standby
        if work.stands_by is None:
            work.stands_by = not work.is_announced and standby.begins(work.group, work.requests)
            work.stands_by_since = self._clock.now
        if not work.stands_by:
            return False
        since, words = work.stands_by_since, self._words.get(work.name, {})
        if words:
            first_at = max(since, self._first_word_at[work.name])
            due = first_at + standby.leeway(first_at - since)
        else:
            due = since + self._patience(work) / 2
        is_at_hand = self._witnessed(work.name) in self._copies
        is_needed = len(set(words.values())) > 1 or not standby.is_spare(work.group, work.requests)
        if not is_at_hand and (is_needed or self._clock.passed(due)):
            work.stands_by = False
            standby.step_in(len(work.requests))
        return work.stands_by

    def _is_my_turn(self, work: Work) -> bool:
        if self.is_mine(work):
            return True
        if work.stands_by and not (self._executor.doubts_itself or self._is_behind()):
            return False
        assert work.next_since is not None
        others = [name for name in work.group if name != self._membership.me]
        if work.vouched_since is not None or self._is_behind():
            # It has been executed, so only a message is missing, and that may be too large to send.
            since = work.next_since if work.vouched_since is None else work.vouched_since
            if not self._clock.passed(since + self._timers.timeout):
                return False
        elif self._trust.can_vouch(
            self._membership.peers if self._executor.doubts_itself else others
        ):
            if not self._clock.passed(work.next_since + self._patience(work)):
                return False
            for member in set(others).difference(self._words.get(work.name, ())):
                self._trust.lateness.waited_for(member, self._clock.now - work.next_since)
        self._outbox.note("took_over", len(work.requests))
        return True

    def _patience(self, work: Work) -> float:
        """A whole group holds a witness of correct replicas, so it is only ever slow."""
        known = (len(self._trust.evidence_pool.convictions), len(self._trust.suspicion.silent))
        whole = self._quorums.shrunk_group(*known) if self._shrink else self._quorums.group
        if len(work.group) < whole:
            return self._timers.timeout / 2
        return self._timers.timeout * (1 + len(work.requests) / _REQUESTS_PER_TIMEOUT)

    def _announce(self, work: Work, outcome: Outcome) -> None:
        executors = self._executors(work)
        outsiders = [name for name in self._membership.peers if name not in executors]
        if not (outsiders or work.is_announced):
            return
        self._hear(self._membership.me, work.name, outcome.digest)
        is_enclosed = bool(outsiders) and self._is_small(outcome)
        output = self._executor.attest(self._epoch, work.subject, outcome)
        self._membership.broadcast(
            Commit(self._epoch, work.name, output, outcome if is_enclosed else None)
        )
        if outsiders and not is_enclosed:
            self._send_copy(work, outcome, outsiders)

    def _executors(self, work: Work) -> tuple[str, ...]:
        """The whole group executes a numbered run, as it answers before anyone has vouched."""
        if work.is_announced:
            return work.group
        return self._executor.standby.executors(work.group, work.requests)

    def _is_small(self, outcome: Outcome) -> bool:
        return outcome.size <= limits.SMALL_OUTCOME_BYTES

    def _send_copy(self, work: Work, outcome: Outcome, outsiders: Sequence[str]) -> None:
        avoided = self._trust.avoided()
        senders = [name for name in self._executors(work) if name not in avoided]
        if senders and senders[self._epoch % len(senders)] == self._membership.me:
            for message in packed(self._epoch, [outcome.raw]):
                self._membership.send(outsiders, message)


def _read(raw: bytes) -> Outcome:
    outcome = _decode(raw)
    assert isinstance(outcome, Outcome)
    return outcome
