"""The app's HTTP responses, until their callers have asked for them."""

from ryu_bft.common import limits
from ryu_bft.common.messages.base import encode
from ryu_bft.common.messages.service import Rows
from ryu_bft.hosting.entries import Responded

_KEPT, _KEPT_BYTES = 1024, 8 * limits.HTTP_RESPONSE_BYTES
_WAITING_PER_CLIENT = 256


class Responses:
    """A response is for its caller only, and is handed over once."""

    def __init__(self) -> None:
        self._kept: dict[tuple[str, int], bytes] = {}
        self._bytes = 0
        # For each client and call, the nonce of the query that waits.
        self._waiting: dict[str, dict[int, int]] = {}

    def forget_questions(self, client: str) -> None:
        """Its key was replaced. A thief may have asked ahead, to divert later responses."""
        self._waiting.pop(client, None)

    def ask(self, client: str, call: int, nonce: int) -> Rows | None:
        if (raw := self._kept.pop((client, call), None)) is not None:
            self._bytes -= len(raw)
            return Rows(nonce, (raw,))
        waiting = self._waiting.setdefault(client, {})
        if len(waiting) >= _WAITING_PER_CLIENT:
            del waiting[next(iter(waiting))]
        waiting[call] = nonce
        return None

    def add(self, responded: Responded) -> Rows | None:
        raw = encode(responded.response)
        if (nonce := self._waiting.get(responded.client, {}).pop(responded.call, None)) is not None:
            return Rows(nonce, (raw,))
        self._kept[responded.client, responded.call] = raw
        self._bytes += len(raw)
        while len(self._kept) > _KEPT or self._bytes > _KEPT_BYTES:
            self._bytes -= len(self._kept.pop(next(iter(self._kept))))
        return None
