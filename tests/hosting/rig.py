"""A hosted app on real switches, and the same app under a plain `ryu-manager`."""

import importlib.util
import json
import os
import subprocess
import sys
import urllib.error
import urllib.request
from contextlib import contextmanager
from pathlib import Path

from ryu_bft.deployment.bundle import Bundle
from tests.conftest import need
from tests.rig import RYU_BFT, eventually, free_ports

APPS = Path(__file__).with_name("apps")
_DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def need_ryu():
    need(importlib.util.find_spec("ryu"), "Ryu")


class Http:
    def __init__(self, url):
        self.url = url.rstrip("/")

    def raw(self, path, body=None, method=None, headers=None):
        data = body if body is None or isinstance(body, bytes) else json.dumps(body).encode()
        request = urllib.request.Request(self.url + path, data, headers or {}, method=method)
        try:
            with _DIRECT.open(request, timeout=60) as response:
                return response.status, response.read()
        except urllib.error.HTTPError as error:
            return error.code, error.read()

    def __call__(self, path, body=None, method=None):
        status, text = self.raw(path, body, method)
        assert status == 200, (status, text)
        return json.loads(text) if text else None


@contextmanager
def rest(directory, *arguments):
    argv = [*RYU_BFT, "rest", "--dir", str(directory), "--port", "0", *arguments]
    with subprocess.Popen(argv, stdout=subprocess.PIPE, text=True) as server:
        try:
            yield Http(server.stdout.readline().strip())
        finally:
            server.terminate()


@contextmanager
def plain_manager(net, *arguments):
    """It takes the switches over from the guards, with empty tables."""
    for process in ("guards", "reassigner", "c1", "c2", "c3", "c4"):
        net.order("fault", process, "kill")
    for switch in net.switches:
        net.ofctl(switch, "del-flows")
    guards = (Bundle(net.directory / "deployment" / switch) for switch in net.switches)
    sockets = "\n".join(guard.member.switch.removeprefix("unix:") for guard in guards)
    [port], log = free_ports(1), net.directory / "plain.txt"
    argv = [sys.executable, "-m", "ryu_bft.replica.manager", "--wsapi-host", "127.0.0.1"]
    argv += ["--wsapi-port", str(port), *arguments, "ryu_bft.lab.bench.dialler"]
    env = {**os.environ, "RYU_BFT_SOCKETS": sockets, "PYTHONUNBUFFERED": "1"}
    with log.open("w") as out, subprocess.Popen(argv, stdout=out, stderr=out, env=env) as manager:
        try:
            eventually(lambda: log.read_text().split().count("connected") >= len(net.switches))
            yield Http(f"http://127.0.0.1:{port}"), log.read_text
        finally:
            manager.kill()


def app_of(client):
    return client.status().app


def children(client):
    return {child.name: child.state for child in app_of(client).replicas}


def all_running(client):
    return eventually(lambda: set(children(client).values()) == {"running"}, 90)


def add_host(net, host, number):
    """A machine that the app has never seen, on the port of `host`. Returns its address."""
    script = "ip link set {0} address 06:00:00:00:00:{1:02x}; ip addr add 10.0.0.{1}/8 dev {0}"
    assert net.on(host, "sh", "-c", script.format(f"{host}-eth0", number)) == ""
    return f"10.0.0.{number}"
