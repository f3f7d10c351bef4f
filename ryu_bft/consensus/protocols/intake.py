"""Which requests get into the pool and into a batch, and which of them this replica proposes."""

from collections import Counter
from collections.abc import Iterable

from ryu_bft.common.keys import Keyring
from ryu_bft.common.messages.service import Request, RequestId
from ryu_bft.consensus.clock import Clock
from ryu_bft.consensus.machine import Gate
from ryu_bft.consensus.membership.groups import Groups
from ryu_bft.consensus.peers.scoring import OFFENCE
from ryu_bft.consensus.peers.trust import Trust
from ryu_bft.consensus.pool import Pool


class Intake:
    def __init__(
        self, pool: Pool, gate: Gate, keys: Keyring, groups: Groups, trust: Trust, clock: Clock
    ) -> None:
        self.pool = pool
        self.gate = gate
        self._keys = keys
        self._groups = groups
        self._trust = trust
        self._clock = clock

    def proposes(self, request: Request) -> bool:
        """Its group does. Others only stand in, or a slow group would have everyone executing."""
        group = self._groups.of(request.signer)
        if self._keys.name in group:
            return True
        waiting = self.pool.get(request.id)
        is_called_on = waiting is not None and (waiting.asked or waiting.forwarded)
        return is_called_on and not self._trust.can_vouch(group)

    def overhear(self, request: Request) -> None:
        """A peer mentioned this request. Unlike the requester's own link, that proves nothing."""
        is_news = self.pool.get(request.id) is None and not self.gate.is_spent(request.id)
        if is_news and self.gate.permits(request) and self._keys.verify(request):
            self.pool.add(request, self._clock.now)

    def may_pass_on(self, request: Request) -> bool:
        """An older build cannot read what is above our level, so only a genuine upgrade may be."""
        if request.level <= self.gate.level:
            return True
        return self.gate.permits(request) and self._keys.verify(request)

    def discard_forgery(self, request: Request) -> None:
        """If it waits here, it came over its requester's own link."""
        waiting = self.pool.get(request.id)
        if waiting and waiting.request == request:
            self.pool.remove(request.id)
            self._trust.charge(request.signer, OFFENCE)

    def sift(
        self, lists: Iterable[Iterable[Request]], witness: int
    ) -> tuple[list[Request], list[Request]]:
        """The authentic requests in some reports, sorted and one for each id; and the forged ones.

        It is the same on every correct replica. Each lists only what came over the requester's own
        link or has a good signature, so a request in f + 1 reports is authentic without a check.
        """
        requests: dict[bytes, Request] = {}
        mentions: Counter[bytes] = Counter()
        for listed in lists:
            distinct = {request.digest: request for request in listed}
            requests |= distinct
            mentions.update(distinct.keys())
        batch: dict[RequestId, Request] = {}
        forged = []
        for request in sorted(requests.values(), key=lambda request: (request.id, request.digest)):
            is_done_with = request.id in batch or self.gate.is_spent(request.id)
            if is_done_with or not self.gate.permits(request):
                continue
            if mentions[request.digest] >= witness or self._keys.verify(request):
                batch[request.id] = request
            else:
                forged.append(request)
        return list(batch.values()), forged
