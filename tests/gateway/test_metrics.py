"""An app's own Prometheus metrics, served as Faucet and as the library's manual serve them."""

import http.client
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

from ryu_bft.common.messages.hosting import HttpCall
from ryu_bft.deployment.config import GatewayConfig
from tests.gateway.rig import Bench, spec_of
from tests.rig import free_ports

pytestmark = pytest.mark.slow

EXPORTS = """
    import prometheus_client

    def load(app):
        app.packets = prometheus_client.Counter("packets", "seen")
        if HAS_THREAD:
            prometheus_client.start_http_server(PORT, "127.0.0.1")
        else:
            app.server = hub.WSGIServer(("127.0.0.1", PORT), prometheus_client.make_wsgi_app())
            hub.spawn(app.server.serve_forever)

    def main(app):
        app.packets.inc(7)
"""


def scrape(bench, connection):
    def get():
        connection.request("GET", "/metrics")
        return connection.getresponse().read().decode()

    with ThreadPoolExecutor() as threads:
        bench.run_until((page := threads.submit(get)).done)
    return page.result()


@pytest.mark.parametrize("has_thread", [False, True])
def test_they_are_alike_on_all_copies_and_outlast_a_restore(tmp_path, has_thread):
    [port] = free_ports(1)
    spec = spec_of(tmp_path, EXPORTS, PORT=port, HAS_THREAD=has_thread)
    scraper = http.client.HTTPConnection("127.0.0.1", port, timeout=30)
    with Bench(spec, copies=2) as bench, closing(scraper):
        bench.connect()
        bench.until()
        assert "packets_total 7.0" in scrape(bench, scraper)
        bench.restore(spec, bench.take_snapshot())
        bench.connect()
        assert "packets_total 7.0" in scrape(bench, scraper)


def test_a_server_whose_port_is_not_listed_gets_the_calls_of_rest(tmp_path):
    spec = spec_of(tmp_path, EXPORTS, PORT=free_ports(1)[0], HAS_THREAD=False)
    with Bench(spec, GatewayConfig()) as bench:
        bench.connect()
        bench.until()
        [answer] = bench.give("admin", HttpCall("GET", "/metrics", (), b"")).responses
        assert b"packets_total 7.0" in answer.response.body and "`gateway.listen`" in bench.log
