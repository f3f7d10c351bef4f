"""A member signs its own time, and must not hide an entry by that."""

import time
from datetime import datetime, timedelta, timezone

import pytest

from ryu_bft.common import limits
from ryu_bft.common.messages.base import encode
from ryu_bft.common.messages.history import HistorySelection, LoggedChange, Misdated
from ryu_bft.common.messages.service import BarReassigner
from ryu_bft.state.history.log import ChangeLog
from tests.client.history.test_reading import EPOCH, Asker, run
from tests.consensus.charters import Changing
from tests.rig import Loopback, eventually, ryu_bft

SECOND, NOW = 10**9, 1_700_000_000
CAUSE = encode(BarReassigner(True))


def at(seconds):
    return EPOCH + timedelta(seconds=seconds)


def apply(stage, member, signed, seen, cause=CAUSE, replicas=None):
    """Each replica at a slightly different moment."""
    for late, name in enumerate(replicas or stage.replicas):
        change = LoggedChange(member, "admin", signed * SECOND, cause)
        stage.node(name).machine.history.add(change, seen * SECOND + late)


@pytest.mark.parametrize("signed", [1, NOW - 3600, 4_000_000_000], ids=["1970", "early", "2096"])
def test_a_misdated_entry_is_listed_where_the_replicas_saw_it(monkeypatch, signed):
    stage = Changing("obft")
    apply(stage, "ann", NOW - 100, NOW - 100)
    apply(stage, "bob", signed, NOW)
    apply(stage, "cat", NOW + 100, NOW + 101)
    asker = Asker(stage, say=lambda name, rows: () if name == "c4" else rows)
    listing = asker.read()
    assert [(each.member, each.time, each.signed_time) for each in listing.entries] == [
        ("ann", at(NOW - 100), at(NOW - 100)),
        ("bob", at(NOW), at(signed)),
        ("cat", at(NOW + 100), at(NOW + 100)),
    ]
    assert not listing.warnings
    assert asker.read(since=at(NOW - 5), until=at(NOW + 5)).entries == listing.entries[1:2]
    assert asker.read(since=at(NOW - 105), until=at(NOW - 95)).entries == listing.entries[:1]
    assert asker.read(limit=1).entries == listing.entries[2:]
    assert run(monkeypatch, stage).output.count("signed as of") == 1


def test_one_replica_that_is_late_or_lies_redates_nothing():
    stage = Changing("obft")
    apply(stage, "ann", NOW, NOW, replicas=["c1", "c2", "c3"])
    apply(stage, "ann", NOW, NOW + 500, replicas=["c4"])
    lie = encode(Misdated("ann", "admin", NOW * SECOND, 1))
    asker = Asker(stage, say=lambda name, rows: (*rows, lie) if name == "c4" else rows)
    assert [each.time for each in asker.read().entries] == [at(NOW)]
    recent = asker.read(since=at(NOW + 400))
    assert (recent.entries, recent.warnings) == ([], [])


def test_nor_is_it_dropped_in_silence():
    stage = Changing("obft")
    apply(stage, "bob", 10, NOW - 1000, bytes(limits.HISTORY_BYTES_PER_KIND))
    apply(stage, "bob", 5, NOW)
    [gap] = Asker(stage).read(since=at(NOW - 5)).dropped
    assert (gap.member, gap.count, gap.until) == ("bob", 2, at(NOW))


def test_what_a_replica_saw_is_bounded_and_is_no_part_of_the_agreed_state():
    stage = Changing("obft")
    machine, plain = stage.node("c1").machine, ChangeLog()
    for number in range(1, 200):
        change = LoggedChange("bob", "command", number, bytes(limits.HISTORY_RULE_BYTES))
        machine.history.add(change, NOW * SECOND)
        plain.add(change)
    seen = machine.history.misdated()
    assert len(seen) == len(list(plain.rows(HistorySelection()))) < 100
    assert machine.history.freeze() == plain.freeze()
    machine.restore(machine.snapshot())
    assert machine.history.misdated() == seen


@pytest.mark.slow
def test_real_replicas_remember_it_when_all_restart(tmp_path, monkeypatch):
    def recent():
        with cluster.client() as client:
            return client.history(since=began).entries

    began = datetime.now(timezone.utc)
    with Loopback(tmp_path) as cluster:
        with monkeypatch.context() as patch, cluster.client() as client:
            patch.setattr(time, "time_ns", lambda: 5 * SECOND)
            client.set_quota("client", flows=3)
        [entry] = recent()
        assert (entry.signed_time, entry.time > began) == (at(5), True)
        files = [cluster.directory / name / "state" / "misdated.json" for name in cluster.names]
        eventually(lambda: all(path.exists() for path in files))
        for name in cluster.names:
            cluster.processes.kill(name)
        files[0].write_text("[")
        assert "misdated.json is damaged" in ryu_bft("check", cluster.directory, check=False).stderr
        for name in cluster.names:
            cluster.start(name)
        [again] = eventually(recent, 60)
        assert (again.signed_time, again.time > began) == (at(5), True)
        assert "misdated.json is damaged" in cluster.log("c1")
