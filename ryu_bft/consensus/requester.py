"""Asking the cluster, and believing only f + 1 matching answers. Guards and clients share this."""

from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, field

from ryu_bft.common import levels, limits
from ryu_bft.common.messages.base import Message
from ryu_bft.common.messages.charter import Succession
from ryu_bft.common.messages.evidence import Proof
from ryu_bft.common.messages.service import Answer, Body, Briefing, Busy, Member, Request
from ryu_bft.consensus.clock import Clock, Retransmission
from ryu_bft.consensus.membership.charter_history import CharterHistory
from ryu_bft.consensus.membership.committee import Cluster, members_of, outgoing
from ryu_bft.consensus.peers.evidence import EvidencePool

_LONGEST_BACKOFF = 8
_PAUSES = 1, 1, 2, 4, _LONGEST_BACKOFF
# A request is repeated no sooner than after this many times what answers have lately taken.
_MARGIN = 3
# How much of the clock is kept when it is behind, to keep processes with one identity apart.
_SPREAD = 2**30
# Above this, counting on would soon overflow. Only a thief of the key gets there, at level 1.
_HIGHEST_SPENT = 2**63 - 2**50


@dataclass(slots=True)
class Pending:
    request: Request
    sent_at: float
    retry: Retransmission
    answers: dict[str, Answer] = field(default_factory=dict)
    # Why replicas turned the latest attempt away.
    busy: dict[str, str] = field(default_factory=dict)


class Requester:
    def __init__(self, cluster: Cluster, name: str, seed: bytes, clock: Clock) -> None:
        self.committee = cluster.committee
        self.replicas = cluster.replicas
        self.roster = cluster.roster()
        self.charter_history = CharterHistory(cluster)
        self.level = cluster.founding_level
        self.keys = cluster.keyring(name, seed, self.roster)
        self.evidence_pool = EvidencePool(self.keys, cluster.committee)
        self.group: tuple[str, ...] | None = None
        # The counter of the latest request, and the highest that a witness has seen executed.
        self.counter = 0
        self.spent = 0
        self.pending: dict[int, Pending] = {}
        self.outbox: list[tuple[tuple[str, ...], Message]] = []
        # Called with each new charter, and given the replicas whose keys count no longer.
        self.on_charter: Callable[[list[str]], None] = lambda _: None
        self._clock = clock
        self._settings = cluster.settings
        self._usual_seconds = 0.0
        self._briefings: dict[str, Briefing] = {}
        # The highest charter that each has shown it.
        self._shown: dict[str, int] = {}
        self._spent_by: dict[str, int] = {}
        self._serial = 0
        self._serials: dict[int, int] = {}
        self._retry_at = 0.0

    @property
    def roster_number(self) -> int:
        return self.charter_history.roster_number

    @property
    def has_room(self) -> bool:
        """Limits the span from the oldest unanswered request, so that it cannot expire."""
        oldest = next(iter(self._serials.values()), self._serial)
        return self._serial - oldest < limits.REQUESTS_IN_FLIGHT

    @property
    def lacks_charters(self) -> bool:
        """Whether a correct replica has a later one, which is then on its way."""
        number = self.charter_history.number
        return self.evidence_pool.is_witness(
            [name for name, its in self._shown.items() if its > number]
        )

    @property
    def _timeout(self) -> float:
        """Asking a busy cluster again only adds to its load. The paper's timer is fixed."""
        least, wanted = self._settings.timeout, _MARGIN * self._usual_seconds
        return least if self._settings.paper else min(max(least, wanted), _LONGEST_BACKOFF * least)

    def key_of(self, replica: str) -> bytes | None:
        """What comes under any other key is void, even if its link is still open."""
        listed = self.committee.charter.everyone.get(replica)
        return listed.key if listed else None

    def may_be_behind(self, counter: int) -> bool:
        """Whether some replica says that `counter` is used, and more should be heard first."""
        is_doubted = max(self._spent_by.values(), default=0) > max(counter, self.spent)
        return is_doubted and len(self._spent_by) < self.committee.quorums.reports

    def submit(self, body: Body, counter: int) -> Request:
        """`counter` is the time. It is raised above all that are known to be used."""
        if self.spent and counter <= self.spent:
            counter = self.spent + 1 + counter % _SPREAD
        self.counter = max(self.counter + 1, counter)
        request = self.keys.sign(Request(self.counter, body))
        retry = Retransmission(self._clock, _PAUSES)
        retry.sent(self._timeout)
        self.pending[request.counter] = Pending(request, self._clock.now, retry)
        self._retry_at = min(self._retry_at, retry.due_at)
        self._serials[request.counter] = self._serial
        self._serial += 1
        self.outbox.append((self.group or self.replicas, request))
        return request

    def abandon(self, counter: int) -> None:
        self.pending.pop(counter, None)
        self._serials.pop(counter, None)

    def receive(self, sender: str, message: Message) -> Answer | None:
        """Returns an answer when it becomes believable, which happens once."""
        if isinstance(message, Succession):
            self.learn(message)
            self._shown[sender] = max(message.charter.number, self._shown.get(sender, 0))
            if receipt := self.charter_history.receipt_for(sender, message, self._clock.now):
                self.outbox.append(((sender,), receipt))
        if sender not in self.replicas:
            return None
        if isinstance(message, Answer):
            return self._on_answer(sender, message)
        if isinstance(message, Busy) and message.counter in self.pending:
            self.pending[message.counter].busy[sender] = message.reason
        elif isinstance(message, Briefing):
            self._on_briefing(sender, message)
        elif isinstance(message, Proof):
            self.evidence_pool.judge(message)
        return None

    def learn(self, succession: Succession) -> bool:
        """Returns whether it is news."""
        is_news = self.charter_history.learn(succession)
        if is_news:
            self._follow_charter()
            self.group, self.level = None, max(self.level, levels.CHARTERS.since)
        return is_news

    def rekey(self, roster_number: int, founders: Iterable[Member]) -> None:
        self.charter_history.rekey(roster_number, founders)
        if self.charter_history.latest != self.committee.charter:
            self._follow_charter()

    def advance(self) -> None:
        """After a timeout the group stops mattering: ask everyone."""
        if not (self.pending and self._clock.passed(self._retry_at)):
            return
        for pending in self.pending.values():
            if pending.retry.is_due():
                pending.retry.sent(self._timeout)
                pending.busy.clear()
                self.outbox.append((self.replicas, pending.request))
        self._retry_at = min(pending.retry.due_at for pending in self.pending.values())

    def take_outbox(self) -> list[tuple[tuple[str, ...], Message]]:
        outbox, self.outbox = self.outbox, []
        return outbox

    def _on_answer(self, sender: str, answer: Answer) -> Answer | None:
        pending = self.pending.get(answer.counter)
        if pending is None:
            return None
        pending.answers[sender] = answer
        gist = _gist(answer)
        agreeing = {name: each for name, each in pending.answers.items() if _gist(each) == gist}
        if not self.evidence_pool.is_witness(agreeing):
            return None
        self.abandon(answer.counter)
        self._usual_seconds += (self._clock.now - pending.sent_at - self._usual_seconds) / 4
        if answer.request != pending.request.digest:
            reason = b"another process with the same identity used this request number; try again"
            return Answer(answer.counter, pending.request.digest, "refused", reason)
        return min(agreeing.values(), key=lambda each: len(each.unconfirmed))

    def _on_briefing(self, sender: str, briefing: Briefing) -> None:
        self._briefings[sender] = briefing
        self._on_spent(sender, briefing.spent)
        if self._agreed(briefing, lambda each: each.group):
            self.group = briefing.group
        if briefing.level > self.level and self._agreed(briefing, lambda each: each.level):
            self.level = briefing.level
        if briefing.roster > self.roster_number and self._agreed(briefing, _on_roster):
            self.rekey(briefing.roster, briefing.replicas)

    def _follow_charter(self) -> None:
        old, new = self.committee.charter, self.charter_history.latest
        for name in (former := outgoing(old, new)):
            self.roster.pop(name, None)
            self._forget(name)
        self.roster.update(members_of(new))
        self.committee, self.replicas = self.committee.under(new), new.names
        self.evidence_pool.follow(new, new)
        self.on_charter(former)

    def _on_spent(self, sender: str, spent: int) -> None:
        """Liars can neither raise it beyond what a correct replica says, nor hold it down."""
        said = self._spent_by
        said[sender] = max(said.get(sender, 0), spent if spent < _HIGHEST_SPENT else 0)
        for value in sorted(said.values(), reverse=True):
            if value <= self.spent:
                break
            if self.evidence_pool.is_witness([name for name in said if said[name] >= value]):
                self.spent = value

    def _forget(self, replica: str) -> None:
        """What was said under an old key must not count for the new one."""
        self._briefings.pop(replica, None)
        self._shown.pop(replica, None)
        self._spent_by.pop(replica, None)
        for pending in self.pending.values():
            pending.answers.pop(replica, None)
            pending.busy.pop(replica, None)

    def _agreed(self, briefing: Briefing, part: Callable[[Briefing], Hashable]) -> bool:
        names = [name for name, other in self._briefings.items() if part(other) == part(briefing)]
        return self.evidence_pool.is_witness(names)


def _gist(answer: Answer) -> Hashable:
    return answer.request, answer.status, answer.payload, bool(answer.unconfirmed)


def _on_roster(briefing: Briefing) -> Hashable:
    return briefing.roster, briefing.replicas
