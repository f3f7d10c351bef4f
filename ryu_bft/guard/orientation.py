"""A guard's knowledge of its own ports, which follows the topology on a witness's word."""

from ryu_bft.common.messages.network import Surroundings
from ryu_bft.consensus.requester import Requester


class Orientation:
    def __init__(self, requester: Requester, known: Surroundings) -> None:
        self.known = known
        self._requester = requester
        # The latest from each replica. It is seldom repeated, so a learner's is kept for later.
        self._offers: dict[str, Surroundings] = {}

    def hear(self, replica: str, offer: Surroundings) -> None:
        if offer.revision > self._offers.get(replica, self.known).revision:
            self._offers[replica] = offer

    def forget(self, replica: str) -> None:
        self._offers.pop(replica, None)

    def advance(self) -> bool:
        """Whether `known` has changed."""
        sides: dict[Surroundings, list[str]] = {}
        for name in self._requester.replicas:
            if (offer := self._offers.get(name)) and offer.revision > self.known.revision:
                sides.setdefault(offer, []).append(name)
        agreed = [offer for offer, names in sides.items() if self._requester.jury.is_witness(names)]
        self.known = max(agreed, key=lambda offer: offer.revision, default=self.known)
        return bool(agreed)
