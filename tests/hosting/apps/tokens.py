"""A learning switch that also remembers each token that is posted to it."""

import json

from ryu.app.simple_switch_13 import SimpleSwitch13
from ryu.app.wsgi import ControllerBase, Response, WSGIApplication, route


class Routes(ControllerBase):
    def __init__(self, request, link, data, **config):
        super().__init__(request, link, data, **config)
        self.app = data["app"]

    @route("tokens", "/tokens", methods=["GET", "POST"])
    def tokens(self, request):
        if request.method == "GET":
            return Response(body=json.dumps(self.app.tokens))
        self.app.tokens.append(int(request.body))
        return Response(body="[]")


class Tokens(SimpleSwitch13):
    _CONTEXTS = {"wsgi": WSGIApplication}  # noqa: RUF012

    def __init__(self, *args, **kwargs):
        super().__init__(*args, **kwargs)
        self.tokens = []
        kwargs["wsgi"].register(Routes, {"app": self})
