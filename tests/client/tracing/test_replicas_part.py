"""What a replica does for `explain`: rehearsing, and passing on what a guard says."""

import msgspec

from ryu_bft.common.messages import rehearsal, tables
from ryu_bft.common.messages.base import encode
from ryu_bft.common.messages.rehearsal import Rehearse, Rehearsed
from ryu_bft.common.messages.routing import SetQuota
from ryu_bft.common.messages.service import Capacity, Command, PacketIn, Rows
from ryu_bft.common.messages.tables import TablePart, TableQuery, TableReply, TableRequest
from ryu_bft.common.packets import tcp_frame
from ryu_bft.consensus.outbox import Outbox
from ryu_bft.replica import rehearsals
from ryu_bft.replica.table_relay import TableRelay
from tests.routing.flows.test_limits import held
from tests.routing.harness import Bed, line


def rehearse(bed, asked, client="admin"):
    before = bed.machine.snapshot()
    [row] = rehearsals.answer(bed.machine, client, rehearsal.QUERY + encode(asked))
    assert bed.machine.snapshot() == before
    return msgspec.msgpack.decode(row, type=Rehearsed)


def test_a_rehearsal_tells_what_a_packet_would_do_and_does_nothing():
    bed = Bed(line(2))
    asked = Rehearse((("s1", PacketIn(1, tcp_frame(*bed.topology.hosts, 80))),))
    done = rehearse(bed, asked)
    assert (done.forward, sorted(dict(done.openflow))) == (True, ["s1", "s2"])
    bed._request("s2", Capacity(held(bed, "s2"), 100))
    done = rehearse(bed, asked)
    assert (done.forward, done.cause, "s2 is full" in done.reason) == (False, "limit", True)
    assert not bed.send("h1", "h2")


def test_a_client_rehearses_with_its_own_rights_only():
    bed = Bed(line(2))
    asked = Rehearse((), Command(encode(SetQuota("client1", None, 1))))
    assert "only an administrator" in rehearse(bed, asked, "client1").reason
    assert not rehearse(bed, asked).cause


def test_a_guard_answers_once_and_for_its_own_switch_only():
    outbox, query = Outbox(), TableQuery("s1", 5)
    relay = TableRelay(Bed(line(2)).machine, {"s1", "s2"}, outbox)
    reply = TableReply(TableRequest("admin", 7, query), TablePart(0, b""))
    assert not relay.on_reply("s1", reply)
    relay.on_query("admin", 7, tables.QUERY + encode(query))
    assert [relay.on_reply(guard, reply) for guard in ("s2", "s1", "s1")] == [False, True, False]
    assert outbox.take().messages == [
        (("s1",), reply.request),
        (("admin",), Rows(7, (encode(reply.part),))),
    ]
