"""Packets that wait in the guard, for their turn and then for the replicas' decision."""

from collections import Counter, defaultdict, deque
from collections.abc import Hashable
from dataclasses import dataclass

import msgspec

from ryu_bft.common import levels, limits, packets
from ryu_bft.common.messages.notice import Notice, Topic
from ryu_bft.common.messages.service import Answer, PacketIn, Verdict
from ryu_bft.common.openflow import wire
from ryu_bft.common.rate import TokenBucket
from ryu_bft.consensus.clock import Clock
from ryu_bft.consensus.requester import Requester

# At level 1 a broadcast may be asked at every edge port, so it counts as this many packets.
BROADCAST_COST = 10
# Conversations that may queue for their turn: a sweep of a subnet starts hundreds at once.
QUEUED_PER_PORT = 1024
# Past this, for all waiting packets together, only a port with none waiting is heard.
HELD_BYTES = 8 * limits.MIB
# The queues are given up only once the replicas have answered nothing for this long.
QUEUED_SECONDS = 5.0
# A packet that is passed on, and that no rule then takes, would come back for ever.
RETURNS, RETURN_SECONDS, _REMEMBERED = 3, 0.5, 4096
_FRAME_OVERHEAD = 256

_decode_verdict = msgspec.msgpack.Decoder(Verdict | Notice).decode


@dataclass(slots=True)
class _Held:
    port: int
    conversation: Hashable
    frames: list[bytes]
    since: float
    returns: int


class HeldPackets:
    def __init__(self, requester: Requester, clock: Clock, per_port_per_second: int) -> None:
        # To be logged and counted: the port of a packet that was dropped, or a notice's text.
        self.dropped: list[int] = []
        self.notices: list[tuple[Topic, str]] = []
        self.submitted: list[int] = []
        self._requester = requester
        self._clock = clock
        self._rates: dict[int, TokenBucket] = defaultdict(lambda: TokenBucket(per_port_per_second))
        self._by_counter: dict[int, _Held] = {}
        self._by_conversation: dict[Hashable, _Held] = {}
        self._on_port: Counter[int] = Counter()
        self._queues: dict[int, deque[_Held]] = {}
        self._bytes = 0
        self._answered_at = 0.0
        self._passed_on: dict[tuple[int, int], tuple[float, int]] = {}

    def add(self, port: int, frame: bytes, serial: int) -> None:
        """A packet like an earlier one waits behind it."""
        now, conversation = self._clock.now, _conversation(port, frame)
        held = self._by_conversation.get(conversation)
        passed_at, returns = self._passed_on.pop((port, hash(frame)), (0.0, 0))
        returns = returns if now - passed_at < RETURN_SECONDS else 0
        is_idle = not self._on_port[port] and port not in self._queues
        if held:
            has_room = len(held.frames) < limits.PACKETS_HELD_PER_REQUEST
        else:
            has_room = len(self._queues.get(port, ())) < QUEUED_PER_PORT
        if not has_room or returns >= RETURNS or (self._bytes >= HELD_BYTES and not is_idle):
            self.dropped.append(port)
            return
        self._bytes += len(frame) + _FRAME_OVERHEAD
        if held:
            held.frames.append(frame)
            held.returns = max(held.returns, returns)
            return
        held = self._by_conversation[conversation] = _Held(
            port, conversation, [frame], now, returns
        )
        self._queues.setdefault(port, deque()).append(held)
        self._serve(port, serial)

    def advance(self, serial: int) -> None:
        for port in list(self._queues):
            self._serve(port, serial)

    def release(self, answer: Answer) -> list[bytes]:
        """The packet-outs that `answer` calls for. The packets are forgotten, so each goes once."""
        held = self._by_counter.pop(answer.counter, None)
        if held is None:
            return []
        self._answered_at = self._clock.now
        self._forget(held)
        self._on_port[held.port] -= 1
        if answer.status != "done":
            reason = answer.payload.decode(errors="replace") or answer.status
            self.notices.append(("flow_refused", f"a packet from port {held.port}: {reason}"))
            return []
        verdict = _decode_verdict(answer.payload)
        if isinstance(verdict, Notice):
            self.notices.append((verdict.topic, verdict.text))
        outs = [wire.packet_out(held.port, verdict.reply)] if verdict.reply else []
        for frame in held.frames if verdict.forward else ():
            outs.append(wire.packet_out(wire.PORT_TABLE, frame, held.port))
            if len(self._passed_on) >= _REMEMBERED:
                self._passed_on.clear()
            self._passed_on[held.port, hash(frame)] = self._clock.now, held.returns + 1
        return outs

    def _serve(self, port: int, serial: int) -> None:
        """A port that floods uses up its own share only: an idle port always gets one request."""
        queue, clock, rate = self._queues[port], self._clock, self._rates[port]
        while queue and clock.now - max(queue[0].since, self._answered_at) > QUEUED_SECONDS:
            self.dropped += [port] * len(queue[0].frames)
            self._forget(queue.popleft())
        while queue and self._requester.has_room:
            waiting = self._on_port[port]
            is_crowded = len(self._by_counter) >= limits.PACKET_INS_PENDING
            if waiting >= limits.PACKET_INS_PENDING_PER_PORT or (waiting and is_crowded):
                break
            if pause := rate.wait(clock.now):
                clock.after(max(pause, 0.001))
                break
            held = queue.popleft()
            headers = held.frames[0][: limits.PACKET_HEADER_BYTES]
            is_costly = headers[0] & 1 and not levels.SECOND_ROUTER.at(self._requester.level)
            rate.spend(BROADCAST_COST if is_costly else 1)
            self._by_counter[self._requester.submit(PacketIn(port, headers), serial).counter] = held
            self._on_port[port] += 1
            self.submitted.append(port)
        if not queue:
            del self._queues[port]

    def _forget(self, held: _Held) -> None:
        del self._by_conversation[held.conversation]
        self._bytes -= sum(len(frame) + _FRAME_OVERHEAD for frame in held.frames)


def _conversation(port: int, frame: bytes) -> Hashable:
    return port, packets.parse(frame) or frame[: limits.PACKET_HEADER_BYTES]
