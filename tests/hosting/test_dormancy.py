"""An idle cluster orders nothing, and yet the app's next input or timer finds the right time."""

import pytest

from ryu_bft.common.messages.hosting import DetailedPulse
from ryu_bft.common.topology.load import load_topology
from ryu_bft.consensus.settings import Settings
from ryu_bft.hosting import dormancy, ledger
from ryu_bft.hosting.entries import MICROSECONDS, decode_entry
from ryu_bft.hosting.memory import records
from ryu_bft.lab.faults.hosting import hosting_liar
from ryu_bft.lab.simulation.hosted import app
from ryu_bft.lab.simulation.hosted.world import HostedWorld
from ryu_bft.state.transaction import View


class Idle(HostedWorld):
    def __init__(self, liar=None, tactics=(), replicas=4, **settings):
        super().__init__(load_topology("linear:1"), Settings(**settings), replicas)
        if liar:
            self.replicas[liar].turn(hosting_liar(tactics))
        self.run, self.guard = self.network.run, self.relays["s1"]
        self.run(7)
        assert self.is_dormant()

    def view(self):
        return View(self.replicas["c4"].node.machine.partitions)

    def is_dormant(self):
        return dormancy.read(self.view()) is not None

    def stored(self):
        return sum(len(each.disk) for each in self.replicas.values())

    def lag_of_a_packet(self, seconds=0.05):
        """How far the date that the app sees is behind."""
        date, serial = self.hosting_replicas["c4"].wall, self.guard.packet()
        self.run(seconds)
        assert serial in self.guard.answered
        return date - self.newest().wall / MICROSECONDS

    def newest(self):
        """Of the switch's entries."""
        view = self.view()
        entries = (ledger.entry(view, each) for each in range(ledger.head(view).last, 0, -1))
        return next(each for each in map(decode_entry, entries) if each.sender)


@pytest.mark.parametrize("paper", [False, True])
def test_nothing_is_stored_until_the_next_input_which_gets_the_present_time(paper):
    world = Idle(paper=paper)
    stored = world.stored()
    world.run(30)
    assert world.stored() == stored
    assert abs(world.lag_of_a_packet()) < 0.05
    assert [each.node.vitals().fault_budget for each in world.replicas.values()] == [1] * 4


@pytest.mark.parametrize("tactic", ["no-time", "hour-ahead", "endless-time", "old-time"])
def test_a_liar_that_is_first_to_pulse_does_not_steer_that_time(tactic):
    world = Idle("c1", [tactic])
    world.run(10)
    assert abs(world.lag_of_a_packet()) < 0.05


def test_a_liar_cannot_make_old_pulses_count_for_a_later_dormancy():
    """It wakes the journal and lets it sleep again, while the agreed time stands still."""
    world = Idle("c4", ["old-time"])
    liar = world.hosting_replicas["c4"]
    for _ in range(6):
        now = liar.hosting.head.now
        liar.fault.send_pulse(DetailedPulse(now, run=1, dormant_since=now), liar.wall)
        liar.wake(world.network.now)
        world.run(0.01)
    world.run(20)
    assert abs(world.lag_of_a_packet()) < 0.05


@pytest.mark.parametrize(("liar", "restarted"), [("c2", ["c1"]), (None, ["c1", "c2"])])
def test_restarted_replicas_leave_it_to_others_to_tell_the_time(liar, restarted):
    world = Idle(liar, ["old-time"])
    world.run(20)
    for name in restarted:
        world.replicas[name].restart()
    date = world.hosting_replicas["c4"].wall
    assert abs(world.lag_of_a_packet(0.1)) < 0.1
    assert abs(date - world.newest().time / MICROSECONDS) < 0.1


def test_when_all_restart_only_the_timers_lose_that_time():
    world = Idle()
    world.run(20)
    for replica in world.replicas.values():
        replica.restart()
    world.run(4)
    assert world.is_dormant() and abs(world.lag_of_a_packet()) < 1


def test_a_replica_whose_pulse_grew_old_counts_in_the_fault_budget_again():
    world = Idle()
    awake, cut_off = world.replicas["c1"], world.replicas["c3"]
    awake.turn(hosting_liar(["cry-stalled"]))
    world.network.fate = lambda *link: () if cut_off in link else (0.0002,)
    awake.restart()
    world.run(7)
    awake.reform()
    awake.restart()
    world.run(3)
    world.network.fate = lambda *_: (0.0002,)
    world.run(5)
    assert world.is_dormant()
    assert [each.node.vitals().fault_budget for each in world.replicas.values()] == [1] * 4


@pytest.mark.parametrize(("replicas", "seconds"), [(4, 0.15), (7, 0.05)])
def test_it_sleeps_and_wakes_on_slow_links(replicas, seconds):
    world = Idle(replicas=replicas, max_byzantine=(replicas - 1) // 3)
    world.network.fate = lambda *_: (seconds,)
    assert abs(world.lag_of_a_packet(3)) < 1.5
    world.run(20)
    stored = world.stored()
    world.run(5)
    assert world.is_dormant() and world.stored() == stored


def test_a_dead_replica_is_not_waited_for():
    world = Idle()
    world.replicas["c1"].crash()
    world.run(10)
    assert world.is_dormant() and abs(world.lag_of_a_packet(0.015)) < 0.05


def test_a_distant_timer_fires_on_time_through_a_rolling_restart(monkeypatch):
    monkeypatch.setattr(app, "TIMER_MICROSECONDS", 40 * MICROSECONDS)
    world = Idle()
    serial = world.guard.packet("later")
    for replica in world.replicas.values():
        world.run(8)
        assert world.is_dormant()
        replica.restart()
    world.run(7.8)
    assert serial not in world.guard.answered
    world.run(0.7)
    assert serial in world.guard.answered


@pytest.mark.parametrize("step", [-3600, 3600])
def test_the_date_follows_a_step_of_the_clocks(step):
    world = Idle()
    for replica in world.hosting_replicas.values():
        replica.step_clock(step)
    world.run(10)
    assert world.is_dormant() and abs(world.lag_of_a_packet()) < 0.05


def test_new_code_is_tried_however_long_the_journal_has_slept():
    world = Idle()
    for replica in world.hosting_replicas.values():
        # As if 1,000 s had passed, which is more than a trial may take.
        replica.hosting._elapsed._offset += 1000 * MICROSECONDS
        replica.step_clock(1000)
    world.app_history.told_time = lambda *_: None
    world.restart_app(keeps_memory=True)
    world.run(3)
    assert records.read(world.view()).ordered.stage == "done"


def test_a_guard_that_goes_away_is_missed():
    world = Idle()
    world.guard.is_up = False
    for replica in world.replicas.values():
        replica.node.disconnected("s1")
    world.run(7)
    assert world.hosting_replicas["c1"].hosting.health().sessions == ()


def test_a_bar_runs_out():
    world = Idle()
    world.guard.packet("crash", port=9)
    world.run(2)
    assert world.hosting_replicas["c1"].hosting.health().barred
    world.run(12)
    assert world.is_dormant() and not world.hosting_replicas["c1"].hosting.health().barred
