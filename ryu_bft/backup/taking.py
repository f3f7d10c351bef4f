"""Fetching a state that a witness vouches for, from a cluster that goes on serving."""

import time
from collections import defaultdict
from contextlib import suppress
from hashlib import sha256

import msgspec

from ryu_bft.backup.file import Backup, BackupLabel
from ryu_bft.client.connection import Connection
from ryu_bft.common import levels, limits
from ryu_bft.common.errors import RefusedError, RyuBftError
from ryu_bft.common.messages.backup import QUERY, BackupQuery, StateVoucher
from ryu_bft.common.messages.base import encode
from ryu_bft.common.messages.catchup import CheckpointId
from ryu_bft.common.messages.charter import Configure
from ryu_bft.deployment.bundle import CERTIFICATE_FILE

_PAUSE_SECONDS = 0.2
# The others must hear a question before they drop their state, however slow the source is.
_CHUNK_SECONDS = limits.BACKUP_SECONDS / 4


def take_backup(admin: Connection) -> Backup:
    """It holds all that was acknowledged before this call, as the request is ordered after that."""
    bundle, requester, taken = admin.bundle, admin.requester, int(time.time())
    admin.require(levels.CHARTERS)
    member = admin.survey().roster.get(bundle.name)
    if member is None or member.role != "admin":
        raise RefusedError(f"only an administrator may take a backup, and {bundle.name} is none")
    counter = admin.request(Configure(requester.charter_history.number)).counter
    vouchers = _gather_vouchers(admin, counter)
    state = vouchers[0].state
    for voucher in vouchers:
        if snapshot := _fetch(admin, counter, voucher.signer, state):
            label = BackupLabel(bundle.fingerprint, requester.level, taken, state)
            certificate = (bundle.directory / CERTIFICATE_FILE).read_bytes()
            return Backup(requester.keys.sign(label), certificate, vouchers, snapshot)
    names = ", ".join(voucher.signer for voucher in vouchers)
    raise RyuBftError(f"none of {names} sent the state that they vouch for; try again")


def _gather_vouchers(admin: Connection, counter: int) -> tuple[StateVoucher, ...]:
    """A witness's, and so at least one from a correct replica."""
    requester, deadline = admin.requester, time.monotonic() + admin.timeout
    while time.monotonic() < deadline:
        sides: dict[CheckpointId, dict[str, StateVoucher]] = defaultdict(dict)
        for name, rows in admin.rows_of_each(QUERY + encode(BackupQuery(counter))).items():
            with suppress(msgspec.DecodeError, UnicodeDecodeError, IndexError):
                voucher = msgspec.msgpack.decode(rows[0], type=StateVoucher)
                if voucher.signer == name and requester.keys.by_replica(voucher):
                    sides[voucher.state][name] = voucher
        for side in sides.values():
            if requester.evidence_pool.is_witness(side):
                return tuple(side.values())
        admin.wait(lambda: False, _PAUSE_SECONDS)
    raise RyuBftError(
        f"fewer than {admin.quorums.witness} replicas vouched for one state within "
        f"{admin.timeout:g} s; see in `ryu-bft status` that they are active, and of this release"
    )


def _fetch(admin: Connection, counter: int, source: str, state: CheckpointId) -> bytes | None:
    """None if the source is silent, or lies."""
    data, patience = bytearray(), min(admin.timeout, _CHUNK_SECONDS)
    while missing := state.size - len(data):
        query = QUERY + encode(BackupQuery(counter, source, len(data)))
        chunk = b"".join(admin.rows_from(source, query, patience))
        if len(chunk) != min(missing, limits.SNAPSHOT_CHUNK_BYTES):
            return None
        data += chunk
    return bytes(data) if sha256(data).digest() == state.digest else None
