"""A flow leaves a working path while each switch takes the changes in its own time."""

from random import Random

import pytest

from ryu_bft.common.messages.network import Drain
from ryu_bft.common.messages.service import EntriesRefused, RulesIdle
from ryu_bft.common.openflow import table
from ryu_bft.common.packets import tcp_frame
from ryu_bft.lab.simulation import pipeline
from ryu_bft.routing import priorities
from tests.routing.changing import ChangingBed
from tests.routing.harness import network, ring

# Narrowest first: how a reservation is narrowed, and a TCP port that no narrower one takes.
KINDS = {
    "port": (("tcp", 80), 80),
    "other-port": (("tcp", 81), 81),
    "protocol": (("tcp",), 82),
    "all": ((), 83),
    "learned": (None, 84),
}
PAIRS = [("port", kind) for kind in KINDS if kind != "port"] + [("protocol", "all")]


def start(bed, kind, megabits):
    """Returns a packet of the new flow from h1 to h2."""
    narrowing, port = KINDS[kind]
    if narrowing is None:
        assert bed.send("h1", "h2", dst_port=port)
    else:
        bed.reserve("h1", "h2", megabits, *narrowing)
    return tcp_frame(*bed.topology.hosts[:2], port)


def always_arrives(bed, versions, frame, at=("s1", 1), passed=()):
    """By rules alone, whichever of its `versions` each switch holds as the packet gets there."""
    for held in versions[at[0]]:
        [port] = pipeline.outputs(pipeline.rules_in(held), at[1], frame)
        beyond = bed._cables.get((at[0], port))
        if beyond is None or at in passed:
            if (at[0], port) != ("s2", 1):
                return False
        elif not always_arrives(bed, versions, frame, beyond, (*passed, at)):
            return False
    return True


def drain_watching(bed, switch, frames, seed):
    """Each switch is at any version from the last that it has confirmed to the newest."""
    random, names = Random(seed), sorted(bed.machine.switches)
    versions = {name: [bed.machine.table(name).contents()] for name in names}
    bed.change(Drain(switch), is_left_pending=True)
    while True:
        for name in names:
            if (now := bed.machine.table(name).contents()) != versions[name][-1]:
                versions[name].append(now)
        for frame in frames:
            assert always_arrives(bed, versions, frame)
        due = [(name, key) for name in names for key in bed.machine.table(name).reminders]
        if not due:
            break
        name, key = random.choice(due)
        brought = next(n for n, held in enumerate(versions[name]) if key[3:] in b"".join(held))
        del versions[name][:brought]
        bed._execute(name, RulesIdle((key,)))
    assert not any(rule.match.eth_dst == frames[0][:6] for rule in bed.rules(switch))
    assert all(switch not in flow.path for flow in bed.flows().values())
    bed.check()


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", KINDS)
def test_while_a_flow_moves_no_mix_of_versions_loses_a_packet(kind, seed):
    bed = ChangingBed(network(6, [(1, 3), (3, 4), (4, 2), (3, 5), (5, 6), (6, 2)]))
    drain_watching(bed, "s4", [start(bed, kind, 10)], seed)


@pytest.mark.parametrize("kinds", PAIRS, ids="+".join)
def test_two_flows_of_one_pair_whose_old_paths_part_each_keep_to_their_own(kinds):
    old = [(1, 3, 200, 1), (3, 4, 60, 1), (4, 2, 60, 1), (3, 5, 60, 2), (5, 2, 60, 2)]
    bed = ChangingBed(network(6, [*old, (1, 6, 200, 9), (6, 2, 200, 9)]), default_bandwidth="60M")
    frames = [start(bed, kind, 60) for kind in kinds]
    drain_watching(bed, "s3", frames, 0)


@pytest.mark.parametrize("kinds", PAIRS, ids="+".join)
def test_a_flow_does_not_fall_onto_the_unfinished_new_path_of_a_wider_one(kinds):
    old = [(1, 3, 100, 1), (3, 4, 100, 1), (1, 7, 60, 2), (7, 4, 60, 2), (4, 2, 200, 1)]
    new = [(3, 5, 60, 4), (5, 2, 60, 4), (1, 6, 100, 9), (6, 2, 100, 9)]
    bed = ChangingBed(network(7, [*old, *new]), default_bandwidth="60M")
    frames = [start(bed, kinds[0], 100), start(bed, kinds[1], 60)]
    drain_watching(bed, "s4", frames, 0)


def test_a_fragment_under_way_on_the_old_path_still_arrives():
    bed = ChangingBed(network(5, [(1, 3), (3, 2), (1, 4), (4, 5), (5, 2)]))
    fragment = bytearray(start(bed, "port", 10))
    fragment[21] = 1
    bed.change(Drain("s3"), is_left_pending=True)
    newest = {name: [bed.machine.table(name).contents()] for name in bed.machine.switches}
    assert always_arrives(bed, newest, bytes(fragment), at=("s3", 2))


@pytest.mark.parametrize("kind", ["port", "protocol", "all"])
def test_a_refused_interim_rule_does_not_move_its_flow_again(kind):
    bed = ChangingBed(network(5, [(1, 3), (3, 4), (4, 2), (3, 5), (5, 2)]))
    start(bed, kind, 10)
    bed.change(Drain("s4"), is_left_pending=True)
    moved = bed.flows()
    interim_rules = [
        rule for rule in bed.flow_rules("s3") if rule.priority in priorities.INTERIM_RULES
    ]
    assert interim_rules
    for rule in interim_rules:
        key = table.rule_key(rule.priority, rule.match.encode())
        bed._execute("s3", EntriesRefused(((key, "it is full"),)))
    assert bed.flows() == moved


def test_a_lane_turns_though_the_reservation_that_moved_it_is_gone():
    bed = ChangingBed(ring(4))
    first = bed.reserve("h1", "h2", 10)
    bed.change(Drain("s1", (2,)), is_left_pending=True)
    bed._request, settle = bed._execute, bed._request
    bed.reserve("h1", "h2", 5)
    bed._request = settle
    bed.release(first)
    bed.check()
