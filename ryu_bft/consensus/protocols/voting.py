"""Votes, certificates and decisions: the part that all three protocols have in common."""

from collections import deque
from collections.abc import Callable, Iterable

from ryu_bft.common import limits
from ryu_bft.common.keys import Keyring
from ryu_bft.common.messages.base import encode
from ryu_bft.common.messages.closing import Report
from ryu_bft.common.messages.records import Voted
from ryu_bft.common.messages.service import Request
from ryu_bft.common.messages.voting import Certificate, Confirm, Confirming, Decision, Run, Vote
from ryu_bft.consensus.claims import Ledger, RunState
from ryu_bft.consensus.clock import Clock
from ryu_bft.consensus.machine import Gate
from ryu_bft.consensus.membership.local import LocalMembership
from ryu_bft.consensus.outbox import Event, Outbox
from ryu_bft.consensus.peers.scoring import OFFENCE
from ryu_bft.consensus.peers.trust import Trust
from ryu_bft.consensus.protocols.certificates import is_certificate, proves_decision
from ryu_bft.consensus.timers import AdaptiveTimers


class _Allowance:
    """Keeps one section of the epoch's report within its bounds."""

    def __init__(self) -> None:
        self.runs = 0
        self.bytes = 0

    @property
    def used_up(self) -> bool:
        return self.runs >= limits.EPOCH_RUNS or self.bytes >= limits.EPOCH_BYTES

    def spend(self, size: int) -> None:
        self.runs += 1
        self.bytes += size


class Voting:
    """One replica's voting in one epoch."""

    def __init__(
        self,
        epoch: int,
        audience: Callable[[RunState], Iterable[str]],
        gate: Gate,
        membership: LocalMembership,
        trust: Trust,
        keys: Keyring,
        clock: Clock,
        timers: AdaptiveTimers,
        outbox: Outbox,
    ) -> None:
        self.epoch = epoch
        self.ledger = Ledger()
        self.reported = False
        self._quorums = membership.committee.quorums
        self._grace = membership.committee.settings.grace
        self._gate, self._membership, self._trust, self._keys = gate, membership, trust, keys
        self._clock, self._timers, self._outbox = clock, timers, outbox
        self._audience = audience
        self._votes = _Allowance()
        self._certificates = _Allowance()
        # Runs that did without the fast quorum, and when their missing votes are overdue.
        self._roll_calls: deque[tuple[float, RunState]] = deque()

    @property
    def is_full(self) -> bool:
        return (
            self._votes.used_up
            or self._certificates.used_up
            or len(self.ledger.decided) >= limits.EPOCH_RUNS
        )

    @property
    def is_open(self) -> bool:
        """A report is final: after it, this replica adds nothing that it would have to mention."""
        return not self.reported and self._membership.may_vote_in(self.epoch)

    def hear(self, run: Run, sender: str) -> RunState | None:
        if run.epoch != self.epoch:
            return None
        return self.ledger.hear(run, sender, self._clock.now)

    # Votes

    def is_locked_against(self, run: Run) -> bool:
        return any(rival.voted for rival in self.ledger.rivals(run))

    def vote(self, entry: RunState) -> Vote | None:
        """Vote, unless a rule forbids it. The protocol decides whom to tell."""
        run = entry.run
        if entry.voted or entry.dead or not self.is_open or self._votes.used_up:
            return None
        if self.is_locked_against(run) or self._gate.is_spent(run.request.id):
            return None
        self._outbox.store(Voted(run))
        return self._cast(entry)

    def on_vote(self, sender: str, vote: Vote) -> None:
        """The link vouches for the sender, so the signature is left until it is needed as proof."""
        is_own = vote.signer == sender and vote.epoch == self.epoch
        if is_own and (tally := self.ledger.tally(vote.run, sender)):
            tally.votes.setdefault(sender, vote)

    def _cast(self, entry: RunState) -> Vote:
        entry.voted = True
        self._votes.spend(entry.run.size)
        vote = self._keys.sign(Vote(self.epoch, entry.run.digest))
        self.on_vote(self._membership.me, vote)
        return vote

    # Deciding

    def count(self) -> None:
        quorums = self._quorums
        for entry in list(self.ledger.open.values()):
            run, tally = entry.run, entry.tally
            if entry.dead:
                continue
            if len(tally.votes) >= quorums.fast:
                votes = tuple(tally.votes.values())
                self._decide(entry, Decision(self.epoch, run, votes=votes), "decided_fast")
            elif len(tally.confirms) >= quorums.quorum:
                decision = Decision(self.epoch, run, confirms=tuple(tally.confirms.values()))
                self._decide(entry, decision, "decided_by_confirm")
            elif self._trust.evidence_pool.is_witness(tally.vouchers):
                self._decide(entry, Decision(self.epoch, run), "decided_by_word")
            elif len(tally.votes) >= quorums.quorum and self._may_confirm(entry):
                self._certify_if_slow(entry)

    def on_decision(self, sender: str, decision: Decision) -> None:
        run = decision.run
        known = self.ledger.entries.get(run.digest)
        if run.epoch != self.epoch or (known and known.decision):
            return
        if proves_decision(decision, self._keys, self._quorums):
            self._decide(self.ledger.enter(run, self._clock.now), decision, "decided_by_word")
        elif entry := self.hear(run, sender):
            entry.tally.vouchers.add(sender)

    def _decide(self, entry: RunState, decision: Decision, how: Event) -> None:
        self._outbox.store(decision)
        self._outbox.note(how, entry.run.request.id)
        for killed in self.ledger.decide(entry, decision):
            if killed.proposed and killed.run.request.id != entry.run.request.id:
                self._outbox.note("rejected", killed.run.request.id)

    # The slow path

    def out_of_reach(self, entry: RunState, threshold: int) -> bool:
        """Whether too many replicas are silent or slow, or have voted for a rival."""
        lost = self._trust.suspicion.silent | self._trust.lateness.slow
        for rival in self.ledger.rivals(entry.run):
            lost.update(rival.tally.votes)
        return self._quorums.n - len(lost - entry.tally.votes.keys()) < threshold

    def on_confirming(self, sender: str, message: Confirming) -> None:
        confirm, certificate = message.confirm, message.certificate
        entry = self.ledger.entries.get(confirm.run)
        if entry and entry.decision and (entry.certificate or self._tell(sender, entry)):
            return
        if (
            confirm.signer != sender
            or confirm.epoch != self.epoch
            or not self._keys.verify(confirm)
        ):
            return
        if tally := self.ledger.tally(confirm.run, sender):
            tally.confirms[sender] = confirm
        if certificate is None or (entry := self.hear(certificate.run, sender)) is None:
            return
        if self._may_confirm(entry) and is_certificate(
            certificate, self.epoch, self._keys, self._quorums
        ):
            confirm = self._confirm(entry, certificate)
            self._membership.send(self._audience(entry), Confirming(self.epoch, confirm))

    def _tell(self, peer: str, entry: RunState) -> bool:
        """Returns whether that is enough. A forged vote spoils a proof, and then CONFIRM is due."""
        assert entry.decision is not None
        if peer not in entry.told:
            entry.told.add(peer)
            self._membership.send((peer,), entry.decision)
        if entry.is_proven is None:
            entry.is_proven = proves_decision(entry.decision, self._keys, self._quorums)
            if not entry.is_proven:
                self._discard_forged(entry.tally.votes)
        return entry.is_proven

    def _discard_forged(self, votes: dict[str, Vote]) -> None:
        """Each came over its signer's own link."""
        for forger in [signer for signer, vote in votes.items() if not self._keys.verify(vote)]:
            del votes[forger]
            self._trust.charge(forger, OFFENCE)

    def _may_confirm(self, entry: RunState) -> bool:
        is_new = entry.certificate is None and not entry.dead
        return is_new and self.is_open and not self._certificates.used_up

    def _certify_if_slow(self, entry: RunState) -> None:
        votes = entry.tally.votes
        if entry.quorum_at is None:
            entry.quorum_at = self._clock.now
        waited = self._clock.passed(entry.quorum_at + self._timers.grace)
        if not waited and not self.out_of_reach(entry, self._quorums.fast):
            return
        self._discard_forged(votes)
        if len(votes) >= self._quorums.quorum:
            certificate = Certificate(entry.run, tuple(votes.values()))
            self._membership.broadcast(
                Confirming(self.epoch, self._confirm(entry, certificate), certificate)
            )

    def call_roll(self) -> None:
        """Whoever still has not voted has cost the grace, or would have if it were waited for."""
        calls = self._roll_calls
        while calls and calls[0][0] <= self._clock.now:
            _, entry = calls.popleft()
            absent = (
                set(self._membership.peers)
                - self.ledger.heard_from(entry.run)
                - self._trust.suspicion.silent
            )
            if absent and not self._keys.verify(entry.run.request):
                # Its requester can show that to some replicas only, and the others must not vote.
                self._trust.charge(entry.run.request.signer, OFFENCE)
                continue
            for peer in absent:
                self._trust.lateness.waited_for(peer, self._grace)

    def _confirm(self, entry: RunState, certificate: Certificate) -> Confirm:
        if self._membership.me in self._audience(entry):
            self._roll_calls.append(
                ((entry.quorum_at or self._clock.now) + self._timers.grace, entry)
            )
        self._outbox.store(certificate)
        return self._hold(entry, certificate)

    def _hold(self, entry: RunState, certificate: Certificate) -> Confirm:
        entry.certificate = certificate
        self._certificates.spend(len(encode(certificate)))
        confirm = self._keys.sign(Confirm(self.epoch, entry.run.digest))
        entry.tally.confirms[self._membership.me] = confirm
        self.ledger.changed = True
        return confirm

    # Reporting and restarting

    def report(self, waiting: tuple[Request, ...]) -> Report:
        self.reported = True
        entries = self.ledger.entries.values()
        return Report(
            self.epoch,
            voted=tuple(entry.run for entry in entries if entry.voted and not entry.dead),
            certificates=tuple(entry.certificate for entry in entries if entry.certificate),
            waiting=waiting,
        )

    def restore(self, record: Voted | Certificate | Decision) -> None:
        entry = self.ledger.enter(record.run, self._clock.now)
        if isinstance(record, Voted):
            self._cast(entry)
        elif isinstance(record, Certificate):
            self._hold(entry, record)
        else:
            self.ledger.decide(entry, record)
