"""A guard's comparison of its switch with the agreed table."""

import struct

from hypothesis import given
from hypothesis import strategies as st

from ryu_bft import IPV4, Match, Rule
from ryu_bft.common.openflow import rules, table, wire
from ryu_bft.common.openflow import switch_messages as dumps
from ryu_bft.common.openflow.audit import Holdings, IdleWatch, StrayWatch, as_modification, compare
from ryu_bft.common.openflow.table import Table
from ryu_bft.common.openflow.wire import Type

RULE = Rule(7, Match(in_port=1, eth_type=IPV4), output=2, idle_seconds=5)
KEY = table.rule_key(7, RULE.match.encode())


def reply(kind, entries):
    sized = (struct.pack("!H", 2 + len(entry)) + entry for entry in entries)
    return wire.message(Type.MULTIPART_REPLY, struct.pack("!HH4x", kind, 0) + b"".join(sized))


def holdings(mods, table_id=0, timeout=0, packets=0):
    """What a switch that was sent these would dump. It lists match fields in another order."""
    flows = []
    for mod in (mod for mod in mods if mod[1] == Type.FLOW_MOD):
        match = wire.match_at(mod, 48)
        reordered = match[:4] + b"".join(reversed(list(wire.fields_of(match))))
        fixed = struct.pack("!B9x2sHH6x8sQ8x", table_id, mod[30:32], timeout, 0, mod[8:16], packets)
        flows.append(fixed + wire.padded(reordered) + mod[48 + len(wire.padded(match)) :])
    held = Holdings()
    held.add(reply(dumps.FLOWS, flows))
    held.add(reply(dumps.METERS, [mod[10:] for mod in mods if mod[1] == Type.METER_MOD]))
    return held


def test_a_rule_that_is_right_is_left_alone_and_watched():
    findings = compare(holdings([RULE.add()], packets=9), [RULE.add()])
    assert (list(findings.repair), findings.activity) == ([], {KEY: (5, 9)})


def test_an_idle_rule_in_a_later_table_is_watched_under_its_own_key():
    mod = Rule(7, RULE.match, output=2, idle_seconds=5, table=1).add()
    findings = compare(holdings([mod], table_id=1), [mod])
    assert list(findings.activity) == list(Table(0, [mod]).entries)


few = st.integers(1, 3)
mods = st.builds(rules.meter_add, few, few.map(lambda n: n * 10**6)) | st.builds(
    Rule, few, st.builds(Match, in_port=few), few, idle_seconds=st.integers(0, 1)
).map(Rule.add)
tables = st.lists(mods, max_size=8).map(lambda each: Table(0, each))


@given(tables, tables)
def test_the_repair_is_complete_and_touches_only_what_is_wrong(held, wanted):
    repair = list(compare(holdings(held.contents()), wanted.contents()).repair)
    wrong = {key for key, _ in held.entries.items() ^ wanted.entries.items()}
    assert len(repair) == len(wrong)
    modifications = {as_modification(raw): raw for key, raw in wanted.entries.items() if key < b"R"}
    held.advance(modifications.get(raw, raw) for raw in repair)
    assert held.entries == wanted.entries


def test_a_meter_with_the_wrong_rate_is_modified_as_deleting_it_would_drop_its_rules():
    [mod] = compare(holdings([rules.meter_add(1, 1000)]), [rules.meter_add(1, 9000)]).repair.before
    assert mod[9] == rules.METER_MODIFY


def test_a_rule_that_would_time_out_is_replaced():
    assert list(compare(holdings([RULE.add()], timeout=9), [RULE.add()]).repair) == [RULE.add()]


def test_other_tables_and_groups_are_emptied():
    held = holdings([RULE.add()], table_id=3)
    held.add(reply(dumps.GROUPS, [struct.pack("!BxI", 0, 77)]))
    removal, addition, group = compare(held, [RULE.add()]).repair
    assert (removal[24], removal[25], addition) == (3, rules.FLOW_DELETE_STRICT, RULE.add())
    assert group == wire.message(Type.GROUP_MOD, struct.pack("!HBxI", 2, 0, 77))


def test_a_sweep_puts_back_the_right_rules_of_its_table():
    ours, watch = Rule(7, Match(in_port=1), output=2, table=1).add(), StrayWatch()
    for _ in range(2):
        findings = compare(holdings([ours, Rule(8, Match()).add()], table_id=1), [ours])
        watch.sweep(findings, [ours])
    sweep, *_, last = findings.repair
    assert (sweep[24], sweep[25], last) == (1, rules.FLOW_DELETE, ours)


def test_before_the_replicas_have_spoken_only_bootstrap_priorities_are_repaired():
    right, stale = (rules.flow_mod(0, 0xF000 + n, Match().encode()) for n in (1, 2))
    held = holdings([RULE.add(), rules.meter_add(1, 1000), stale])
    removal, addition = compare(held, [right], bootstrap_only=True).repair
    assert (removal[30:32], addition) == (stale[30:32], right)


def test_a_rule_is_idle_only_after_its_whole_time_without_packets():
    watch = IdleWatch()
    looks = [(0, 1), (4, 2), (8, 2), (9, 2), (10, 2), (14, 2), (15, 2)]
    idle = [now for now, packets in looks if watch.idle_rules({KEY: (5, packets)}, now) == [KEY]]
    assert idle == [9, 15]


def test_a_rule_that_was_away_starts_afresh():
    watch = IdleWatch()
    for now, activity in ((0, {KEY: (5, 0)}), (1, {}), (6, {KEY: (5, 0)})):
        assert watch.idle_rules(activity, now) == []
