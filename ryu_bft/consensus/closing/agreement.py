"""Agreeing on one set of reports, by plain single-value PBFT.

HANDOVER       each -> coordinator   its report; after view 0 also its view change and lock
PROPOSAL       coordinator -> all    the reports, or the value of the highest lock
ENDORSEMENT    all -> all            a quorum of these is a lock
RATIFICATION   all -> all            a quorum of these closes the epoch
"""

from collections.abc import Collection, Iterable, Mapping
from typing import TypeVar

from ryu_bft.common import limits
from ryu_bft.common.keys import Keyring
from ryu_bft.common.messages.base import Message
from ryu_bft.common.messages.catchup import Fetch
from ryu_bft.common.messages.closing import (
    Closed,
    Endorsement,
    Handover,
    Lock,
    Outline,
    Proposal,
    Ratification,
    Report,
    ReportSet,
    ViewChange,
)
from ryu_bft.common.messages.records import Locked
from ryu_bft.consensus.clock import Clock, Retransmission
from ryu_bft.consensus.closing.payload_store import PayloadStore
from ryu_bft.consensus.closing.reports import is_valid_view_change, proves_closing
from ryu_bft.consensus.membership.local import LocalMembership
from ryu_bft.consensus.outbox import Outbox
from ryu_bft.consensus.peers.trust import Trust
from ryu_bft.consensus.timers import AdaptiveTimers

V = TypeVar("V", Endorsement, Ratification, ViewChange)
Ballot = TypeVar("Ballot", Endorsement, Ratification)


class Closing:
    """Listens from the start of the epoch, and speaks once `begin` has given it a report."""

    def __init__(
        self,
        epoch: int,
        payload_store: PayloadStore,
        benched: Collection[str],
        membership: LocalMembership,
        trust: Trust,
        keys: Keyring,
        clock: Clock,
        timers: AdaptiveTimers,
        outbox: Outbox,
    ) -> None:
        self.epoch = epoch
        self.view = 0
        self.report: Report | Outline | None = None
        self._quorums = membership.committee.quorums
        self._membership, self._trust, self._keys = membership, trust, keys
        self._clock, self._timers, self._outbox = clock, timers, outbox
        self._payload_store = payload_store
        self._rota = _rota(membership.committee.replicas, benched, epoch)
        self._locked: Locked | None = None
        self._proposal: Proposal | None = None
        # Only those whose parts are all at hand.
        self._values: dict[bytes, ReportSet] = {}
        # Only each replica's latest word is kept, which bounds all of these.
        self._handovers: dict[str, Handover] = {}
        self._complete: set[str] = set()
        self._view_changes: dict[str, ViewChange] = {}
        self._endorsements: dict[str, Endorsement] = {}
        self._ratifications: dict[str, Ratification] = {}
        self._proposed_in: dict[str, int] = {}
        self._views_given_up = 0
        self._entered_at: float | None = None
        self._timer_from: float | None = None
        self._repeat, self._ask = Retransmission(clock, [0.5]), Retransmission(clock, [0.5])

    @property
    def coordinator(self) -> str:
        return self._coordinator_of(self.view)

    @property
    def is_under_way(self) -> bool:
        """A valid proposal holds reports of correct replicas, so closing has begun."""
        return self._proposal is not None

    def is_proven_by(self, closed: Closed) -> bool:
        return proves_closing(closed, self._keys, self._quorums)

    def begin(self, report: Report | Outline) -> None:
        """The report must be stored."""
        self.report, self._entered_at = report, self._clock.now
        self._put_off_repeating()
        self._hand_over()

    def receive(self, sender: str, message: Message) -> None:
        if isinstance(message, Handover):
            self._on_handover(sender, message)
        elif isinstance(message, Proposal):
            self._on_proposal(sender, message)
        elif isinstance(message, Endorsement):
            _keep_latest(self._endorsements, sender, message)
        elif isinstance(message, Ratification):
            _keep_latest(self._ratifications, sender, message)
        elif isinstance(message, ViewChange):
            _keep_latest(self._view_changes, sender, message)

    def advance(self) -> Closed | None:
        self._complete_proposal()
        if self.report:
            self._change_view_if_due()
            self._propose()
            self._endorse()
            self._ratify()
            self._repeat_if_due()
        for digest, value in self._values.items():
            for view in {vote.view for vote in self._ratifications.values()}:
                if ratifications := self._quorum(self._ratifications, view, digest):
                    self._judge_coordinator(has_closed=True)
                    return Closed(self.epoch, value, ratifications)
        self._ask_if_left_out()
        return None

    def _ask_if_left_out(self) -> None:
        """A lying coordinator can close without one replica, which must not be late for that."""
        known = self._proposal.value.digest if self._proposal else None
        others = [
            n
            for n, its in self._ratifications.items()
            if its.value != known and n != self._membership.me
        ]
        if len(others) >= self._quorums.witness and self._ask.is_due():
            self._ask.sent(self._timers.timeout)
            self._membership.send(others[: self._quorums.witness], Fetch(self.epoch, ()))

    def restore(self, record: Report | Outline | ViewChange | Endorsement | Locked) -> None:
        me = self._membership.me
        if isinstance(record, Report | Outline):
            self.report = record
        elif isinstance(record, ViewChange):
            self.view, self._view_changes[me] = record.view, record
        elif isinstance(record, Endorsement):
            self.view, self._endorsements[me] = record.view, record
        else:
            self._lock(record)

    # The coordinator

    def _on_handover(self, sender: str, handover: Handover) -> None:
        change = handover.view_change
        earlier = self._handovers.get(sender)
        if handover.report.signer != sender or (earlier and _view(earlier) >= _view(handover)):
            return
        if self._proposal and self._proposal.view >= _view(handover):
            return
        is_another = earlier is not None and earlier.report != handover.report
        if is_another or not self._payload_store.is_valid(handover.report, sender):
            return
        if change and not (
            change.signer == sender
            and is_valid_view_change(change, self.epoch, self._keys, self._quorums)
        ):
            return
        named = change.lock.value if change and change.lock else None
        if named == (handover.locked.digest if handover.locked else None):
            self._handovers[sender] = handover
            self._complete.discard(sender)
            self._payload_store.enclosed([handover.report], handover.requests)

    def _propose(self) -> None:
        if self.coordinator != self._membership.me or self._has_endorsed:
            return
        usable = [each for each in self._handovers.values() if self._is_usable(each)]
        present = [h for h in usable if _view(h) == self.view]
        changes = tuple(h.view_change for h in present if h.view_change)
        if self.view and len(changes) < self._quorums.quorum:
            return
        if lock := _highest_lock(changes):
            value = next(h.locked for h in present if h.locked and h.locked.digest == lock.value)
        elif (chosen := self._choose(usable)) is None:
            return
        else:
            value = chosen
        requests = self._payload_store.enclosures(value.reports)
        proposal = Proposal(self.epoch, self.view, value, changes, requests)
        self._membership.broadcast(proposal)
        self._accept(proposal)
        self._values[value.digest] = value

    def _is_usable(self, handover: Handover) -> bool:
        store, sender, locked = self._payload_store, handover.report.signer, handover.locked
        if sender not in self._complete:
            has_report = store.is_complete([handover.report], [sender])
            has_lock = not locked or store.is_complete(locked.reports, [sender], is_proven=True)
            if has_report and has_lock:
                self._complete.add(sender)
        return sender in self._complete

    def _choose(self, handovers: list[Handover]) -> ReportSet | None:
        """Those of this view come first, since their senders are still there to be asked."""
        needed = self._quorums.reports
        if len(handovers) < needed:
            return None
        avoided = self._trust.lateness.slow | self._trust.lateness.careless.keys()
        handovers.sort(key=lambda each: (_view(each) < self.view, each.report.signer in avoided))
        reports = tuple(handover.report for handover in handovers[:needed])
        signers = [report.signer for report in reports]
        can_do_without = self._quorums.n - len(avoided | self._trust.suspicion.silent) >= needed
        may_get_better = can_do_without and not avoided.isdisjoint(signers)
        grace_ends = (self._entered_at or 0.0) + self._timers.grace
        if may_get_better and not self._clock.passed(grace_ends):
            return None
        return ReportSet(reports) if self._payload_store.is_complete(reports, signers) else None

    # The two votes

    def _on_proposal(self, sender: str, proposal: Proposal) -> None:
        if sender != self._coordinator_of(proposal.view):
            return
        if proposal.view <= self._proposed_in.get(sender, -1):
            return
        self._proposed_in[sender] = proposal.view
        if self._is_justified(proposal) and self._payload_store.is_valid_set(
            proposal.value, sender
        ):
            self._accept(proposal)

    def _complete_proposal(self) -> None:
        proposal = self._proposal
        if proposal and proposal.value.digest not in self._values:
            value, source = proposal.value, self._coordinator_of(proposal.view)
            is_proven = _highest_lock(proposal.view_changes) is not None and proposal.view > 0
            if self._payload_store.is_complete(value.reports, [source], is_proven):
                self._values[value.digest] = value

    def _is_justified(self, proposal: Proposal) -> bool:
        """After view 0, a quorum must have left the earlier views, and their locks must hold."""
        if proposal.view == 0:
            return True
        changes = proposal.view_changes
        lock = _highest_lock(changes)
        return (
            len({change.signer for change in changes}) >= self._quorums.quorum
            and all(change.view == proposal.view for change in changes)
            and all(
                is_valid_view_change(change, self.epoch, self._keys, self._quorums)
                for change in changes
            )
            and (lock is None or lock.value == proposal.value.digest)
        )

    def _accept(self, proposal: Proposal) -> None:
        if self._proposal is None or proposal.view > self._proposal.view:
            self._proposal = proposal
            self._values = {self._locked.lock.value: self._locked.value} if self._locked else {}
            if proposal.view:
                self._payload_store.retain(self._reports_in_play(proposal))
            self._payload_store.enclosed(proposal.value.reports, proposal.requests)

    def _reports_in_play(self, proposal: Proposal) -> list[Report | Outline]:
        handovers = self._handovers.values()
        values = [
            proposal.value,
            *self._values.values(),
            *(h.locked for h in handovers if h.locked),
        ]
        reports = [report for value in values for report in value.reports]
        return [*reports, *(h.report for h in handovers), *filter(None, [self.report])]

    @property
    def _has_endorsed(self) -> bool:
        mine = self._endorsements.get(self._membership.me)
        return mine is not None and mine.view == self.view

    def _endorse(self) -> None:
        proposal = self._proposal
        if proposal is None or proposal.value.digest not in self._values:
            return
        if proposal.view == self.view and not self._has_endorsed:
            mine = self._keys.sign(Endorsement(self.epoch, self.view, proposal.value.digest))
            self._endorsements[self._membership.me] = mine
            self._outbox.store(mine)
            self._membership.broadcast(mine)

    def _ratify(self) -> None:
        if self._locked and self._locked.lock.view == self.view:
            return
        for digest, value in self._values.items():
            if endorsements := self._quorum(self._endorsements, self.view, digest):
                locked = Locked(Lock(self.view, digest, endorsements), value)
                self._payload_store.store(value.reports)
                self._outbox.store(locked)
                self._membership.broadcast(self._lock(locked))
                return

    def _lock(self, locked: Locked) -> Ratification:
        self._locked, lock = locked, locked.lock
        self.view = lock.view
        self._values[lock.value] = locked.value
        mine = self._keys.sign(Ratification(self.epoch, lock.view, lock.value))
        self._ratifications[self._membership.me] = mine
        return mine

    def _quorum(self, votes: dict[str, Ballot], view: int, value: bytes) -> tuple[Ballot, ...]:
        """Exactly a quorum, or nothing. These will serve as proof, so each is verified."""
        needed = self._quorums.quorum
        matching = [vote for vote in votes.values() if (vote.view, vote.value) == (view, value)]
        if len(matching) < needed:
            return ()
        valid: list[Ballot] = []
        for vote in sorted(matching, key=lambda vote: vote.signer != self._membership.me):
            if not self._keys.verify(vote):
                del votes[vote.signer]
                continue
            valid.append(vote)
            if len(valid) == needed:
                return tuple(valid)
        return ()

    # Changing views

    @property
    def _patience(self) -> float:
        doublings = min(self._views_given_up, limits.VIEW_TIMEOUT_DOUBLINGS)
        return self._timers.timeout * (1 << doublings)

    def _change_view_if_due(self) -> None:
        views = sorted((change.view for change in self._view_changes.values()), reverse=True)
        target = self.view
        if len(views) >= self._quorums.witness:
            target = max(target, views[self._quorums.witness - 1])
        if self._proposal:
            target = max(target, self._proposal.view)
        if target == self.view and self._has_timed_out(views):
            target += 1
        if not (self._proposal and self._proposal.view == target):
            while self._is_passed_over(self._coordinator_of(target)):
                target += 1
        if target > self.view:
            self._enter(target)
            self._change_view_if_due()

    def _is_passed_over(self, coordinator: str) -> bool:
        """On a slow enough network all suspect all, so suspicion counts only in the first views."""
        is_hasty = self._views_given_up < limits.HASTY_VIEWS
        unwanted = self._trust.distrusted() if is_hasty else self._trust.evidence_pool.convictions
        return coordinator != self._membership.me and coordinator in unwanted

    def _has_timed_out(self, views: list[int]) -> bool:
        """The timer runs only once a quorum is in the view, so that nobody races ahead alone."""
        if self._timer_from is None:
            arrived = sum(view >= self.view for view in views) >= self._quorums.quorum
            if not (self.view == 0 or arrived or self._has_endorsed):
                return False
            self._timer_from = self._clock.now
        return self._clock.passed(self._timer_from + self._patience)

    def _judge_coordinator(self, has_closed: bool) -> None:
        """Only the first: a liar in that place can leave a correct successor without a quorum."""
        since = self._timer_from
        if (
            self.view == 0
            and since is not None
            and self.coordinator not in self._trust.suspicion.silent
        ):
            self._trust.lateness.coordinated(self.coordinator, self._clock.now - since, has_closed)

    def _enter(self, view: int) -> None:
        self._judge_coordinator(has_closed=False)
        self.view, self._entered_at, self._timer_from = view, self._clock.now, None
        self._views_given_up += 1
        self._put_off_repeating()
        change = ViewChange(self.epoch, view, self._locked.lock if self._locked else None)
        change = self._view_changes[self._membership.me] = self._keys.sign(change)
        self._outbox.store(change)
        self._outbox.note("view_changed", view)
        self._membership.broadcast(change)
        self._hand_over()

    def _hand_over(self) -> None:
        assert self.report is not None
        change = self._view_changes.get(self._membership.me)
        locked = self._locked.value if self._locked and change and change.lock else None
        requests = self._payload_store.enclosures([self.report])
        handover = Handover(self.epoch, self.report, change, locked, requests)
        if self.coordinator == self._membership.me:
            self._on_handover(self._membership.me, handover)
        else:
            self._membership.send((self.coordinator,), handover)

    def _put_off_repeating(self) -> None:
        """At a fixed pace, repeats could fill a slow network faster than it drains."""
        self._repeat.sent(self._patience)

    def _repeat_if_due(self) -> None:
        if not self._repeat.is_due():
            return
        self._put_off_repeating()
        if not self._has_endorsed:
            self._hand_over()
        elif self._proposal and self.coordinator == self._membership.me:
            self._membership.broadcast(self._proposal)
        said: Mapping[str, Message]
        for said in (self._view_changes, self._endorsements, self._ratifications):
            if self._membership.me in said:
                self._membership.broadcast(said[self._membership.me])

    def _coordinator_of(self, view: int) -> str:
        return self._rota[view % len(self._rota)]


def _rota(replicas: tuple[str, ...], benched: Collection[str], epoch: int) -> list[str]:
    """Who coordinates each view. The first turn passes on with every epoch."""
    active = [name for name in replicas if name not in benched]
    first = epoch % len(active)
    return [*active[first:], *active[:first], *(name for name in replicas if name in benched)]


def _keep_latest(latest: dict[str, V], sender: str, message: V) -> None:
    if message.signer == sender and (sender not in latest or latest[sender].view < message.view):
        latest[sender] = message


def _view(handover: Handover) -> int:
    return handover.view_change.view if handover.view_change else 0


def _highest_lock(changes: Iterable[ViewChange]) -> Lock | None:
    locks = (change.lock for change in changes if change.lock)
    return max(locks, key=lambda lock: lock.view, default=None)
