"""A gateway as an administrator sets it up."""

import pytest

from tests.gateway.rig import spec_of, webhook
from tests.hosting.rig import Http
from tests.rig import RYU_BFT, Loopback, eventually, free_ports, ryu_bft

pytestmark = pytest.mark.long

POSTS_UNTIL_IT_WORKS = """
    import http.client

    def post():
        connection = http.client.HTTPConnection("localhost", PORT)
        connection.request("POST", "/", "alert")
        connection.getresponse()

    def main(app):
        while error := error_of(post):
            say(error)
            hub.sleep(0.5)
"""


def test_it_is_added_later_and_reaches_only_what_is_listed(tmp_path):
    posts = []
    with webhook(posts) as port:
        [app] = spec_of(tmp_path, POSTS_UNTIL_IT_WORKS, PORT=port).apps
        with Loopback(tmp_path, "--ryu-app", app) as cluster:
            directory, bundle = cluster.directory, tmp_path / "second"
            assert "connect = []" in (directory / "gateway/member.toml").read_text()
            add = "member", "add", "second", "--gateway", "--dir", directory, "--out", bundle
            assert "there is a gateway already" in ryu_bft(*add, check=False).stderr
            ryu_bft("member", "remove", "gateway", "--dir", directory)
            ryu_bft(*add)

            cluster.processes.start("second", [*RYU_BFT, "gateway", str(bundle)])
            log, settings = directory / "c1/state/app.log", bundle / "member.toml"
            eventually(lambda: "SAID PermissionError" in log.read_text(), 60)
            remedy = f'add "127.0.0.1:{port}" to `gateway.connect` in {settings}'
            assert remedy in log.read_text() and remedy in cluster.log("second") and not posts

            [metrics], text = free_ports(1), settings.read_text()
            settings.write_text(text.replace("connect = []", 'connect = ["localhost"]'))
            assert "is not HOST:PORT" in ryu_bft("check", bundle, check=False).stderr
            text = text.replace("connect = []", f'connect = ["localhost:{port}"]')
            settings.write_text(f'metrics = "127.0.0.1:{metrics}"\n{text}')
            ryu_bft("check", bundle)
            cluster.processes.restart("second")
            eventually(lambda: "SAID END" in log.read_text(), 60)
            assert posts == ["alert"]
            http = Http(f"http://127.0.0.1:{metrics}")
            assert http.raw("/readyz")[0] == 200
            assert b'gateway_events_total{event="order"}' in http.raw("/metrics")[1]
            ryu_bft("status", "--dir", directory)
