"""What even all replicas together cannot do."""

import struct

import pytest

from ryu_bft.common.messages.evidence import Seal, SealedUpdate
from ryu_bft.common.messages.service import Update
from ryu_bft.common.openflow import rules, table, wire
from ryu_bft.common.openflow.rules import Match, Rule
from ryu_bft.common.topology.load import load_topology
from ryu_bft.deployment.bootstrap import bootstrap_messages
from ryu_bft.deployment.control_plan import plan_endpoints
from tests.consensus.harness import Stage

RING = load_topology("ring:3")
ENDPOINTS = plan_endpoints(RING, {"c1": "s1", "c2": "s2", "c3": "s3"}).values()
BOOTSTRAP = bootstrap_messages(RING, ENDPOINTS)["s1"]
GROUP, RULE = BOOTSTRAP[0], BOOTSTRAP[-1]
MATCH, PRIORITY = wire.match_at(RULE, table.MATCH_OFFSET), int.from_bytes(RULE[30:32], "big")
ANYTHING, HARMLESS = Match().encode(), Rule(7, Match(), 1).add()
MODIFY, MODIFY_STRICT, GROUP_DELETE, ALL_TABLES = 1, 2, 2, 0xFF
WIPE = rules.flow_mod(rules.FLOW_DELETE, 0, ANYTHING)

ATTEMPTS = {
    "delete it": rules.flow_mod(rules.FLOW_DELETE_STRICT, PRIORITY, MATCH),
    "overwrite it": rules.flow_mod(rules.FLOW_ADD, PRIORITY, MATCH),
    "modify it": rules.flow_mod(MODIFY_STRICT, PRIORITY, MATCH),
    "outrank it": rules.flow_mod(rules.FLOW_ADD, 0xFFFF, ANYTHING),
    "delete by wildcard": WIPE,
    "modify by wildcard": rules.flow_mod(MODIFY, 0, ANYTHING),
    "delete in all tables": rules.flow_mod(rules.FLOW_DELETE, 0, ANYTHING, table=ALL_TABLES),
    "delete its group": wire.message(
        wire.Type.GROUP_MOD, struct.pack("!HBx", GROUP_DELETE, 0) + GROUP[12:16]
    ),
    "hide behind a rule": HARMLESS + WIPE,
    "hide behind a packet": wire.packet_out(1, bytes(60)) + WIPE,
    "speak another version": b"\x01" + HARMLESS[1:],
}


def all_say(stage, openflow, is_full):
    update = Update("s1", stage.guards["s1"].version + 1, is_full, openflow)
    guard = stage.guards["s1"].guard
    for name in stage.replicas:
        sealed = SealedUpdate(stage.sign(name, Seal.of(update)), update)
        guard.receive(name, sealed, stage.network.now)
    return guard.step(1, stage.network.now)


@pytest.mark.parametrize("is_full", [False, True])
def test_nothing_that_would_touch_a_bootstrap_rule_gets_to_the_switch(is_full):
    stage = Stage("obft")
    assert (GROUP[1], RULE[1]) == (wire.Type.GROUP_MOD, wire.Type.FLOW_MOD)
    for name, attempt in ATTEMPTS.items():
        orders = all_say(stage, (HARMLESS, attempt), is_full)
        assert not orders.updates, name
        assert "refused_update" in [event for event, _, _ in orders.events], name
    assert all_say(stage, (HARMLESS,), is_full).updates
