"""A copy's record of the rules that its app wrote, and why."""

import msgspec

from ryu_bft.client.history.reading import HistoryFilter, select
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
from ryu_bft.hosting.entries import Screened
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
