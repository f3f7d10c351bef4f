"""Input on which the framework's own parsers loop, given to real copies of an app."""

import re
import struct
from pathlib import Path

import pytest

from ryu_bft.common.messages.hosting import Origin
from ryu_bft.common.openflow import wire
from ryu_bft.common.openflow.wire import Type
from ryu_bft.hosting.child.parser_loops import LOOPS_PER_HOST, LOOPS_PER_PORT, LOOPS_PER_SWITCH
from ryu_bft.hosting.entries import (
    MICROSECONDS,
    Connected,
    Entry,
    Screened,
    SkewedEntry,
    Started,
    Tick,
)
from ryu_bft.hosting.spec import Spec
from ryu_bft.hosting.starting.trial import Trial
from ryu_bft.lab.app_check import network
from tests.hosting.rig import need_ryu

EXAMPLE = str(Path(__file__).parents[2] / "examples" / "learning_switch.py")


def syn(option_length, port=1, source=1, target=2):
    tcp = struct.pack("!HHIIBBHHHBB2x", 40000, 80, 1, 0, 0x60, 2, 65535, 0, 0, 99, option_length)
    ip = struct.pack("!BBHHHBBHII", 0x45, 0, 20 + len(tcp), 1, 0, 64, 6, 0, source, target)
    ethernet = struct.pack("!HIHIH", 0x200, target, 0x200, source, 0x800)
    return wire.packet_in(port, (ethernet + ip + tcp).ljust(60, b"\0"), 0)


def flow_statistics(length, entries=1):
    entry = struct.pack("!H46xHH4x", length, 1, 4)
    return wire.message(Type.MULTIPART_REPLY, struct.pack("!HH4x", 1, 0) + entry * entries)


class Copy:
    def __init__(self, trial):
        self.trial, self.index, self.time = trial, 0, 60 * 10**7 * MICROSECONDS
        self.give(Started(), sender="")
        self.connect(session=1)

    def connect(self, session):
        written = self.give(Connected(session, network.SWITCHES["s1"]))
        while replies := [r for raw in written for _, r in network.reactions("s1", raw, 0)]:
            written = self.give(Screened(b"".join(replies)))

    def give(self, news, sender="s1"):
        self.index += 1
        output = self.trial.give(Entry(self.index, self.time, sender, news))
        return [raw for each in output.written for raw in each.messages]

    def packets_out(self, *messages):
        return sum(raw[1] == Type.PACKET_OUT for raw in self.give(Screened(b"".join(messages))))


def test_a_host_that_makes_the_parser_loop_costs_only_its_own_packets():
    need_ryu()
    with Trial(Spec(apps=("ryu.app.simple_switch_13",), framework="ryu", hang_seconds=5)) as trial:
        copy = Copy(trial)
        assert copy.packets_out(syn(4, port=2, source=2, target=1), syn(0), syn(4)) == 2
        assert copy.packets_out(*[syn(0)] * 200, syn(4), syn(4, source=3)) == 1
        assert trial.log.count("ParserLoopError: ") == LOOPS_PER_HOST
        made_up = (syn(0, source=number) for number in range(100, 300))
        assert copy.packets_out(*made_up, syn(4, source=3), syn(4, port=3, source=4)) == 1
        assert trial.log.count("ParserLoopError: ") == LOOPS_PER_PORT
        copy.time += 60 * MICROSECONDS
        # It still knows where host 2 is.
        assert [raw[1] for raw in copy.give(Screened(syn(4)))] == [Type.FLOW_MOD, Type.PACKET_OUT]


@pytest.mark.parametrize("framework", ["ryu", "os_ken"])
def test_a_reply_that_makes_it_loop_is_skipped_and_too_many_cost_the_session(framework):
    need_ryu()
    with Trial(Spec(apps=(EXAMPLE,), framework=framework, hang_seconds=5)) as trial:
        copy = Copy(trial)
        assert copy.packets_out(*[flow_statistics(56, entries=1100)] * 3, syn(4)) == 1
        assert "the parser loops" not in trial.log
        assert copy.packets_out(flow_statistics(0), syn(4)) == 1
        assert copy.packets_out(*[flow_statistics(0)] * 400, syn(4)) == 0
        assert trial.log.count("ParserLoopError: ") == LOOPS_PER_SWITCH
        assert "disconnecting s1" in trial.log
        copy.time += 60 * MICROSECONDS
        copy.connect(session=2)
        assert copy.packets_out(syn(4)) == 1


def test_what_is_skipped_or_barred_does_not_reach_the_app_and_the_rest_does():
    with Trial(Spec(apps=(EXAMPLE,), framework="os_ken")) as trial:
        packets = [syn(4, port, source=port, target=9) for port in (1, 2, 3, 2, 4)]
        news = Screened(b"".join(packets), barred=(Origin(2),), skipped=(2,))
        passed = [raw[-60:] for raw in Copy(trial).give(news) if raw[1] == Type.PACKET_OUT]
        assert passed == [packets[0][-60:], packets[4][-60:]]
        assert "skipped 3 from s1" in trial.log


TICKER = """
import time
from os_ken.base.app_manager import OSKenApp
from os_ken.lib import hub

class Ticker(OSKenApp):
    def start(self):
        self.threads.append(hub.spawn(self.tick))

    def tick(self):
        while True:
            print("tick", round(time.time() - time.monotonic()))
            hub.sleep(1)
"""


def test_timers_go_on_when_the_date_steps_back(tmp_path):
    (app := tmp_path / "ticker.py").write_text(TICKER)
    with Trial(Spec(apps=(str(app),), framework="os_ken")) as trial:
        trial.give(Entry(1, start := 10**15, "", Started()))
        for index in (2, 3):
            time = start + int(index * 1.1 * MICROSECONDS)
            trial.give(SkewedEntry(index, time, "", Tick(), -3600 * MICROSECONDS))
        assert re.findall(r"tick (\S+)", trial.log) == ["0", "-3600", "-3600"]
