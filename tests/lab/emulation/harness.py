"""Starts a bare emulation, and talks OpenFlow to its switches."""

import json
import re
import socket
import struct
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace

import msgspec
from os_ken.ofproto import ofproto_parser
from os_ken.ofproto import ofproto_v1_3 as ofp
from os_ken.ofproto import ofproto_v1_3_parser as parser

from ryu_bft.common.topology.model import Host, Link, Switch, Topology
from ryu_bft.lab.emulation.access import node_command
from ryu_bft.lab.emulation.control import call

DATAPATH = SimpleNamespace(ofproto=ofp, ofproto_parser=parser)
RYU_BFT = [sys.executable, "-m", "ryu_bft"]


def make_topology(size, links=()):
    """Host hI is on port 1 of sI. Links are (a, b, delay_ms), and take ports from 2 up."""
    numbers = range(1, size + 1)
    ports = {number: iter(range(2, 99)) for number in numbers}
    return Topology(
        "test",
        tuple(Switch(f"s{n}", f"s{n}", 0xA00 + n) for n in numbers),
        tuple(
            Link(f"s{a}", f"s{b}", next(ports[a]), next(ports[b]), 10**9, delay)
            for a, b, delay in links
        ),
        tuple(
            Host(f"h{n}", f"s{n}", 1, f"02:00:00:00:00:{n:02x}", f"10.0.0.{n}", f"fd00::{n}")
            for n in numbers
        ),
    )


def serve_command(topology, replicas=None, directory=None):
    script = Path(__file__).with_name("serve.py")
    arguments = [msgspec.json.encode(topology).decode(), json.dumps(replicas)]
    return [sys.executable, str(script), *arguments, *([str(directory)] if directory else [])]


def eventually(condition, seconds=20):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "the condition never held"
        time.sleep(0.02)
    return result


class Emulation:
    def __init__(self, process):
        self.process = process
        ready = json.loads(process.stdout.readline())
        self.directory = Path(ready["directory"])
        self.delay_method = ready["delay"]

    def call(self, *words):
        return call(self.directory, *words)

    def cli(self, command, *words, **options):
        argv = [*RYU_BFT, command, "--dir", str(self.directory), *words]
        return subprocess.run(argv, capture_output=True, text=True, timeout=60, **options)

    def command(self, node, *argv):
        return node_command(self.directory, node, argv)

    def run(self, node, *argv):
        return subprocess.check_output(self.command(node, *argv), text=True, timeout=60)

    def ofctl(self, switch, verb, *words):
        return self.run(switch, "ovs-ofctl", "-O", "OpenFlow13", verb, switch, *words)

    def ping(self, node, address, *options):
        """The round trips in milliseconds; none if there was no answer."""
        command = self.command(node, "ping", "-c1", "-W1", *options, address)
        output = subprocess.run(command, capture_output=True, text=True).stdout
        assert "transmitted" in output
        return [float(time) for time in re.findall(r"time=([\d.]+)", output)]

    def transfer(self, client, server, address, size=2_000_000):
        """Send bytes over TCP, and return how many arrived."""
        receive = (
            "import socket; s = socket.create_server(('', 5001)); s.settimeout(20);"
            "print(flush=True); c = s.accept()[0]; c.settimeout(20);"
            "print(len(c.makefile('rb').read()))"
        )
        send = (
            f"import socket; socket.create_connection(({address!r}, 5001), 20)"
            f".sendall(bytes({size}))"
        )
        command = self.command(server, sys.executable, "-c", receive)
        with subprocess.Popen(command, stdout=subprocess.PIPE) as listener:
            listener.stdout.readline()
            self.run(client, sys.executable, "-c", send)
            return int(listener.stdout.read())

    @contextmanager
    def openflow(self, switch):
        with socket.socket(socket.AF_UNIX) as connection:
            connection.settimeout(10)
            connection.connect(self.call("socket", switch))
            yield OpenFlow(connection)


@contextmanager
def emulate(topology, replicas=None, directory=None):
    with subprocess.Popen(
        serve_command(topology, replicas, directory),
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        start_new_session=True,
    ) as process:
        try:
            yield Emulation(process)
        finally:
            process.terminate()
            process.wait(30)


class OpenFlow:
    def __init__(self, connection):
        self._connection = connection
        self._stream = connection.makefile("rb")
        self.send(parser.OFPHello(DATAPATH))
        self.send(parser.OFPSetConfig(DATAPATH, 0, 0xFFFF))
        self.barrier()

    def send(self, message):
        if not isinstance(message, bytes):
            message.serialize()
            message = message.buf
        self._connection.sendall(message)

    def barrier(self):
        self.send(parser.OFPBarrierRequest(DATAPATH))
        self.receive(ofp.OFPT_BARRIER_REPLY)

    def receive(self, kind):
        while True:
            header = self._stream.read(8)
            _, received, length, _ = struct.unpack("!BBHI", header)
            raw = header + self._stream.read(length - 8)
            assert received != ofp.OFPT_ERROR, decode(raw)
            if received == kind:
                return raw

    def wait_for(self, kind, wanted):
        while not wanted(message := decode(self.receive(kind))):
            pass
        return message

    def dump(self, request):
        """The raw entries of a multipart reply."""
        self.send(request)
        entries, more = [], True
        while more:
            reply = self.receive(ofp.OFPT_MULTIPART_REPLY)
            more, body = reply[11] & ofp.OFPMPF_REPLY_MORE, reply[16:]
            while body:
                length = int.from_bytes(body[:2], "big")
                entries.append(body[:length])
                body = body[length:]
        return entries


def decode(raw):
    return ofproto_parser.msg(DATAPATH, *ofproto_parser.header(raw), raw)
