"""Seeded requests for the router, and a digest of all that it computes for them.

It runs on release 1 too. There, `python router_script.py` printed `router_v1.json`.
"""

import json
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


def play(machine, seed):
    random, trace = Random(seed), sha256(machine.digest())
    for counter in range(1, REQUESTS + 1):
        signer, body = next_request(machine, random)
        outcome = machine.execute([Request(counter, body, signer=signer)])
        machine.apply(outcome)
        trace.update(encode([outcome, machine.query(b"flows"), machine.query(b"links-down")]))
    return trace.hexdigest()


if __name__ == "__main__":
    digests = {name: [play(machine_for(name), seed) for seed in SEEDS] for name in APPLICATIONS}
    print(json.dumps(digests, indent=2))
