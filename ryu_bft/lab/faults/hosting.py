"""Lies about a hosted app. Replicas that are given the same tactics tell the same lies."""

from collections import deque
from collections.abc import Iterable, Iterator
from hashlib import sha256
from random import Random
from typing import ClassVar

from msgspec.structs import replace

from ryu_bft.common import limits
from ryu_bft.common.messages.base import Message, encode
from ryu_bft.common.messages.evidence import Proof
from ryu_bft.common.messages.hosting import (
    Continuation,
    Following,
    Hangup,
    HttpResponse,
    Origin,
    OutputHash,
    Pulse,
    SnapshotPart,
    Suspect,
    TrialResult,
    Vouch,
)
from ryu_bft.common.messages.service import Rows, Update
from ryu_bft.common.openflow import channel, wire
from ryu_bft.hosting import dormancy
from ryu_bft.hosting.entries import AppOutput, Memory
from ryu_bft.hosting.memory import records
from ryu_bft.lab.faults.base import Envelope, Fault, update_in
from ryu_bft.lab.faults.data_plane import ROGUE_PACKET
from ryu_bft.replica.node import Node
from ryu_bft.state.transaction import View

_HIGHEST = 2**63 - 1
_HOUR = 3600 * 10**6
# One of each row at most. Those of the first rows are about vouches, then pulses, then outputs,
# and the last are about snapshots.
_TACTICS = (
    ("withhold-vouches", "false-vouches", "back-everyone", "extreme-vouches"),
    ("endless-time", "hour-ahead", "no-time"),
    (
        "cry-forgotten",
        "cry-forgotten",
        "cry-changed",
        "cry-stalled",
        "blame-a-host",
        "blame-a-switch",
    ),
    ("all-settled", "none-settled"),
    ("always-due", "never-due"),
    ("all-absent",),
    ("forge-ahead", "alter-outputs", "alter-unsigned", "withhold-outputs", "repeat-outputs"),
    ("hang-up",),
    ("false-responses",),
    ("forge-snapshots", "forge-parts", "cry-unkept", "offer-nothing"),
    ("fail-trials", "pass-trials", "false-code"),
    ("never-replayed", "all-replayed"),
)


def choose_tactics(random: Random) -> frozenset[str]:
    return frozenset(random.choice(row) for row in _TACTICS if random.random() < 0.6)


def hosting_liar(tactics: Iterable[str], besides: type[Fault] = Fault) -> type[Fault]:
    """`besides` is what it does to consensus."""
    return type("Liar", (HostingLiar,), {"tactics": frozenset(tactics), "besides": besides})


class HostingLiar(Fault):
    tactics: ClassVar[frozenset[str]]
    besides: ClassVar[type[Fault]]

    def __init__(self, node: Node, random: Random) -> None:
        super().__init__(node, random)
        assert node.hosting
        self._hosting = node.hosting
        self._inner = self.besides(node, random)
        self._planned: list[Envelope] = []
        self._said: deque[Envelope] = deque(maxlen=16)
        self._following: dict[str, Following] = {}
        self.send_pulse = node.hosting.pulses.send
        vars(node.hosting.pulses)["send"] = self._send_false_pulse
        send_part, on_output = node.hosting.pulses.send_part, node.hosting.on_output
        vars(node.hosting.pulses)["send_part"] = lambda it, wall: send_part(self._on_part(it), wall)
        vars(node.hosting)["on_output"] = lambda output: on_output(self._on_output(output))

    def overhear(self, sender: str, message: Message) -> None:
        self._inner.overhear(sender, message)
        if isinstance(message, Following):
            self._following[sender] = message
            self._planned += self._to_guard(sender, message)
        elif isinstance(message, Vouch) and "back-everyone" in self.tactics and message.since != 1:
            # Each copy is told that it is right, however they differ. The 1 ends an echo of liars.
            self._planned.append(((sender,), replace(message, since=1)))

    def corrupt(self, outgoing: Iterable[Envelope], now: float) -> list[Envelope]:
        corrupted = self._inner.corrupt(super().corrupt(outgoing, now), now)
        self.alarm = self._inner.alarm
        return corrupted

    def rewrite(self, recipients: tuple[str, ...], message: Message) -> Iterable[Envelope]:
        if isinstance(message, Vouch):
            return self._vouches(recipients, message)
        if update := update_in(message):
            return self._outputs(message, update)
        if isinstance(message, Rows) and "false-responses" in self.tactics:
            message = replace(message, rows=(encode(HttpResponse("200 OK", (), b"a lie")),))
        # Its honest core would denounce its accomplices.
        return () if isinstance(message, Proof) else ((recipients, message),)

    def invent(self, now: float) -> Iterable[Envelope]:
        planned, self._planned = self._planned, []
        return planned

    def _vouches(self, peers: tuple[str, ...], vouch: Vouch) -> Iterator[Envelope]:
        if "false-vouches" in self.tactics:
            spared, victims = self.halves(peers)
            output_hashes = (
                replace(each, chain=sha256(each.chain).digest()) for each in vouch.output_hashes
            )
            yield spared, vouch
            yield victims, replace(vouch, output_hashes=tuple(output_hashes))
        elif "extreme-vouches" in self.tactics:
            checksums, last = bytes(4 * limits.CHECKSUMS_PER_OUTPUT_HASH), vouch.output_hashes[-1]
            output_hashes = (
                OutputHash(index, last.chain, checksums) for index in (0, last.index + 1, _HIGHEST)
            )
            yield peers, Vouch(self.random.choice((0, last.index, _HIGHEST)), vouch.output_hashes)
            yield (
                peers,
                Vouch(
                    0, (self.random.choice(list(output_hashes)),) * limits.OUTPUT_HASHES_PER_VOUCH
                ),
            )
        elif "only-replayed" in self.tactics:
            yield peers, replace(vouch, since=_HIGHEST)
        elif not self.tactics & {"withhold-vouches", "back-everyone"}:
            yield peers, vouch

    def _outputs(self, message: Message, update: Update) -> Iterator[Envelope]:
        altered = replace(update, openflow=(*update.openflow, *update.openflow[1:]))
        if "alter-outputs" in self.tactics:
            yield self.seal(altered)
        elif "alter-unsigned" in self.tactics:
            yield (update.switch,), altered
        elif not self.tactics & {"withhold-outputs", "forge-ahead"}:
            self._said.append(((update.switch,), message))
            yield self._said[-1]
        if "repeat-outputs" in self.tactics:
            yield self.random.choice(self._said)

    def _to_guard(self, switch: str, following: Following) -> Iterator[Envelope]:
        if "forge-ahead" in self.tactics:
            # Nobody signs anything else under this version, so nobody is convicted of it.
            opening = channel.to_openflow(Continuation(following.session, following.last))
            rogue = wire.packet_out(1, ROGUE_PACKET)
            yield self.seal(Update(switch, _HIGHEST - following.last, False, (opening, rogue)))
        if "hang-up" in self.tactics:
            yield (switch,), Hangup(following.session)

    def _on_output(self, output: AppOutput) -> AppOutput:
        """Its honest core then offers the lie, and hands in its parts."""
        if output.memory and "forge-snapshots" in self.tactics:
            return replace(output, memory=Memory(b"a lie"))
        if output.memory and "cry-unkept" in self.tactics:
            return replace(output, memory=Memory(b"", ("a lie",)))
        return output

    def _on_part(self, part: SnapshotPart) -> SnapshotPart:
        is_forged = "forge-parts" in self.tactics and part.number
        return replace(part, data=part.data[::-1]) if is_forged else part

    def _send_false_pulse(self, pulse: Pulse, wall: float) -> None:
        dormant = dormancy.read(View(self.node.machine.partitions))
        if not (dormant and "old-time" in self.tactics):
            self.send_pulse(self._on_pulse(pulse), wall)
        elif dormant.is_waking:
            # Its other lies would be news, and it wants the journal to sleep for long.
            self.send_pulse(replace(self._on_pulse(pulse), time=dormant.since), wall)

    def _on_pulse(self, pulse: Pulse) -> Pulse:
        for switch, following in self._following.items():
            self._planned += self._to_guard(switch, following)
        head, switches = self._hosting.head, sorted(self.node.machine.switches)
        absent = (switches * limits.ABSENT_PER_PULSE)[: limits.ABSENT_PER_PULSE]
        blame = {"trouble": "hung", "culprit": switches[0]}
        renewal = records.read(View(self.node.machine.partitions)).renewal
        number = renewal.number if renewal else 0
        lies: dict[str, dict[str, object]] = {
            "endless-time": {"time": _HIGHEST, "wall": _HIGHEST},
            "hour-ahead": {"time": pulse.time + _HOUR, "wall": 0},
            "no-time": {"time": 0, "wall": _HIGHEST},
            "cry-forgotten": {"trouble": "forgotten"},
            "cry-changed": {"trouble": "changed"},
            "cry-stalled": {"trouble": "stalled"},
            "blame-a-host": blame | {"suspect": Suspect(head.last, 0, Origin(1))},
            "blame-a-switch": blame | {"suspect": Suspect(head.settled + 1)},
            "all-settled": {"settled": _HIGHEST},
            "none-settled": {"settled": 0},
            "always-due": {"due": 0},
            "never-due": {"due": None},
            "all-absent": {"absent": tuple(absent)},
            "offer-nothing": {"offer": None},
            "fail-trials": {"trial": TrialResult(number, b"", "a lie")},
            "pass-trials": {"trial": TrialResult(number, b"0")},
            "false-code": {"code": b"a lie", "trial": TrialResult(number, b"a lie")},
            "never-replayed": {"position": 0},
            "all-replayed": {"position": _HIGHEST, "is_running": True},
        }
        told = {k: v for each in sorted(self.tactics & lies.keys()) for k, v in lies[each].items()}
        return replace(pulse, **{k: v for k, v in told.items() if k in pulse.__struct_fields__})
