"""The history of a simulated cluster, as a client reads and prints it."""

import json
from datetime import datetime, timedelta, timezone
from types import SimpleNamespace

import pytest
from click.testing import CliRunner

from ryu_bft import InputError, RefusedError
from ryu_bft.cli.using import history as command
from ryu_bft.client.history.patterns import RulePattern
from ryu_bft.client.history.reading import HistoryFilter, read_history
from ryu_bft.common import levels
from ryu_bft.common.messages.base import encode
from ryu_bft.common.messages.history import QUERY, DroppedChanges, HistorySelection, LoggedChange
from ryu_bft.common.messages.network import Drain
from ryu_bft.common.messages.routing import SetQuota
from ryu_bft.common.messages.service import BarReassigner, Command, Enrol, Member, Upgrade
from ryu_bft.common.packets import tcp_frame
from ryu_bft.lab.simulation.history import Violation
from ryu_bft.replica.queries import rows_for
from ryu_bft.routing.flows.registry import decode_flow
from tests.consensus.charters import Changing
from tests.consensus.harness import every_protocol

NASTY = "\x1b[2J\x9b31m\r\n[bold red]x[/]\u202e<b>\x07"
EPOCH = datetime.fromtimestamp(0, timezone.utc)


class Asker:
    """In place of a `Connection`. `say` may change what each replica answers."""

    def __init__(self, stage, name="admin", say=lambda replica, rows: rows):
        self.stage, self.say, self.waits = stage, say, 0
        self.requester = stage.clients[name].requester
        self.quorums = self.requester.committee.quorums
        config = SimpleNamespace(application=SimpleNamespace(factory="router"))
        self.bundle = SimpleNamespace(name=name, cluster=stage.cluster, config=config)

    def require(self, feature):
        feature.require(self.survey().level)

    def survey(self):
        return self.stage.correct_replicas()[0].node.machine

    def wait(self, *_):
        self.waits += 1

    def rows_of_each(self, payload):
        asker = self.survey().roster[self.bundle.name]
        machines = {name: self.stage.node(name).machine for name in self.requester.replicas}
        said = {n: self.say(n, rows_for(asker, payload, each)) for n, each in machines.items()}
        return {name: rows for name, rows in said.items() if rows is not None}

    def read(self, **wanted):
        return read_history(self, HistoryFilter(**wanted))

    def told(self, **wanted):
        return [(entry.member, entry.summary) for entry in self.read(**wanted).entries]


def busy_stage(protocol="obft", **options):
    stage = Changing(protocol, topology="ring:3", **options)
    reserved = stage.reserve()
    stage.settle()
    stage.flow = decode_flow(stage.answer(reserved).payload).id
    _, h2, h3 = stage.topology.hosts
    stage.guards["s2"].packet(h2.port, tcp_frame(h2, h3, 443))
    stage.settle()
    [link] = [k for k in stage.topology.links if {k.a, k.b} == {"s1", "s2"}]
    stage.ask(Drain(link.a, (link.a_port,), is_trial=True))
    stage.ask(Drain(link.a, (link.a_port,)))
    stage.settle()
    stage.release(reserved)
    stage.settle()
    return stage


@pytest.fixture(scope="module")
def stage():
    return busy_stage()


def test_the_filters_lead_from_a_rule_or_a_flow_to_who_caused_it(stage):
    asker = Asker(stage)
    first, drain, *_, last = asker.told(flow=stage.flow)
    assert first[0] == "client1" and "bit/s from h1 to h2" in first[1]
    assert drain[0] == "admin" and drain[1].startswith("asked to drain s1:")
    assert last == ("client1", f"released {stage.flow}")
    assert asker.told(member="admin") == asker.told(kinds=["admin"]) == [drain]
    assert asker.told(member="client1", limit=1) == [last]
    assert asker.read(member="client1", limit=1).earlier == 1
    assert first not in asker.told(switch="s3") and first in asker.told(switch="s2")
    [packet] = asker.read(
        switch="s3", rule="dl_src=02:00:00:00:00:02,dl_dst=02:00:00:00:00:03"
    ).entries
    assert packet.member == "s2" and "tcp/443 10.0.0.2 > 10.0.0.3" in packet.summary
    assert [(rule.switch, rule.action) for rule in packet.rules] == [("s3", "add")]
    assert asker.told(since=packet.time, until=packet.time) == [("s2", packet.summary)]
    assert asker.told(until=packet.time - timedelta(microseconds=1)) == [first]
    with pytest.raises(InputError, match="swap"):
        asker.read(since=packet.time, until=EPOCH)


def test_a_drain_that_leaves_a_flow_has_failed():
    stage = Changing("obft")
    stage.reserve()
    stage.settle()
    stage.ask(Drain("s1", (stage.topology.links[0].a_port,)))
    stage.settle()
    [(_, summary)] = Asker(stage).told(switch="s1", member="admin")
    assert "1 left on it, so the drain FAILED" in summary


def test_a_client_is_shown_only_its_own_changes(stage):
    asker = Asker(stage, "client1")
    listing = asker.read()
    assert [entry.member for entry in listing.entries] == ["client1"] * 2 and listing.warnings
    assert asker.told(member="admin") == []
    rows = asker.rows_of_each(QUERY + encode(HistorySelection("admin")))
    assert rows == asker.rows_of_each(QUERY + encode(HistorySelection("client1")))


@pytest.mark.parametrize(
    ("wanted", "words"),
    [
        ({"switch": "S1"}, "no switch is called 'S1'; did you mean 's1'?"),
        ({"switch": "admin"}, "no switch is called 'admin'"),
        ({"member": "clinet1"}, "no member is called 'clinet1'; did you mean 'client1'?"),
    ],
)
def test_a_misspelt_name_is_not_taken_for_one_that_changed_nothing(stage, wanted, words):
    [warning] = Asker(stage).read(**wanted).warnings
    assert warning.startswith(words)


def test_a_liar_can_neither_forge_an_entry_nor_hide_one(stage):
    truth = Asker(stage).read()
    forged = encode(LoggedChange("admin", "admin", 5, encode(BarReassigner(True))))
    lies = (forged, forged, encode(DroppedChanges("admin", "admin", 9, 2**62)), b"\xc1")
    listing = Asker(stage, say=lambda name, rows: lies if name == "c4" else rows).read()
    assert (listing.entries, listing.dropped) == (truth.entries, [])
    assert "only c4 said" in listing.warnings[0] and not truth.warnings

    def say(name, rows):
        """At first, one correct replica is late to answer and another lags."""
        return {"c1": rows if asker.waits else None, "c2": rows, "c3": rows[:1], "c4": ()}[name]

    asker = Asker(stage, say=say)
    assert asker.read() == truth


@every_protocol
def test_it_outlasts_checkpoints_restarts_and_every_founder(protocol):
    stage = busy_stage(protocol, checkpoint_bytes=1)
    before = Asker(stage).read().entries
    assert stage.count("checkpointed")
    for replica in stage.replicas.values():
        replica.crash()
    for replica in stage.replicas.values():
        replica.restart()
    stage.settle()
    assert Asker(stage).read().entries == before
    for founder in list(stage.replicas):
        stage.add()
        stage.remove(founder)
    stage.settle()
    assert Asker(stage).read().entries[: len(before)] == before
    assert Asker(stage).told(member="admin", limit=1) == [("admin", "removed the replica c4")]


def test_the_simulator_notices_a_replica_with_another_history():
    stage = Changing("obft")
    stage.node("c1").machine.history.add(LoggedChange("admin", "admin", 1, b""))
    with pytest.raises(Violation, match="c1 ends in another state"):
        stage.settle()


def test_it_begins_with_the_upgrade_that_brings_it():
    stage = Changing("obft", level=2)
    stage.reserve()
    stage.settle()
    with pytest.raises(RefusedError, match=r"needs level 3.*ryu-bft upgrade"):
        Asker(stage).read()
    stage.ask(Upgrade(levels.HISTORY.since))
    stage.settle()
    assert Asker(stage).told() == [("admin", "raised the level to 3")]


def run(monkeypatch, stage, *arguments):
    class Client:
        def __init__(self, **_):
            self.history = Asker(stage).read

        __enter__, __exit__ = lambda self: self, lambda *_: None

    monkeypatch.setattr(command, "Client", Client)
    return CliRunner().invoke(command.history, arguments, catch_exceptions=False, color=True)


def test_users_text_stays_text_and_drops_are_told(monkeypatch):
    stage = Changing("obft")
    assert stage.ask(Enrol(Member(NASTY, "client", bytes(32)))).status == "done"
    assert stage.ask(Command(encode(SetQuota(NASTY, None, 1)))).status == "done"
    stage.settle()
    for name in stage.replicas:
        stage.node(name).machine.history.add(LoggedChange(NASTY, "command", 7, bytes(2**21)))
    text, document = run(monkeypatch, stage).output, run(monkeypatch, stage, "--json").output
    assert all(line.isprintable() for line in (text + document).split("\n"))
    assert text.count("\n") == 4 and text.count("[bold red]x[/]") == 3
    assert text.startswith("dropped: 1 older calls of \\x1b[2J")
    listing = json.loads(document)
    assert [NASTY in entry["summary"] for entry in listing["entries"]] == [True, True]
    assert listing["dropped"][0]["member"] == NASTY


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (("--since", "10m"), "no entries"),
        (("--since", "10m ago"), "no entries"),
        (("--since", "10 min"), "no entries"),
        (("--since", "2 Hours ago"), "no entries"),
        (("--since", "9:30"), "no entries"),
        (("--since", "3 months"), "write how long ago"),
        (("--since", "00:00"), "no entries"),
        (("--until", "1970-01-02"), "released"),
        (("--since", "1970-01-01T00:00:00Z", "--rules"), "s1: add meter="),
        (("--since", "yesterday"), "write how long ago"),
        (("--since", "9" * 30 + "d"), "write how long ago"),
    ],
)
def test_times_as_people_write_them(monkeypatch, stage, arguments, words):
    assert words in run(monkeypatch, stage, *arguments).output


@pytest.mark.parametrize(
    ("words", "matches"),
    [
        ("cookie=0x0, duration=3.1s, n_packets=7, priority=10,tcp,tp_dst=443 actions=drop", True),
        ("nw_dst=10.1.0.0/16", True),
        ("10.1.0.0", True),
        ("actions=output:2", True),
        ("tp_dst=44", False),
        ("udp", False),
        ("cookie=0x5", False),
        ("priority=1", False),
    ],
)
def test_a_rule_is_found_by_whole_words(words, matches):
    rule = (
        "table=0 priority=10 eth_type=0x0800 ip_proto=6 ipv4_dst=10.1.0.0/255.255.0.0 tcp_dst=443"
    )
    assert RulePattern(words).matches(f"{rule} actions=output:2") == matches
