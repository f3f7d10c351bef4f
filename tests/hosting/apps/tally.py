"""Counts the calls to its one route."""

from ryu.app.wsgi import ControllerBase, Response, WSGIApplication, route
from ryu.base import app_manager


class Routes(ControllerBase):
    @route("tally", "/tally", methods=["POST"])
    def count(self, request):
        self.data["calls"].append(request.remote_user)
        return Response(body=str(len(self.data["calls"])))


class Tally(app_manager.RyuApp):
    _CONTEXTS = {"wsgi": WSGIApplication}  # noqa: RUF012

    def __init__(self, *args, **kwargs):
        super().__init__(*args, **kwargs)
        self.calls = []
        kwargs["wsgi"].register(Routes, {"calls": self.calls})
