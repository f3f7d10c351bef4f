"""What the history keeps, and that keeping it puts no request in another's way."""

import msgspec
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ryu_bft import Match, Refusal, Rule, Verdict
from ryu_bft.common import limits
from ryu_bft.common.messages.history import (
    DroppedChanges,
    HistoryRow,
    HistorySelection,
    LoggedChange,
)
from ryu_bft.common.messages.service import Enrol, Member, PacketIn
from ryu_bft.common.openflow import audit
from ryu_bft.state.history.log import ChangeLog
from tests.state.test_machine import Rig, key_of, refuse, steps


def rows(log, kind=LoggedChange):
    decoded = (msgspec.msgpack.decode(raw, type=HistoryRow) for raw in log.rows(HistorySelection()))
    return [row for row in decoded if isinstance(row, kind)]


def rule(priority, output=2):
    return Rule(priority, Match(in_port=1), output=output)


def install(switch, *arguments):
    return lambda tx: tx.install(switch, rule(*arguments))


def test_each_rule_of_a_batch_goes_to_the_request_that_last_changed_it():
    def in_vain(tx):
        with pytest.raises(Refusal), tx.attempt():
            tx.note_flow("undone")
            steps(install("s2", 1, 9), refuse)(tx)

    rig = Rig()
    acts = [
        steps(install("s1", 1), install("s2", 1), lambda tx: tx.emit("s1", 1, bytes(60))),
        steps(install("s1", 2), install("s2", 2), lambda tx: tx.note_flow("mine")),
        steps(install("s1", 1, 3), install("s2", 2)),
        steps(install("s1", 2, 4), refuse),
        in_vain,
    ]
    rig.run(*map(rig.request, acts))
    assert {row.time: (row.flows, row.rules) for row in rows(rig.machine.history)} == {
        1: ((), (("s2", 1, rule(1).add()),)),
        2: (("mine",), (("s1", 1, rule(2).add()), ("s2", 1, rule(2).add()))),
        3: ((), (("s1", 1, rule(1, 3).add()),)),
        5: ((), ()),
    }


def test_an_entry_claims_nothing_and_a_packet_that_changes_nothing_makes_none():
    rig = Rig()
    outcome = rig.machine.execute([rig.request(install("s1", 1))])
    assert [change.partition for change in outcome.changes] == ["s1"]
    rig.app.acts.append(lambda tx: Verdict(forward=True))
    rig.do(PacketIn(1, bytes(60)), "s1")
    assert rows(rig.machine.history) == []


def test_a_flood_is_bounded_and_pushes_out_only_its_own_entries():
    def flood(tx):
        for key, raw in versions[rig.counter % 2]:
            tx.set_encoded("s1", key, raw)
        return Verdict() if tx.caller.name == "s1" else b""

    rig = Rig()
    added = [[rule(priority, output).add() for priority in range(600)] for output in (2, 3)]
    versions = [[(audit.key_of(raw), raw) for raw in each] for each in added]
    rig.do(Enrol(Member("bob", "client", key_of("bob"))))
    rig.do(install("s2", 1))
    for _ in range(70):
        rig.do(flood, "ann")
        rig.do(PacketIn(1, bytes(60)), "s1")
    log = rig.machine.history
    kept, dropped = rows(log), rows(log, DroppedChanges)
    assert [row.time for row in kept if row.member == "admin"] == [1, 2]
    assert [drop.member for drop in dropped] == ["ann", "s1"]
    for drop in dropped:
        times = [row.time for row in kept if row.member == drop.member]
        assert (drop.count + len(times), drop.until + 2) == (70, min(times))
    assert sum(map(len, log.rows(HistorySelection()))) < 1.5 * limits.HISTORY_BYTES_PER_KIND
    assert kept[-1].omitted == (("s1", 600 - len(kept[-1].rules)),) and kept[-1].rules


@given(st.lists(st.tuples(st.sampled_from("abc"), st.integers(0, 200)), max_size=20), st.data())
def test_it_is_the_same_in_any_order_and_across_a_snapshot(sizes, data):
    def log_of(changes, restart=None):
        log = ChangeLog((), 600, 250)
        for number, change in enumerate(changes):
            log = ChangeLog(log.freeze(), 600, 250) if number == restart else log
            log.add(change)
        return log.freeze()

    changes = [LoggedChange(who, "input", at, bytes(size)) for at, (who, size) in enumerate(sizes)]
    restart = data.draw(st.integers(0, 20))
    assert log_of(data.draw(st.permutations(changes)), restart) == log_of(changes)
