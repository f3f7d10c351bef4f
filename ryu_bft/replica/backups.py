"""Holds the state that an administrator has asked for, until that has been fetched."""

from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass
from hashlib import sha256

import msgspec

from ryu_bft.common import limits
from ryu_bft.common.keys import Keyring
from ryu_bft.common.messages.backup import QUERY, BackupQuery, StateVoucher, asks_for_backup
from ryu_bft.common.messages.catchup import CheckpointId
from ryu_bft.common.messages.service import Request, RequestId
from ryu_bft.consensus.clock import Clock
from ryu_bft.state.machine import Machine


@dataclass(slots=True)
class _HeldState:
    requests: set[RequestId]
    voucher: StateVoucher
    snapshot: bytes
    asked_at: float


class BackupServer:
    def __init__(self, machine: Machine, keys: Keyring, clock: Clock) -> None:
        self._machine, self._keys, self._clock = machine, keys, clock
        self._held: deque[_HeldState] = deque(maxlen=limits.BACKUPS_HELD)

    def on_closed(self, epoch: int, batch: Iterable[Request]) -> None:
        if requests := {request.id for request in batch if asks_for_backup(request.body)}:
            snapshot = self._machine.snapshot()
            state = CheckpointId(epoch + 1, sha256(snapshot).digest(), len(snapshot))
            voucher = self._keys.sign(StateVoucher(state))
            self._held.append(_HeldState(requests, voucher, snapshot, self._clock.now))

    def answer(self, sender: str, payload: bytes) -> tuple[bytes, ...]:
        """Only for whoever asked for that state, and only an administrator may."""
        try:
            query = msgspec.msgpack.decode(payload.removeprefix(QUERY), type=BackupQuery)
        except (msgspec.DecodeError, UnicodeDecodeError):
            return ()
        held = next((it for it in self._held if (sender, query.counter) in it.requests), None)
        if held is None or self._machine.roster[sender].role != "admin":
            return ()
        held.asked_at = self._clock.now
        if query.source != self._keys.name:
            return (held.voucher.raw,)
        return (held.snapshot[query.offset : query.offset + limits.SNAPSHOT_CHUNK_BYTES],)

    def drop_expired(self) -> None:
        while self._held and self._held[0].asked_at + limits.BACKUP_SECONDS < self._clock.now:
            self._held.popleft()
