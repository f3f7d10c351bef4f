"""What the releases stored goes to the highest level, directly and by steps."""

import pytest

from ryu_bft import RefusedError, Router
from ryu_bft.common.levels import HIGHEST
from ryu_bft.common.messages.service import Upgrade
from ryu_bft.deployment.bundle import Bundle
from tests.compatibility.conftest import stored
from tests.compatibility.test_v2 import restored
from tests.routing.harness import Bed, line


def bed_of(directory):
    machine = restored(Bundle(directory / "c1"))
    bed = Bed(machine.application.topology)
    bed.machine, bed.router = machine, machine.application
    return bed


def raise_to(bed, *steps):
    for level in steps:
        bed._request("admin", Upgrade(level))
    assert bed.machine.level == steps[-1]


def forwarding(bed):
    tables = ((switch, bed.flow_rules(switch)) for switch in bed.machine.switches)
    return {(at, rule.priority, rule.match, rule.output) for at, rules in tables for rule in rules}


@pytest.mark.parametrize(("name", "steps"), [("v1", [3]), ("v1", [2, 3]), ("v2", [3])])
def test_every_flow_booking_and_rule_is_kept(tmp_path, name, steps):
    bed = bed_of(stored(name, tmp_path))
    flows, rules, macs = bed.flows(), forwarding(bed), bed.known_macs()
    assert any(flow.reserved and len(flow.hops) > 1 for flow in flows.values())
    raise_to(bed, *steps)
    assert (bed.flows(), bed.known_macs()) == (flows, macs) and rules <= forwarding(bed)
    bed.check()
    bed.machine.restore(bed.machine.snapshot())
    assert bed.machine.level == HIGHEST
    for flow in flows.values():
        bed.release(flow)
    assert not forwarding(bed)
    bed.check()


def test_the_step_from_level_2_takes_no_rule_or_meter_away(v2):
    bed = bed_of(v2)
    before = {switch: dict(bed.machine.table(switch).entries) for switch in bed.machine.switches}
    raise_to(bed, 3)
    assert all(old.items() <= bed.machine.table(s).entries.items() for s, old in before.items())


def test_a_new_deployment_and_an_upgraded_one_have_the_same_rules():
    new, old = Bed(line(3)), Bed(line(3), level=1)
    raise_to(old, HIGHEST)
    assert all(set(new.rules(switch)) == set(old.rules(switch)) for switch in new.machine.switches)


class Noting(Router):
    def on_upgrade(self, tx):
        super().on_upgrade(tx)
        self._note(tx, "on_upgrade")

    def on_level(self, tx):
        super().on_level(tx)
        self._note(tx, "on_level")

    def _note(self, tx, hook):
        tx.put("notes", "all", (tx.get("notes", "all") or b"") + f"{hook}@{tx.level} ".encode())


@pytest.mark.parametrize(
    ("level", "steps", "calls"),
    [
        (1, [3], b"on_upgrade@2 on_level@2 on_level@3 "),
        (1, [2, 3], b"on_upgrade@2 on_level@2 on_level@3 "),
        (2, [3], b"on_level@3 "),
    ],
)
def test_migrations_run_in_order_and_once(level, steps, calls):
    bed = Bed(line(2), Noting, level)
    raise_to(bed, *steps)
    for again in (2, 3):
        with pytest.raises(RefusedError, match="already"):
            raise_to(bed, again)
    assert bed.machine.partitions["notes"].entries["all"] == calls
