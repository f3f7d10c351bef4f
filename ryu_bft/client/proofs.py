"""Proofs as files that anyone can check, with public keys only."""

from dataclasses import dataclass, field, replace
from pathlib import Path

import msgspec
from msgspec import Struct

from ryu_bft.common import limits
from ryu_bft.common.errors import InputError, RyuBftError
from ryu_bft.common.messages.charter import Charter, Succession
from ryu_bft.common.messages.closing import Report
from ryu_bft.common.messages.evidence import Proof
from ryu_bft.common.messages.voting import Output
from ryu_bft.common.textfile import read_text
from ryu_bft.consensus.membership.charter_history import CharterHistory
from ryu_bft.consensus.membership.committee import outgoing
from ryu_bft.consensus.peers.evidence import proves_guilt
from ryu_bft.deployment.bundle import Deployment
from ryu_bft.deployment.charter_files import FILE_BYTES

PROOF_VERSION = 1


class ProofFile(Struct, forbid_unknown_fields=True, omit_defaults=True):
    version: int
    deployment: str
    proof: Proof
    # So that cluster.toml is enough to check it, whoever the replicas were by then.
    successions: tuple[Succession, ...] = ()


@dataclass(frozen=True)
class Charge:
    replica: str
    kind: str
    summary: str
    witnesses: list[str]
    # Those of them whose keys count no longer. The proof is only as good as they were honest.
    former_witnesses: list[str] = field(default_factory=list)


def describe(proof: Proof) -> Charge:
    accused = proof.accused
    witnesses = sorted({witness.signer for witness in proof.witnesses})
    others = " and ".join(witnesses)
    if isinstance(accused, Report):
        kind, deed = "report", f"a report for epoch {accused.epoch} with two conflicting votes"
    elif isinstance(accused, Output):
        kind = "output"
        deed = (
            f"an outcome for request {accused.request[:4].hex()} that differs from what {others} "
            "computed from the same state"
        )
    else:
        kind = "update"
        deed = f"version {accused.version} of {accused.switch}'s rules otherwise than {others}"
    return Charge(accused.signer, kind, f"{accused.signer} signed {deed}", witnesses)


def charter_of(proof: Proof, charter_history: CharterHistory) -> Charter | None:
    """The latest under which it holds."""
    for charter in reversed(charter_history.charters):
        if proves_guilt(proof, charter_history.verifier(charter), charter.max_byzantine + 1):
            return charter
    return None


def write_proof(path: Path, proof: Proof, deployment: Deployment) -> None:
    successions = tuple(deployment.charter_history().successions)
    document = ProofFile(PROOF_VERSION, deployment.config.deployment, proof, successions)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(msgspec.json.encode(document) + b"\n")
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None


def verify_proof(path: Path, deployment: Deployment) -> Charge:
    try:
        document = msgspec.json.decode(
            read_text(path, 4 * limits.REPORT_BYTES + FILE_BYTES), type=ProofFile
        )
    except (msgspec.DecodeError, RecursionError) as error:
        raise InputError(f"{path} is not a proof ({error}); use `evidence --export`") from None
    if document.version != PROOF_VERSION:
        raise InputError(f"{path}: `version` is {document.version}; upgrade ryu-bft to read it")
    if document.deployment != deployment.config.deployment:
        raise RyuBftError(f"{path} is about another deployment than {deployment.directory}")
    proof, history = document.proof, deployment.charter_history()
    for succession in document.successions:
        history.learn(succession)
    founding = CharterHistory(deployment.cluster)
    if charter := charter_of(proof, history) or charter_of(proof, founding):
        charge, former = describe(proof), outgoing(charter, history.latest)
        return replace(charge, former_witnesses=[w for w in charge.witnesses if w in former])
    raise RyuBftError(
        f"{path} proves nothing: a signature is wrong, or its statements do not clash"
    )
