"""At each level the router computes what that release did, and an upgrade loses nothing."""

import json
from pathlib import Path

import pytest

from ryu_bft import CONTROLLER
from ryu_bft.common.messages.service import Upgrade
from ryu_bft.lab.simulation import pipeline
from tests.compatibility.router_script import (
    APPLICATIONS,
    SEEDS,
    SWITCHES,
    TOPOLOGY,
    digests,
    machine_for,
    play,
)
from tests.routing.harness import Bed, M, line, mac, ring, who_has


@pytest.mark.parametrize("name", APPLICATIONS)
@pytest.mark.parametrize("release", [1, 2, 3])
def test_every_byte_is_that_of_the_release(name, release):
    expected = json.loads((Path(__file__).parent / f"router_v{release}.json").read_text())
    assert digests(name, release) == expected[name]


@pytest.mark.parametrize("seed", SEEDS)
def test_the_upgrade_keeps_every_flow_and_host_and_leaves_a_sound_state(seed):
    bed = Bed(TOPOLOGY, level=1, default_bandwidth="50M")
    bed.machine = machine_for("router", 1)
    play(bed.machine, seed)
    bed.steps = [b""] * 1000
    before, macs = bed.flows(), set(bed.known_macs())
    carriers = [flow for flow in before.values() if flow.hops and not bed.is_shadowed(flow)]
    assert carriers
    bed._request("admin", Upgrade(2))
    after = bed.flows()
    assert after.keys() == before.keys() and set(bed.known_macs()) == macs
    assert all(after[flow.id].hops for flow in before.values() if flow.hops)
    bed.check()
    for switch in SWITCHES:
        bed.report_ports(switch, (1, 2, 3, 4))
    assert len(bed.reach("s1", CONTROLLER, who_has("10.9.9.9", mac(99), "0.0.0.0"))) == 10
    bed.set_link("s1", "s2", up=False)
    bed.check()
    for flow in bed.flows().values():
        bed.release(flow)
    assert not any(bed.flow_rules(switch) or bed.meters(switch) for switch in SWITCHES)


def test_rules_that_are_right_stay_and_no_packet_needs_the_replicas():
    bed = Bed(line(3), level=1)
    assert bed.send("h2", "h1")
    bed.reserve("h1", "h3", 10, "tcp", 80)
    before = {switch: set(bed.flow_rules(switch)) for switch in bed.machine.switches}
    bed._request("admin", Upgrade(2))
    changed = [r for s, rules in before.items() for r in rules - set(bed.flow_rules(s))]
    # Only the learned flow beside the reservation changes, as it gets the link's meter.
    assert [(rule.priority, rule.match.in_port) for rule in changed] == [(100, 1)]
    requests = len(bed.steps)
    assert bed.send("h1", "h3") and bed.send("h1", "h2") and bed.send("h2", "h1")
    assert bed.reach("s1", 1, who_has("10.0.0.3", mac(1), "10.0.0.1")) == [("s2", 1), ("s3", 1)]
    assert len(bed.steps) == requests
    assert pipeline.rules_in(bed.machine.table("s1").contents())[0].meter in bed.meters("s1")


@pytest.mark.parametrize(("megabits", "carried"), [(30, 60), (60, 60)])
def test_reservations_with_one_match_come_together_if_they_fit(megabits, carried):
    bed = Bed(ring(4), level=1)
    first, second = (bed.reserve("h1", "h3", megabits) for _ in range(2))
    assert first.path != second.path
    bed._request("admin", Upgrade(2))
    assert bed.meters("s1")[bed.flow_rules("s1")[0].meter] * 1000 == carried * M
    assert bed.is_shadowed(second) == (megabits == 60)
    bed.check()
