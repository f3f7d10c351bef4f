"""The app of the stored deployment, which knows it by its hash. Never edit it."""

import json
import random
import sqlite3
from collections import defaultdict, deque
from dataclasses import dataclass

from ryu.app.wsgi import ControllerBase, Response, WSGIApplication, route
from ryu.base.app_manager import RyuApp
from ryu.controller import ofp_event
from ryu.controller.handler import CONFIG_DISPATCHER, MAIN_DISPATCHER, set_ev_cls
from ryu.lib import hub
from ryu.ofproto import ofproto_v1_3 as ofp
from ryu.ofproto import ofproto_v1_3_parser as parser

RECENT = deque(maxlen=3)


@dataclass
class Station:
    port: int
    datapath: object


class Routes(ControllerBase):
    def __init__(self, request, link, data, **config):
        super().__init__(request, link, data, **config)
        self.app = data["app"]

    @route("memory", "/memory", methods=["GET", "POST"])
    def memory(self, request):
        if request.method == "POST":
            self.app.inbox.put(int(request.body))
        return Response(body=json.dumps(self.app.memory()))


class StoredSwitch(RyuApp):
    OFP_VERSIONS = (ofp.OFP_VERSION,)
    _CONTEXTS = {"wsgi": WSGIApplication}  # noqa: RUF012

    def __init__(self, *args, **kwargs):
        super().__init__(*args, **kwargs)
        self.stations = defaultdict(lambda: defaultdict(bool))
        self.inbox, self.dice = hub.Queue(), random.Random(3)
        self.db = sqlite3.connect(":memory:")
        self.db.execute("CREATE TABLE tokens (token, total, draw)")
        self.threads += [hub.spawn(self.add_up), hub.spawn(self.tidy)]
        kwargs["wsgi"].register(Routes, {"app": self})

    def add_up(self):
        total = 0
        while True:
            token = self.inbox.get()
            total += token
            RECENT.append(token)
            self.db.execute(
                "INSERT INTO tokens VALUES (?, ?, ?)", (token, total, self.dice.random())
            )
            self.db.commit()

    def tidy(self):
        while True:
            hub.sleep(3600)
            self.db.execute("VACUUM")

    def memory(self):
        stations = [
            [station.datapath.id, mac, station.port]
            for known in self.stations.values()
            for mac, station in known.items()
        ]
        tokens = self.db.execute("SELECT * FROM tokens").fetchall()
        return {"stations": sorted(stations), "tokens": tokens, "recent": list(RECENT)}

    @set_ev_cls(ofp_event.EventOFPSwitchFeatures, CONFIG_DISPATCHER)
    def on_switch(self, event):
        up = parser.OFPActionOutput(ofp.OFPP_CONTROLLER, ofp.OFPCML_NO_BUFFER)
        steps = [parser.OFPInstructionActions(ofp.OFPIT_APPLY_ACTIONS, [up])]
        datapath = event.msg.datapath
        datapath.send_msg(parser.OFPFlowMod(datapath, priority=0, instructions=steps))

    @set_ev_cls(ofp_event.EventOFPPacketIn, MAIN_DISPATCHER)
    def on_packet(self, event):
        datapath, port, frame = event.msg.datapath, event.msg.match["in_port"], event.msg.data
        known = self.stations[datapath.id]
        known[frame[6:12].hex(":")] = Station(port, datapath)
        to = known.get(frame[:6].hex(":"))
        out = [parser.OFPActionOutput(to.port if to else ofp.OFPP_FLOOD)]
        datapath.send_msg(parser.OFPPacketOut(datapath, ofp.OFP_NO_BUFFER, port, out, frame))
