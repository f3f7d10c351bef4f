"""All that a replica holds against other members, and whom it therefore will not wait for."""

from collections.abc import Callable, Collection

from ryu_bft.common.messages.evidence import Proof
from ryu_bft.common.messages.records import Conviction
from ryu_bft.common.messages.voting import Output
from ryu_bft.consensus.outbox import Outbox
from ryu_bft.consensus.peers.evidence import EvidencePool
from ryu_bft.consensus.peers.scoring import PeerScores
from ryu_bft.consensus.peers.suspicion import Lateness, Suspicion


class Trust:
    def __init__(
        self,
        evidence_pool: EvidencePool,
        suspicion: Suspicion,
        lateness: Lateness,
        scores: PeerScores,
        outbox: Outbox,
        on_conviction: Callable[[Conviction], None],
    ) -> None:
        self.evidence_pool = evidence_pool
        self.suspicion = suspicion
        self.lateness = lateness
        self.scores = scores
        self._outbox = outbox
        self._on_conviction = on_conviction

    def distrusted(self) -> set[str]:
        return self.suspicion.silent | self.evidence_pool.convictions.keys()

    def avoided(self) -> set[str]:
        return self.distrusted() | self.lateness.slow

    def can_vouch(self, group: Collection[str]) -> bool:
        """Whether the group has a witness that is worth waiting for."""
        avoided = self.avoided()
        return self.evidence_pool.is_witness([name for name in group if name not in avoided])

    def charge(self, member: str, waste: int) -> None:
        if self.scores.charge(member, waste, is_peer=member in self.suspicion.peers):
            self._outbox.note("muted", member)
            self.suspicion.lose(member)

    def forget(self, member: str) -> None:
        """A new key does not answer for the old one."""
        self.scores.forget(member)
        self.lateness.forget(member)

    def examine(self, output: Output) -> None:
        for conviction in self.evidence_pool.hear(output):
            self._on_conviction(conviction)

    def judge(self, proof: Proof) -> bool:
        """Returns whether it convicts anyone anew."""
        if conviction := self.evidence_pool.judge(proof):
            self._on_conviction(conviction)
        return conviction is not None
