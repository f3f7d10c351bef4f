"""A guard's reports of what its switch holds and refuses, as an application gets them."""

import pytest

from ryu_bft import Application, Match, Rule
from ryu_bft.common import limits
from ryu_bft.common.messages.base import encode
from ryu_bft.common.messages.codec import MalformedError, from_client
from ryu_bft.common.messages.service import Capacity, EntriesRefused, Member, Request
from ryu_bft.common.openflow import table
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
