"""What is drawn as up."""

from dataclasses import replace

import pytest

from ryu_bft.client.dashboard import timeline
from ryu_bft.client.dashboard.conditions import PartLookup
from ryu_bft.client.survey import Status
from ryu_bft.common.messages.health import Symptom
from ryu_bft.common.topology.model import Link, Switch, Topology
from ryu_bft.deployment.observe.problems import KINDS, judge
from ryu_bft.hosting.status import AppStatus, ChildStatus

LINK = "s1:1 - s2:2"
PAIR = Topology(
    "pair", (Switch("s1", "", 1), Switch("s2", "", 2)), (Link("s1", "s2", 1, 2, 100, 0),), ()
)
STATUS = Status("obft", [], {}, 1, 0, 1, 1, 0, [], drained=[LINK])


def drawn(*symptoms):
    return PartLookup(STATUS, judge(symptoms)).conditions(PAIR, ())


@pytest.mark.parametrize("kind", [k for k, it in KINDS.items() if it.part in ("guard", "switch")])
def test_no_switch_with_a_problem_is_up(kind):
    switches = drawn(Symptom(kind, "s1")).switches
    assert switches["s1"].state != "up" == switches["s2"].state


@pytest.mark.parametrize("kind", ["guard_dead", "guard_old", "switch_dead", "switch_frozen"])
def test_a_link_is_not_known_unless_both_its_ends_are(kind):
    assert [drawn().links[0].state, drawn(Symptom(kind, "s2")).links[0].state] == ["up", "unknown"]


@pytest.mark.parametrize("kind", ["no_quorum", "old_replicas"])
def test_nothing_is_up_or_drained_if_problems_may_go_unreported(kind):
    found = drawn(Symptom(kind))
    assert {each.state for each in (*found.switches.values(), *found.links)} == {"unknown"}
    assert found.links[0].drain == "unchecked"


@pytest.mark.parametrize("kind", ["drain_failed", "drain_unfinished", "old_replicas", None])
def test_only_a_finished_drain_is_logged_as_drained(kind):
    health = judge([Symptom(kind, LINK)] if kind else [])
    faults = timeline.faults(replace(STATUS, health=health), {}, PartLookup(STATUS, health))
    assert (faults["drain", LINK].begun.title == f"{LINK} drained") == (kind is None)


def test_a_copy_is_not_up_if_it_is_stuck_or_only_a_liar_says_so():
    copies = [ChildStatus(f"c{n}", "running", 0, [], None, None) for n in (1, 2, 3)]
    app = AppStatus(["app"], True, 1, 0, "first", "", True, ["s1"], [], copies)
    health = judge([Symptom("copy_stopped", "c2"), Symptom("replica_convicted", "c3")])
    found = PartLookup(replace(STATUS, app=app), health).conditions(PAIR, ())
    assert [each.state for each in found.copies.values()] == ["up", "down", "unknown"]
    assert [each.state for each in found.switches.values()] == ["up", "impaired"]
