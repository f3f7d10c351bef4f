"""The replicated state, under an application that does whatever a test tells it to."""

import msgspec
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ryu_bft import Application, Match, Refusal, Rule, Verdict
from ryu_bft.common import levels, limits
from ryu_bft.common.messages.base import encode
from ryu_bft.common.messages.service import (
    Command,
    Enrol,
    Member,
    PacketIn,
    PortsUp,
    Request,
    RulesIdle,
)
from ryu_bft.common.openflow import table
from ryu_bft.common.openflow.wire import Type
from ryu_bft.common.topology.load import load_topology
from ryu_bft.state import charters, roster
from ryu_bft.state.machine import Machine
from ryu_bft.state.receipts import Receipt, Window
from ryu_bft.state.transaction import View

REPLICAS = dict.fromkeys(("c1", "c2", "c3", "c4"), "replica")
ROLES = {"admin": "admin", "ann": "client", "s1": "guard", "s2": "guard", **REPLICAS}
METERED = Rule(5, Match(in_port=1), output=2, meter=1)


def key_of(name):
    return name.encode().ljust(32, b".")


class Puppet(Application):
    def __init__(self):
        super().__init__(load_topology("linear:2"))
        self.acts, self.idle = [], []

    def on_command(self, tx, payload):
        answer = self.acts[int(payload)](tx)
        return b"" if answer is None else answer

    def on_packet(self, tx, switch, port, headers):
        return self.acts[-1](tx)

    def on_query(self, view, payload):
        return self.acts[-1](view)

    def on_idle(self, tx, switch, rule):
        self.idle.append((switch, rule))


class Rig:
    def __init__(self):
        self.app, self.counter = Puppet(), 0
        self.machine = Machine(self.app, [Member(n, role, key_of(n)) for n, role in ROLES.items()])

    def request(self, what, signer="admin"):
        if callable(what):
            self.app.acts.append(what)
            what = Command(b"%d" % (len(self.app.acts) - 1))
        self.counter += 1
        return Request(self.counter, what, signer=signer)

    def run(self, *requests):
        outcome = self.machine.execute(requests)
        self.updates = self.machine.apply(outcome).updates
        return [(result.status, result.payload) for result in outcome.results]

    def do(self, what, signer="admin"):
        return self.run(self.request(what, signer))[0]

    def contents(self):
        return [(p.name, p.entries, p.table) for p in self.machine.partitions.freeze()]


@pytest.fixture
def rig():
    return Rig()


def refuse(_):
    raise Refusal("no")


def steps(*actions):
    def act(tx):
        for action in actions:
            action(tx)

    return act


def test_executing_changes_nothing_until_the_outcome_is_applied(rig):
    before = rig.machine.snapshot()
    rig.machine.execute([rig.request(lambda tx: tx.put("p", "k", b"v"))])
    assert rig.machine.snapshot() == before


def test_a_refusal_undoes_the_writes_but_keeps_the_claims(rig):
    def act(tx):
        tx.put("p", "k", b"v")
        tx.install("s1", Rule(1, Match()))
        tx.emit("s1", 1, bytes(14))
        tx.peek("unclaimed", "k")
        refuse(tx)

    outcome = rig.machine.execute([rig.request(act)])
    changes = [(change.partition, change.writes, change.openflow) for change in outcome.changes]
    assert changes == [("p", (), ()), ("s1", (), ())]
    assert (outcome.results[0].status, outcome.results[0].payload) == ("refused", b"no")


MISTAKES = {
    "exception": lambda tx: 1 // 0,
    "text for an answer": lambda tx: "text",
    "long answer": lambda tx: bytes(limits.ANSWER_BYTES + 1),
    "text for a value": lambda tx: tx.put("p", "k", "v"),
    "huge value": lambda tx: tx.put("p", "k", bytes(2 * limits.MIB)),
    "huge key": lambda tx: tx.put("p", "k" * 2000, b""),
    "key that is not Unicode": lambda tx: tx.put("p", "\ud800", b""),
    "partition that is not Unicode": lambda tx: tx.claim("\ud800"),
    "long partition": lambda tx: tx.claim("p" * 65),
    "writing the roster": lambda tx: tx.put(roster.PARTITION, "eve", b"junk"),
    "no such switch": lambda tx: tx.install("s9", Rule(1, Match())),
    "bootstrap priority": lambda tx: tx.install("s1", Rule(0xF000, Match())),
    "no such meter": lambda tx: tx.install("s1", METERED),
    "runt": lambda tx: tx.emit("s1", 1, b"x"),
}


@pytest.mark.parametrize("mistake", MISTAKES)
def test_an_applications_mistake_is_a_refusal_and_stops_no_replica(rig, mistake):
    assert rig.do(MISTAKES[mistake])[0] == "refused"
    assert rig.do(lambda tx: b"alive") == ("done", b"alive")


@pytest.mark.parametrize("verdict", [None, Verdict(1), Verdict(reply="text"), Verdict(reply=b"x")])
def test_a_verdict_that_a_guard_could_not_obey_is_refused(rig, verdict):
    rig.app.acts.append(lambda tx: verdict)
    assert rig.do(PacketIn(1, b""), "s1")[0] == "refused"


@pytest.mark.parametrize("act", [refuse, lambda _: [b"row", "text"], lambda _: b"row"])
def test_a_query_that_fails_has_no_rows(rig, act):
    rig.app.acts.append(act)
    assert rig.machine.query(b"") == ()


def test_meters_come_before_their_rules_and_go_after_them(rig):
    rig.do(steps(lambda tx: tx.set_meter("s1", 1, 1000), lambda tx: tx.install("s1", METERED)))
    assert [raw[1] for raw in rig.updates[0].openflow] == [Type.METER_MOD, Type.FLOW_MOD]
    rig.do(steps(lambda tx: tx.uninstall("s1", 5, METERED.match), remove_meter))
    assert [raw[1] for raw in rig.updates[0].openflow] == [Type.FLOW_MOD, Type.METER_MOD]


def remove_meter(tx):
    tx.remove_meter("s1", 1)


def test_a_meter_in_use_cannot_be_removed(rig):
    """The switch would drop the rule with it, and refuse it ever after."""
    both = steps(lambda tx: tx.set_meter("s1", 1, 1000), lambda tx: tx.install("s1", METERED))
    assert rig.do(steps(both, remove_meter))[0] == "refused"
    rig.do(both)
    assert rig.do(remove_meter)[0] == "refused"
    rig.machine.restore(rig.machine.snapshot())
    assert rig.do(remove_meter)[0] == "refused"
    unmetered = Rule(5, METERED.match, output=2)
    assert rig.do(steps(lambda tx: tx.install("s1", unmetered), remove_meter))[0] == "done"


def test_only_rules_that_exist_and_may_idle_are_reported_idle(rig):
    rules = [Rule(1, Match(), idle_seconds=5), Rule(2, Match())]
    for rule in rules:
        rig.do(lambda tx, rule=rule: tx.install("s1", rule))
    keys = (*(table.rule_key(priority, Match().encode()) for priority in (1, 2, 3)), b"", b"R")
    for guard in ("s1", "s2"):
        assert rig.do(RulesIdle(keys), guard)[0] == "done"
    assert rig.app.idle == [("s1", rules[0])]


keys, numbers = st.sampled_from("abcde"), st.integers(1, 4)
actions = st.one_of(
    st.builds(lambda k, v: lambda tx: tx.put("p", k, v), keys, st.binary(max_size=1)),
    st.builds(lambda k: lambda tx: tx.delete("p", k), keys),
    st.builds(lambda n, o: lambda tx: tx.install("s1", Rule(n, Match(), o)), numbers, numbers),
    st.builds(lambda n: lambda tx: tx.uninstall("s1", n, Match()), numbers),
    st.just(lambda tx: tx.put("copy", "all", encode(tx.get_all("p")))),
    st.just(refuse),
)
scripts = st.lists(st.lists(actions, max_size=3).map(lambda each: steps(*each)), max_size=10)


@given(scripts, st.integers(0, 5))
def test_a_batch_equals_its_requests_one_by_one_even_at_the_limits(acts, head_start):
    serial, batched = Rig(), Rig()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(limits, "PARTITION_ENTRIES", 2)
        patch.setattr(limits, "RULES_PER_SWITCH", 2)
        answers = [serial.do(act) for act in acts]
        first = [batched.do(act) for act in acts[:head_start]]
        assert first + batched.run(*map(batched.request, acts[head_start:])) == answers
    assert batched.contents() == serial.contents()
    assert len(serial.machine.partitions["p"].entries) <= 2
    assert len(serial.machine.table("s1").entries) <= 2


@given(scripts, scripts)
def test_a_restored_machine_carries_on_as_the_original_does(earlier, later):
    original, copy = Rig(), Rig()
    original.do(Enrol(Member("bob", "client", key_of("bob"))))
    for act in earlier:
        original.do(act)
    copy.machine.restore(original.machine.snapshot())
    copy.app.acts, copy.counter = list(original.app.acts), original.counter
    assert [copy.do(act, "bob") for act in later] == [original.do(act, "bob") for act in later]
    for measure in (Machine.snapshot, Machine.digest, lambda m: (m.roster, m.table("s1").digest())):
        assert measure(copy.machine) == measure(original.machine)


@given(st.permutations(range(4)))
def test_a_snapshot_does_not_depend_on_the_order_of_unrelated_requests(order):
    def snapshot(order):
        rig = Rig()
        requests = [
            rig.request(lambda tx, n=n: tx.put(f"p{n}", "k", b""), ("admin", "ann")[n % 2])
            for n in range(4)
        ]
        for index in order:
            rig.run(requests[index])
        return rig.machine.snapshot(), rig.machine.digest()

    assert snapshot(order) == snapshot(range(4))


def test_a_snapshot_keeps_its_shape(rig):
    rig.do(lambda tx: tx.put("p", "k", b"v") or b"ok", "ann")
    tag, version, partitions, [window], state_hash, _ = msgspec.msgpack.decode(
        rig.machine.snapshot()
    )
    history, digest = rig.machine.partitions["p"].history, rig.machine.receipt(("ann", 1)).request
    assert (tag, version, state_hash) == ("Snapshot", levels.HIGHEST, rig.machine.state_hash)
    assert partitions[-1] == ["FrozenPartition", "p", 1, history, [["k", b"v"]], 0, []]
    assert window == ["FrozenWindow", "ann", -1, 1, [["Receipt", 1, digest, "done", b"ok", []]]]


@given(st.lists(st.integers(0, 30), unique=True), st.integers(0, 30))
def test_the_receipts_window_is_the_same_in_any_order(counters, restart):
    def window_of(counters):
        window = Window()
        for index, counter in enumerate(counters):
            window = Window(window.freeze("ann")) if index == restart else window
            window.add(Receipt(counter, b"", "done", b"", ()))
        return window

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(limits, "RECEIPTS_PER_REQUESTER", 4)
        window = window_of(counters)
        assert window.freeze("ann") == window_of(sorted(counters)).freeze("ann")
    assert sorted(window.receipts) == sorted(counters)[-4:]
    assert all(map(window.is_spent, counters))
    assert not window.is_spent(31)


def test_each_role_may_ask_only_what_is_its_job(rig):
    enrol = Enrol(Member("bob", "client", key_of("bob")))
    bodies = [Command(b""), enrol, PacketIn(1, b""), PortsUp(()), RulesIdle(())]
    may = {
        name: [rig.machine.permits(rig.request(body, name)) for body in bodies]
        for name in ("admin", "ann", "s1", "c1", "nobody")
    }
    assert may == {
        "admin": [True, True, False, False, False],
        "ann": [True, False, False, False, False],
        "s1": [False, False, True, True, True],
        "c1": [False] * 5,
        "nobody": [False] * 5,
    }


@pytest.mark.parametrize(
    ("name", "role", "key", "reason"),
    [
        ("bob", "client", "bob", None),
        ("ann", "admin", "ann", None),
        ("ann", "revoked", "ann", None),
        ("c9", "replica", "new", b"there is no member"),
        ("bob", "revoked", "bob", b"there is no member"),
        ("c1", "revoked", "c1", b"`ryu-bft member remove` takes it out"),
        ("ann", "guard", "ann", b"can only be given a new key"),
        ("bob", "client", "s1", b"already has that key"),
        ("admin", "revoked", "admin", b"no administrator"),
    ],
)
def test_changes_to_the_roster(rig, name, role, key, reason):
    member = Member(name, role, key_of(key))
    status, payload = rig.do(Enrol(member))
    assert (status == "done") == (rig.machine.roster.get(name) == member) == (reason is None)
    assert (reason or b"") in payload


def test_a_replicas_new_key_waits_for_the_next_charter(rig):
    status, _ = rig.do(Enrol(Member("c1", "replica", key_of("new"))))
    proposed = charters.proposed(View(rig.machine.partitions)).charter
    assert (status, proposed.everyone["c1"].key) == ("done", key_of("new"))
    assert rig.machine.roster["c1"].key == key_of("c1")


def test_the_roster_is_bounded(rig, monkeypatch):
    monkeypatch.setattr(limits, "MEMBERS", len(ROLES))
    assert b"full" in rig.do(Enrol(Member("bob", "client", key_of("bob"))))[1]


def test_a_change_of_role_holds_for_the_rest_of_its_batch(rig):
    def becomes(role):
        return rig.request(Enrol(Member("ann", role, key_of("ann"))))

    def asks():
        return rig.request(lambda tx: b"%r" % tx.caller.is_admin, "ann")

    results = rig.run(asks(), becomes("admin"), asks(), becomes("revoked"), asks())
    assert results[:3:2] == [("done", b"False"), ("done", b"True")]
    assert results[4][0] == "refused"
