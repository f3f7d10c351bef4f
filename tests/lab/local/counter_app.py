"""Counts calls, prints each, and keeps them in a file."""

import json

from ryu.app.wsgi import ControllerBase, Response, WSGIApplication, route
from ryu.base import app_manager


class Routes(ControllerBase):
    def __init__(self, request, link, data, **config):
        super().__init__(request, link, data, **config)
        self.app = data["app"]

    @route("count", "/count", methods=["POST"])
    def count(self, request):
        self.app.calls += 1
        print("call", self.app.calls)
        with open("calls.csv", "a") as file:
            print(self.app.calls, file=file)
        return Response(body=json.dumps(self.app.calls))


class Counter(app_manager.RyuApp):
    _CONTEXTS = {"wsgi": WSGIApplication}  # noqa: RUF012

    def __init__(self, *args, **kwargs):
        super().__init__(*args, **kwargs)
        self.calls = 0
        kwargs["wsgi"].register(Routes, {"app": self})
        self.logger.info("the counter is loaded")

    def close(self):
        with open("calls.csv", "a") as file:
            print("closed", file=file)
        print("closed after", self.calls)
