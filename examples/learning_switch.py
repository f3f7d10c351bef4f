"""An ordinary Ryu app, which knows nothing of ryu-bft. It runs on os-ken too.

ryu-bft run examples/learning_switch.py
"""

from ryu.base import app_manager
from ryu.controller import ofp_event
from ryu.controller.handler import CONFIG_DISPATCHER, MAIN_DISPATCHER, set_ev_cls
from ryu.lib.packet import ethernet
from ryu.ofproto import ofproto_v1_3 as of
from ryu.ofproto import ofproto_v1_3_parser as parser


def install(switch, priority, action, **match):
    apply = parser.OFPInstructionActions(of.OFPIT_APPLY_ACTIONS, [action])
    fields = parser.OFPMatch(**match)
    switch.send_msg(
        parser.OFPFlowMod(switch, priority=priority, match=fields, instructions=[apply])
    )


class LearningSwitch(app_manager.RyuApp):
    OFP_VERSIONS = (of.OFP_VERSION,)

    def __init__(self, *args, **kwargs):
        super().__init__(*args, **kwargs)
        self.seen_at = {}

    @set_ev_cls(ofp_event.EventOFPSwitchFeatures, CONFIG_DISPATCHER)
    def on_switch(self, event):
        to_us = parser.OFPActionOutput(of.OFPP_CONTROLLER, of.OFPCML_NO_BUFFER)
        install(event.msg.datapath, 0, to_us)

    @set_ev_cls(ofp_event.EventOFPPacketIn, MAIN_DISPATCHER)
    def on_packet(self, event):
        switch, port, data = event.msg.datapath, event.msg.match["in_port"], event.msg.data
        frame, _, _ = ethernet.ethernet.parser(data)
        self.seen_at[switch.id, frame.src] = port
        onward = parser.OFPActionOutput(self.seen_at.get((switch.id, frame.dst), of.OFPP_FLOOD))
        if onward.port != of.OFPP_FLOOD:
            install(switch, 1, onward, in_port=port, eth_src=frame.src, eth_dst=frame.dst)
        switch.send_msg(parser.OFPPacketOut(switch, of.OFP_NO_BUFFER, port, [onward], data))
