"""A guard's knowledge of its own ports, which follows the topology on a witness's word."""

from ryu_bft.common.messages.network import Surroundings
from ryu_bft.consensus.requester import Requester


class Orientation:
    def __init__(self, requester: Requester, known: Surroundings) -> None:
        self.known = known
        self._requester = requester
        # The latest from each replica. It is seldom repeated, so a learner's is kept for later.
        self._offers: dict[str, Surroundings] = {}
        self._heard_under: dict[str, bytes | None] = {}

    def hear(self, replica: str, offer: Surroundings) -> None:
        if offer.revision > (self._offer_of(replica) or self.known).revision:
            self._offers[replica] = offer
            self._heard_under[replica] = self._requester.key_of(replica)

    def advance(self) -> bool:
        """Whether `known` has changed."""
        sides: dict[Surroundings, list[str]] = {}
        for name in self._requester.replicas:
            if (offer := self._offer_of(name)) and offer.revision > self.known.revision:
                sides.setdefault(offer, []).append(name)
        agreed = [
            offer
            for offer, names in sides.items()
            if self._requester.evidence_pool.is_witness(names)
        ]
        self.known = max(agreed, key=lambda offer: offer.revision, default=self.known)
        return bool(agreed)

    def _offer_of(self, replica: str) -> Surroundings | None:
        """None if it came under a key that has been replaced."""
        is_current = self._heard_under.get(replica) == self._requester.key_of(replica)
        return self._offers.get(replica) if is_current else None
