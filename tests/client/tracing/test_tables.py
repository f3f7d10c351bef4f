"""Reading a switch's tables: the dump in each version of OpenFlow, and who can ask for one."""

import random
import socket
import zlib
from types import SimpleNamespace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ryu_bft.common import limits
from ryu_bft.common.messages.codec import MalformedError
from ryu_bft.common.messages.tables import TableQuery, TableRequest
from ryu_bft.common.openflow import switch_messages, versions, wire
from ryu_bft.common.openflow.dumps import read_dump
from ryu_bft.common.openflow.wire import Type
from ryu_bft.guard.table_reader import TableReader
from tests.guard.bridge import CABLES, NEW_BRIDGE
from tests.machine import private_machine

RULES = """
ovs-ofctl -O OpenFlow13 add-group s1 group_id=7,type=ff,bucket=watch_port:2,output:2
ovs-ofctl -O OpenFlow13 add-flow s1 table=1,priority=9,arp,arp_tpa=10.0.0.2,actions=group:7
ovs-ofctl add-flow s1 priority=5,in_port=1,tcp,nw_dst=10.1.0.0/16,tp_dst=80,idle_timeout=90,\
actions=mod_dl_dst:02:00:00:00:00:09,output:2,flood
ovs-ofctl mod-port s1 3 down
"""


def dump_of(path, version):
    with socket.socket(socket.AF_UNIX) as link:
        link.settimeout(30)
        link.connect(str(path))
        link.sendall(versions.hello(version, [version]))
        link.sendall(switch_messages.full_dump_request(version, 5))
        stream, messages = link.makefile("rb"), []
        while not messages or wire.type_of(messages[-1]) != Type.BARRIER_REPLY:
            header = stream.read(8)
            messages.append(header + stream.read(int.from_bytes(header[2:4], "big") - 8))
            assert header[1] != Type.ERROR
        return b"".join(messages[1:])


@pytest.mark.switches
def test_a_dump_reads_alike_in_every_version(tmp_path):
    with private_machine(tmp_path) as machine:
        machine.sh(CABLES + NEW_BRIDGE + RULES)
        path = machine.run_directory / "s1.mgmt"
        for version in versions.ALL:
            tables = read_dump(dump_of(path, version))
            first, second = tables.rules
            assert set(str(first).split()) == {
                *("table=0", "priority=5", "idle_timeout=90", "in_port=1", "eth_type=0x0800"),
                *("ip_proto=6", "ipv4_dst=10.1.0.0/255.255.0.0", "tcp_dst=80"),
                "actions=set:eth_dst=02:00:00:00:00:09,output:2,output:flood",
            }
            assert "table=1 priority=9 eth_type=0x0806 arp_tpa=10.0.0.2" in str(second)
            ports = [(tables.ports[n].name, tables.ports[n].is_off) for n in (1, 2, 3)]
            assert ports == [("near1", 0), ("near2", 0), ("near3", 1)]
            if version != wire.V1_0:
                [bucket] = tables.groups[7].buckets
                assert (bucket.watch_port, str(*bucket.actions)) == (2, "output:2")


@given(st.sampled_from(sorted(versions.ALL)), st.sampled_from((1, 7, 13)), st.binary(max_size=200))
def test_a_liars_dump_is_read_or_refused(version, kind, entry):
    body = kind.to_bytes(2, "big") + bytes(2 if version == wire.V1_0 else 6)
    body += (len(entry) + 2).to_bytes(2, "big") + entry
    try:
        tables = read_dump(wire.message(Type.MULTIPART_REPLY, body, version=version))
    except MalformedError:
        return
    assert all(str(rule).isprintable() for rule in tables.rules)


class Bench:
    """A guard's reader, with f = 1. The test is its clock, its switch and the replicas."""

    def __init__(self):
        self.now, self.timers, self.dumps, self.parts = 1.0, [], [], []
        self.reader = TableReader(
            self,
            lambda replicas: len(replicas) > 1,
            lambda replica, reply: self.parts.append((replica, reply.part)),
            lambda: "unplugged",
        )
        self.link = SimpleNamespace(is_open=True, send=self.dumps.append)
        self.reader.attach(self.link, wire.VERSION)

    def later(self, seconds, action):
        self.timers.append((self.now + seconds, action))

    def wait(self, seconds):
        self.now += seconds
        for timer in [timer for timer in self.timers if timer[0] <= self.now]:
            self.timers.remove(timer)
            timer[1]()

    def ask(self, reading, replicas=("c1", "c2"), offset=0):
        for replica in replicas:
            self.reader.ask(replica, TableRequest("admin", 1, TableQuery("s1", reading, offset)))

    def reply(self, *bodies):
        xid = wire.xid_of(self.dumps[-1])
        replies = [wire.message(Type.MULTIPART_REPLY, body, xid) for body in bodies]
        replies.append(wire.message(Type.BARRIER_REPLY, xid=xid))
        assert all(map(self.reader.takes, replies))
        return b"".join(replies)


def test_one_replica_cannot_make_a_guard_dump():
    bench = Bench()
    for reading in range(1000):
        bench.ask(reading, ["c1"])
    bench.wait(10)
    assert bench.dumps == bench.parts == []


def test_a_flood_of_readers_shares_few_dumps():
    bench = Bench()
    bench.ask(0)
    bench.reply()
    for reading in range(1, 200):
        bench.ask(reading)
    assert len(bench.dumps) == 1
    bench.wait(1)
    assert not bench.reader.takes(wire.message(Type.BARRIER_REPLY, xid=3))
    bench.reply()
    bench.wait(1)
    assert (len(bench.dumps), len(bench.parts)) == (2, 400)


def test_a_long_dump_comes_in_parts_at_a_bounded_rate():
    bench, data = Bench(), b""
    bench.ask(0)
    raw = bench.reply(random.Random(1).randbytes(60_000))
    for _ in range(2):
        bench.ask(0, ["c3"], len(data))
        data += bench.parts[-1][1].data
    assert zlib.decompress(data) == raw
    for _ in range(1000):
        bench.ask(0, ["c4"])
    sent = sum(len(part.data) for replica, part in bench.parts if replica == "c4")
    assert sent < limits.TABLE_BYTES_PER_SECOND + limits.TABLE_PART_BYTES


def test_a_switch_that_hangs_is_named_and_not_asked_again():
    bench = Bench()
    for reading in range(3):
        bench.ask(reading)
        bench.wait(limits.TABLE_DUMP_SECONDS)
    assert len(bench.dumps) == 1
    assert [part.problem for _, part in bench.parts] == ["the switch does not answer its guard"] * 6
