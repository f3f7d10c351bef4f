"""An epoch by the rules of level 1: reports come in full, everyone executes a closing's batch,
and the log holds no outcomes."""

from collections.abc import Iterable, Sequence

from ryu_bft.common import levels, limits
from ryu_bft.common.messages.closing import Outline, Report
from ryu_bft.common.messages.evidence import Proof
from ryu_bft.common.messages.service import Outcome, Request
from ryu_bft.consensus.claims import any_conflict
from ryu_bft.consensus.closing.payload_store import PayloadStore, Reports
from ryu_bft.consensus.context import Rules
from ryu_bft.consensus.execution.outcomes import Outcomes, Work
from ryu_bft.consensus.execution.segments import segment
from ryu_bft.consensus.membership.groups import Groups
from ryu_bft.consensus.protocols.certificates import is_certificate


class FullReports(PayloadStore):
    def publish(self, report: Report, wants_checkpoint: bool) -> Report:
        report = self._keys.sign(report)
        self._outbox.store(report)
        return report

    def is_valid(self, report: Report | Outline, sender: str) -> bool:
        epoch = self._epoch
        if not isinstance(report, Report):
            return False
        if any_conflict(report.voted):
            self._trust.judge(Proof(report))
            return False
        return (
            report.epoch == epoch
            and report.size <= limits.REPORT_BYTES
            and all(
                run.epoch == epoch and run.request.level == levels.LOWEST for run in report.voted
            )
            and all(map(self._intake.may_pass_on, report.waiting))
            and self._keys.by_replica(report)
            and all(
                is_certificate(certificate, epoch, self._keys, self._quorums)
                for certificate in report.certificates
            )
        )

    def outlines(self, listed: Reports) -> list[Outline]:
        return [self._outline(report) for report in listed if isinstance(report, Report)]

    def is_complete(self, listed: Reports, sources: Iterable[str], is_proven: bool = False) -> bool:
        return True

    def enclosures(self, listed: Reports) -> tuple[Request, ...]:
        return ()

    def enclosed(self, listed: Reports, requests: Sequence[Request]) -> None:
        pass

    def parts_of(self, listed: Reports) -> dict[bytes, bytes]:
        return {}

    def _outline(self, report: Report) -> Outline:
        certified = [certificate.run for certificate in report.certificates]
        self._runs.update((run.digest, run) for run in (*report.voted, *certified))
        self._requests.update((request.digest, request) for request in report.waiting)
        return Outline(
            report.epoch,
            voted=tuple(run.digest for run in report.voted),
            certified=tuple(run.digest for run in certified),
            waiting=tuple(request.digest for request in report.waiting),
            signer=report.signer,
        )


class Replayed(Outcomes):
    """Release 1 vouches only for SBFT's runs, and only while their epoch is open."""

    def is_mine(self, work: Work) -> bool:
        return self._membership.me in work.group or self.is_closed

    def on_record(self) -> dict[bytes, Outcome]:
        return {}

    def _record(self, work: bytes, outcome: Outcome) -> None:
        pass

    def _patience(self, work: Work) -> float:
        return self._timers.timeout / 2

    def _vouched_for(self, work: Work) -> Outcome | None:
        return None if self.is_mine(work) else super()._vouched_for(work)

    def _fetch(self, work: Work, digest: bytes) -> None:
        pass

    def _is_small(self, outcome: Outcome) -> bool:
        return outcome.size <= limits.RUN_BYTES

    def _send_copy(self, work: Work, outcome: Outcome, outsiders: Sequence[str]) -> None:
        pass


def _whole(batch: Sequence[Request], groups: Groups) -> list[Work]:
    return [segment(batch, groups.everyone)] if batch else []


RULES = Rules(FullReports, Replayed, _whole)
