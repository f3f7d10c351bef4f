"""Dumps the switch's tables for a client that f + 1 replicas speak for. It changes nothing.

All who wait share the next dump, and dumps are spaced by their size, so no number of clients
can keep the switch busy.
"""

import secrets
import zlib
from collections import defaultdict, deque
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from functools import partial

from ryu_bft.common import limits
from ryu_bft.common.messages.tables import TablePart, TableReply, TableRequest
from ryu_bft.common.openflow import switch_messages, wire
from ryu_bft.common.openflow.wire import Type
from ryu_bft.common.rate import TokenBucket
from ryu_bft.deployment.net.link import SocketLink
from ryu_bft.deployment.net.reactor import Reactor

# The client, and its number for one look at the switch.
_Reading = tuple[str, int]
_REPLIES = Type.FEATURES_REPLY, Type.MULTIPART_REPLY, Type.BARRIER_REPLY, Type.ERROR
_PAUSE_SECONDS = 0.25
_GONE = TablePart(0, b"", "its guard has dropped the dump for newer ones; ask again")


@dataclass
class _Dump:
    readings: set[_Reading]
    # Unguessable, so that a hosted app's replies are not taken for ours.
    xid: int = field(default_factory=lambda: 1 << 31 | secrets.randbits(30))
    compressor: "zlib._Compress" = field(default_factory=lambda: zlib.compressobj(1))
    data: bytearray = field(default_factory=bytearray)
    raw_size: int = 0
    problem: str = ""
    is_lost: bool = False

    def part(self, offset: int) -> TablePart:
        if self.problem:
            return TablePart(0, b"", self.problem[: limits.PROBLEM_CHARACTERS], self.is_lost)
        return TablePart(
            len(self.data), bytes(self.data[offset : offset + limits.TABLE_PART_BYTES])
        )


class TableReader:
    def __init__(
        self,
        reactor: Reactor,
        is_witness: Callable[[Collection[str]], bool],
        send: Callable[[str, TableReply], None],
        why_no_link: Callable[[], str],
    ) -> None:
        self._reactor, self._is_witness = reactor, is_witness
        self._send, self._why_no_link = send, why_no_link
        self._link: SocketLink | None = None
        self._version = wire.VERSION
        self._waiting: defaultdict[str, dict[TableRequest, None]] = defaultdict(dict)
        self._rates: defaultdict[str, TokenBucket] = defaultdict(
            lambda: TokenBucket(limits.TABLE_BYTES_PER_SECOND)
        )
        self._held: deque[_Dump] = deque(maxlen=limits.TABLE_DUMPS_HELD)
        # It stays until the switch has finished with it, even if its readers were told to give up.
        self._dump: _Dump | None = None
        self._is_pausing = False

    def attach(self, link: SocketLink, version: int) -> None:
        if self._dump:
            self._give_up(self._dump, "the switch has just connected anew")
            self._pause()
        self._link, self._version, self._dump = link, version, None

    def ask(self, replica: str, request: TableRequest) -> None:
        """What is left unanswered, the client asks again."""
        waiting = self._waiting[replica]
        waiting[request] = None
        if len(waiting) > limits.TABLE_READS_WAITING:
            del waiting[next(iter(waiting))]
        if not self._answer(replica, request) and self._is_vouched_for(request):
            self._begin()

    def takes(self, raw: bytes) -> bool:
        """Whether this message of the switch belongs to a dump, and so to nobody else."""
        dump = self._dump
        if dump is None or wire.xid_of(raw) != dump.xid or wire.type_of(raw) not in _REPLIES:
            return False
        dump.raw_size += len(raw)
        if dump.raw_size > limits.TABLE_DUMP_BYTES:
            self._give_up(dump, f"it holds more than {limits.TABLE_DUMP_BYTES // limits.MIB} MiB")
        if not dump.problem:
            dump.data += dump.compressor.compress(raw)
        if wire.type_of(raw) == Type.BARRIER_REPLY:
            self._dump = None
            if not dump.problem:
                dump.data += dump.compressor.flush()
                self._publish(dump)
            self._pause(dump.raw_size / limits.TABLE_BYTES_PER_SECOND)
        return True

    def _is_vouched_for(self, request: TableRequest) -> bool:
        return self._is_witness([name for name, asked in self._waiting.items() if request in asked])

    def _begin(self) -> None:
        if self._is_pausing or (self._dump and not self._dump.problem):
            return
        requests = {request for asked in self._waiting.values() for request in asked}
        readings = {_reading_of(each) for each in requests if self._is_vouched_for(each)}
        if not (readings := readings.difference(*(dump.readings for dump in self._held))):
            return
        dump, link = _Dump(readings), self._link
        if not (link and link.is_open):
            self._give_up(dump, f"its guard has no link to it: {self._why_no_link()}", True)
            self._pause()
        elif self._dump:
            self._give_up(dump, self._dump.problem, self._dump.is_lost)
            self._pause()
        else:
            self._dump = dump
            link.send(switch_messages.full_dump_request(self._version, dump.xid))
            self._reactor.later(limits.TABLE_DUMP_SECONDS, partial(self._time_out, dump.xid))

    def _time_out(self, xid: int) -> None:
        if self._dump and self._dump.xid == xid:
            self._give_up(self._dump, "the switch does not answer its guard", True)

    def _give_up(self, dump: _Dump, problem: str, is_lost: bool = False) -> None:
        if not dump.problem:
            dump.problem, dump.is_lost, dump.data = problem, is_lost, bytearray()
            self._publish(dump)

    def _publish(self, dump: _Dump) -> None:
        self._held.append(dump)
        self._reactor.later(limits.TABLE_HELD_SECONDS, partial(self._forget, dump.xid))
        for replica, waiting in self._waiting.items():
            for request in list(waiting):
                self._answer(replica, request)

    def _forget(self, xid: int) -> None:
        if self._held and self._held[0].xid == xid:
            self._held.popleft()

    def _pause(self, seconds: float = 0.0) -> None:
        self._is_pausing = True
        self._reactor.later(max(seconds, _PAUSE_SECONDS), self._resume)

    def _resume(self) -> None:
        self._is_pausing = False
        self._begin()

    def _answer(self, replica: str, request: TableRequest) -> bool:
        """Returns False if it has to wait for a dump."""
        dump = next((each for each in self._held if _reading_of(request) in each.readings), None)
        if dump is None and not request.query.offset:
            return False
        del self._waiting[replica][request]
        if (rate := self._rates[replica]).allows(self._reactor.now):
            part = dump.part(request.query.offset) if dump else _GONE
            rate.spend(limits.KIB + len(part.data))
            self._send(replica, TableReply(request, part))
        return True


def _reading_of(request: TableRequest) -> _Reading:
    return request.client, request.query.reading
