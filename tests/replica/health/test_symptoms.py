"""One replica's checkup, with made-up links to its guards."""

import errno
import os
from types import SimpleNamespace

import pytest
from msgspec.structs import replace

from ryu_bft.common import levels, limits
from ryu_bft.common.messages.health import GuardReport
from ryu_bft.consensus.settings import Settings
from ryu_bft.lab.simulation.options import ring
from ryu_bft.lab.simulation.world import World
from ryu_bft.replica.health.presence import Presence
from ryu_bft.replica.health.symptoms import check_up


class Watching:
    def __init__(self):
        self.node = World(ring(3), Settings()).replicas["c1"].node
        self.reactor, self.sent = SimpleNamespace(now=0.0), []
        link = {"level": levels.HIGHEST, "heard_at": 0.0, "is_unacknowledged": False}
        self.links = {
            name: [SimpleNamespace(send=self.sent.append, **link)] for name in ("s1", "s2", "s3")
        }
        self.presence = Presence(self.reactor, self.links)
        for name in self.links:
            self.presence.on_report(name, GuardReport())

    def at(self, now, heard=()):
        self.reactor.now = now
        for name in heard:
            self.links[name][0].heard_at = now
        checkup = check_up(self.node, self.presence, 0.5, None)
        return checkup.is_complete, [(each.kind, each.name) for each in checkup.symptoms]


def test_after_a_long_quiet_the_checkup_waits_for_one_ping_to_each_guard():
    it = Watching()
    assert it.at(1) == (True, []) and not it.sent
    assert it.at(3600) == (False, [])
    assert it.at(3603, heard=["s1"]) == (False, []) and len(it.sent) == 3
    it.links["s3"][0].is_unacknowledged = True
    assert it.at(3604) == (True, [("guard_frozen", "s2"), ("guard_cut_off", "s3")])


@pytest.mark.parametrize(
    ("error", "kind"), [(errno.ETIMEDOUT, "guard_cut_off"), (errno.ECONNRESET, "guard_dead")]
)
def test_a_closed_link_tells_how_its_guard_went(error, kind):
    it = Watching()
    it.links.pop("s2")[0].why_closed = os.strerror(error)
    assert it.at(1) == (True, [(kind, "s2")])


def test_a_revoked_guard_is_missed_and_an_old_one_is_not_pinged():
    it = Watching()
    roster = it.node.machine.roster
    roster["s1"] = replace(roster["s1"], role="revoked")
    it.links.pop("s1")[0].why_closed = "its key was revoked or replaced"
    it.links["s2"][0].level = levels.LOWEST
    assert it.at(60, heard=["s3"]) == (True, [("guard_dead", "s1"), ("guard_old", "s2")])
    assert not it.sent


def test_a_lying_guard_crowds_nothing_out():
    it = Watching()
    made_up = tuple(range(100, 100 + limits.PORTS_PER_SWITCH))
    it.presence.on_report("s1", GuardReport(ports_down=made_up, unreached=("c2", "c9")))
    it.presence.on_report("s3", GuardReport(ports_down=(1,)))
    _, found = it.at(1)
    assert len(found) < 20 and {("guard_half_linked", "s1"), ("cable_faulty", "s3:1 - h3")} < {
        *found
    }
