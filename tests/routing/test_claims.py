"""Under OBFT, two requests are ordered only if they claim a partition in common."""

from itertools import count

import pytest

from ryu_bft.applications import Router
from ryu_bft.common.messages.base import encode
from ryu_bft.common.messages.routing import Reserve
from ryu_bft.common.messages.service import Command, Member, PacketIn, Request
from ryu_bft.common.packets import tcp_frame
from ryu_bft.common.topology.load import load_topology
from ryu_bft.lab.simulation.scenario import Options, run_seed
from ryu_bft.state.machine import Machine

TOPOLOGY = load_topology("linear:3")
H1, H2, H3 = TOPOLOGY.hosts
COUNTERS = count(1)


@pytest.fixture
def machine():
    guards = [Member(switch.name, "guard", bytes(32)) for switch in TOPOLOGY.switches]
    return Machine(Router(TOPOLOGY), [*guards, Member("client", "client", bytes(32))])


def execute(machine, requester, body):
    return machine.execute([Request(next(COUNTERS), body, signer=requester)])


def reserve(machine, src, dst):
    return execute(machine, "client", Command(encode(Reserve(src, dst, 1000))))


def are_ordered(a, b):
    return bool({c.partition for c in a.changes} & {c.partition for c in b.changes})


def test_a_refusal_that_rests_on_where_a_host_is_conflicts_with_its_move(machine):
    machine.apply(execute(machine, "s2", PacketIn(H2.port, tcp_frame(H1, H2, 80))))
    refusal = reserve(machine, "h2", "h1")
    assert refusal.results[0].payload == b"h2 and h1 share one port"
    moved_on = execute(machine, "s3", PacketIn(H3.port, tcp_frame(H1, H3, 80)))
    assert are_ordered(refusal, moved_on)


def test_a_request_by_address_conflicts_with_the_address_changing_hands(machine):
    def announcement(host):
        mac = bytes.fromhex(host.mac.replace(":", ""))
        arp = bytes.fromhex("08060001080006040001") + mac + bytes([10, 0, 7, 7])
        return PacketIn(host.port, b"\xff" * 6 + mac + arp + bytes(6) + bytes([10, 0, 7, 7]))

    machine.apply(execute(machine, "s1", announcement(H1)))
    taken_over = execute(machine, "s3", announcement(H3))
    assert taken_over.changes
    assert are_ordered(reserve(machine, "10.0.7.7", "h1"), taken_over)
    assert are_ordered(reserve(machine, "10.0.7.7", "h2"), taken_over)


def test_requests_on_different_switches_do_not_conflict():
    topology = load_topology("linear:4")
    guards = [Member(switch.name, "guard", bytes(32)) for switch in topology.switches]
    machine = Machine(Router(topology), [*guards, Member("client", "client", bytes(32))])
    outcomes = [
        machine.execute([Request(n, Command(encode(Reserve(a, b, 1))), signer="client")])
        for n, (a, b) in enumerate([("h1", "h2"), ("h3", "h4")])
    ]
    assert not are_ordered(*outcomes)


def test_the_seed_that_had_a_host_move_under_a_refusal():
    assert run_seed(Options("obft", hosted=False), 9011).violation is None
