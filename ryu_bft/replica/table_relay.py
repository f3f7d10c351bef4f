"""Passes clients' queries for a switch's tables to its guard, and the guard's replies back."""

from collections import defaultdict
from collections.abc import Container

from ryu_bft.common import levels, limits
from ryu_bft.common.messages import tables
from ryu_bft.common.messages.base import encode
from ryu_bft.common.messages.codec import Decoder, MalformedError
from ryu_bft.common.messages.service import Rows
from ryu_bft.common.messages.tables import TableQuery, TableReply, TableRequest
from ryu_bft.consensus.outbox import Outbox
from ryu_bft.state.machine import Machine

_decode = Decoder(TableQuery)


class TableRelay:
    def __init__(self, machine: Machine, connected: Container[str], outbox: Outbox) -> None:
        self._machine, self._connected, self._outbox = machine, connected, outbox
        # By client, so that none can crowd out another: its latest queries that wait for a guard.
        self._waiting: defaultdict[str, dict[TableRequest, None]] = defaultdict(dict)

    def on_query(self, client: str, nonce: int, payload: bytes) -> None:
        try:
            query = _decode(payload.removeprefix(tables.QUERY))
        except MalformedError:
            query = None
        if not (isinstance(query, TableQuery) and levels.TABLE_READS.at(self._machine.level)):
            self._outbox.send((client,), Rows(nonce, ()))
            return
        guard = self._machine.roster.get(query.switch)
        if not (guard and guard.role == "guard" and guard.name in self._connected):
            self._outbox.send((client,), Rows(nonce, (tables.NO_GUARD,)))
            return
        request, waiting = TableRequest(client, nonce, query), self._waiting[client]
        waiting[request] = None
        if len(waiting) > limits.TABLE_READS_WAITING:
            del waiting[next(iter(waiting))]
        self._outbox.send((guard.name,), request)

    def on_reply(self, guard: str, reply: TableReply) -> bool:
        """Returns whether it was asked for."""
        request = reply.request
        waiting = self._waiting.get(request.client, {})
        if request.query.switch != guard or request not in waiting:
            return False
        del waiting[request]
        self._outbox.send((request.client,), Rows(request.nonce, (encode(reply.part),)))
        return True
