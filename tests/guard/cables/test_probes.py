"""Guards, replicas and simulated cables. On the ring, s1:2 is joined to s2:2, and hI is on sI:1."""

from random import Random

import pytest
from msgspec.structs import replace

from ryu_bft import Application
from ryu_bft.common import limits
from ryu_bft.common.keys import ED25519
from ryu_bft.common.messages.base import encode
from ryu_bft.common.messages.routing import LINKS_DOWN_QUERY
from ryu_bft.common.messages.service import Cable, Cables, Enrol, Member, Request, Upgrade
from ryu_bft.common.openflow import channel
from ryu_bft.common.packets import tcp_frame
from ryu_bft.common.topology.load import load_topology
from ryu_bft.common.topology.surroundings import surroundings
from ryu_bft.consensus.settings import Settings
from ryu_bft.guard.cables import probe_frames as frames
from ryu_bft.guard.cables.probe_frames import Greeting
from ryu_bft.guard.cables.prober import Prober
from ryu_bft.guard.core import Guard
from ryu_bft.lab.simulation import scenario
from ryu_bft.lab.simulation.actors.wiring import Wiring
from ryu_bft.lab.simulation.history import Violation
from ryu_bft.lab.simulation.world import World

RING = load_topology("ring:4")
A, B, H1, H3 = ("s1", 2), ("s2", 2), ("s1", 1), ("s3", 1)
# Heartbeats are most of what an idle simulation costs.
QUIET = Settings(heartbeat=5.0, silence=50.0)


def wired(topology=RING, **options):
    world = World(topology, QUIET, **options)
    wiring = Wiring(world)
    wiring.settle()
    return world, wiring


def machine(world):
    return world.replicas["c1"].node.machine


def faults(wiring):
    return {end: finding for end, finding in wiring.reported().items() if finding[0] != "ok"}


def changes(world):
    return sum(process.events["cable_changed", name] for name, process in world.guards.items())


@pytest.mark.parametrize("phase", [0.0, 0.13, 0.3, 0.49])
@pytest.mark.parametrize("lost", [[A], [B], [A, B]], ids=["there", "back", "both"])
def test_a_silent_link_is_avoided_within_two_seconds_and_used_again(lost, phase):
    world, wiring = wired()
    world.network.run(phase)
    for end in lost:
        del wiring.leads_to[end]
    world.network.run(2)
    assert faults(wiring) == {A: ("silent", None), B: ("silent", None)}
    assert len(machine(world).query(LINKS_DOWN_QUERY)) == 1
    wiring.join(A, B)
    wiring.settle(within=3)
    assert not machine(world).query(LINKS_DOWN_QUERY)


def test_a_cable_in_the_wrong_port_is_named_at_all_three():
    world, wiring = wired()
    world.guards["s1"].ports([1, 3])
    wiring.join(spare := wiring.new_port("s1"), B)
    wiring.settle(within=4)
    assert faults(wiring) == {A: ("down", None), B: ("miswired", spare), spare: ("stray", B)}


def test_a_sound_network_costs_the_replicas_nothing():
    world, _ = wired()
    executed = len(world.history.results)
    world.network.run(30)
    assert len(world.history.results) == executed


def test_congestion_and_long_links_are_no_failure():
    long = replace(RING, links=tuple(replace(link, delay_ms=700) for link in RING.links))
    for topology, delay in (RING, 0.001), (long, 0.7):
        world, random = World(topology, QUIET), Random(1)
        wiring = Wiring(world)
        wiring.delay = lambda end, r=random, d=delay: None if end == A and r.random() < 0.6 else d
        world.network.run(120)
        assert changes(world) == 0
        assert wiring.reported() == wiring.truth()


def test_switches_that_slow_down_lose_no_link_and_get_no_more_probes():
    world, wiring = wired()
    sent, lag = [], 0.001
    wiring.delay = lambda end: sent.append(end) or lag
    world.network.run(20)
    usual = len(sent)
    for lag in 0.1, 0.3, 0.9, 1.5:  # noqa: B007 - the lambda reads it
        world.network.run(10)
    sent.clear()
    world.network.run(20)
    assert changes(world) == 0
    assert len(sent) <= usual


def test_a_guard_that_is_dead_or_starved_takes_no_link_down():
    world, _ = wired()
    guard = world.guards["s2"]
    for seconds in 0.7, 3, 20:
        guard.is_up = False
        world.network.run(seconds)
        guard.is_up = True
        guard.wake(world.network.now)
        world.network.run(0.65)
    assert changes(world) == 0


def test_one_hiccup_of_a_guard_does_not_hide_a_later_failure_for_long():
    world, wiring = wired()
    for guard in world.guards.values():
        guard.is_up = False
    world.network.run(1.5)
    for guard in world.guards.values():
        guard.is_up = True
        guard.wake(world.network.now)
    world.network.run(1)
    del wiring.leads_to[A]
    world.network.run(4)
    assert faults(wiring) == {A: ("silent", None), B: ("silent", None)}


def test_a_guard_whose_own_switch_stalls_blames_no_link():
    world, _ = wired()
    process, held = world.guards["s1"], []
    send, process.wire = process.wire, lambda *packet_out: held.append(packet_out)
    world.network.run(8)
    process.wire = send
    for packet_out in held:
        send(*packet_out)
    world.network.run(2)
    assert held and changes(world) == 0


def test_restarted_guards_do_not_forget_a_fault():
    world, wiring = wired()
    del wiring.leads_to[A]
    wiring.join(wiring.new_port("s1"), wiring.new_port("s3"))
    wiring.settle()
    known = faults(wiring)
    for process in world.guards.values():
        process.restart()
    for _ in range(400):
        world.network.run(0.02)
        assert faults(wiring) == known and machine(world).query(LINKS_DOWN_QUERY)


def test_swapped_cables_are_named_and_avoided():
    world, wiring = wired()
    c, d = ("s3", 3), wiring.leads_to["s3", 3]
    wiring.join(A, d)
    wiring.join(c, B)
    wiring.settle(within=4)
    assert faults(wiring)[A] == ("miswired", d)
    assert len(machine(world).query(LINKS_DOWN_QUERY)) == 2


class Recorder(Application):
    """It installs no rule, and keeps what it is told."""

    def on_ports(self, tx, switch, ports):
        tx.put(switch, "ports", bytes(ports))

    def on_cables(self, tx, switch, cables):
        tx.put(switch, "cables", encode([cable.state for cable in cables]))


@pytest.mark.parametrize("both_ways", [True, False])
def test_any_application_sees_a_stray_port_as_down_until_it_is_unplugged(both_ways):
    world, wiring = wired(application=Recorder)
    entries = machine(world).partitions["s3"].entries
    near, far = wiring.new_port("s3"), wiring.new_port("s1")
    wiring.leads_to[far] = near
    if both_ways:
        wiring.join(near, far)
    world.network.run(0.1)
    assert faults(wiring)[near] == ("stray", far)
    assert entries["ports"] == bytes([1, 2, 3])
    assert entries["cables"] == encode(["ok", "ok", "stray"])

    world.guards["s3"].packet(near[1], tcp_frame(*RING.hosts[:2], 80))
    world.network.run(30)
    assert not world.guards["s3"].events["packet_in", "s3"]
    assert entries["ports"] == bytes([1, 2, 3])

    del wiring.leads_to[far]
    wiring.leads_to.pop(near, None)
    wiring.settle()
    assert entries["ports"] == bytes([1, 2, 3, near[1]])


def test_a_known_stray_cable_carries_few_probes():
    world, wiring = wired()
    wiring.join(wiring.new_port("s1"), wiring.new_port("s3"))
    wiring.settle()
    ports = []
    wiring.delay = lambda end: ports.append(end[1]) or 0.001
    world.network.run(30)
    assert 0 < sum(port > 3 for port in ports) <= 3 * 30


def test_a_stray_cable_to_a_switch_without_a_guard_is_found():
    world, wiring = wired()
    wiring.join(near := wiring.new_port("s1"), wiring.new_port("s3"))
    world.guards["s3"].is_up = False
    world.network.run(20)
    assert faults(wiring) == {near: ("stray", None)}


def test_replayed_probes_change_nothing():
    world, wiring = wired()
    recorded, arrive = [], wiring.arrive
    # All that crosses any cable, which is more than a host ever sees.
    wiring.hosts[H1] = recorded.append
    wiring.arrive = lambda at, frame: (recorded.append(frame), arrive(at, frame))
    world.network.run(4)
    wiring.hosts, wiring.arrive = {}, arrive
    world.network.run(1)
    for frame in recorded:
        for end in H1, H3:
            arrive(end, frame)
        world.network.run(0.05)
    assert len(recorded) > 100 and changes(world) == 0

    # Nor do they keep a dead link alive.
    del wiring.leads_to[A], wiring.leads_to[B]
    for _ in range(20):
        for frame in recorded:
            arrive(A, frame)
        world.network.run(0.1)
    assert faults(wiring)[A] == ("silent", None)


def test_hosts_that_relay_probes_make_no_link_break_none_and_keep_their_ports():
    world, wiring = wired(application=Recorder)
    wiring.hosts[H1] = lambda frame: wiring.arrive(H3, frame)
    wiring.hosts[H3] = lambda frame: wiring.arrive(H1, frame)
    world.network.run(10)
    assert faults(wiring) == {H1: ("stray", H3), H3: ("stray", H1)}
    for switch in world.guards:
        assert machine(world).partitions[switch].entries["ports"] == bytes([1, 2, 3])
    h1, h2, h3, _ = RING.hosts
    for src in h1, h2:
        world.guards["s1"].packet(1, tcp_frame(src, h3, 80))
    world.network.run(0.1)
    events = world.guards["s1"].events
    assert (events["packet_in", "s1"], events["packet_astray", "s1"]) == (1, 1)


def test_a_host_cannot_answer_in_the_name_of_a_switch():
    world, wiring = wired(scheme=ED25519)

    def forge(frame):
        kind, payload = frames.parse(frame)
        if kind == frames.GREETING and not (question := frames.parse_greeting(payload)).is_answer:
            answer = world.liar.keys.sign(Greeting(2, True, question.nonce, question.sent))
            for signer in "liar", "s2", "nobody":
                wiring.arrive(H1, frames.greeting_frame(replace(answer, signer=signer)))
            for end in range(len(frame)):
                wiring.arrive(H1, frame[:end])

    wiring.hosts[H1] = forge
    world.network.run(5)
    assert changes(world) == 0


def test_a_lying_guard_speaks_for_its_own_ports_only():
    world, wiring = wired()
    lie = Cables((Cable(2, "miswired", "s3", 2, True), Cable(9, "stray", "s3", 3, True)))
    world.guards["s1"].guard.reports.cables(lie)
    world.network.run(2)
    assert {switch for switch, _ in faults(wiring)} == {"s1"}
    assert not machine(world).query(LINKS_DOWN_QUERY)


def execute(world, counter, *cables, signer="s1"):
    outcome = machine(world).execute([Request(counter, Cables(cables), signer=signer)])
    machine(world).apply(outcome)
    return outcome.results[0].status


@pytest.mark.parametrize(
    "cables",
    [
        [Cable(2, "ok"), Cable(2, "silent")],
        [Cable(0, "stray")],
        [Cable(2, "stray", "c1", 1)],
        [Cable(2, "stray", "s2", None)],
        [Cable(2, "stray", "s2", 2**31)],
    ],
)
def test_an_impossible_report_is_refused(cables):
    assert execute(World(RING, QUIET), 1, *cables) == "refused"


def test_only_guards_report_and_the_newest_report_counts():
    world = World(RING, QUIET, application=Recorder)
    assert execute(world, 1, Cable(2, "silent"), signer="admin") == "refused"
    assert execute(world, 9, Cable(2, "silent")) == execute(world, 8, Cable(2, "ok")) == "done"
    assert machine(world).partitions["s1"].entries["cables"] == encode(["silent"])


def test_the_largest_report_fits_its_message():
    cable = Cable(2**32 - 1, "miswired", "x" * 16, 2**32 - 1, True)
    report = Cables((cable,) * limits.CABLES_PER_SWITCH, ("\U0001f600" * 64,) * 16)
    request = Request(2**63 - 1, report, signer="s1", signature=bytes(64))
    assert channel.note_from_guard(channel.to_openflow(request)) == request


def test_a_guard_with_a_new_key_is_recognised():
    world, wiring = wired(scheme=ED25519)
    world._seeds["s2"] = seed = bytes(range(32))
    world.clients["admin"].submit(Enrol(Member("s2", "guard", ED25519.keypair(seed)[0])))
    world.network.run(0.5)
    for process in world.guards.values():
        process.restart()
    world.network.run(3)
    assert wiring.reported() == wiring.truth()


def test_probing_starts_with_level_2():
    world = World(RING, QUIET, level=1)
    wiring, heard = Wiring(world), []
    wiring.hosts[H1] = heard.append
    world.network.run(3)
    assert not heard and not world.guards["s1"].guard.own_entries(())
    assert not any(isinstance(r.body, Cables) for r in world.history.requests.values())
    assert execute(World(RING, QUIET, level=1), 1, Cable(2, "silent")) == "refused"
    world.clients["admin"].submit(Upgrade(2))
    wiring.settle()
    assert heard


@pytest.mark.parametrize("protocol", ["obft", "sbft", "mpbft"])
def test_cables_go_wrong_in_storms(protocol, monkeypatch):
    monkeypatch.setattr(scenario, "WIRED_SHARE", 1)
    for seed in range(6):
        options = scenario.Options(protocol, replicas=4, hosted=False)
        assert scenario.run_seed(options, seed).violation is None


def test_the_checker_notices_a_router_that_is_not_told(monkeypatch):
    monkeypatch.setattr(Prober, "unusable", lambda _: frozenset())
    _, wiring = wired()
    del wiring.leads_to[A]
    with pytest.raises(Violation, match="1 links are faulty, but the router avoids 0"):
        wiring.settle()


def test_a_guard_finds_no_fault_before_it_has_seen_its_ports():
    world = World(RING, QUIET)
    guard = Guard(world.cluster, "s1", world.seed_of("s1"), near=surroundings(RING)["s1"])
    assert not guard.step(0, 0.0).events
