"""What the journal does with snapshots, restores and new code, whatever one liar says."""

import pytest

from ryu_bft.common import limits
from ryu_bft.common.messages.hosting import (
    BUSY,
    HttpCall,
    Reload,
    Restart,
    SnapshotPart,
    Suspect,
    Traffic,
)
from ryu_bft.common.messages.network import SetOptions
from ryu_bft.hosting import ledger
from ryu_bft.hosting.entries import Memory, Resumed, Screened, decode_entry
from ryu_bft.hosting.memory import parts, records
from ryu_bft.hosting.memory.snapshots import DIFFERING
from ryu_bft.replica.hosted.memory import HeldSnapshot
from tests.hosting.test_skipping import HOST, Network

CORRECT = "c1", "c2", "c3"
LARGE = bytes(range(256)) * 300


class Keeping(Network):
    def __init__(self, **options):
        super().__init__(**{"journal_bytes": limits.KIB, **options})

    def settle(self, *names, **fields):
        self.pulse(*names or CORRECT, settled=self.head.last, **fields)

    def held(self, data):
        return HeldSnapshot(self.record.asked, Memory(data))

    def await_request(self):
        while not self.record.attempt:
            self.say()
            self.settle()

    def give_snapshot(self, data=b"memory"):
        self.await_request()
        held = self.held(data)
        self.settle("c1", "c2", offer=held.offer)
        while part := held.missing_part(self.view, self.record, 0.5):
            assert self.ask("c1", part) is None

    def cut(self):
        while self.record.can_replay(self.head):
            self.give_snapshot()
            self.settle()

    def stored(self):
        latest = self.record.latest
        return latest and decode_entry(records.restoring_entry(self.view, latest, 0)).input.data

    def size(self):
        return sum(len(value) for _, value in self.view.peek_all(ledger.PARTITION))

    @property
    def life(self):
        return self.head.run.number, self.record.generation.number


def test_the_state_stops_growing_however_long_the_app_runs():
    net, sizes = Keeping(), []
    for number in range(60):
        net.give_snapshot(b"%03d" % number)
        sizes.append(net.size())
    assert net.stored() == b"059" and net.head.last > 300
    assert max(sizes[30:]) < 1.2 * max(sizes[:10]) < 4 * limits.KIB


def test_however_large_the_journal_may_be_little_is_left_to_replay():
    net, most = Keeping(journal_bytes=128 * limits.MIB), 0
    for number in range(1, 200):
        assert net.ask("s1", Traffic(7, number, bytes(20 * limits.KIB))) is None
        net.settle()
        if net.record.attempt:
            net.give_snapshot()
        most = max(most, net.head.size)
    assert limits.MIB < most < 1.2 * limits.MIB


def test_a_liar_gets_no_snapshot_and_no_part_of_its_own_stored_and_holds_up_none():
    net = Keeping()
    net.await_request()
    true, false = net.held(LARGE), net.held(LARGE[::-1])
    net.settle("c4", offer=false.offer)
    net.settle("c1", offer=true.offer)
    assert not net.record.attempt.agreed
    net.settle("c2", offer=true.offer)
    while part := true.missing_part(net.view, net.record, 0):
        for number, data in enumerate([*parts.split(LARGE[::-1]), b"", b""]):
            net.ask("c4", SnapshotPart(part.index, number, data))
        net.ask("c4", SnapshotPart(part.index + 1, part.number, part.data))
        assert net.stored() is None
        net.ask("c2", part)
    assert net.stored() == LARGE
    assert all(net.ask(name, SnapshotPart(1, 0, b"")) for name in ("admin", "client", "s1"))


def test_nothing_that_a_skip_could_still_change_is_believed():
    net = Keeping()
    net.await_request()
    net.say()
    net.pulse(*CORRECT, offer=HeldSnapshot(net.head.last, Memory(b"early")).offer)
    assert not net.record.attempt.agreed


def test_what_cannot_be_kept_is_named_on_a_witnesss_word_until_a_snapshot_succeeds():
    net = Keeping()
    net.await_request()
    for name in (*CORRECT, "c4"):
        net.settle(name, offer=net.held(name.encode()).offer)
    assert net.record.unkept == (DIFFERING,)
    net.pass_time(10)
    net.await_request()
    huge = net.held(bytes(limits.APP_SNAPSHOT_BYTES + 1)).offer
    net.settle("c4", offer=huge)
    assert net.record.unkept == (DIFFERING,)
    net.settle("c1", offer=huge)
    assert "16 MiB" in net.record.unkept[0]
    net.pass_time(10)
    net.give_snapshot()
    assert net.record.unkept == ()


def test_a_client_cannot_keep_a_snapshot_away_by_always_having_a_call_open():
    net, refusals = Keeping(), []
    net.await_request()
    for _ in range(5):
        refusals.append(net.ask("client", HttpCall("GET", "/slow", (), b"")))
        net.pass_time(0.5)
    # Most snapshots are there sooner. After 2 s the copies have given up.
    assert refusals == [None, None, BUSY, BUSY, None]


def test_entries_stay_for_a_copy_that_is_still_replaying_them():
    net = Keeping()
    for position in range(5):
        net.pulse("c4", position=position)
        net.give_snapshot()
    assert net.head.first == 5
    net.pass_time(6)
    net.settle()
    assert net.head.first > 20


def test_one_replica_that_cannot_replay_gets_a_restore_and_sessions_go_on():
    net = Keeping()
    net.cut()
    net.pulse("c4", trouble="forgotten")
    net.give_snapshot(b"fresh")
    net.settle()
    assert net.life == (1, 0)
    net.end_trial()
    assert (net.life, net.newest.input, net.stored()) == ((1, 1), Resumed(), b"fresh")
    net.say()


def test_a_liar_gets_ever_fewer_restores_and_meanwhile_a_restart_needs_none():
    net, began = Keeping(), 1000
    while net.seconds < began + 3600:
        net.pulse("c4", trouble="forgotten")
        net.give_snapshot()
        net.settle()
        if net.record.open_renewal and net.record.renewal.stage == "trial":
            net.end_trial()
        net.pass_time(5 if net.seconds < began + 100 else 100, settled=net.head.last)
    assert net.life == (1, 7) and net.record.can_replay(net.head)


@pytest.mark.parametrize("lie", ["changed", "forgotten", "crashed"])
def test_nor_does_it_get_more_beside_a_replica_whose_files_are_edited(lie):
    net, began = Keeping(), 1000
    net.settle(code=b"code")
    while net.seconds < began + 600:
        net.give_snapshot()
        net.pulse("c3", trouble="changed")
        net.pulse("c4", trouble=lie)
        if net.record.open_renewal and net.record.renewal.stage == "trial":
            net.end_trial("c1", "c2", "c4")
        net.pass_time(2 if net.seconds < began + 100 else 30, settled=net.head.last)
    # Three at once, and then after 10, 40, 160 and 300 s.
    assert net.life == (1, 7)
    # Once the others wait for them in vain, it is no longer the word of a few.
    net.pulse("c3", trouble="changed")
    net.pulse("c4", "c1", "c2", trouble="stalled")
    assert net.life == (1, 8)


@pytest.mark.parametrize(("code", "run"), [(b"code", 1), (b"edited", 2)])
def test_the_memory_is_given_up_for_edited_files_only_if_a_quorum_has_them(code, run):
    net = Keeping()
    net.settle(code=b"code")
    net.give_snapshot()
    edited = {"trouble": "changed", "code": b"edited"}
    net.pulse("c3", "c4", trouble="changed")
    net.end_trial("c3", "c4", problem="it cannot take the snapshot", **edited)
    net.pulse("c4", trouble="changed")
    assert not net.record.open_renewal.keeps_memory
    net.end_trial("c3", "c4", **edited)
    net.end_trial("c1", "c2", code=code)
    assert net.head.run.number == run
    assert run == 2 or (net.stored() == b"memory" and "restart-app" in net.record.renewal.problem)


def test_when_too_few_copies_are_left_all_are_restored_at_once():
    net = Keeping()
    for number in range(1, 4):
        net.cut()
        net.pulse("c1", "c2", trouble="forgotten")
        assert net.life == (1, number)


def test_an_input_is_skipped_after_the_journal_was_cut_and_so_is_the_next():
    net = Keeping()
    net.cut()
    first, second = net.say(), net.say("s2")
    for index in (first, second):
        net.hang(Suspect(index, 0, HOST), "c1", "c2")
        assert net.input(index) == Screened(b"data", (HOST,), (0,))
    assert net.life == (1, 1)


@pytest.mark.parametrize("problem", ["", "it has a syntax error"])
def test_memory_that_no_copy_can_take_is_given_up_only_for_code_that_loads(problem):
    net = Keeping()
    net.cut()
    net.pulse("c1", "c2", trouble="forgotten")
    net.pulse("c1", "c4", trouble="crashed")
    assert not net.record.open_renewal
    net.pulse("c2", trouble="crashed")
    net.end_trial(problem=problem, trouble="crashed")
    assert (net.life, net.stored()) == (((1, 1), b"memory") if problem else ((2, 0), None))


@pytest.mark.parametrize(("order", "life"), [(Reload(), (1, 1)), (Restart(), (2, 0))])
def test_new_code_takes_over_only_when_a_quorum_has_loaded_the_same(order, life):
    net = Keeping()

    def order_it():
        assert net.ask("admin", order) is None
        while net.record.renewal.stage == "snapshot":
            net.give_snapshot()
            net.settle()

    order_it()
    net.end_trial("c4")
    net.end_trial("c1", "c2", problem="no module named x")
    assert net.record.ordered.problem == "on c1 and c2, no module named x"
    order_it()
    net.end_trial("c1", "c2")
    net.end_trial("c3", "c4", code=b"other")
    assert "not the same on all machines" in net.record.ordered.problem and net.life == (1, 0)
    order_it()
    net.end_trial("c4", problem="a lie")
    net.end_trial(code=b"new")
    assert (net.life, net.record.generation.code) == (life, b"new")


def test_new_code_is_refused_the_memory_of_an_app_that_cannot_be_kept():
    net = Keeping()
    net.ask("admin", Reload())
    net.settle()
    net.settle_without_snapshots()
    net.settle()
    assert net.record.ordered.problem == "its memory cannot be kept:\na socket"
    assert net.ask("client", Reload()) and net.life == (1, 0)


def test_new_code_gets_the_last_snapshot_if_the_copies_stop_before_they_give_a_new_one():
    net = Keeping()
    net.give_snapshot()
    net.ask("admin", Reload())
    net.pulse("c1", "c2", settled=net.say())
    net.pass_time(16, trouble="changed")
    net.end_trial(code=b"new", trouble="changed")
    assert (net.life, net.record.generation.code) == ((1, 1), b"new")


def test_options_that_do_not_load_never_apply():
    net = Keeping()

    def running_apps():
        return records.running_spec(net.view, net.machine.application.spec).apps

    assert net.request("admin", SetOptions(b'{"apps": ["typo"]}')) is None
    net.end_trial(problem="no such file")
    assert running_apps() == ("a",) and net.ask("s1", Traffic(7, 1, b"")) is None
    assert net.request("admin", SetOptions(b'{"apps": null}')) is None
    assert not net.record.open_renewal
    assert net.request("admin", SetOptions(b'{"apps": ["b"]}')) is None
    net.end_trial()
    assert (running_apps(), net.life) == (("b",), (2, 0))


def test_a_liars_blame_delays_no_restore_when_no_other_copy_is_left_to_share_it():
    net = Keeping()
    net.cut()
    net.hang(Suspect(net.say(), 0, HOST), "c4")
    net.pulse("c1", "c2", trouble="forgotten")
    assert net.life == (1, 0)
    net.pulse("c3", trouble="forgotten")
    assert net.life == (1, 1)
