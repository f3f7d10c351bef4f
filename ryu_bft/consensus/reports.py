"""Which proofs and reports are valid, and what a set of reports means.

Every function here gives the same result on every correct replica.
"""

from collections import Counter
from collections.abc import Sequence

from ryu_bft import limits
from ryu_bft.consensus.claims import any_conflict
from ryu_bft.consensus.context import Context
from ryu_bft.messages.closing import (
    Closed,
    Endorsement,
    Ratification,
    Report,
    ReportSet,
    ViewChange,
)
from ryu_bft.messages.service import Request, RequestId
from ryu_bft.messages.voting import Certificate, Confirm, Decision, Run, Vote


def _backers(votes: Sequence[Vote | Confirm], run: Run, ctx: Context) -> int:
    return ctx.keys.count_replicas(v for v in votes if (v.epoch, v.run) == (run.epoch, run.digest))


def is_certificate(certificate: Certificate, epoch: int, ctx: Context) -> bool:
    run = certificate.run
    return run.epoch == epoch and _backers(certificate.votes, run, ctx) >= ctx.quorums.quorum


def proves_decision(decision: Decision, ctx: Context) -> bool:
    return (
        _backers(decision.votes, decision.run, ctx) >= ctx.quorums.fast
        or _backers(decision.confirms, decision.run, ctx) >= ctx.quorums.quorum
    )


def is_valid_report(report: Report, epoch: int, ctx: Context) -> bool:
    return (
        report.epoch == epoch
        and report.size <= limits.REPORT_BYTES
        and all(run.epoch == epoch for run in report.voted)
        and not any_conflict(report.voted)
        and ctx.keys.by_replica(report)
        and all(is_certificate(certificate, epoch, ctx) for certificate in report.certificates)
    )


def is_valid_set(value: ReportSet, epoch: int, ctx: Context) -> bool:
    signers = {report.signer for report in value.reports}
    return len(signers) == len(value.reports) == ctx.quorums.reports and all(
        is_valid_report(report, epoch, ctx) for report in value.reports
    )


def _is_quorum_for(
    votes: Sequence[Endorsement | Ratification], subject: tuple[int, int, bytes], ctx: Context
) -> bool:
    matching = (vote for vote in votes if (vote.epoch, vote.view, vote.value) == subject)
    return ctx.keys.count_replicas(matching) >= ctx.quorums.quorum


def is_valid_view_change(change: ViewChange, epoch: int, ctx: Context) -> bool:
    lock = change.lock
    if change.epoch != epoch or not ctx.keys.by_replica(change):
        return False
    return lock is None or (
        lock.view < change.view
        and _is_quorum_for(lock.endorsements, (epoch, lock.view, lock.value), ctx)
    )


def proves_closing(closed: Closed, ctx: Context) -> bool:
    if not closed.ratifications:
        return False
    subject = closed.epoch, closed.ratifications[0].view, closed.value.digest
    return _is_quorum_for(closed.ratifications, subject, ctx)


def carried_runs(value: ReportSet) -> list[Run]:
    """Every run that some replica may have decided, and no two that conflict.

    A confirmed decision left its certificate in one of the reports. A fast one left a strict
    majority of votes, and no rival of it can have a certificate.
    """
    reports = value.reports
    certified = {c.run.digest: c.run for report in reports for c in report.certificates}
    taken = {claim for run in certified.values() for claim in run.claims}
    votes = Counter(run.digest for report in reports for run in report.voted)
    popular = {
        run.digest: run
        for report in reports
        for run in report.voted
        if 2 * votes[run.digest] > len(reports) and taken.isdisjoint(run.claims)
    }
    return sorted((certified | popular).values(), key=lambda run: (run.sequence, run.digest))


def waiting_requests(value: ReportSet, ctx: Context) -> list[Request]:
    """The authentic requests in the reports, sorted by id and digest, one for each id.

    A correct replica lists only what came over the requester's own link or has a good signature,
    so a request in f + 1 reports is authentic without a check.
    """
    mentions = Counter(request for report in value.reports for request in set(report.waiting))
    batch: dict[RequestId, Request] = {}
    for request in sorted(mentions, key=lambda request: (request.id, request.digest)):
        if request.id in batch or ctx.machine.is_spent(request.id):
            continue
        is_vouched_for = mentions[request] >= ctx.quorums.witness
        if ctx.machine.permits(request) and (is_vouched_for or ctx.keys.verify(request)):
            batch[request.id] = request
    return list(batch.values())
