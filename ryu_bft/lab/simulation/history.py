"""Safety checks that run as things happen. They share no logic with the protocols."""

from collections.abc import Callable, Hashable, Iterable
from typing import TypeVar

from ryu_bft.common import limits
from ryu_bft.common.messages.closing import Closed, Endorsement, Handover
from ryu_bft.common.messages.records import Record, Voted
from ryu_bft.common.messages.service import (
    Answer,
    Change,
    Outcome,
    Request,
    RequestId,
    Result,
    Update,
)
from ryu_bft.common.messages.voting import (
    Confirm,
    Confirming,
    Decision,
    Prepare,
    PreReply,
    ProtocolMessage,
    Run,
    Vote,
)
from ryu_bft.common.openflow.table import Table
from ryu_bft.consensus.machine import Effects
from ryu_bft.lab.simulation.network import Envelope

K = TypeVar("K", bound=Hashable)
V = TypeVar("V")


class Violation(Exception):
    def __init__(self, check: str, detail: str) -> None:
        super().__init__(f"{check}: {detail}")
        self.check = check
        self.detail = detail


def _once(seen: dict[K, V], key: K, value: V, check: str, detail: str) -> None:
    if seen.setdefault(key, value) != value:
        raise Violation(check, detail)


class History:
    """Judges only correct replicas, guards and clients."""

    def __init__(self, genesis: dict[str, Table]) -> None:
        self.requests: dict[bytes, Request] = {}
        # In the order in which the quickest replica applied them.
        self.outcomes: dict[bytes, Outcome] = {}
        self.results: dict[RequestId, Result] = {}
        # What the application raised.
        self.failures: list[Exception] = []
        # The charters that correct replicas have seen proposed.
        self.consented_to: set[bytes] = set()
        self._genesis = genesis
        # Every decided update, and between them (switch, version) as each was installed.
        self.rollout: list[Update | tuple[str, int]] = []
        self._outcome_of: dict[RequestId, bytes] = {}
        self._changes: dict[tuple[str, int], Change] = {}
        self._updates: dict[tuple[str, int], Update] = {}
        self._decided: dict[Hashable, bytes] = {}
        self._closings: dict[int, bytes] = {}
        self._final_words: dict[Hashable, bytes] = {}
        self._computed: set[bytes] = set()
        self._runs: dict[bytes, Run] = {}
        self._latest_vote: dict[Hashable, Run] = {}

    def submitted(self, request: Request) -> None:
        self.requests[request.digest] = request

    def proposed(self, run: Run) -> None:
        self._runs[run.digest] = run

    def computed(self, outcome: Outcome) -> None:
        """By the real application. A fault forges outcomes only on their way out."""
        self._computed.add(outcome.digest)

    def noted(
        self, replica: str, event: str, subject: object, is_correct: Callable[[str], bool]
    ) -> None:
        if event in ("diverged", "outvoted"):
            raise Violation("agreement", f"{replica} differs from a witness ({event} {subject})")
        if event == "state_fetched" and subject not in self._closings:
            raise Violation("agreement", f"{replica} took a state from an epoch that never closed")
        if event == "muted" and is_correct(str(subject)):
            raise Violation("fairness", f"{replica} stopped reading {subject}, which is correct")

    def stored(self, replica: str, record: Record) -> None:
        if isinstance(record, Decision):
            for claim in sorted(record.run.claims):
                detail = f"{replica} decided a second run for {claim} in epoch {record.epoch}"
                _once(self._decided, (record.epoch, claim), record.run.digest, "agreement", detail)
        elif isinstance(record, Voted):
            self.proposed(record.run)
        elif isinstance(record, Closed):
            detail = f"{replica} closed epoch {record.epoch} with other reports"
            _once(self._closings, record.epoch, record.value.digest, "agreement", detail)

    def spoke(self, replica: str, envelopes: Iterable[Envelope]) -> None:
        """A correct replica keeps its word, even across restarts."""
        words = self._final_words
        for _, message in envelopes:
            if isinstance(message, Handover):
                detail = f"{replica} made two reports for epoch {message.epoch}"
                _once(words, (replica, message.epoch), message.report.digest, "promise", detail)
            elif isinstance(message, Endorsement):
                key = replica, message.epoch, message.view
                _once(words, key, message.value, "promise", f"{replica} endorsed two values")
            elif isinstance(message, Prepare | PreReply):
                self._cast(replica, message.vote)
            elif isinstance(message, Confirming):
                self._cast(replica, message.confirm)
            elif isinstance(message, ProtocolMessage):
                for ballot in message.ballots().values():
                    if ballot.signer == replica:
                        self._cast(replica, ballot)

    def _cast(self, replica: str, ballot: Vote | Confirm) -> None:
        if (replica, ballot.digest) in self._final_words:
            return
        self._final_words[replica, ballot.digest] = b""
        if (replica, ballot.epoch) in self._final_words:
            raise Violation("promise", f"{replica} voted in an epoch that it had reported")
        if isinstance(ballot, Vote):
            self._voted(replica, self._runs[ballot.run])

    def _voted(self, replica: str, run: Run) -> None:
        """A claim is free again only once some other run has taken one of its holder's claims."""
        for claim in sorted(run.claims):
            holder = self._latest_vote.get((replica, run.epoch, claim), run)
            winners = {self._decided.get((run.epoch, each)) for each in holder.claims}
            if holder != run and winners <= {None, holder.digest}:
                raise Violation("promise", f"{replica} voted for two live runs that claim {claim}")
            self._latest_vote[replica, run.epoch, claim] = run

    def applied(self, replica: str, effects: Effects) -> None:
        outcome = effects.outcome
        if outcome.digest not in self._computed:
            raise Violation("validity", f"{replica} applied what the application never computed")
        for result in outcome.results:
            request = result.requester, result.counter
            detail = f"{replica} gave request {request} a second effect"
            _once(self._outcome_of, request, outcome.digest, "at most once", detail)
            self.results[request] = result
        for change in outcome.changes:
            key = change.partition, change.version
            _once(self._changes, key, change, "agreement", f"{replica} has another version {key}")
        for update in effects.updates:
            if self._updates.setdefault((update.switch, update.version), update) is update:
                self.rollout.append(update)
        self.outcomes.setdefault(outcome.digest, outcome)

    def installed(self, update: Update, previous: int) -> None:
        switch, version = update.switch, update.version
        if version < previous or (not update.full and version != previous + 1):
            raise Violation("causality", f"{switch} went from version {previous} to {version}")
        if update.full:
            is_decided = update.openflow == self._contents(switch, version)
        else:
            is_decided = update == self._updates.get((switch, version))
        if not is_decided:
            raise Violation("decided updates", f"{switch} took a version {version} nobody decided")

    def synced(self, switch: str, version: int) -> None:
        """Until then, a restart of its guard may take the switch back."""
        self.rollout.append((switch, version))

    def answered(self, client: str, answer: Answer) -> None:
        if answer.status == "expired":
            later = sum(
                name == client and counter > answer.counter for name, counter in self.results
            )
            if later >= limits.RECEIPTS_PER_REQUESTER:
                return
        result = self.results.get((client, answer.counter))
        if result is None or (result.status, result.payload) != (answer.status, answer.payload):
            raise Violation("answers", f"{client} believed a false answer to #{answer.counter}")

    def _contents(self, switch: str, version: int) -> tuple[bytes, ...] | None:
        first = self._genesis.get(switch, Table())
        table = Table(first.version, first.contents())
        while table.version < version:
            if (update := self._updates.get((switch, table.version + 1))) is None:
                return None
            table.advance(update.openflow)
        return table.contents()
