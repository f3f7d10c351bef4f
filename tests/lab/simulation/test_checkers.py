"""The checks that no planted bug trips can fail too."""

from itertools import count

import pytest
from msgspec.structs import replace

from ryu_bft.applications import Router
from ryu_bft.common.messages.base import encode
from ryu_bft.common.messages.closing import Endorsement
from ryu_bft.common.messages.routing import Reserve
from ryu_bft.common.messages.service import Answer, Change, Command, Outcome, Update
from ryu_bft.common.topology.load import load_topology
from ryu_bft.consensus.settings import Settings
from ryu_bft.lab.simulation.checks.audit import settle
from ryu_bft.lab.simulation.history import Violation
from ryu_bft.lab.simulation.scenario import Options, run_seed
from ryu_bft.lab.simulation.world import World
from ryu_bft.routing.flows.bookings import Bookings
from ryu_bft.routing.flows.placement import Flows
from ryu_bft.routing.tree import Tree
from ryu_bft.state.machine import Machine
from ryu_bft.state.transaction import Transaction
from tests.consensus.harness import P0, Stage


@pytest.fixture
def stage():
    stage = Stage("mpbft")
    stage.reserve()
    stage.settle()
    return stage


@pytest.mark.parametrize(("step", "full"), [(2, False), (0, False), (-1, True)])
def test_a_switch_that_skips_repeats_or_goes_back(stage, step, full):
    version = stage.guards["s1"].version
    with pytest.raises(Violation, match=r"^causality"):
        stage.history.installed(Update("s1", version + step, full, ()), version)


def test_a_whole_configuration_that_nobody_decided(stage):
    version = stage.guards["s1"].version
    with pytest.raises(Violation, match=r"^decided updates"):
        stage.history.installed(Update("s1", version, True, ()), version)


def test_a_switch_that_ends_with_other_rules(stage):
    stage.guards["s1"].guard.table.entries.popitem()
    with pytest.raises(Violation, match=r"^decided updates"):
        stage.settle()


def test_a_replica_that_ends_in_another_state(stage):
    Machine.apply(stage.node(P0).machine, Outcome((), (Change("stray", 0, (), ()),)))
    with pytest.raises(Violation, match=r"^serial order: c1"):
        stage.settle()


def test_a_request_that_nobody_made(stage):
    stage.history.requests.clear()
    with pytest.raises(Violation, match="nobody made"):
        stage.settle()


def test_an_outcome_that_no_serial_order_gives(stage, monkeypatch):
    monkeypatch.setattr(Router, "on_command", lambda router, tx, payload: b"other")
    with pytest.raises(Violation, match="another outcome"):
        stage.settle()


def test_an_answer_that_has_expired_before_its_time(stage):
    with pytest.raises(Violation, match="false answer"):
        stage.history.answered("admin", Answer(1, bytes(32), "expired", b""))


def test_two_endorsements_in_one_view(stage):
    endorsements = [((), Endorsement(0, 0, value)) for value in (b"a" * 32, b"b" * 32)]
    with pytest.raises(Violation, match=r"^promise"):
        stage.history.spoke(P0, endorsements)


def test_an_overbooked_link(monkeypatch):
    monkeypatch.setattr(Bookings, "book", lambda ledger, flow, sign: None)
    stage = Stage("obft")
    stage.reserve(percent=60)
    stage.reserve(percent=60)
    with pytest.raises(Violation, match=r"^capacity"):
        stage.settle()


def test_a_tree_that_takes_a_new_link_before_the_old_one_is_shut(monkeypatch):
    def cut_a_link():
        world = World(load_topology("ring:4"), Settings("mpbft"))
        world.guards["s2"].ports([1, 2])
        settle(world)

    cut_a_link()
    grow = Tree._grow
    monkeypatch.setattr(
        Tree, "_grow", lambda tree, tx, state: grow(tree, tx, replace(state, retiring=[]))
    )
    monkeypatch.setattr(Transaction, "install", without_reminders(Transaction.install))
    with pytest.raises(Violation, match=r"^broadcast loop"):
        cut_a_link()


def without_reminders(install):
    return lambda tx, switch, rule: install(tx, switch, rule) if rule.priority else None


@pytest.mark.parametrize(
    ("part", "job", "finding"), [(Tree, "on_reminder", "broadcasts"), (Flows, "review", "admin")]
)
def test_a_router_that_leaves_its_work_undone(monkeypatch, part, job, finding):
    monkeypatch.setattr(part, job, lambda *_: None)
    monkeypatch.setattr(Transaction, "install", without_reminders(Transaction.install))
    world = World(load_topology("ring:4"), Settings("mpbft"))
    world.clients["admin"].submit(Command(encode(Reserve("h1", "h2", 1000))))
    world.network.run(1)
    world.guards["s1"].ports([1, 3])
    with pytest.raises(Violation, match=f"^routes: {finding}"):
        settle(world)


def test_an_application_that_is_not_deterministic():
    class Counting(Router):
        calls = count()

        def on_command(self, tx, payload):
            return b"%d" % next(self.calls) if not payload else super().on_command(tx, payload)

    check, _ = run_seed(Options("mpbft", replicas=4, application=Counting), 0).violation
    assert check == "at most once"


def test_an_exception_in_a_replica_is_a_finding(monkeypatch):
    monkeypatch.setattr(Machine, "is_spent", lambda machine, request: 1 / 0)
    assert run_seed(Options("obft"), 0).violation[0] == "crash"
