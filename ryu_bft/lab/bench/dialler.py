"""A Ryu app that brings the switches at some Unix sockets to the other apps of a plain manager."""

import os
import socket
from typing import Any

from ryu_bft.common.openflow import wire
from ryu_bft.replica import framework

hub = framework.module("lib.hub")
handler = framework.module("controller.handler")
ofp_event = framework.module("controller.ofp_event")
RyuApp: Any = framework.app_class()

# The sockets' paths, one on each line.
VARIABLE = "RYU_BFT_SOCKETS"


class Dialler(RyuApp):  # type: ignore[misc]
    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        framework.close_plain_port()

    def start(self) -> Any:
        super().start()
        for path in os.environ[VARIABLE].splitlines():
            hub.spawn(_connect, path)
        return hub.spawn(hub.sleep, 86400)

    @handler.set_ev_cls(ofp_event.EventOFPSwitchFeatures, handler.CONFIG_DISPATCHER)  # type: ignore[untyped-decorator]
    def on_features(self, event: Any) -> None:
        """On a management socket, events start once this is set."""
        event.msg.datapath.send(wire.message(wire.Type.SET_CONFIG, wire.switch_config(128)))
        print("connected", flush=True)


def _connect(path: str) -> None:
    sock: Any = socket.socket(socket.AF_UNIX)
    # Ryu sets TCP_NODELAY, which a Unix socket neither has nor needs.
    sock.setsockopt = lambda *_: None
    sock.connect(path)
    framework.module("controller.controller").datapath_connection_factory(sock, (path, 0))
