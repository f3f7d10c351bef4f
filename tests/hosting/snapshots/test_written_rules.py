"""A copy's record of the rules that its app wrote, and why."""

import importlib
import random

import msgspec
from msgspec.structs import replace

from ryu_bft import Match, Rule
from ryu_bft.client.history.reading import HistoryFilter, _joined, select
from ryu_bft.client.hosted import first_step, next_step
from ryu_bft.common import limits
from ryu_bft.common.messages.base import encode
from ryu_bft.common.messages.history import (
    APP_RULES_PATH,
    AppRules,
    HistoryRow,
    HistorySelection,
    LoggedChange,
)
from ryu_bft.common.messages.hosting import HttpCall
from ryu_bft.hosting.child.snapshot.packing import pack
from ryu_bft.hosting.entries import Entry, Screened, Tick
from ryu_bft.hosting.history import WrittenRules, change_in
from ryu_bft.lab.app_check import network
from tests.hosting.rig import need_ryu
from tests.hosting.snapshots.rig import Copy, write_app

APP = """
class App(Base):
    @set_ev_cls(ofp_event.EventOFPPacketIn, MAIN_DISPATCHER)
    def on_packet(self, event):
        self.switch = event.msg.datapath
        self.add(event.msg.data[11])

    def add(self, *priorities):
        for each in priorities:
            self.switch.send_msg(self.switch.ofproto_parser.OFPFlowMod(self.switch, priority=each))
"""


def rows_of(copy):
    call = HttpCall("POST", APP_RULES_PATH, (), encode(HistorySelection()))
    [answer] = copy.give_unanswered("admin", call).responses
    return msgspec.msgpack.decode(answer.response.body, type=AppRules).rows


def told(copy, **wanted):
    rows = (msgspec.msgpack.decode(raw, type=HistoryRow) for raw in rows_of(copy))
    entries, _ = select([r for r in rows if isinstance(r, LoggedChange)], HistoryFilter(**wanted))
    return [(each.member, each.summary) for each in entries]


def test_each_rule_has_its_own_cause_and_a_snapshot_keeps_them(tmp_path):
    need_ryu()
    with Copy(write_app(tmp_path, APP)) as old:
        old.start()
        one, two, *_ = network.HOSTS
        said = [*network.conversation(one, two, 4), *network.conversation(two, one, 4)]
        old.give("s1", Screened(b"".join(raw for _, raw in said)))
        for number in (1, 2):
            causes = told(old, rule=f"priority={number}")
            assert causes and all(f":0{number} > " in summary for _, summary in causes)
        old.run("hub.spawn_after(1, self.add, 70);self.add(60)")
        old.wait(2)
        [(caller, call)] = told(old, rule="priority=60")
        assert caller == "admin" and call.startswith("POST /run hub.spawn_after")
        assert told(old, rule="priority=70") == [(None, "a timer of the app")]

        old.run("hub.spawn_after(1, self.add, *range(100, 9000));0")
        old.wait(2)
        rows = rows_of(old)
        assert sum(map(len, rows)) < limits.APP_HISTORY_BYTES_PER_KIND
        assert any(b"DroppedChanges" in row for row in rows) and told(old, rule="priority=60")
        old.snapshot()
        with old.restored() as new:
            assert rows_of(new) == rows


def test_a_full_record_adds_little_to_a_snapshot_and_holds_no_payload():
    dice, rules = random.Random(1), WrittenRules(Entry(1, 0, "", Tick()))
    host, other, *_ = network.HOSTS
    *_, (_, packet_in) = network.conversation(host, other, 4)
    for index in range(2, 5000):
        entry, mac = Entry(index, 1000 * index, f"s{index % 8}", Tick()), dice.randbytes(6)
        call = HttpCall("POST", "/stats/flowentry/add", (), b'{"eth_dst": "%a"}' % mac.hex(":"))
        message = packet_in + b"secret" + dice.randbytes(200)
        rules.on_input(entry, entry.sender, message if index % 2 else call)
        mod = Rule(1, Match(in_port=1, eth_dst=mac), output=2).add()
        rules.on_write(entry.sender, mod[:4] + dice.randbytes(4) + mod[8:])
    assert len(pack({"rules": rules.state()})) < 80 * limits.KIB
    assert b"secret" not in rules.state()


def test_uploads_websockets_and_bundles_are_told_like_any_call():
    need_ryu()
    switch = importlib.import_module("ryu.ofproto.ofproto_protocol").ProtocolDesc
    upload = replace(first_step(HttpCall("PUT", "/big", (), b""), "last"), offset=70_000)
    opening = first_step(HttpCall("GET", "/ws", (), b""), "open")
    calls = [upload, opening, next_step(opening, "send", b"secret")]
    quiet = [next_step(upload, "part", b"x"), next_step(opening, "receive")]
    assert not any(change_in(encode(step)) for step in quiet)
    assert change_in(encode(HttpCall("PUT", APP_RULES_PATH, (), b"")))

    rules, requests = WrittenRules(Entry(1, 0, "", Tick())), []
    for index, (call, version) in enumerate(zip(calls, (4, 5, 6), strict=True), 2):
        kind, cause = change_in(encode(call))
        requests.append(LoggedChange("admin", kind, index, encode(cause), b"%d" % index))
        parser = (datapath := switch(version)).ofproto_parser
        wrap = parser.ONFBundleAddMsg if version == 4 else parser.OFPBundleAddMsg
        bundled = wrap(datapath, 7, 0, parser.OFPFlowMod(datapath, priority=version), [])
        bundled.set_xid(9)
        bundled.serialize()
        rules.on_input(Entry(index, 0, "admin", call), "admin", call)
        rules.on_write("s1", bytes(bundled.buf))
    rules.flush()
    rows = msgspec.msgpack.decode(rules.answer(encode(HistorySelection())), type=AppRules).rows
    written = [msgspec.msgpack.decode(raw, type=LoggedChange) for raw in rows]
    entries, _ = select(_joined(requests, written), HistoryFilter())
    assert [(each.summary, [it.rule for it in each.rules]) for each in entries] == [
        ("PUT /big ... (70000 bytes)", ["table=0 priority=4 actions=drop"]),
        ("GET /ws", ["table=0 priority=5 actions=drop"]),
        ("sent data on a WebSocket", ["table=0 priority=6 actions=drop"]),
    ]
