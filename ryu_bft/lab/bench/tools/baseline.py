"""The controller that people run today: one plain Ryu app, talking straight to the switches.

It has the router of level 1, which does less than a replica's, and no signatures, TLS, disk,
bundles or audits. Like a replica it coalesces its writes. Run it beside `dialler`.
"""

import os
import signal
from collections import defaultdict
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import Any

import msgspec

from ryu_bft.applications import Router
from ryu_bft.common import limits
from ryu_bft.common.openflow import rules, wire
from ryu_bft.common.topology.model import Topology
from ryu_bft.deployment.observe.lifecycle import settle_heap
from ryu_bft.lab.bench.tools.stopwatch import Stopwatch
from ryu_bft.replica import framework
from ryu_bft.state.partitions import Partitions
from ryu_bft.state.transaction import Batch

handler = framework.module("controller.handler")
ofp_event = framework.module("controller.ofp_event")
RyuApp: Any = framework.app_class()

# Names the directory that holds baseline.json, which is the topology.
VARIABLE = "RYU_BFT_BASELINE"


@dataclass(slots=True)
class _Packet:
    switch: str
    packet_out: bytes
    unconfirmed: int


class Baseline(RyuApp):  # type: ignore[misc]
    OFP_VERSIONS = (wire.VERSION,)

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._directory = Path(os.environ[VARIABLE])
        raw = (self._directory / "baseline.json").read_bytes()
        topology = msgspec.json.decode(raw, type=Topology)
        self._names = {switch.dpid: switch.name for switch in topology.switches}
        self._switches = frozenset(self._names.values())
        self._router = Router(topology)
        self._state = Partitions()
        self._datapaths: dict[str, Any] = {}
        self._unsent: defaultdict[str, list[bytes]] = defaultdict(list)
        self._to_confirm: defaultdict[str, list[_Packet]] = defaultdict(list)
        # By the xid of their barrier.
        self._waiting: dict[int, list[_Packet]] = {}
        self._xids = count(1)
        self._watch = Stopwatch()
        tx = Batch(self._state, self._switches)
        self._router.start(tx)
        for change in tx.changes():
            self._state.apply(change)
        signal.signal(signal.SIGTERM, self._stop)
        settle_heap()

    @handler.set_ev_cls(ofp_event.EventOFPStateChange, handler.MAIN_DISPATCHER)  # type: ignore[untyped-decorator]
    def on_switch(self, event: Any) -> None:
        datapath, name = event.datapath, self._names[event.datapath.id]
        self._datapaths[name] = datapath
        datapath.send_msg(datapath.ofproto_parser.OFPSetConfig(datapath, 0, wire.WHOLE_PACKET))
        wipe = rules.flow_mod(rules.FLOW_DELETE, 0, rules.Match().encode())
        datapath.send(wipe + b"".join(self._state[name].table.contents()))
        print("ready", flush=True)
        self._flush_if_idle()

    @handler.set_ev_cls(ofp_event.EventOFPPacketIn, handler.MAIN_DISPATCHER)  # type: ignore[untyped-decorator]
    def on_packet_in(self, event: Any) -> None:
        self._watch.note(self._watch.packet_ins)
        datapath, port, frame = event.msg.datapath, event.msg.match["in_port"], event.msg.data
        tx = Batch(self._state, self._switches)
        headers = bytes(frame[: limits.PACKET_HEADER_BYTES])
        verdict = self._router.on_packet(tx, self._names[datapath.id], port, headers)
        updates = [update for change in tx.changes() if (update := self._state.apply(change))]
        packet_out = wire.packet_out(port, verdict.reply) if verdict.reply else b""
        if verdict.forward:
            packet_out += wire.packet_out(wire.PORT_TABLE, frame, port)
        packet = _Packet(self._names[datapath.id], packet_out, len(updates))
        if not updates:
            self._unsent[packet.switch].append(packet_out)
        for update in updates:
            self._unsent[update.switch] += update.openflow
            self._to_confirm[update.switch].append(packet)
        self._flush_if_idle()

    @handler.set_ev_cls(ofp_event.EventOFPBarrierReply, handler.MAIN_DISPATCHER)  # type: ignore[untyped-decorator]
    def on_barrier(self, event: Any) -> None:
        self._watch.note(self._watch.confirmations)
        for packet in self._waiting.pop(event.msg.xid):
            packet.unconfirmed -= 1
            if not packet.unconfirmed:
                self._unsent[packet.switch].append(packet.packet_out)
        self._flush_if_idle()

    def _flush_if_idle(self) -> None:
        """Each switch gets one write and one barrier for all the events that were queued."""
        if not self.events.empty():
            return
        unsent, self._unsent = self._unsent, defaultdict(list)
        for switch, messages in unsent.items():
            if packets := self._to_confirm.pop(switch, None):
                xid = next(self._xids)
                self._waiting[xid] = packets
                messages.append(wire.message(wire.Type.BARRIER_REQUEST, xid=xid))
            self._datapaths[switch].send(b"".join(messages))

    def _stop(self, *_: object) -> None:
        self._watch.save(self._directory)
        os._exit(0)
