"""Times links as network-awareness apps do: a probe each way, less the echoes of both ends.

Echoes and probes have timers of their own, and a third thread keeps the agreed time moving.
"""

import statistics
import time
from collections import defaultdict

from ryu.base.app_manager import RyuApp
from ryu.controller import ofp_event
from ryu.controller.handler import MAIN_DISPATCHER, set_ev_cls
from ryu.lib import hub

HEADER = bytes.fromhex("030000000001 020000009999 88b5")


class LinkDelays(RyuApp):
    OFP_VERSIONS = (1,)

    def __init__(self, *args, **kwargs):
        super().__init__(*args, **kwargs)
        self.echoes, self.ways, self.samples = {}, {}, defaultdict(list)
        hub.spawn(self.repeat, 0.05, time.time)

    def repeat(self, seconds, action, *arguments):
        while True:
            hub.sleep(seconds)
            action(*arguments)

    @set_ev_cls(ofp_event.EventOFPStateChange, MAIN_DISPATCHER)
    def greet(self, event):
        switch = event.datapath
        hub.spawn(self.repeat, 0.43, self.echo, switch)
        hub.spawn(self.repeat, 0.3 + 0.07 * switch.id, self.probe, switch)

    def echo(self, switch):
        switch.send_msg(switch.ofproto_parser.OFPEchoRequest(switch, b"%f" % time.time()))

    def probe(self, switch):
        of, make = switch.ofproto, switch.ofproto_parser
        frame = HEADER + b"%d %f " % (switch.id, time.time())
        flood = [make.OFPActionOutput(of.OFPP_FLOOD)]
        switch.send_msg(make.OFPPacketOut(switch, of.OFP_NO_BUFFER, of.OFPP_NONE, flood, frame))

    @set_ev_cls(ofp_event.EventOFPEchoReply, MAIN_DISPATCHER)
    def echoed(self, event):
        self.echoes[event.msg.datapath.id] = time.time() - float(event.msg.data)

    @set_ev_cls(ofp_event.EventOFPPacketIn, MAIN_DISPATCHER)
    def heard(self, event):
        if not event.msg.data.startswith(HEADER):
            return
        sender, sent = event.msg.data[len(HEADER) :].split()[:2]
        a, b = int(sender), event.msg.datapath.id
        self.ways[a, b] = time.time() - float(sent)
        if a < b and (b, a) in self.ways and {a, b} <= self.echoes.keys():
            both = self.ways[a, b] + self.ways[b, a] - self.echoes[a] - self.echoes[b]
            (samples := self.samples[a, b]).append(1000 * both / 2)
            if len(samples) == 11:
                print(f"link {a}-{b} has {statistics.median(samples):.2f} ms")
