"""A replica's own requests: consenting to the next charter, and asking to count as a replica."""

from collections import deque
from collections.abc import Mapping

from ryu_bft.common.keys import Keyring
from ryu_bft.common.messages.catchup import Progress
from ryu_bft.common.messages.charter import Consent, LearnerReady
from ryu_bft.common.messages.service import Request
from ryu_bft.common.messages.voting import Forward
from ryu_bft.consensus.machine import StateMachine
from ryu_bft.consensus.membership.local import LocalMembership
from ryu_bft.consensus.pool import Pool

# A busy cluster never stands still, so it is enough to be where it was so many heartbeats ago.
_BEATS = 4


class CharterVoter:
    def __init__(
        self, machine: StateMachine, pool: Pool, membership: LocalMembership, keys: Keyring
    ) -> None:
        self._machine, self._pool, self._membership, self._keys = machine, pool, membership, keys
        self._epochs: deque[list[int]] = deque(maxlen=_BEATS)

    def consent_if_due(self, now: float) -> None:
        """At the start of an epoch, so that it is in this replica's report."""
        proposed = self._machine.proposed_charter if self._membership.is_member else None
        if proposed and (request := self._request(Consent(proposed.digest))):
            self._pool.add(request, now)

    def beat(self, epoch: int, progress: Mapping[str, Progress]) -> None:
        membership = self._membership
        if not (membership.is_learner and membership.has_sound_state):
            return
        self._epochs.append([progress[peer].epoch for peer in membership.peers if peer in progress])
        if self.has_caught_up(epoch) and (request := self._request(LearnerReady())):
            membership.broadcast(Forward(request))

    def has_caught_up(self, epoch: int) -> bool:
        needed = self._membership.committee.quorums.quorum
        return any(sum(its <= epoch for its in epochs) >= needed for epochs in self._epochs)

    def _request(self, body: Consent | LearnerReady) -> Request | None:
        request = self._keys.sign(Request(self._machine.next_counter(self._membership.me), body))
        return request if self._machine.permits(request) else None
