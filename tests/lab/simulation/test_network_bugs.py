"""The simulator finds each bug planted in changing the network."""

import pytest
from msgspec.structs import replace

from ryu_bft.guard.orientation import Orientation
from ryu_bft.lab.simulation.scenario import Options, run_seed
from ryu_bft.routing.flows.bookings import Bookings
from ryu_bft.routing.paths import fabric
from ryu_bft.routing.reconfiguration import Reconfiguration
from ryu_bft.routing.rerouting import handovers
from ryu_bft.routing.tree import Tree, _reminder
from ryu_bft.state import blueprint, replanning
from ryu_bft.state.machine import Machine
from tests.lab.simulation.bugs import wrap
from tests.lab.simulation.test_planted_bugs import first_seed_to_violate

REMODELLED = Options("obft", replicas=4, level=2, remodelled=True, amended=False)


def turning_before_the_new_path_is_laid(patch):
    patch.setattr(Bookings, "hold_back", lambda *_: None)


def clearing_the_old_path_before_the_turn_is_confirmed(patch):
    patch.setattr(handovers, "_forks", lambda move: ())


def a_guard_that_takes_its_ports_from_one_replica(patch):
    def advance(orientation):
        before = orientation.known
        orientation.known = max((before, *orientation._offers.values()), key=lambda o: o.revision)
        return orientation.known is not before

    patch.setattr(Orientation, "advance", advance)


def letting_both_administrators_win(patch):
    def replanned(original, old, change):
        return original(old, replace(change, base=old.revision.number))

    wrap(patch, replanning, "_replanned", replanned)


def believing_ports_that_were_judged_by_an_old_topology(patch):
    patch.setattr(blueprint, "rewired_at", lambda view, switch: 0)


def keeping_the_old_application_after_a_snapshot(patch):
    def restore(original, machine, snapshot):
        application = machine.application
        original(machine, snapshot)
        machine.application = application

    wrap(patch, Machine, "restore", restore)


def not_clearing_a_narrowed_link(patch):
    patch.setattr(Reconfiguration, "_lift_what_no_longer_fits", lambda *_: [])
    patch.setattr(Bookings, "adjust_best_effort_meters", lambda *_: None)


def routing_over_what_is_drained(patch):
    patch.setattr(fabric, "_closed", lambda drains: frozenset())


def forgetting_a_removed_link_of_the_tree_at_once(patch):
    def grow(original, tree, tx, state):
        for ends, number in [each for each in state.retiring if each[0] not in tree._links]:
            state.retiring.remove((ends, number))
            for switch, port in tree._present(ends):
                tx.withdraw(switch, _reminder(port, number))
        original(tree, tx, state)

    wrap(patch, Tree, "_grow", grow)


# The bug, the checker that must catch it, and a seed that does so.
PLANTED = [
    (turning_before_the_new_path_is_laid, "handover", 0),
    (clearing_the_old_path_before_the_turn_is_confirmed, "handover", 0),
    (a_guard_that_takes_its_ports_from_one_replica, "surroundings", 0),
    (letting_both_administrators_win, "topology", 2),
    (believing_ports_that_were_judged_by_an_old_topology, "cables", 3),
    (routing_over_what_is_drained, "drains", 2),
]
# Few seeds meet these, so once a hint is out of date the search takes minutes.
RARE = [
    (keeping_the_old_application_after_a_snapshot, "topology", 13),
    (not_clearing_a_narrowed_link, "capacity", 44),
    (forgetting_a_removed_link_of_the_tree_at_once, "broadcast loop", 80),
]


@pytest.mark.parametrize(
    ("plant", "check", "hint"),
    [*PLANTED, *(pytest.param(*row, marks=pytest.mark.long) for row in RARE)],
)
def test_the_simulator_catches(plant, check, hint, monkeypatch):
    with monkeypatch.context() as patch:
        plant(patch)
        seed = first_seed_to_violate(check, REMODELLED, hint)
    assert run_seed(REMODELLED, seed).violation is None
