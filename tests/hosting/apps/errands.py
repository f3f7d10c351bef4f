"""Runs the statements in the body of each HTTP call, and answers with their `result`."""

import eventlet.wsgi
from ryu.base.app_manager import RyuApp
from ryu.controller import ofp_event
from ryu.controller.handler import set_ev_cls
from ryu.lib import hub

variables = {}


def serve(environ, start_response):
    try:
        exec(environ["wsgi.input"].read(), variables)
    except Exception as error:
        variables["result"] = f"{type(error).__name__}: {error}"
    start_response("200 OK", [])
    return [repr(variables.pop("result", None)).encode()]


class Errands(RyuApp):
    def __init__(self, *args, **kwargs):
        super().__init__(*args, **kwargs)
        hub.spawn(eventlet.wsgi.server, None, serve)

    @set_ev_cls(ofp_event.EventOFPStateChange)
    def ignore(self, event):
        pass
