"""A replica as a Ryu app: `ryu-manager ryu_bft.app --config-file BUNDLE/ryu.conf`."""

import logging
import os
import sys
import time
from functools import lru_cache
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

from eventlet import hubs, patcher

from ryu_bft.common import limits
from ryu_bft.common.errors import InputError, RyuBftError
from ryu_bft.common.messages.codec import MalformedError
from ryu_bft.common.messages.service import PacketIn, Request
from ryu_bft.common.openflow import channel, wire
from ryu_bft.common.openflow.wire import Type
from ryu_bft.deployment.bundle import Bundle
from ryu_bft.deployment.net.link import SocketLink
from ryu_bft.deployment.net.reactor import Reactor
from ryu_bft.deployment.observe.lifecycle import Shutdown
from ryu_bft.deployment.observe.logs import configure_logging
from ryu_bft.replica import framework
from ryu_bft.replica.service import ReplicaService

cfg = framework.module("cfg")
handler = framework.module("controller.handler")
hub = framework.module("lib.hub")
ofp_event = framework.module("controller.ofp_event")
ofproto = framework.module("ofproto.ofproto_v1_3")
parser = framework.module("ofproto.ofproto_v1_3_parser")
RyuApp: Any = framework.app_class()

log = logging.getLogger(__name__)

# How often the other apps of this process get to run, and how often it looks if none waits to.
YIELD_SECONDS, _ALONE_SECONDS = 0.05, 0.5


class Datapath:
    """A guard, as Ryu's messages and events expect to see a switch."""

    ofproto = ofproto
    ofproto_parser = parser

    def __init__(self, name: str) -> None:
        self.name = name
        self.id: int | None = None
        self.signature = b""


class Replica(RyuApp):  # type: ignore[misc]
    OFP_VERSIONS = (ofproto.OFP_VERSION,)

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        framework.close_plain_port()
        self._datapaths: WeakKeyDictionary[SocketLink, Datapath] = WeakKeyDictionary()
        self._shutdown = Shutdown()
        try:
            bundle = Bundle(_bundle_directory(), "replica")
            configure_logging(bundle)
            self._dpids = {switch.name: switch.dpid for switch in bundle.topology.switches}
            reactor = Reactor(patcher.original("select").epoll())
            self._service = _service_for(bundle)(bundle, reactor, self)
        except RyuBftError as error:
            print(f"error: {error}", file=sys.stderr)
            sys.exit(error.exit_code)
        log.info("the framework is %s", framework.package())

    def start(self) -> Any:
        super().start()
        return hub.spawn(self._serve)

    def switch_connected(self, link: SocketLink) -> None:
        datapath = self._datapaths[link] = Datapath(link.name)
        for message in (parser.OFPHello(datapath), parser.OFPFeaturesRequest(datapath)):
            message.serialize()
            link.send(bytes(message.buf))

    def switch_said(self, link: SocketLink, raw: bytes) -> None:
        datapath = self._datapaths[link]
        if raw[1] == Type.PACKET_IN:
            self._raise_event(_packet_in(datapath, raw))
        elif raw[1] == Type.FEATURES_REPLY:
            self._raise_event(_features(datapath, raw))
        elif isinstance(note := channel.note_from_guard(raw), channel.PacketSignature):
            datapath.signature = note.signature
        elif note:
            self._service.deliver(link.name, note)

    def _raise_event(self, message: Any) -> None:
        """Events go straight to their handlers: Ryu's queue would cost a task switch each."""
        event = ofp_event.ofp_msg_to_ev(message)
        for handle in self.get_handlers(event):
            handle(event)

    @handler.set_ev_cls(ofp_event.EventOFPSwitchFeatures)  # type: ignore[untyped-decorator]
    def on_features(self, event: Any) -> None:
        datapath = event.msg.datapath
        datapath.id = event.msg.datapath_id
        # After a change, a guard must stay connected to learn of it.
        is_founding = self._service.node.machine.laid_at == 0
        if is_founding and datapath.id != self._dpids[datapath.name]:
            raise MalformedError(f"datapath id {datapath.id:#x} is not that of {datapath.name}")

    @handler.set_ev_cls(ofp_event.EventOFPPacketIn)  # type: ignore[untyped-decorator]
    def on_packet_in(self, event: Any) -> None:
        message, datapath = event.msg, event.msg.datapath
        port, headers = message.match.get("in_port"), message.data
        if port > wire.ANY or message.cookie >= 2**63 or len(headers) > limits.PACKET_HEADER_BYTES:
            raise MalformedError("a packet-in that no guard sends")
        request = Request(
            message.cookie,
            PacketIn(port, headers),
            signer=datapath.name,
            signature=datapath.signature,
        )
        self._service.deliver(datapath.name, request)

    def _serve(self) -> None:
        """Ends the process itself, since Ryu would log an error and carry on without the app."""
        code = 1
        try:
            while not self._shutdown.is_requested:
                until = time.monotonic() + (YIELD_SECONDS if _others_wait() else _ALONE_SECONDS)
                while time.monotonic() < until and not self._shutdown.is_requested:
                    self._service.turn(until)
                hub.sleep(0)
            self._service.close()
            code = 0
        except RyuBftError as error:
            log.critical("%s", error)
        except Exception:
            log.exception("the replica cannot go on safely")
        logging.shutdown()
        os._exit(code)


def _others_wait() -> bool:
    """Whether any green thread waits for a timer or a socket."""
    loop = hubs.get_hub()
    return bool(loop.get_timers_count() or loop.get_readers() or loop.get_writers())


def _features(datapath: Datapath, raw: bytes) -> Any:
    try:
        return parser.OFPSwitchFeatures.parser(datapath, *wire.HEADER.unpack_from(raw), raw)
    except Exception as error:
        raise MalformedError(f"Ryu cannot parse it: {error!r}") from None


def _packet_in(datapath: Datapath, raw: bytes) -> Any:
    """Ryu's parser would take as long as the rest of reading a request."""
    if raw[0] != wire.VERSION:
        raise MalformedError("a packet-in of another version of OpenFlow")
    port, headers = wire.parse_packet_in(raw)
    cookie = int.from_bytes(raw[16:24], "big")
    return parser.OFPPacketIn(datapath, cookie=cookie, match=_from_port(port), data=headers)


@lru_cache(maxsize=256)
def _from_port(port: int) -> Any:
    return parser.OFPMatch(_ordered_fields=[("in_port", port)])


def _service_for(bundle: Bundle) -> type[ReplicaService]:
    """Only an emulation's bundles ask for the lab."""
    if not bundle.member.emulation.faults:
        return ReplicaService
    from ryu_bft.lab.emulation.handicaps import HandicappedService

    return HandicappedService


def _bundle_directory() -> Path:
    cfg.CONF.register_opt(cfg.StrOpt("bundle"), group="ryu_bft")
    if not (cfg.CONF.ryu_bft.bundle and cfg.CONF.config_file):
        raise InputError(
            "no bundle is configured; pass --config-file with the ryu.conf that "
            "`ryu-bft init` put in the replica's bundle"
        )
    return (Path(cfg.CONF.config_file[-1]).parent / str(cfg.CONF.ryu_bft.bundle)).resolve()
