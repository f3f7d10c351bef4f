"""Who wants an epoch closed. A witness of complaints starts the closing."""

from ryu_bft.common.keys import Keyring
from ryu_bft.common.messages.closing import Complaint, Complaints
from ryu_bft.consensus.membership.local import LocalMembership
from ryu_bft.consensus.outbox import Outbox
from ryu_bft.consensus.protocols.voting import Voting


class Complainers:
    def __init__(
        self, voting: Voting, membership: LocalMembership, keys: Keyring, outbox: Outbox
    ) -> None:
        self._quorums = membership.committee.quorums
        self._membership, self._keys, self._outbox = membership, keys, outbox
        self._voting = voting
        self._epoch = voting.epoch
        self._complaints: dict[str, Complaint] = {}

    @property
    def include_me(self) -> bool:
        return self._membership.me in self._complaints

    @property
    def are_enough(self) -> bool:
        return len(self._complaints) >= self._quorums.witness

    def complain(self) -> None:
        if not self.include_me:
            self.restore()
            self._outbox.note("complained", self._epoch)
            if not (self.are_enough and self._voting.is_open):
                self.repeat()

    def restore(self) -> None:
        """Complaints are not stored, so a replica that has reported makes its own anew."""
        self._complaints[self._membership.me] = self._keys.sign(Complaint(self._epoch))

    def repeat(self) -> None:
        """Passing them on means that if one correct replica starts closing, all do."""
        if self._voting.reported or self.include_me:
            self._membership.broadcast(Complaints(self._epoch, tuple(self._complaints.values())))

    def hear(self, message: Complaints) -> None:
        for complaint in message.complaints:
            if self.are_enough:
                return
            is_new = complaint.epoch == self._epoch and complaint.signer not in self._complaints
            if is_new and self._keys.by_replica(complaint):
                self._complaints[complaint.signer] = complaint
