"""Switches that cost next to nothing, as in cbench, so that the controller sets the pace.

They speak OpenFlow 1.3 on the sockets where Open vSwitch would. They keep their rules, answer
audits and carry probes. A host's packet arrives only if every switch on its way has a rule for it.
"""

import os
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path

from ryu_bft.common.address import Address
from ryu_bft.common.openflow import rules, table, wire
from ryu_bft.common.openflow import switch_messages as dumps
from ryu_bft.common.openflow.audit import key_of
from ryu_bft.common.openflow.features import describe_port
from ryu_bft.common.openflow.wire import Type
from ryu_bft.common.topology.model import Switch, Topology
from ryu_bft.deployment.net.endpoints import Listener
from ryu_bft.deployment.net.link import SocketLink
from ryu_bft.deployment.net.reactor import Reactor
from ryu_bft.guard.cables import probe_frames
from ryu_bft.lab.emulation.network import Network

_BUNDLE_ADD = (2301).to_bytes(4, "big")
_BUNDLED_AT = 24
_RULES_PER_REPLY = 200


class _Switch:
    def __init__(self, switch: Switch, network: "StandIns") -> None:
        # For each port, the switch and port at the far end; None where there are hosts.
        self.ports: dict[int, tuple[_Switch, int] | None] = {}
        self._switch = switch
        self._network = network
        self._link: SocketLink | None = None
        self._rules: dict[bytes, bytes] = {}
        self._meters: dict[bytes, bytes] = {}
        self._bundle: list[bytes] = []
        # For each match of a rule in the first table that outputs: its port.
        self._outputs: dict[bytes, int] = {}

    def forward(self, port: int, frame: bytes) -> None:
        """Only the rules of learned flows are understood. All else goes to the controller."""
        if frame.startswith(probe_frames.TO_TURN_ROUND):
            self._emit(port, probe_frames.TO_GUARD + frame[6:])
        elif out := self._outputs.get(_match_of(port, frame[:12])):
            self._emit(out, frame)
        elif self._link:
            self._link.send(wire.packet_in(port, frame, cookie=0))

    def _emit(self, port: int, frame: bytes) -> None:
        if far := self.ports.get(port):
            far[0].forward(far[1], frame)
        elif not probe_frames.is_probe(frame):
            self._network.arrived.append(frame)

    def opened(self, link: SocketLink) -> None:
        link.name, link.framing, self._link = self._switch.name, wire.take_message, link
        link.send(wire.message(Type.HELLO))

    def closed(self, link: SocketLink, reason: str) -> None:
        if link is self._link:
            self._link, self._bundle = None, []

    def received(self, link: SocketLink, raw: bytes) -> None:
        kind = raw[1]
        if kind == Type.EXPERIMENTER and raw[12:16] == _BUNDLE_ADD:
            self._bundle.append(raw[_BUNDLED_AT:])
        elif kind == Type.EXPERIMENTER:
            while self._bundle:
                self._change_rules(self._bundle.pop(0))
        elif kind == Type.FLOW_MOD:
            self._change_rules(raw)
        elif kind == Type.BARRIER_REQUEST:
            link.send(wire.reply_to(raw, Type.BARRIER_REPLY))
        elif kind == Type.PACKET_OUT:
            self._on_packet_out(int.from_bytes(raw[12:16], "big"), *wire.parse_packet_out(raw))
        elif kind == Type.METER_MOD and raw[9] == rules.METER_DELETE:
            self._meters.pop(raw[12:16], None)
        elif kind == Type.METER_MOD:
            self._meters[raw[12:16]] = dumps.as_dumped(raw)
        elif kind == Type.MULTIPART_REQUEST:
            self._dump(link, raw)
        elif kind == Type.ECHO_REQUEST:
            link.send(wire.reply_to(raw, Type.ECHO_REPLY, raw[8:]))
        elif kind == Type.FEATURES_REQUEST:
            link.send(wire.features_reply(raw, self._switch.dpid, len(rules.TABLES)))

    def _on_packet_out(self, in_port: int, port: int, frame: bytes) -> None:
        """Broadcasts end here, as no host listens."""
        if port != wire.PORT_TABLE:
            self._emit(port, frame)
        elif probe_frames.is_probe(frame) or not frame[0] & 1:
            self.forward(in_port, frame)

    def _change_rules(self, raw: bytes) -> None:
        key, command = key_of(raw), raw[25]
        match = table.match_of(key)
        if command == rules.FLOW_DELETE:
            self._rules, self._outputs = {}, {}
        elif command == rules.FLOW_DELETE_STRICT:
            self._rules.pop(key, None)
            self._outputs.pop(match, None)
        else:
            self._rules[key] = dumps.as_dumped(raw)
            if raw[24] == 0 and (port := int.from_bytes(raw[-12:-8], "big")) in self.ports:
                self._outputs[match] = port

    def _dump(self, link: SocketLink, request: bytes) -> None:
        kind, entries = dumps.dump_kind(request), []
        if kind == dumps.FLOWS:
            entries = list(self._rules.values())
        elif kind == dumps.METERS:
            entries = list(self._meters.values())
        elif kind == dumps.PORTS:
            entries = [describe_port(port, f"eth{port}") for port in self.ports]
        for start in range(0, len(entries) or 1, _RULES_PER_REPLY):
            end = start + _RULES_PER_REPLY
            link.send(dumps.dump_reply(request, b"".join(entries[start:end]), end < len(entries)))


@lru_cache(maxsize=1024)
def _match_start(port: int) -> bytes:
    return rules.Match(in_port=port, eth_dst=bytes(6), eth_src=bytes(6)).encode()[:16]


def _match_of(port: int, macs: bytes) -> bytes:
    """As `Match.encode` gives it, at a tenth of the cost."""
    return _match_start(port) + macs[:6] + b"\x80\x00\x08\x06" + macs[6:]


class StandIns(Network):
    """The switches and their hosts. They work only during `receive`, and within `unattended`."""

    def __init__(self, topology: Topology, directory: Path) -> None:
        super().__init__(topology, directory)
        self.arrived: list[bytes] = []
        self._reactor = Reactor()
        self._switches = switches = {each.name: _Switch(each, self) for each in topology.switches}
        self._places = {host.name: (switches[host.switch], host.port) for host in topology.hosts}
        for switch, port in self._places.values():
            switch.ports[port] = None
        for (name, port), (far, far_port) in topology.far_ends().items():
            switches[name].ports[port] = switches[far], far_port

    def __enter__(self) -> "StandIns":
        for name, switch in self._switches.items():
            Listener(self._reactor, Address(path=self.openflow_socket(name)), switch, tls=None)
        return self

    def __exit__(self, *_: object) -> None:
        self._reactor.close()

    def locate(self, node: str) -> dict[str, object]:
        return {"pid": os.getpid(), "env": {}}

    def openflow_socket(self, switch: str) -> Path:
        return self.directory / f"{switch}.mgmt"

    def send(self, host: str, frame: bytes) -> None:
        switch, port = self._places[host]
        switch.forward(port, frame)

    def receive(self, timeout: float) -> list[bytes]:
        if not self.arrived:
            self._reactor.poll(time.monotonic() + timeout)
            self._reactor.flush()
        arrived, self.arrived = self.arrived, []
        return arrived

    @contextmanager
    def unattended(self) -> Iterator[None]:
        is_over = threading.Event()

        def serve() -> None:
            while not is_over.is_set():
                self.receive(0.02)

        thread = threading.Thread(target=serve)
        thread.start()
        try:
            yield
        finally:
            is_over.set()
            thread.join()
