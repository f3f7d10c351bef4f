"""The replicas' side of a backup, in the simulator."""

from types import SimpleNamespace

import msgspec
import pytest

from ryu_bft.backup.taking import _fetch
from ryu_bft.common import limits
from ryu_bft.common.messages.backup import QUERY, BackupQuery, StateVoucher
from ryu_bft.common.messages.base import encode
from ryu_bft.common.messages.charter import Configure
from ryu_bft.common.messages.service import Enrol, Member, Query, Rows
from tests.consensus.charters import Changing
from tests.consensus.harness import CORRECT, B, every_protocol


def rows(stage, replica, payload, asker="admin"):
    stage.wire.clear()
    stage.tell(asker, [replica], Query(1, payload))
    (reply,) = stage.sent(Rows, by=replica, to=asker)
    return reply.rows


def about(counter):
    return QUERY + encode(BackupQuery(counter))


@every_protocol
@pytest.mark.parametrize("level", [2, 3])
def test_under_load_all_hold_one_state_with_all_that_was_answered(protocol, level, monkeypatch):
    monkeypatch.setattr(limits, "SNAPSHOT_CHUNK_BYTES", 1000)
    stage = Changing(protocol, level=level)
    stage.hijack(B)
    stage.keep_asking("client1", 2, stage.reservation(0.01))
    stage.until(lambda: len(stage.clients["client1"].answers) > 5)
    answered = set(stage.clients["client1"].answers)
    counter = stage.ask(Configure(0)).counter
    stage.run(0.02)
    vouchers = (rows(stage, name, about(counter))[0] for name in CORRECT)
    (state,) = {msgspec.msgpack.decode(raw, type=StateVoucher).state for raw in vouchers}
    assert state.size > 3000
    admin = SimpleNamespace(timeout=1, rows_from=lambda name, query, _: rows(stage, name, query))
    machine = stage.new_machine()
    machine.restore(_fetch(admin, counter, "c2", state))
    assert answered <= set(machine.windows["client1"].receipts)
    stage.finish()


def test_only_the_administrator_who_asked_gets_it_and_not_for_ever(monkeypatch):
    monkeypatch.setattr(limits, "BACKUP_SECONDS", 1)
    stage = Changing("obft")
    client = stage.clients["client1"]
    refused = client.submit(Configure(0))
    # It is refused without being ordered, so the checker of answers would know nothing of it.
    client.requester.abandon(refused.counter)
    counter = stage.ask(Configure(0)).counter
    assert not rows(stage, "c1", about(refused.counter), "client1")
    assert not rows(stage, "c1", about(counter), "client1")
    assert not rows(stage, "c1", QUERY + b"\xc1")
    assert rows(stage, "c1", about(counter))
    stage.run(1.2)
    assert not rows(stage, "c1", about(counter))

    counter, roster = stage.ask(Configure(0)).counter, stage.node("c1").machine.roster
    stage.ask(Enrol(Member("client2", "admin", roster["client2"].key)))
    stage.ask(Enrol(Member("admin", "client", roster["admin"].key)))
    assert not rows(stage, "c1", about(counter))
