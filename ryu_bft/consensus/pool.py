"""Requests that a replica has heard of and that are not executed yet."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain, zip_longest

from ryu_bft.common import limits
from ryu_bft.common.messages.service import Request, RequestId
from ryu_bft.consensus.claims import RunState


@dataclass(slots=True)
class Waiting:
    request: Request
    since: float
    # The requester itself asked this replica.
    asked: bool = False
    # This replica's latest run for the request, or the run that it is waiting behind.
    proposal: RunState | None = None
    behind: RunState | None = None
    # Paper mode: rejected, and left alone until the requester asks again.
    parked: bool = False
    forwarded: bool = False
    # Whether this replica leaves it to others of the group. None until it is known.
    stands_by: bool | None = None


class Pool:
    """Iterates from the oldest request to the newest."""

    def __init__(self) -> None:
        self._waiting: dict[RequestId, Waiting] = {}
        self._counts: Counter[str] = Counter()
        self._bytes: Counter[str] = Counter()

    def __len__(self) -> int:
        return len(self._waiting)

    def __iter__(self) -> Iterator[Waiting]:
        return iter(self._waiting.values())

    def get(self, request: RequestId) -> Waiting | None:
        return self._waiting.get(request)

    def add(self, request: Request, now: float) -> Waiting | None:
        """None if it is too large, or its requester has too many waiting. Of two with one id,
        the first stays. Whatever gets in here may be reported, so all peers must accept it."""
        if request.size > limits.REQUEST_BYTES:
            return None
        waiting, name = self._waiting.get(request.id), request.signer
        has_room = self._bytes[name] + request.size <= limits.WAITING_BYTES_PER_REQUESTER
        if waiting is None and has_room and self._counts[name] < limits.REQUESTS_IN_FLIGHT:
            waiting = self._waiting[request.id] = Waiting(request, now)
            self._counts[name] += 1
            self._bytes[name] += request.size
        return waiting

    def remove(self, request: RequestId) -> Waiting | None:
        waiting = self._waiting.pop(request, None)
        if waiting:
            self._counts[request[0]] -= 1
            self._bytes[request[0]] -= waiting.request.size
        return waiting

    def oldest(self) -> tuple[Request, ...]:
        """As many as fit a report, taking requesters in turn so that none can crowd others out."""
        queues: dict[str, list[Request]] = {}
        for waiting in self:
            if not waiting.parked:
                queues.setdefault(waiting.request.signer, []).append(waiting.request)
        chosen: list[Request] = []
        size = 0
        for request in filter(None, chain.from_iterable(zip_longest(*queues.values()))):
            if len(chosen) == limits.REPORT_REQUESTS:
                break
            if size + request.size <= limits.EPOCH_BYTES:
                size += request.size
                chosen.append(request)
        return tuple(chosen)
