"""Reads what a switch really holds, on the word of f + 1 replicas that its guard said so."""

import secrets
import time
import zlib
from typing import Literal

from ryu_bft.client.connection import Connection
from ryu_bft.client.survey import believed
from ryu_bft.common import levels, limits
from ryu_bft.common.errors import RyuBftError
from ryu_bft.common.messages import tables
from ryu_bft.common.messages.base import encode
from ryu_bft.common.messages.codec import Decoder, MalformedError
from ryu_bft.common.messages.service import Rows
from ryu_bft.common.messages.tables import TablePart, TableQuery
from ryu_bft.common.openflow.dumps import SwitchTables, read_dump

_decode = Decoder(TablePart)
# Longer than a guard waits for its switch, so that it can tell which of them is silent.
_PATIENCE_SECONDS = limits.TABLE_DUMP_SECONDS + 3.0


class UnreadableError(RyuBftError):
    """`culprit` is what keeps the tables from being read."""

    def __init__(
        self, switch: str, culprit: Literal["guard", "switch", "dump"], problem: str
    ) -> None:
        super().__init__(f"the tables of {switch} cannot be read: {problem}")
        self.switch, self.culprit, self.problem = switch, culprit, problem


def read_tables(connection: Connection, switch: str) -> SwitchTables:
    """As they are at some moment during this call. Raises `UnreadableError`."""
    connection.require(levels.TABLE_READS)
    reading, data = secrets.randbits(62), b""
    deadline = time.monotonic() + _PATIENCE_SECONDS + connection.timeout
    try:
        while time.monotonic() < deadline:
            part = _fetch(connection, TableQuery(switch, reading, len(data)))
            if part.problem:
                raise UnreadableError(switch, "switch" if part.is_lost else "dump", part.problem)
            data += part.data
            if len(data) >= min(part.size, limits.TABLE_DUMP_BYTES):
                return read_dump(_inflated(data))
    except (MalformedError, zlib.error) as error:
        raise UnreadableError(switch, "dump", f"the dump makes no sense ({error})") from None
    raise UnreadableError(switch, "dump", "its guard sends them too slowly")


def _inflated(data: bytes) -> bytes:
    inflater = zlib.decompressobj()
    raw = inflater.decompress(data, limits.TABLE_DUMP_BYTES)
    if not inflater.eof:
        raise MalformedError("it is cut short, or too long")
    return raw


def _fetch(connection: Connection, query: TableQuery) -> TablePart:
    session, requester = connection.session, connection.requester

    def said() -> dict[str, tuple[bytes, ...]]:
        return {name: r.rows for name, r in session.replies.items() if isinstance(r, Rows)}

    def agreed() -> list[bytes]:
        return believed(said(), requester.evidence_pool.is_witness)

    def is_settled() -> bool:
        """That some replicas lack the guard means nothing while enough others may reach it."""
        hopeful = [name for name in requester.replicas if said().get(name) != (tables.NO_GUARD,)]
        has_part = any(row != tables.NO_GUARD for row in agreed())
        return has_part or not requester.evidence_pool.is_witness(hopeful)

    session.ask(tables.QUERY + encode(query))
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while not connection.wait(is_settled, 1.0) and time.monotonic() < deadline:
        session.ask_again()
    rows = agreed()
    if parts := [row for row in rows if row != tables.NO_GUARD]:
        part = _decode(parts[0])
        assert isinstance(part, TablePart)
        return part
    problem = "is not connected to the replicas" if rows else "does not answer"
    raise UnreadableError(query.switch, "guard", f"its guard {problem}")
