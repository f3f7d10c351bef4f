"""Packets that wait in the guard while the replicas decide what to do with them."""

from collections import Counter, defaultdict
from collections.abc import Hashable
from dataclasses import dataclass

import msgspec

from ryu_bft import limits, packets
from ryu_bft.messages.service import Answer, Verdict
from ryu_bft.openflow import wire
from ryu_bft.rate import TokenBucket

# A broadcast may be asked at every edge port of the network, so it counts as this many packets.
BROADCAST_COST = 10

_decode_verdict = msgspec.msgpack.Decoder(Verdict).decode


@dataclass(slots=True)
class _Held:
    port: int
    conversation: Hashable
    frames: list[bytes]


class HeldPackets:
    def __init__(self, per_port_per_second: int) -> None:
        self._rates: dict[int, TokenBucket] = defaultdict(lambda: TokenBucket(per_port_per_second))
        self._by_counter: dict[int, _Held] = {}
        self._by_conversation: dict[Hashable, _Held] = {}
        self._on_port: Counter[int] = Counter()

    def join(self, port: int, frame: bytes) -> bool:
        """Queue a packet behind an earlier one like it. The excess is dropped."""
        held = self._by_conversation.get(_conversation(port, frame))
        if held and len(held.frames) < limits.PACKETS_HELD_PER_REQUEST:
            held.frames.append(frame)
        return held is not None

    def admits(self, port: int, frame: bytes, now: float) -> bool:
        """A port that floods uses up its own share only: an idle port always gets one request."""
        waiting = self._on_port[port]
        is_crowded = len(self._by_counter) >= limits.PACKET_INS_PENDING
        if waiting >= limits.PACKET_INS_PENDING_PER_PORT or (waiting and is_crowded):
            return False
        if not self._rates[port].allows(now):
            return False
        self._rates[port].spend(BROADCAST_COST if frame[0] & 1 else 1)
        return True

    def hold(self, counter: int, port: int, frame: bytes) -> None:
        held = _Held(port, _conversation(port, frame), [frame])
        self._by_counter[counter] = self._by_conversation[held.conversation] = held
        self._on_port[port] += 1

    def release(self, answer: Answer) -> list[bytes]:
        """The packet-outs that `answer` calls for. The packets are forgotten, so each goes once."""
        held = self._by_counter.pop(answer.counter, None)
        if held is None:
            return []
        del self._by_conversation[held.conversation]
        self._on_port[held.port] -= 1
        if answer.status != "done":
            return []
        verdict = _decode_verdict(answer.payload)
        outs = [wire.packet_out(held.port, verdict.reply)] if verdict.reply else []
        if verdict.forward:
            outs += [wire.packet_out(wire.PORT_TABLE, frame, held.port) for frame in held.frames]
        return outs


def _conversation(port: int, frame: bytes) -> Hashable:
    return port, packets.parse(frame) or frame[: limits.PACKET_HEADER_BYTES]
