"""What a guard, or whoever holds its switch, cannot do."""

from contextlib import suppress
from random import Random

import pytest

from ryu_bft import RefusedError
from ryu_bft.common.messages.base import encode
from ryu_bft.common.messages.routing import Release
from ryu_bft.common.messages.service import (
    Assignment,
    BarReassigner,
    Cable,
    Cables,
    Capacity,
    Command,
    Enrol,
    EntriesRefused,
    Installed,
    Member,
    PacketIn,
    PortsUp,
    Request,
    RulesIdle,
)
from ryu_bft.common.packets import tcp_frame
from ryu_bft.routing.paths import fabric
from ryu_bft.state.transaction import View
from tests.consensus.harness import CORRECT, P0, B, Stage, every_protocol
from tests.routing.harness import Bed, ring


def any_report(bed, random):
    """Made of what all switches hold, since a guard may have learnt that."""
    tables = (bed.machine.table(name).entries for name in sorted(bed.machine.switches))
    keys = random.sample([key for entries in tables for key in entries], 40)
    ports = random.sample(range(1, 5), random.randint(0, 4))
    cables = (Cable(port, "miswired", "s1", 2, True) for port in sorted(ports))
    h1, h2, h3, _ = bed.topology.hosts
    return random.choice(
        [
            RulesIdle(tuple(keys)),
            EntriesRefused(tuple((key, "no") for key in keys)),
            PortsUp(tuple(sorted(ports))),
            Capacity(random.choice([0, 1000]), random.choice([0, 1000])),
            Cables(tuple(cables)),
            PacketIn(random.choice([2, 3]), tcp_frame(h1, h2, 80)),
            PacketIn(random.randint(1, 4), tcp_frame(h3, h1, 80)),
        ]
    )


@pytest.mark.parametrize("seed", range(3))
def test_no_report_makes_or_ends_a_reservation_or_speaks_for_another_switch(seed):
    bed, random = Bed(ring(4)), Random(seed)
    elsewhere, own = bed.reserve("h1", "h2", 10), bed.reserve("h2", "h3", 10)

    def others_ports():
        return [fabric.ports_up(View(bed.machine.partitions), name) for name in ("s1", "s2", "s4")]

    ports, roster, own_paths = others_ports(), dict(bed.machine.roster), set()
    for _ in range(60):
        with suppress(RefusedError):
            bed._request("s3", any_report(bed, random))
        reserved = {name: flow for name, flow in bed.flows().items() if flow.reserved}
        assert reserved.keys() == {elsewhere.id, own.id} and reserved[elsewhere.id] == elsewhere
        assert (others_ports(), bed.machine.roster) == (ports, roster)
        own_paths.add(reserved[own.id].hops)
    assert len(own_paths) > 1, "the reports had no effect at all"


@every_protocol
def test_nor_does_a_lying_replica_get_a_guards_commands_ordered(protocol):
    stage = Stage(protocol)
    stage.reserve()
    stage.settle()
    stage.hijack(B)
    before = stage.node(P0).machine.digest()
    bodies = [
        stage.reservation(),
        Command(encode(Release(stage.flows()[0].id))),
        Enrol(Member("mallory", "admin", bytes(32))),
        Assignment(1, ()),
        BarReassigner(True),
    ]
    requests = [stage.sign("s1", Request(2**40 + n, body)) for n, body in enumerate(bodies)]
    requests.append(Request(2**40, PortsUp(()), signer="s2", signature=requests[0].signature))
    for request in requests:
        stage.tell("s1", CORRECT, request)
    stage.tell(B, [P0], stage.handover(B, waiting=requests))
    stage.close_epoch()
    assert B in {
        r.signer for r in stage.node(P0).consensus.history.closed_epoch(0).closed.value.reports
    }
    assert stage.node(P0).machine.digest() == before


def test_its_confirmation_does_not_count_for_another_switch():
    stage = Stage("obft")
    stage.cut_off("s2")
    request = stage.reserve()
    stage.run(0.02)
    table = stage.node(P0).machine.table("s2")
    stage.tell("s1", stage.replicas, Installed(table.version + 100, table.digest(), False))
    stage.run(2)
    assert stage.answer(request).unconfirmed == ("s2",)


def test_what_the_thief_of_its_key_confirmed_is_void_once_the_key_is_replaced():
    stage = Stage("obft")
    stage.guards["s1"].is_up = False
    stage.tell("s1", stage.replicas, Installed(2**62, bytes(32), wants_full=False))
    stage.clients["admin"].submit(Enrol(Member("s1", "guard", bytes(32))))
    stage.run(1)
    request = stage.reserve()
    stage.run(2)
    assert stage.answer(request).unconfirmed == ("s1",)
