"""Which votes certify a run, and which prove it decided."""

from collections.abc import Sequence

from ryu_bft.common.keys import Verifier
from ryu_bft.common.messages.voting import Certificate, Confirm, Decision, Vote
from ryu_bft.consensus.quorums import Quorums


def backers(votes: Sequence[Vote | Confirm], epoch: int, run: bytes, keys: Verifier) -> int:
    return keys.count_replicas(v for v in votes if (v.epoch, v.run) == (epoch, run))


def is_certificate(certificate: Certificate, epoch: int, keys: Verifier, quorums: Quorums) -> bool:
    run, votes = certificate.run, certificate.votes
    return run.epoch == epoch and backers(votes, epoch, run.digest, keys) >= quorums.quorum


def proves_decision(decision: Decision, keys: Verifier, quorums: Quorums) -> bool:
    subject = decision.run.epoch, decision.run.digest
    return (
        backers(decision.votes, *subject, keys) >= quorums.fast
        or backers(decision.confirms, *subject, keys) >= quorums.quorum
    )
