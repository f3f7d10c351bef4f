"""The answer to a query that depends on who asks, and what any reply costs."""

import msgspec
from msgspec.structs import replace

from ryu_bft.common import levels, limits
from ryu_bft.common.messages import history, rehearsal
from ryu_bft.common.messages.base import encode
from ryu_bft.common.messages.evidence import Standing
from ryu_bft.common.messages.service import Member, Rows
from ryu_bft.replica import rehearsals
from ryu_bft.state.machine import Machine
from ryu_bft.state.rows import bounded


def rows_for(asker: Member, payload: bytes, machine: Machine) -> tuple[bytes, ...]:
    if payload.startswith(rehearsal.QUERY) and levels.TABLE_READS.at(machine.level):
        return rehearsals.answer(machine, asker.name, payload)
    if not (payload.startswith(history.QUERY) and levels.HISTORY.at(machine.level)):
        return machine.query(payload)
    try:
        wanted = history.decode_selection(payload.removeprefix(history.QUERY))
    except (msgspec.DecodeError, UnicodeDecodeError):
        return ()
    # A request may hold secrets, so only an administrator is shown those of others.
    if asker.role != "admin":
        wanted = replace(wanted, member=asker.name)
    return bounded(tuple(machine.history.rows(wanted)))


def cost_of(reply: Rows | Standing) -> float:
    """In queries, beyond the one that was asked. The time that it took is charged by the link."""
    rows = reply.rows if isinstance(reply, Rows) else reply.roster
    return max(len(rows) / limits.ROWS_PER_QUERY, len(encode(reply)) / limits.BYTES_PER_QUERY)
