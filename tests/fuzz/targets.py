"""Everything that reads bytes from outside, with valid samples and the one error it may raise."""

import struct
import tempfile
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from types import SimpleNamespace

import msgspec
from msgspec import inspect

from ryu_bft import IPV4, TCP, InputError, Match, Router, Rule, RyuBftError, Testbed
from ryu_bft.client import proofs
from ryu_bft.common import packets
from ryu_bft.common.address import Address
from ryu_bft.common.messages import codec
from ryu_bft.common.messages.base import encode
from ryu_bft.common.messages.codec import MalformedError
from ryu_bft.common.messages.evidence import Proof, Seal, SealedUpdate
from ryu_bft.common.messages.routing import Release, Reserve
from ryu_bft.common.messages.service import Command, Member, PacketIn, Request, Update
from ryu_bft.common.openflow import channel, rules, switch_messages, table, wire
from ryu_bft.common.openflow.audit import Holdings, compare
from ryu_bft.common.openflow.errors import SwitchError
from ryu_bft.common.openflow.features import Features
from ryu_bft.common.openflow.wire import Type
from ryu_bft.common.topology.formats import gml, graphml, native
from ryu_bft.common.topology.validate import validate
from ryu_bft.consensus.membership.charter_history import CharterHistory
from ryu_bft.consensus.membership.committee import Cluster
from ryu_bft.consensus.settings import Settings
from ryu_bft.deployment.config import ClusterConfig, MemberConfig, parse_config
from ryu_bft.deployment.net.link import frame, length_prefixed


@dataclass(frozen=True)
class Target:
    read: Callable[[bytes], object]
    error: type[Exception] | tuple[()]
    samples: list[bytes]

    def feed(self, data):
        with suppress(self.error):
            self.read(data)


def examples_of(kind, depth=0):
    """Valid values: one for each member of a union, and otherwise one."""
    match kind:
        case inspect.UnionType(types=types):
            return [value for each in types for value in examples_of(each, depth)]
        case inspect.StructType(cls=cls, fields=fields):
            return [cls(**{f.name: examples_of(f.type, depth + 1)[0] for f in fields})]
        case inspect.VarTupleType(item_type=item):
            return [tuple(examples_of(item, depth)[:1]) if depth < 4 else ()]
        case inspect.TupleType(item_types=items):
            return [tuple(examples_of(item, depth)[0] for item in items)]
        case inspect.BytesType(min_length=size):
            return [b"x" * (size or 4)]
        case inspect.LiteralType(values=values):
            return [values[0]]
    plain = {inspect.StrType: "c1", inspect.IntType: 1, inspect.BoolType: True}
    return [None if isinstance(kind, inspect.NoneType) else plain[type(kind)]]


def messages_of(decoder):
    return examples_of(inspect.type_info(decoder._decode.__self__.type))


def message_target(decoder):
    def read(data):
        message = decoder(data)
        assert decoder(encode(message)) == message

    return Target(read, MalformedError, list(map(encode, messages_of(decoder))))


def each_message(take, read):
    """Reads a stream as a link does."""

    def read_stream(data):
        buffer = bytearray(data)
        return [read(raw) for raw in iter(partial(take, buffer), None)]

    return read_stream


def from_replica(data):
    return each_message(wire.take_message, channel.ReplicaReader("c1", "s1").read)(data)


def from_switch(raw):
    held = Holdings()
    if raw[1] == Type.PACKET_IN:
        wire.parse_packet_in(raw)
    elif raw[1] in (Type.PORT_STATUS, Type.MULTIPART_REPLY):
        Features().read(raw)
        held.add(raw)
        compare(held, MODS[:2])
    else:
        str(SwitchError.parse(raw))


def into_table(data):
    """With a true length, which mutation would seldom hit upon."""
    raw = data[:2] + (len(data) & 0xFFFF).to_bytes(2, "big") + data[4:]
    held = table.Table(0, [raw, raw])
    held.advance(map(table.removal, list(held.entries)))
    assert not held.entries


def parse_and_answer(data):
    packet = packets.parse(data)
    if packet and packet.is_question:
        assert packets.parse(packets.answer(packet, b"\x02" * 6)).ip_src == packet.ip_dst


def into_router(signer, body):
    """The testbed's machine raises what a replica would only log."""
    BED.machine.execute([Request(1, body, signer=signer)])


def as_text(read):
    return lambda data: read(data.decode(errors="replace"))


def parse_address(text):
    address = Address.parse(text)
    assert address.path or (address.host and 0 < address.port < 65536)
    assert Address.parse(str(address)) == address


def parse_settings(kind, text):
    # A bundle's fingerprint encodes the application's options.
    msgspec.msgpack.encode(parse_config(text, Path("file.toml"), kind), order="sorted")


@cache
def scratch():
    return tempfile.TemporaryDirectory()


def verify_proof(data):
    members = tuple(Member(f"c{n}", "replica", bytes([n]) * 32) for n in range(1, 5))
    cluster = Cluster("ours", Settings(), members)
    path = Path(scratch().name) / "proof.json"
    path.write_bytes(data)
    deployment = SimpleNamespace(
        config=cluster,
        cluster=cluster,
        directory=path.parent,
        charter_history=lambda: CharterHistory(cluster),
    )
    proofs.verify_proof(path, deployment)


def topology_target(parse, sample):
    read = as_text(lambda text: validate(parse(text, "name", lambda _: None)))
    return Target(read, InputError, [sample])


def dump(kind, entry):
    return wire.message(Type.MULTIPART_REPLY, struct.pack("!HH4x", kind, 0) + entry)


BED = Testbed(Router)
H1, H2 = BED.topology.hosts[:2]
SYN = packets.tcp_frame(H1, H2, 80)
IPV6_HEADER = SYN[:12] + b"\x86\xdd\x60\0\0\0\0\x18\x3a\xff" + b"\xfd" * 32
FRAMES = [
    SYN,
    packets.arp_question(SYN[6:12], SYN[30:34]),
    packets.BROADCAST + SYN[6:12] + b"\x08\x06\0\1\x08\0\6\4\0\1" + SYN[6:12] + SYN[20:34],
    *(IPV6_HEADER + bytes([kind]) + bytes(7) + b"\xfe" * 16 for kind in (128, 135, 136)),
]
RULE = Rule(9, Match(in_port=1, eth_type=IPV4, ip_proto=TCP, dst_port=80), 2, meter=1).add()
MODS = [rules.meter_add(1, 10**6), RULE, rules.meter_delete(1), wire.packet_out(1, SYN)]
UPDATE = Update("s1", 1, False, tuple(MODS))
SWITCH_MESSAGES = [
    wire.packet_in(1, SYN, 0),
    wire.message(Type.PORT_STATUS, bytes(72)),
    wire.message(Type.ERROR, bytes(4) + RULE),
    dump(switch_messages.PORTS, bytes(64)),
    dump(switch_messages.FLOWS, struct.pack("!H46x", len(RULE)) + RULE[48:]),
    dump(switch_messages.METERS, struct.pack("!H", 24) + MODS[0][10:]),
    dump(switch_messages.GROUPS, struct.pack("!HBxI", 8, 0, 1)),
]
STATEMENTS = examples_of(inspect.type_info(Proof.__annotations__["accused"]))
PROOFS = [
    msgspec.json.encode(proofs.ProofFile(1, "ours", Proof(accused, tuple(STATEMENTS[:2]))))
    for accused in STATEMENTS
]
CLUSTER = b"""version = 1
consensus = { protocol = "sbft", timeout = 0.5, max_byzantine = 1, checkpoint_bytes = 1000 }
addresses.c1 = "127.0.0.1:6701"
application.options = { idle_seconds = 60, list = [1, "two"] }
[assignment.capacity]
c1 = 500
"""
MEMBER = b"""version = 1
name = "s1"
packet_rate = 500
ignore_ports = [1, 2]
[emulation.delay_ms]
c1 = 1.5
"""
YAML = b"""switches: {a: &p {latitude: 1, longitude: 2}, b: {<<: *p, dpid: 7, label: x}}
links: [[a, b], {a: a, b: b, capacity: 1G, km: 5}]
hosts: {h1: a, h2: {switch: b, ip: 10.0.0.9}}
"""
TOML = b"""switches = { a = { latitude = 1, longitude = 2 }, b = { dpid = 7 } }
links = [["a", "b"], { a = "a", b = "b", capacity = "10 Mbit/s", delay = "5ms" }]
"""
GML = b"""graph [ node [ id 0 label "x" Latitude 1 Longitude 2 ] node [ id 1 ]
edge [ source 0 target 1 LinkSpeedRaw 5.0 ] ]"""
GRAPHML = b"""<graphml><key id="k" attr.name="LinkSpeedRaw"/><graph><node id="0"/><node id="1"/>
<edge source="0" target="1"><data key="k">5</data></edge></graph></graphml>"""

TARGETS = {
    "peer": message_target(codec.from_peer),
    "client": message_target(codec.from_client),
    "reassigner": message_target(codec.from_reassigner),
    "to-client": message_target(codec.to_client),
    "store": message_target(codec.from_store),
    "framing": Target(each_message(length_prefixed(64), bytes), MalformedError, [frame(SYN) * 2]),
    "from-guard": Target(
        each_message(wire.take_message, channel.note_from_guard),
        MalformedError,
        list(map(channel.to_openflow, messages_of(channel._from_guard))),
    ),
    "from-replica": Target(
        from_replica,
        MalformedError,
        list(
            map(
                channel.to_openflow,
                [SealedUpdate(Seal.of(UPDATE), UPDATE), *messages_of(channel._from_replica)],
            )
        ),
    ),
    "from-switch": Target(
        each_message(wire.take_message, from_switch), MalformedError, SWITCH_MESSAGES
    ),
    "table": Target(into_table, MalformedError, MODS),
    "packet": Target(parse_and_answer, (), FRAMES),
    "router-packet": Target(
        lambda data: [into_router(H1.switch, PacketIn(port, data[:128])) for port in (1, 2, 3)],
        (),
        FRAMES,
    ),
    "router-command": Target(
        lambda data: (into_router("admin", Command(data)), BED.machine.query(data)),
        (),
        [encode(Reserve("h1", "10.0.0.3", 10**6, "udp", 53)), encode(Release("admin-1"))],
    ),
    "address": Target(
        as_text(parse_address), ValueError, [b"a.example:6701", b"tcp:[::1]:1", b"unix:/run/s1"]
    ),
    "cluster.toml": Target(as_text(partial(parse_settings, ClusterConfig)), InputError, [CLUSTER]),
    "member.toml": Target(as_text(partial(parse_settings, MemberConfig)), InputError, [MEMBER]),
    "proof": Target(verify_proof, RyuBftError, PROOFS),
}
TOPOLOGY_TARGETS = {
    "yaml": topology_target(native.parse_yaml, YAML),
    "toml": topology_target(native.parse_toml, TOML),
    "gml": topology_target(gml.parse_gml, GML),
    "graphml": topology_target(graphml.parse_graphml, GRAPHML),
}
