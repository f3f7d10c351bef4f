"""Proofs of lying: finding them, checking them, and what follows from them."""

from collections import defaultdict, deque
from collections.abc import Collection, Hashable

from ryu_bft.common import levels, limits
from ryu_bft.common.keys import Verifier
from ryu_bft.common.messages.charter import Charter
from ryu_bft.common.messages.closing import Report
from ryu_bft.common.messages.evidence import Proof, Statement
from ryu_bft.common.messages.records import Conviction
from ryu_bft.common.messages.service import Member, Request
from ryu_bft.common.messages.voting import Output
from ryu_bft.consensus.claims import any_conflict
from ryu_bft.consensus.membership.committee import Committee, outgoing


def _question(statement: Statement) -> Hashable:
    """All correct replicas give the same answer to this."""
    if isinstance(statement, Output):
        return statement.request, statement.state
    return statement.switch, statement.version, statement.full


def _answer(statement: Statement) -> bytes:
    return statement.outcome if isinstance(statement, Output) else statement.update


def _requests_in(report: Report) -> list[Request]:
    runs = (*report.voted, *(certificate.run for certificate in report.certificates))
    return [*report.waiting, *(run.request for run in runs)]


def proves_guilt(proof: Proof, keys: Verifier, witness: int) -> bool:
    """Needs public keys only. Two conflicting votes are no proof: the first may have died."""
    accused = proof.accused
    if isinstance(accused, Report):
        # A proof is stored and sent to everyone, so the accused must not choose its size or form.
        is_readable = all(request.level == levels.LOWEST for request in _requests_in(accused))
        is_fit = accused.size <= limits.RUN_BYTES and is_readable
        return is_fit and any_conflict(accused.voted) and keys.by_replica(accused)
    answers = {_answer(each) for each in proof.witnesses}
    return (
        len(answers) == 1
        and _answer(accused) not in answers
        and all(_question(each) == _question(accused) for each in proof.witnesses)
        and keys.by_replica(accused)
        and keys.count_replicas(proof.witnesses) >= witness
    )


class EvidencePool:
    """The convictions that this process has checked for itself."""

    def __init__(self, keys: Verifier, committee: Committee) -> None:
        self.convictions: dict[str, Conviction] = {}
        self._keys = keys
        self._shrink = committee.settings.shrink
        self.follow(committee.charter, committee.charter)

    def follow(self, charter: Charter, latest: Charter) -> None:
        """Whom the `latest` charter removes counts for nothing, even before that is in force."""
        self._jurors = frozenset(charter.names).difference(outgoing(charter, latest))
        self._witness = max(charter.max_byzantine, latest.max_byzantine) + 1
        self._heard: dict[Hashable, dict[str, Statement]] = {}
        self._questions: defaultdict[str, deque[Hashable]] = defaultdict(deque)
        self.pardon_former_keys()

    def is_witness(self, replicas: Collection[str]) -> bool:
        """Whether at least one of these must be a correct replica."""
        needed = self._witness
        if not self.convictions:
            return len(replicas) >= needed and len(self._jurors.intersection(replicas)) >= needed
        if self._shrink:
            needed = max(1, needed - len(self._jurors.intersection(self.convictions)))
        return len(self._jurors.intersection(replicas).difference(self.convictions)) >= needed

    def judge(self, proof: Proof) -> Conviction | None:
        """The conviction, if it is new."""
        name = proof.accused.signer
        heeded = tuple(each for each in proof.witnesses if each.signer in self._jurors)
        if name in self.convictions or not proves_guilt(
            Proof(proof.accused, heeded), self._keys, self._witness
        ):
            return None
        self.convictions[name] = Conviction(proof, self._keys.roster[name].key)
        return self.convictions[name]

    def hear(self, statement: Statement) -> list[Conviction]:
        """Take a statement from its signer's own link. Signatures are checked only on dissent."""
        if statement.signer in self.convictions or statement.signer not in self._jurors:
            return []
        question = _question(statement)
        statements = self._heard.setdefault(question, {})
        if statement.signer in statements:
            return []
        statements[statement.signer] = statement
        self._forget_oldest(statement.signer, question)

        sides: dict[bytes, list[Statement]] = {}
        for heard in statements.values():
            sides.setdefault(_answer(heard), []).append(heard)
        if len(sides) == 1:
            return []
        largest = max(sides.values(), key=len)
        witnesses = tuple(largest)
        if len(witnesses) < self._witness:
            return []
        verdicts = [self.judge(Proof(heard, witnesses)) for heard in statements.values()]
        return [conviction for conviction in verdicts if conviction]

    def pardon_former_keys(self) -> None:
        """A conviction is of a replica's key. One with a new key starts afresh."""
        for name, conviction in list(self.convictions.items()):
            if self._keys.roster.get(name) != Member(name, "replica", conviction.key):
                del self.convictions[name]

    def _forget_oldest(self, signer: str, newest: Hashable) -> None:
        questions = self._questions[signer]
        questions.append(newest)
        if len(questions) > limits.STATEMENTS_PER_REPLICA:
            oldest = questions.popleft()
            del self._heard[oldest][signer]
            if not self._heard[oldest]:
                del self._heard[oldest]
