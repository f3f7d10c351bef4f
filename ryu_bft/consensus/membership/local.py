"""One replica's place in the committee: whom it speaks to, and whether it may vote."""

from collections.abc import Iterable

from ryu_bft.common.keys import Keyring
from ryu_bft.common.messages.base import Message
from ryu_bft.common.messages.charter import Charter
from ryu_bft.consensus.membership.committee import Committee
from ryu_bft.consensus.outbox import Outbox


class LocalMembership:
    def __init__(self, committee: Committee, keys: Keyring, outbox: Outbox) -> None:
        self.me = keys.name
        # Its state is known to be wrong, so it takes no part until it has fetched the right one.
        self.has_diverged = False
        # A replica that lost its disk must not speak in epochs where it may have spoken before.
        self.first_voting_epoch: int | None = 0
        self._key = keys.public
        self._outbox = outbox
        self.follow(committee, committee.charter)

    def follow(self, committee: Committee, latest: Charter) -> None:
        """`committee` is that of its own state, and `latest` the newest charter that it knows."""
        self.committee, self.latest = committee, latest
        mine = committee.charter.everyone.get(self.me)
        is_listed = mine is not None and mine.key == self._key
        self.is_member = is_listed and self.me in committee.replicas
        self.is_learner = is_listed and not self.is_member
        # Its committee may be all gone, or in other hands. It only waits for the latest's state.
        self.is_outdated = self._is_too_far(latest.number - committee.number, is_listed)
        self.peers = tuple(name for name in committee.replicas if name != self.me)
        heard = (
            latest.everyone if self.is_outdated else committee.charter.everyone | latest.everyone
        )
        self.contacts = tuple(name for name in heard if name != self.me)

    @staticmethod
    def _is_too_far(charters_behind: int, is_listed: bool) -> bool:
        """One that is a single charter behind may be needed for its committee's last epoch."""
        return charters_behind > (1 if is_listed else 0)

    @property
    def has_sound_state(self) -> bool:
        return not (self.has_diverged or self.is_outdated)

    def may_vote_in(self, epoch: int) -> bool:
        first = self.first_voting_epoch
        return self.is_member and self.has_sound_state and first is not None and epoch >= first

    def broadcast(self, message: Message) -> None:
        self._outbox.send(self.contacts, message)

    def send(self, replicas: Iterable[str], message: Message) -> None:
        self._outbox.send((name for name in self.contacts if name in replicas), message)
