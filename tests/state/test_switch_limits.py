"""A guard's reports of what its switch holds and refuses, as an application gets them."""

import pytest

from ryu_bft import Application, Match, Rule
from ryu_bft.common import limits
from ryu_bft.common.messages.base import encode
from ryu_bft.common.messages.codec import MalformedError, from_client
from ryu_bft.common.messages.service import Capacity, Command, EntriesRefused, Member, Request
from ryu_bft.common.openflow import channel, table
from ryu_bft.common.topology.load import load_topology
from ryu_bft.state.machine import Machine

RULE = Rule(5, Match(in_port=1), output=2, meter=1)
RULE_KEY = table.rule_key(RULE.priority, RULE.match.encode())


class Listener(Application):
    def start(self, tx):
        self.heard = []
        tx.set_meter("s1", 1, 1000)
        tx.install("s1", RULE)

    def on_capacity(self, tx, *report):
        self.heard.append(report)

    on_refused = on_capacity


def heard(body, signer="s1", level=2):
    app, roles = Listener(load_topology("linear:2")), {"s1": "guard", "s2": "guard", "a": "admin"}
    machine = Machine(app, [Member(name, role, bytes(32)) for name, role in roles.items()], level)
    return machine.execute([Request(1, body, signer=signer)]).results[0].status, app.heard


def test_only_entries_that_the_guards_own_switch_should_hold_are_reported():
    keys = RULE_KEY, table.meter_key(1), table.meter_key(2), table.meter_key(1) + b"x", b"", b"R"
    report = EntriesRefused(tuple((key, "full") for key in keys))
    assert heard(report) == ("done", [("s1", RULE, "full"), ("s1", 1, "full")])
    assert heard(report, "s2") == ("done", [])


@pytest.mark.parametrize("body", [Capacity(10, 0), EntriesRefused(((RULE_KEY, "full"),))])
def test_only_guards_report_and_only_at_level_2(body):
    assert heard(body)[1]
    assert heard(body, "a") == heard(body, level=1) == ("refused", [])


@pytest.mark.parametrize(
    "body",
    [
        Capacity(-1, 0),
        Capacity(0, limits.RULES_PER_SWITCH + 1),
        EntriesRefused(((b"", "\x1b[2J"),)),
        EntriesRefused(((b"", "line\n"),)),
        EntriesRefused(((b"", "x" * 101),)),
        EntriesRefused(((b"", ""),) * (limits.REFUSALS_PER_REQUEST + 1)),
    ],
)
def test_reports_are_bounded(body):
    with pytest.raises(MalformedError):
        from_client(encode(Request(1, body)))


class Broadcaster(Application):
    """Each command adds 100 rules that send to 2,000 ports."""

    def on_command(self, tx, payload):
        for port in range(1, 101):
            tx.install("s1", Rule(int(payload), Match(in_port=port), 1, copies=(2,) * 1999))
        return b""


def test_a_guard_can_read_the_whole_of_any_configuration_that_the_state_admits():
    members = [Member("s1", "guard", bytes(32)), Member("a", "admin", bytes(32))]
    machine = Machine(Broadcaster(load_topology("linear:2")), members)

    def result_of(priority):
        outcome = machine.execute([Request(priority, Command(b"%d" % priority), signer="a")])
        machine.apply(outcome)
        machine.windows.clear()
        return outcome.results[0]

    assert [result_of(priority).status for priority in range(5)] == ["done"] * 5
    assert b"s1 is full (16 MiB of rules with many outputs)" in result_of(5).payload
    assert result_of(0).status == "done"

    bulky = machine.table("s1").contents()
    plain = bytes(limits.PLAIN_RULE_BYTES)
    reader = channel.ReplicaReader("c1", "s1")
    parts = (*bulky, *[plain] * (limits.RULES_PER_SWITCH - len(bulky)))
    reader.read(channel.to_openflow(channel.UpdateHeader(1, True, len(parts), bytes(64))))
    assert [reader.read(raw) for raw in parts][-1].update.openflow == parts
