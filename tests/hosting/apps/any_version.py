"""Names no version of OpenFlow. It makes each switch a hub, and reports what it hears."""

from ryu.base.app_manager import RyuApp
from ryu.controller import ofp_event
from ryu.controller.handler import MAIN_DISPATCHER, set_ev_cls


class AnyVersion(RyuApp):
    @set_ev_cls(ofp_event.EventOFPStateChange, MAIN_DISPATCHER)
    def greet(self, event):
        switch = event.datapath
        of, make = switch.ofproto, switch.ofproto_parser
        if of.OFP_VERSION >= 4:
            up = [make.OFPActionOutput(of.OFPP_CONTROLLER, of.OFPCML_NO_BUFFER)]
            steps = [make.OFPInstructionActions(of.OFPIT_APPLY_ACTIONS, up)]
            switch.send_msg(make.OFPFlowMod(switch, instructions=steps))
        print(f"switch {switch.id} speaks {of.OFP_VERSION} on {len(switch.ports)} ports")

    @set_ev_cls(ofp_event.EventOFPPacketIn, MAIN_DISPATCHER)
    def flood(self, event):
        packet, switch = event.msg, event.msg.datapath
        of, make = switch.ofproto, switch.ofproto_parser
        port = packet.in_port if of.OFP_VERSION == 1 else packet.match["in_port"]
        source = make.OFPMatch(in_port=port) if of.OFP_VERSION == 6 else port
        actions = [make.OFPActionOutput(of.OFPP_FLOOD)]
        switch.send_msg(make.OFPPacketOut(switch, of.OFP_NO_BUFFER, source, actions, packet.data))
