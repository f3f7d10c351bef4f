"""The runs, certificates and requests that one epoch's reports name by digest.

A report counts only once all that matters in it is at hand. So whoever endorses a value can carry
it out, and whoever locks it has stored what its peers may lack.
"""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from hashlib import sha256
from typing import cast

from ryu_bft.common import limits
from ryu_bft.common.keys import Keyring
from ryu_bft.common.messages.catchup import Parts
from ryu_bft.common.messages.closing import Outline, Report, ReportSet
from ryu_bft.common.messages.codec import Decoder, MalformedError
from ryu_bft.common.messages.service import Request
from ryu_bft.common.messages.voting import Run, Vote
from ryu_bft.consensus.claims import Ledger
from ryu_bft.consensus.clock import Clock
from ryu_bft.consensus.closing import reports
from ryu_bft.consensus.execution.parts import Wants, packed
from ryu_bft.consensus.outbox import Outbox
from ryu_bft.consensus.peers.scoring import OFFENCE
from ryu_bft.consensus.peers.trust import Trust
from ryu_bft.consensus.protocols.certificates import backers
from ryu_bft.consensus.protocols.intake import Intake
from ryu_bft.consensus.quorums import Quorums

Reports = Sequence[Report | Outline]

_run, _request, _stored = Decoder(Run), Decoder(Request), Decoder(Run, Request)


class PayloadStore:
    def __init__(
        self,
        epoch: int,
        quorums: Quorums,
        ledger: Ledger,
        wants: Wants,
        intake: Intake,
        trust: Trust,
        keys: Keyring,
        clock: Clock,
        outbox: Outbox,
    ) -> None:
        self._quorums, self._intake, self._trust = quorums, intake, trust
        self._keys, self._clock, self._outbox = keys, clock, outbox
        self._epoch = epoch
        self._ledger = ledger
        self._wants = wants
        self._runs: dict[bytes, Run] = {}
        self._requests: dict[bytes, Request] = {}
        self._certificates: dict[bytes, tuple[Vote, ...]] = {}
        self._wanted_runs: set[bytes] = set()
        # For each request that is wanted, the outlines that name it; and the bytes each has used.
        self._named_by: dict[bytes, list[bytes]] = {}
        self._bytes_of: dict[bytes, int] = {}
        self._wanted_certificates: set[bytes] = set()
        self._stored: set[bytes] = set()
        self._latest_parts: tuple[Reports, dict[bytes, bytes]] = (), {}

    # Reports

    def publish(self, report: Report, wants_checkpoint: bool) -> Report | Outline:
        """This replica's own, signed and stored."""
        certified = tuple(certificate.run.digest for certificate in report.certificates)
        outline = Outline(
            self._epoch,
            voted=tuple(run.digest for run in report.voted if run.digest not in certified),
            certified=certified,
            waiting=tuple(request.digest for request in report.waiting),
            avoided=tuple(sorted(self._trust.avoided())),
            wants_checkpoint=wants_checkpoint,
        )
        outline = self._keys.sign(outline)
        for request in report.waiting:
            self._admits(request.digest, request.size)
            self._requests[request.digest] = request
        self.store([outline])
        self._outbox.store(outline)
        return outline

    def is_valid(self, report: Report | Outline, sender: str) -> bool:
        if isinstance(report, Outline) and report.epoch == self._epoch:
            return self._keys.by_replica(report)
        self._trust.charge(sender, OFFENCE)
        return False

    def is_valid_set(self, value: ReportSet, sender: str) -> bool:
        signers = {report.signer for report in value.reports}
        return len(signers) == len(value.reports) == self._quorums.reports and all(
            self.is_valid(report, sender) for report in value.reports
        )

    def outlines(self, listed: Reports) -> list[Outline]:
        return [report for report in listed if isinstance(report, Outline)]

    def is_complete(self, listed: Reports, sources: Iterable[str], is_proven: bool = False) -> bool:
        """If not, `sources` are asked. A quorum has checked the certificates of a proven value."""
        quorums, outlines = self._quorums, self.outlines(listed)
        certified, popular = reports.candidates(outlines, quorums)
        runs = [digest for digest in (*certified, *popular) if self._run(digest) is None]
        certificates = []
        if certified and not is_proven:
            sure = reports.named_by(quorums.witness, (outline.certified for outline in outlines))
            doubtful = set(certified).difference(sure)
            certificates = [digest for digest in sorted(doubtful) if not self._votes_for(digest)]
        requests: dict[bytes, None] = {}
        for outline in outlines:
            if self._open_account(outline) > limits.EPOCH_BYTES:
                return False
            requests |= {d: None for d in outline.waiting if d not in self._requests}
        if not (runs or certificates or requests):
            return True
        # A run is read only once it is known to be real, which its certificate shows.
        self._wanted_runs.update(set(runs).difference(certificates))
        self._wanted_certificates.update(certificates)
        for source in sources:
            self._wants.ask(source, [*runs, *requests], certificates)
        return False

    def carried(self, value: ReportSet) -> list[Run]:
        certified, popular = reports.candidates(self.outlines(value.reports), self._quorums)
        return reports.carried_runs(self._all_runs(certified), self._all_runs(popular))

    def batch(self, value: ReportSet) -> list[Request]:
        """Call it once the carried runs are applied."""
        outlines = self.outlines(value.reports)
        lists = (map(self._requests.__getitem__, outline.waiting) for outline in outlines)
        batch, forged = self._intake.sift(lists, self._quorums.witness)
        for request in forged:
            self._intake.discard_forgery(request)
        if digests := {request.digest for request in forged}:
            for outline in outlines:
                if not digests.isdisjoint(outline.waiting):
                    self._trust.lateness.listed_forgeries(outline.signer, self._clock.now)
        return batch

    # Giving

    def enclosures(self, listed: Reports) -> tuple[Request, ...]:
        chosen, size = [], 0
        for request in self._requests_of(listed)[: limits.ENCLOSED_REQUESTS]:
            if (size := size + request.size) > limits.ENCLOSED_BYTES:
                break
            chosen.append(request)
        return tuple(chosen)

    def part(self, digest: bytes) -> bytes | None:
        held = self._run(digest) or self._requests.get(digest)
        return held.raw if held else None

    def certificates(self, runs: Iterable[bytes]) -> tuple[tuple[Vote, ...], ...]:
        return tuple(filter(None, map(self._votes_for, runs)))

    def parts_of(self, listed: Reports) -> dict[bytes, bytes]:
        """All that is needed to carry out these reports, by digest. They must be complete."""
        if listed is not self._latest_parts[0]:
            certified, popular = reports.candidates(self.outlines(listed), self._quorums)
            needed = *self._all_runs(certified + popular), *self._requests_of(listed)
            self._latest_parts = listed, {part.digest: part.raw for part in needed}
        return self._latest_parts[1].copy()

    def store(self, listed: Reports, afresh: bool = False) -> None:
        """With `afresh`, the log has just been wiped."""
        parts = self.parts_of(listed)
        new = [raw for digest, raw in parts.items() if afresh or not self._is_stored(digest)]
        self._stored.update(parts)
        for record in packed(self._epoch, new):
            self._outbox.store(record)

    # Taking

    def enclosed(self, listed: Reports, requests: Sequence[Request]) -> None:
        for outline in self.outlines(listed):
            self._open_account(outline)
        for request in requests:
            if self._admits(request.digest, request.size):
                self._take(request)

    def on_parts(self, sender: str, message: Parts) -> None:
        for votes in message.certificates:
            self._on_certificate(sender, votes)
        if not (self._wanted_runs or self._named_by):
            return
        for raw in message.parts:
            digest = sha256(raw).digest()
            if digest in self._wanted_runs:
                self._wanted_runs.remove(digest)
                self._shelve(raw, _run)
                self._outbox.note("parts_fetched", digest.hex()[:6])
            if self._admits(digest, len(raw)):
                with suppress(MalformedError):
                    self._take(cast(Request, _request(raw)))

    def restore(self, record: Parts) -> None:
        for raw in record.parts:
            self._shelve(raw, _stored)
            self._stored.add(sha256(raw).digest())

    def retain(self, listed: Reports) -> None:
        """Liars can bring up new requests in every view, so those of earlier views go."""
        self._requests = {request.digest: request for request in self._requests_of(listed)}
        self._wanted_runs, self._wanted_certificates = set(), set()
        self._named_by, self._bytes_of = {}, {}

    def _open_account(self, outline: Outline) -> int:
        """Returns the size of its requests so far."""
        if outline.digest not in self._bytes_of:
            size = 0
            for digest in set(outline.waiting):
                if request := self._requests.get(digest):
                    size += request.size
                else:
                    self._named_by.setdefault(digest, []).append(outline.digest)
            self._bytes_of[outline.digest] = size
        return self._bytes_of[outline.digest]

    def _admits(self, digest: bytes, size: int) -> bool:
        """A request is kept only if an outline that names it is still of a lawful size."""
        outlines = self._named_by.pop(digest, ())
        for outline in outlines:
            self._bytes_of[outline] += size
        return any(self._bytes_of[outline] <= limits.EPOCH_BYTES for outline in outlines)

    def _on_certificate(self, sender: str, votes: tuple[Vote, ...]) -> None:
        if (
            not votes
            or votes[0].run not in self._wanted_certificates
            or self._trust.scores.is_muted(sender)
        ):
            return
        run = votes[0].run
        if backers(votes, self._epoch, run, self._keys) < self._quorums.quorum:
            self._trust.charge(sender, OFFENCE)
            return
        self._wanted_certificates.remove(run)
        self._certificates[run] = votes
        self._wanted_runs.add(run)

    def _take(self, request: Request) -> None:
        if self._intake.may_pass_on(request):
            self._requests[request.digest] = request

    def _shelve(self, raw: bytes, decode: Decoder) -> None:
        try:
            part = decode(raw)
        except MalformedError:
            return
        if isinstance(part, Run):
            self._runs[part.digest] = part
        elif isinstance(part, Request):
            self._requests[part.digest] = part

    def _run(self, digest: bytes) -> Run | None:
        entry = self._ledger.entries.get(digest)
        return entry.run if entry else self._runs.get(digest)

    def _all_runs(self, digests: Iterable[bytes]) -> list[Run]:
        return [run for run in map(self._run, digests) if run]

    def _requests_of(self, listed: Reports) -> list[Request]:
        named = dict.fromkeys(d for outline in self.outlines(listed) for d in outline.waiting)
        return [self._requests[digest] for digest in named if digest in self._requests]

    def _votes_for(self, run: bytes) -> tuple[Vote, ...] | None:
        entry = self._ledger.entries.get(run)
        if entry and entry.certificate:
            # Whoever made it may have padded it with other votes.
            return tuple(vote for vote in entry.certificate.votes if vote.run == run)
        return self._certificates.get(run)

    def _is_stored(self, digest: bytes) -> bool:
        entry = self._ledger.entries.get(digest)
        return digest in self._stored or bool(entry and (entry.voted or entry.decision))
