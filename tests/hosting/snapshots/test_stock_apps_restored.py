"""Ryu's own apps, restored from a snapshot, write the very bytes that the old copy goes on to."""

import json

import pytest

from ryu_bft.common.messages.hosting import HttpCall
from ryu_bft.hosting.entries import Resumed, TakeSnapshot
from ryu_bft.lab.app_check import network
from tests.hosting.rig import need_ryu
from tests.hosting.snapshots.rig import Copy, spec_of

pytestmark = pytest.mark.slow

S1 = "0000000000000001"
FIREWALL = [
    ("PUT", f"/firewall/module/enable/{S1}", ""),
    ("POST", f"/firewall/rules/{S1}", json.dumps({"nw_src": "10.0.0.1/32", "actions": "DENY"})),
]
ROUTER = [
    ("POST", f"/router/{S1}", json.dumps({"address": "10.0.0.254/24"})),
    ("POST", f"/router/{S1}", json.dumps({"gateway": "10.0.0.2"})),
]


def talk(copy, seconds):
    for second in range(seconds):
        copy.hear(network.conversation(1 + second % 6, 1 + (second + 1) % 6))
        copy.wait(1)


@pytest.mark.parametrize(
    ("apps", "before", "after"),
    [
        ("simple_switch_13 ofctl_rest", [], [("GET", "/stats/port/1", "")]),
        ("simple_monitor_13", [], []),
        ("simple_switch_stp_13", [], []),
        ("rest_firewall", FIREWALL, FIREWALL[1:]),
        ("rest_router", ROUTER, [("GET", "/router/all", "")]),
        ("rest_topology", [], [("GET", f"/v1.0/topology/{of}", "") for of in ("links", "hosts")]),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_a_restored_app_goes_on_as_the_old_one(apps, before, after):
    need_ryu()
    arguments = ("--observe-links",) if apps == "rest_topology" else ()
    with Copy(spec_of(*(f"ryu.app.{each}" for each in apps.split()), arguments=arguments)) as old:
        old.start()
        for call in before:
            old.call(*call)
        talk(old, 7)
        old.snapshot()
        taken = len(old.steps)
        # Long enough for spanning tree to leave two states that it was waiting in.
        talk(old, 25 if "stp" in apps else 5)
        for call in after:
            old.call(*call)
        old.reconnect("s1", session=9)
        talk(old, 2)
        assert sum(len(w.messages) for _, out in old.steps[taken:] for w in out.written) > 5
        with old.restored() as new:
            new.follow(old)
            assert not new.snapshot().unkept
            assert new.trial.log.count("Traceback") <= old.trial.log.count("Traceback")


def test_a_snapshot_waits_for_an_open_call_and_sessions_go_on():
    need_ryu()
    with Copy(spec_of("ryu.app.ofctl_rest")) as old:
        old.start()
        [asked] = old.give_unanswered("admin", HttpCall("GET", "/stats/port/1", (), b"")).written
        assert old.give_unanswered("", TakeSnapshot()).memory is None
        old.hear(network.reactions("s1", asked.messages[0], 0))
        assert old.steps[-1][1].responses and old.steps[-1][1].memory.data
        with old.restored() as new:
            resumed = new.give_unanswered("", Resumed()).written
            assert [(each.switch, each.continuation.session) for each in resumed] == [
                *network.SWITCHES.items()
            ]
            assert resumed[0].continuation.previous > 0
            assert len(new.call("GET", "/stats/port/1")["1"]) == 4
