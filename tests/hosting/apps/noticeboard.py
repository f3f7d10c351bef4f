"""A page of notices, which its WebSocket keeps up to date. The files are in ./html."""

import hashlib

from ryu.app.wsgi import ControllerBase, Response, WSGIApplication, route, websocket
from ryu.base.app_manager import RyuApp
from ryu.controller import ofp_event
from ryu.controller.handler import set_ev_cls
from webob.exc import HTTPFound
from webob.static import DirectoryApp


class Noticeboard(RyuApp):
    _CONTEXTS = {"wsgi": WSGIApplication}  # noqa: RUF012

    def __init__(self, *args, **kwargs):
        super().__init__(*args, **kwargs)
        self.notices, self.readers = [], []
        kwargs["wsgi"].register(Routes, self)

    @set_ev_cls(ofp_event.EventOFPStateChange)
    def ignore(self, event):
        pass

    def post(self, notice):
        self.notices.append(notice)
        for reader in self.readers:
            reader.send(notice)


class Routes(ControllerBase):
    @route("board", "/")
    def home(self, request):
        return HTTPFound(location="/board/")

    @route("board", "/board/{name:.*}")
    def file(self, request, name):
        request.path_info_pop()
        return DirectoryApp("html")(request)

    @route("board", "/post/{notice}")
    def post(self, request, notice):
        self.data.post(notice)
        return Response(status=204)

    @route("board", "/state")
    def state(self, request):
        return Response(json=[self.data.notices, len(self.data.readers)])

    @route("board", "/digest")
    def digest(self, request):
        return Response(json=hashlib.sha256(request.body).hexdigest())

    @websocket("board", "/updates")
    def updates(self, reader):
        self.data.readers.append(reader)
        while (text := reader.wait()) is not None:
            self.data.post(f"{len(text)} letters by WebSocket")
        self.data.readers.remove(reader)
