"""Misbehaves when it is asked to, over HTTP or by a frame."""

import json
import os
import time

from ryu import cfg
from ryu.app.wsgi import ControllerBase, Response, WSGIApplication, route
from ryu.base import app_manager
from ryu.controller import dpset, ofp_event
from ryu.controller.handler import MAIN_DISPATCHER, set_ev_cls
from ryu.lib import hub

cfg.CONF.register_opt(cfg.StrOpt("greeting", default="none"))


class Routes(ControllerBase):
    @route("tricks", "/{trick}")
    def perform(self, request, trick):
        return Response(body=json.dumps(getattr(self.data["app"], trick)(request)))


class Tricks(app_manager.RyuApp):
    _CONTEXTS = {"wsgi": WSGIApplication, "dpset": dpset.DPSet}  # noqa: RUF012

    def __init__(self, *args, **kwargs):
        super().__init__(*args, **kwargs)
        kwargs["wsgi"].register(Routes, {"app": self})
        self.dpset, self.calls, self.removed = kwargs["dpset"], 0, []

    @set_ev_cls(ofp_event.EventOFPPacketIn, MAIN_DISPATCHER)
    def on_packet(self, event):
        while b"hanghang" in event.msg.data:
            pass

    @set_ev_cls(ofp_event.EventOFPFlowRemoved, MAIN_DISPATCHER)
    def on_removed(self, event):
        self.removed.append(event.msg.priority)

    def count(self, request):
        self.calls += 1
        return self.calls

    def echo(self, request):
        return [request.method, request.query_string, request.text, request.remote_user]

    def greeting(self, request):
        return self.CONF.greeting

    def switches(self, request):
        return sorted(self.dpset.dps)

    def nap(self, request):
        before = time.time()
        hub.sleep(1)
        return [before, time.time()]

    def fleeting_rule(self, request):
        self._add_rule(priority=65000, hard_timeout=1, flags=1)

    def removals(self, request):
        return self.removed

    def pid(self, request):
        return os.getpid()

    def keep_pid(self, request):
        self.kept = os.getpid()

    def cookie_by_pid(self, request):
        self._add_rule(table_id=5, cookie=os.getpid())

    def cookie_by_file(self, request):
        """Differs on the replica that is named in the query."""
        is_odd = f"/{request.query_string}/" in os.readlink("/proc/self/fd/1")
        self._add_rule(table_id=6, cookie=666 if is_odd else 1)

    def crash(self, request):
        os._exit(3)

    def _add_rule(self, **fields):
        switch = self.dpset.get(1)
        switch.send_msg(switch.ofproto_parser.OFPFlowMod(switch, **fields))
