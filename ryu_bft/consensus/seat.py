"""One replica's place in the committee: whom it speaks to, and whether it may vote."""

from collections.abc import Iterable

from ryu_bft.common.keys import Keyring
from ryu_bft.common.messages.base import Message
from ryu_bft.consensus.committee import Committee
from ryu_bft.consensus.outbox import Outbox


class Seat:
    def __init__(self, committee: Committee, keys: Keyring, outbox: Outbox) -> None:
        self.me = keys.name
        self.committee = committee
        self.peers = tuple(name for name in committee.replicas if name != self.me)
        # Its state is known to be wrong, so it takes no part until it has fetched the right one.
        self.has_diverged = False
        # A replica that lost its disk must not speak in epochs where it may have spoken before.
        self.first_voting_epoch: int | None = 0
        self._keys = keys
        self._outbox = outbox

    def may_vote_in(self, epoch: int) -> bool:
        first = self.first_voting_epoch
        is_enrolled = self._keys.roster[self.me].key == self._keys.public
        return is_enrolled and not self.has_diverged and first is not None and epoch >= first

    def broadcast(self, message: Message) -> None:
        self._outbox.send(self.peers, message)

    def send(self, replicas: Iterable[str], message: Message) -> None:
        self._outbox.send((name for name in self.peers if name in replicas), message)
