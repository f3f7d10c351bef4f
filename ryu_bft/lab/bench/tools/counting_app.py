"""A Ryu app that counts packets, and sends each out of the other of two ports.

Its state does not grow, until a frame from `FILLER` makes it learn 100,000 addresses.
"""

from typing import Any

from ryu.base.app_manager import RyuApp
from ryu.controller import ofp_event
from ryu.controller.handler import MAIN_DISPATCHER, set_ev_cls

FILLER = bytes.fromhex("0affffffffff")
ENTRIES = 100_000


class Counting(RyuApp):  # type: ignore[misc]
    OFP_VERSIONS = (4,)

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.packets = 0
        self.ports: dict[str, int] = {}

    @set_ev_cls(ofp_event.EventOFPPacketIn, MAIN_DISPATCHER)  # type: ignore[untyped-decorator]
    def on_packet(self, event: Any) -> None:
        message, switch = event.msg, event.msg.datapath
        self.packets += 1
        if message.data[6:12] == FILLER:
            addresses = ((n * 0x9E3779B97F4B % 2**48).to_bytes(6, "big") for n in range(ENTRIES))
            self.ports = {each.hex(":"): each[-1] for each in addresses}
        parser, port = switch.ofproto_parser, message.match["in_port"]
        actions = [parser.OFPActionOutput(3 - port)]
        switch.send_msg(parser.OFPPacketOut(switch, message.buffer_id, port, actions, message.data))
