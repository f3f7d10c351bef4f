"""Each POST to /note has one effect on a webhook, on Redis and on a file. So has loading."""

import json
import os
import subprocess

import redis
import requests
from ryu.app.wsgi import ControllerBase, Response, WSGIApplication, route
from ryu.base import app_manager


class Routes(ControllerBase):
    def __init__(self, request, link, data, **config):
        super().__init__(request, link, data, **config)
        self.app = data["app"]

    @route("caller", "/note", methods=["POST"])
    def note(self, request):
        answers = self.app.note(request.body.decode())
        return Response(content_type="application/json", body=json.dumps(answers))

    @route("caller", "/crash", methods=["GET"])
    def crash(self, request):
        os._exit(1)


class Caller(app_manager.RyuApp):
    _CONTEXTS = {"wsgi": WSGIApplication}  # noqa: RUF012

    def __init__(self, *args, **kwargs):
        super().__init__(*args, **kwargs)
        kwargs["wsgi"].register(Routes, {"app": self})
        self.database = redis.Redis("localhost", int(os.environ["REDIS_PORT"]))
        self.web = requests.Session()
        self.web.trust_env = False
        self.notes = []
        self.note("loaded")

    def note(self, word):
        hook = self.web.post(os.environ["HOOK"], word, verify=os.environ["HOOK_AUTHORITY"])
        length = self.database.rpush("notes", word)
        subprocess.run(f"echo {word} >> notes.txt", shell=True, check=True)
        self.notes.append(word)
        return [hook.json(), length, len(self.notes)]
