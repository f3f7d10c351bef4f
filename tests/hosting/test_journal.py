"""What lying replicas, guards and clients can and cannot do to the order of inputs."""

from functools import partial
from itertools import count

import pytest

from ryu_bft.applications import Journal, Router
from ryu_bft.common import levels, limits
from ryu_bft.common.messages.base import encode
from ryu_bft.common.messages.charter import Consent
from ryu_bft.common.messages.hosting import (
    BUSY,
    NO_SESSION,
    DetailedPulse,
    HttpCall,
    HttpStep,
    Pulse,
    Restart,
    SnapshotOffer,
    Traffic,
    TrialResult,
)
from ryu_bft.common.messages.service import Enrol, Feed, Member, Request, Upgrade
from ryu_bft.common.topology.load import load_topology
from ryu_bft.hosting import dormancy, ledger
from ryu_bft.hosting.entries import (
    MICROSECONDS,
    Disconnected,
    Started,
    TakeSnapshot,
    Tick,
    decode_entry,
)
from ryu_bft.hosting.memory import records
from ryu_bft.state.machine import Machine
from ryu_bft.state.transaction import View

REPLICAS = ("c1", "c2", "c3", "c4")
OTHERS = {"s1": "guard", "s2": "guard", "admin": "admin", "client": "client"}
ROLES = dict.fromkeys(REPLICAS, "replica") | OTHERS
CALL = HttpCall("POST", "/", (), b"")


def founders(n=4):
    roles = {f"c{number + 1}": "replica" for number in range(n)} | OTHERS
    return [Member(name, role, name.encode().ljust(32)) for name, role in roles.items()]


class Bed:
    def __init__(self, level=levels.HIGHEST, n=4, **options):
        build = partial(Journal, apps=["a"], framework="ryu", **options)
        self.machine = Machine(build(load_topology("linear:2")), founders(n), level, build)
        self.counters, self.seconds = count(1), 1000
        self.pass_time(0)

    @property
    def view(self):
        return View(self.machine.partitions)

    @property
    def head(self):
        return ledger.head(self.view)

    @property
    def record(self):
        return records.read(self.view)

    @property
    def newest(self):
        """But for requests for a snapshot."""
        indexes = range(self.head.last, 0, -1)
        entries = (decode_entry(ledger.entry(self.view, index)) for index in indexes)
        return next(each for each in entries if each.input != TakeSnapshot())

    def ask(self, name, message):
        """The reason, if it is refused."""
        payload = message if isinstance(message, bytes) else encode(message)
        return self.request(name, Feed(payload))

    def request(self, name, body):
        outcome = self.machine.execute([Request(next(self.counters), body, signer=name)])
        self.machine.apply(outcome)
        [result] = outcome.results
        return result.payload.decode() if result.status == "refused" else None

    def replace_key(self, name):
        assert self.request("admin", Enrol(Member(name, ROLES[name], b"new".ljust(32)))) is None
        for voter in ("c1", "c2") if name in REPLICAS else ():
            assert self.request(voter, Consent(self.machine.proposed_charter.digest)) is None

    def pulse(self, *names, seconds=None, skew=0, **fields):
        time = int((self.seconds if seconds is None else seconds) * MICROSECONDS)
        fields.setdefault("run", self.head.run.number)
        if levels.DETAILED_PULSES.at(self.machine.level):
            fields.setdefault("skips", ledger.skip(self.view).number)
            fields.setdefault("generation", self.record.generation.number)
            fields.setdefault("position", fields.get("settled", 0))
            if dormant := dormancy.read(self.view):
                fields.setdefault("dormant_since", dormant.since)
            pulse = DetailedPulse(time, wall=time + skew * MICROSECONDS, **fields)
        else:
            pulse = Pulse(time, **fields)
        for name in names:
            assert self.ask(name, pulse) is None

    def pass_time(self, seconds, **fields):
        self.seconds += seconds
        self.pulse("c1", "c2", "c3", **fields)

    def end_trial(self, *names, code=b"code", problem="", **fields):
        result = TrialResult(self.record.renewal.number, code, problem)
        self.pulse(*names or ("c1", "c2", "c3"), trial=result, **fields)

    def restart_app(self):
        assert self.ask("admin", Restart()) is None
        self.end_trial()

    def settle_without_snapshots(self):
        offer = SnapshotOffer(self.record.asked, bytes(32), 0, ("a socket",))
        self.pulse("c1", "c2", settled=self.head.last, offer=offer)


def test_a_liar_moves_the_clock_neither_way():
    bed = Bed()
    for lie in (10**9, 0, 10**9):
        bed.pulse("c4", seconds=lie)
        assert bed.head.now == bed.seconds * MICROSECONDS
        bed.pass_time(1)
        assert bed.head.now == bed.seconds * MICROSECONDS


@pytest.mark.parametrize("stolen_at", [2, levels.HIGHEST])
def test_a_pulse_does_not_outlive_its_key(stolen_at):
    bed = Bed(level=stolen_at)
    bed.ask("s1", Traffic(7, 0, b""))
    lies = {"seconds": 2**40, "trouble": "hung", "settled": 2, "due": 0, "absent": ("s1",)}
    bed.pulse("c4", **lies)
    bed.replace_key("c4")
    bed.request("admin", Upgrade(levels.HIGHEST))
    before = bed.head
    bed.pulse("c1", absent=("s1",))
    bed.pulse("c3", **lies)
    assert bed.head == before


def test_the_date_follows_the_wall_clocks_and_no_liar_while_the_time_goes_on():
    bed = Bed()
    for skew, lie in ((0, 10**6), (-600, 10**6), (-600, -900), (7200, -900)):
        for _ in range(2):
            bed.pulse("c4", skew=lie)
            bed.pass_time(1, skew=skew, due=0)
        assert bed.newest.time == bed.seconds * MICROSECONDS
        assert bed.newest.wall == (bed.seconds + skew) * MICROSECONDS


def test_ticks_come_only_when_a_witness_has_a_timer_due():
    bed = Bed()
    bed.pass_time(1, due=1005 * MICROSECONDS)
    assert bed.newest.input == Started()
    bed.pass_time(4, due=1005 * MICROSECONDS)
    assert (bed.newest.input, bed.head.last) == (Tick(), 2)
    bed.pass_time(0)
    for _ in range(10):
        bed.pulse("c4", due=0)
        bed.pass_time(1)
    assert bed.newest.index == 2


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("s1", Pulse(1)),
        ("admin", Pulse(1)),
        ("c1", Traffic(1, 0, b"")),
        ("admin", Traffic(1, 0, b"")),
        ("s1", CALL),
        ("c1", CALL),
        ("client", CALL),
        ("client", Restart()),
        ("c1", Restart()),
        ("s1", b"\xc1junk"),
    ],
)
def test_each_role_says_only_its_own(name, message):
    bed = Bed()
    before = bed.head
    assert bed.ask(name, message) and bed.head == before


def test_without_a_hosted_app_nobody_may_feed():
    machine = Machine(Router(load_topology("linear:2")), founders())
    assert not any(machine.permits(Request(1, Feed(b""), signer=name)) for name in ROLES)


def test_the_steps_of_an_upload_or_a_websocket_need_their_level():
    step = HttpStep("GET", "/", (), b"", "open", 1)
    assert Bed().ask("admin", step) is None
    assert "no input" in Bed(levels.HOSTING.since).ask("admin", step)


def test_a_session_has_no_gaps_or_repeats_and_ends_with_its_run():
    bed = Bed()
    assert bed.ask("s1", Traffic(7, 0, b"")) is None
    assert bed.ask("s1", Traffic(7, 1, b"a")) is None
    for wrong in (Traffic(7, 1, b"a"), Traffic(7, 3, b"c"), Traffic(8, 2, b"b")):
        assert bed.ask("s1", wrong) == NO_SESSION
    assert bed.ask("s2", Traffic(7, 2, b"b")) == NO_SESSION
    bed.restart_app()
    assert bed.ask("s1", Traffic(7, 2, b"b")) == NO_SESSION


def test_a_flooding_guard_gets_one_window_ahead_and_keeps_nobody_out():
    bed, chunk = Bed(), bytes(16 * limits.KIB)
    bed.ask("s1", Traffic(7, 0, b""))
    taken = next(n for n in range(1, 99) if bed.ask("s1", Traffic(7, n, chunk))) - 1
    assert taken * len(chunk) == limits.UNSETTLED_BYTES_PER_SENDER
    bed.pulse("c4", settled=10**9)
    assert bed.ask("s1", Traffic(8, 0, b"")) == BUSY
    assert bed.ask("s2", Traffic(7, 0, b"")) is None
    bed.pulse("c4", settled=0)
    bed.pulse("c1", "c2", settled=bed.head.last)
    assert bed.ask("s1", Traffic(7, taken + 1, chunk)) is None


@pytest.mark.parametrize("level", [2, levels.HIGHEST])
def test_without_snapshots_the_journal_is_bounded_and_spares_what_is_not_settled(level):
    bed = Bed(level, journal_bytes=limits.KIB)
    for _ in range(limits.ENTRIES_FOR_STRAGGLERS + 100):
        assert bed.ask("admin", CALL) is None
        bed.pulse("c1", "c2", settled=bed.head.last)
        if bed.record.attempt:
            bed.settle_without_snapshots()
    head = bed.head
    assert head.last - head.first <= limits.ENTRIES_FOR_STRAGGLERS + 1
    kept = [ledger.entry(bed.view, index) for index in range(1, head.last + 1)]
    assert not any(kept[: head.first - 1]) and all(kept[head.first - 1 :])
    assert head.size == sum(map(len, filter(None, kept)))


def test_a_liar_cannot_restart_the_app_or_part_it_from_a_switch():
    bed = Bed()
    bed.ask("s1", Traffic(7, 0, b""))
    for _ in range(5):
        bed.pulse("c4", trouble="hung", culprit="s1")
        bed.pass_time(100)
    bed.pulse("c1", "c4", absent=("s1", "s1", "s1"))
    assert (bed.head.run.number, bed.ask("s1", Traffic(7, 1, b"a"))) == (1, None)
    bed.pulse("c2", absent=("s1",))
    assert (bed.newest.sender, bed.newest.input) == ("s1", Disconnected())


def test_at_level_2_a_liar_that_seconds_a_restart_gets_one_and_has_nobody_barred():
    bed = Bed(level=2, hang_seconds=5)
    bed.pulse("c1", trouble="forgotten")
    for _ in range(5):
        bed.pulse("c4", trouble="hung", culprit="s1")
        bed.seconds += 3
        bed.pulse("c2", "c3")
    assert (bed.head.run.number, bed.head.run.culprit) == (2, "")
    assert bed.ask("s1", Traffic(7, 0, b"")) is None


def test_at_level_2_a_liar_cannot_shield_a_sender_that_hangs_the_app_and_its_waits_grow():
    bed, waits = Bed(level=2), []
    for _ in range(3):
        run = bed.head.run.number
        bed.pulse("c4", trouble="stalled")
        bed.pulse("c1", "c2", trouble="hung", culprit="s1", run=run)
        assert (bed.head.run.number, bed.head.run.culprit) == (run + 1, "s1")
        assert bed.ask("s2", Traffic(7, 0, b"")) is None
        since = bed.seconds
        while bed.ask("s1", Traffic(7, 0, b"")):
            bed.pass_time(1)
        waits.append(bed.seconds - since)
    assert waits == [4, 8, 16]


def test_an_app_that_always_fails_is_started_ever_more_rarely():
    bed = Bed()
    for _ in range(200):
        bed.pass_time(1, trouble="differs")
    assert 7 <= bed.head.run.number <= 10
