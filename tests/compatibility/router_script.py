"""Seeded requests for the router, and a digest of all that it computes for them.

It runs on the releases too. On release N, `python router_script.py` printed `router_vN.json`.
"""

import json
import struct
from hashlib import sha256
from random import Random

from msgspec.msgpack import decode, encode
from ryu_bft.messages.service import Command, Member, PacketIn, PortsUp, Request, RulesIdle
from ryu_bft.topology.load import load_topology

from examples.firewall import Firewall
from ryu_bft import Router, packets
from ryu_bft.state.machine import Machine

TOPOLOGY = load_topology("ring:5")
SWITCHES = [switch.name for switch in TOPOLOGY.switches]
APPLICATIONS = {"router": Router, "firewall": Firewall}
SEEDS, REQUESTS = range(4), 400


def machine_for(name, *level):
    roles = dict.fromkeys(SWITCHES, "guard") | {"client": "client", "admin": "admin"}
    members = [Member(member, role, bytes(32)) for member, role in roles.items()]
    return Machine(APPLICATIONS[name](TOPOLOGY, default_bandwidth="50M"), members, *level)


def next_request(machine, random):
    switch, (a, b) = random.choice(SWITCHES), random.sample(TOPOLOGY.hosts, 2)
    mac, ip = bytes([2, 0, 0, 0, 0, random.randint(1, 30)]), bytes([10, 0, 0, random.randint(1, 9)])
    arp = packets.arp_question(mac, bytes([10, 0, 0, random.randint(1, 9)]))
    arp = arp[:21] + bytes([random.randint(1, 2)]) + arp[22:28] + ip + arp[32:]
    narrowing = random.choice([(None, None), ("tcp", None), ("udp", 53), ("udp", 54)])
    reserve = ["Reserve", a.name, b.name, random.randint(1, 4) * 10**8, *narrowing]
    flows = sorted(decode(row)[0] for row in machine.query(b"flows")) or [""]
    keys = sorted(machine.table(switch).entries)
    policy = random.choice((f"protect {a.name}", f"allow {a.name} {b.name}", f"unprotect {a.name}"))
    choices = [
        (6, "client", Command(encode(reserve))),
        (1, "client", Command(encode([*reserve, ["surplus"]]))),
        (3, "admin", Command(encode(["Release", random.choice(flows)]))),
        (1, "admin", Command(encode(["SetQuota", "client", 0, 0]))),
        (1, "admin", Command(policy.encode())),
        (6, a.switch, PacketIn(a.port, packets.tcp_frame(a, b, 80))),
        (1, switch, PacketIn(random.randint(1, 4), packets.tcp_frame(a, b, 53))),
        (1, switch, PacketIn(1, mac[:5] + b"\1" + mac + packets.tcp_frame(a, b, 80)[12:])),
        (3, switch, PacketIn(random.choice((1, 4)), arp)),
        (2, switch, PortsUp(tuple(port for port in (1, 2, 3, 4) if random.random() < 0.85))),
        (1, switch, RulesIdle(tuple(random.sample(keys, min(len(keys), 8))))),
    ]
    return random.choices(choices, [weight for weight, *_ in choices])[0][1:]


def any_frame(random):
    """ARP, neighbour discovery or data, well-formed or nearly, among a few hosts."""
    macs = [bytes.fromhex(host.mac.replace(":", "")) for host in TOPOLOGY.hosts[:3]]
    macs += [bytes([2, 0, 0, 0, 9, number]) for number in range(3)]
    src, other = random.sample(macs, 2)
    named = random.choice((src, src, other))
    dst = random.choice((other, other, other, b"\xff" * 6, b"\xff" * 6, b"\2\xbf\0\0\0\0"))
    tag = random.choice([b""] * 12 + [struct.pack("!HH", 0x8100, v) for v in (0, 0, 0, 5, 4095)])
    v4 = random.sample([bytes(4), *(bytes([10, 0, 0, n]) for n in (1, 2, 3, 77, 78))], 2)
    v6 = [b"\xfd" + bytes(14) + bytes([n]) for n in (1, 2, 77)]
    v6 = random.sample([*v6, bytes(16), b"\xfe\x80" + bytes(13) + b"\1"], 2)
    arp = struct.pack("!HHHBBH", 0x806, 1, 0x800, 6, 4, random.randint(1, 2))
    kind, hops = random.choice((133, 134, 135, 135, 136, 137)), random.choice((255,) * 5 + (64,))
    discovery = struct.pack("!HIHBB", 0x86DD, 6 << 28, 32, 58, hops) + v6[0] + v6[1]
    discovery += bytes([kind, random.random() < 0.1]) + bytes(6) + v6[1]
    payloads = (
        arp + named + v4[0] + bytes(6) + v4[1],
        discovery + bytes([1 + (kind == 136), 1]) + named,
        b"\x08\0\x45" + bytes(8) + b"\xfd\0\0" + v4[0] + v4[1],
    )
    return dst + src + tag + random.choice(payloads)


def next_varied_request(machine, random):
    switch, draw = random.choice(SWITCHES[:3]), random.random()
    if draw < 0.7:
        return switch, PacketIn(random.choice((1, 4)), any_frame(random))
    if draw < 0.9 or getattr(machine, "level", 1) == 1:
        return next_request(machine, random)
    from ryu_bft.common.messages.network import Drain
    from ryu_bft.common.messages.service import Cable, Cables, Capacity

    choices = [
        (switch, Cables((Cable(4, "stray"),)[: random.randint(0, 1)])),
        (switch, Capacity(random.choice((60, 10_000, 10_000)), random.choice((0, 100)))),
        ("admin", Drain(switch, is_drained=random.random() < 0.3)),
        ("admin", Command(encode(["Pin", f"10.0.0.{random.choice((1, 77))}", draw < 0.95]))),
    ]
    return random.choice(choices)


def play(machine, seed, draw=next_request):
    random, trace = Random(seed), sha256(machine.digest())
    for counter in range(1, REQUESTS + 1):
        signer, body = draw(machine, random)
        outcome = machine.execute([Request(counter, body, signer=signer)])
        machine.apply(outcome)
        trace.update(encode([outcome, machine.query(b"flows"), machine.query(b"links-down")]))
    return trace.hexdigest()


def digests(name, *level):
    scripts = next_request, next_varied_request
    return [play(machine_for(name, *level), seed, draw) for draw in scripts for seed in SEEDS]


if __name__ == "__main__":
    print(json.dumps({name: digests(name) for name in APPLICATIONS}, indent=2))
