"""The charters that one process knows of, from the founders' to the latest.

Each is signed by a witness of the one before it, so it does not matter who passes it on. Nothing
replaces a charter once it is known, so those whom it removed can never sign another.
"""

from collections.abc import Iterable

from ryu_bft.common.keys import Verifier
from ryu_bft.common.messages.charter import Charter, Consent, Knows, Succession
from ryu_bft.common.messages.service import Member, Request
from ryu_bft.consensus.membership.committee import Cluster, members_of, with_keys


class CharterHistory:
    def __init__(self, cluster: Cluster) -> None:
        self.first = cluster.committee.charter
        # The version of the roster that the keys of `first` are from.
        self.roster_number = 0
        self.successions: list[Succession] = []
        self._cluster = cluster
        self._told: dict[str, tuple[int, float]] = {}

    @property
    def number(self) -> int:
        return len(self.successions)

    @property
    def latest(self) -> Charter:
        return self.successions[-1].charter if self.successions else self.first

    @property
    def charters(self) -> list[Charter]:
        return [self.first, *(succession.charter for succession in self.successions)]

    def verifier(self, charter: Charter) -> Verifier:
        return Verifier(self._cluster.deployment, members_of(charter), self._cluster.scheme)

    def rekey(self, roster_number: int, replicas: Iterable[Member]) -> None:
        """Level 1 replaces keys without a charter, so they count as the founders'."""
        if roster_number > self.roster_number:
            self.roster_number = roster_number
            if not self.successions:
                self.first = with_keys(self.first, replicas)

    def learn(self, succession: Succession) -> bool:
        """Returns whether it is the next, and is genuine."""
        is_next = succession.charter.number == self.number + 1 and self.is_genuine(succession)
        if is_next:
            self.successions.append(succession)
        return is_next

    def is_genuine(self, succession: Succession) -> bool:
        body, before = Consent(succession.charter.digest), self.latest
        consents = (
            Request(counter, body, signer=signer, signature=signature)
            for signer, counter, signature in succession.consents
        )
        return self.verifier(before).count_replicas(consents) > before.max_byzantine

    def receipt_for(self, sender: str, succession: Succession, now: float) -> Knows | None:
        """Call it after `learn`. Each brings the next charter, so none is repeated at once."""
        number, at = self._told.get(sender, (-1, now))
        is_repeat = number == self.number and now - at < self._cluster.settings.timeout / 2
        if is_repeat or succession.charter.number == self.number + 1:
            return None
        self._told[sender] = self.number, now
        return Knows(self.number)
