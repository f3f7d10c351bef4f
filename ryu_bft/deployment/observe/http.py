"""/metrics, /healthz and /readyz, served by the process's own loop.

So an answer from /healthz shows that the loop is turning, and no reading needs a lock.
"""

from collections.abc import Callable, Iterator
from io import BytesIO

from ryu_bft.common import limits
from ryu_bft.common.messages.codec import MalformedError
from ryu_bft.deployment.bundle import Bundle
from ryu_bft.deployment.net.endpoints import Listener
from ryu_bft.deployment.net.link import SocketLink
from ryu_bft.deployment.net.reactor import Reactor
from ryu_bft.deployment.observe import metrics
from ryu_bft.deployment.observe.metrics import Metric, Sample


def serve_metrics(
    reactor: Reactor,
    bundle: Bundle,
    samples: Callable[[], list[Sample]],
    why_not_ready: Callable[[], str | None],
) -> None:
    if bundle.member.metrics:
        address = bundle.address(bundle.member.metrics, "metrics")
        Listener(reactor, address, _Endpoints(samples, why_not_ready), tls=None)


def _take_request(buffer: bytearray) -> bytes | None:
    if len(buffer) > limits.HTTP_REQUEST_BYTES:
        raise MalformedError("an HTTP request that is too long")
    if b"\r\n\r\n" not in buffer:
        return None
    request = bytes(buffer)
    buffer.clear()
    return request


class _Endpoints:
    def __init__(
        self, samples: Callable[[], list[Sample]], why_not_ready: Callable[[], str | None]
    ) -> None:
        self._samples = samples
        self._why_not_ready = why_not_ready

    def opened(self, link: SocketLink) -> None:
        link.framing = _take_request

    def closed(self, link: SocketLink, reason: str) -> None:
        pass

    def received(self, link: SocketLink, message: bytes) -> None:
        # Imported here, like the client library below, to keep the start of every process quick.
        from http.server import BaseHTTPRequestHandler

        class Exchange(BaseHTTPRequestHandler):
            protocol_version = "HTTP/1.1"

            def __init__(self) -> None:
                self.rfile, self.wfile = BytesIO(message), output
                self.raw_requestline = self.rfile.readline()

            def log_message(self, *_: object) -> None:
                pass

        output = BytesIO()
        exchange = Exchange()
        if exchange.parse_request():
            status, body = self._answer(exchange.path.partition("?")[0])
            exchange.send_response_only(status)
            exchange.send_header("Content-Type", "text/plain; version=0.0.4; charset=utf-8")
            exchange.send_header("Content-Length", str(len(body)))
            exchange.send_header("Connection", "close")
            exchange.end_headers()
            output.write(body)
        link.send(output.getvalue())
        link.finish()

    def _answer(self, path: str) -> tuple[int, bytes]:
        if path == "/metrics":
            return 200, self._exposition()
        if path == "/readyz" and (reason := self._why_not_ready()):
            return 503, f"not ready: {reason}\n".encode()
        if path in ("/healthz", "/readyz"):
            return 200, b"ok\n"
        return 404, b"try /metrics, /healthz or /readyz\n"

    def _exposition(self) -> bytes:
        from prometheus_client import PROCESS_COLLECTOR, core, generate_latest

        families: dict[Metric, core.CounterMetricFamily | core.GaugeMetricFamily] = {}
        for sample in (metrics.READY(self._why_not_ready() is None), *self._samples()):
            metric = sample.metric
            if metric not in families:
                is_counter = metric.kind == "counter"
                family = core.CounterMetricFamily if is_counter else core.GaugeMetricFamily
                families[metric] = family(metric.name, metric.help, labels=metric.labels)
            families[metric].add_metric(sample.labels, sample.value)

        class Collected:
            def collect(self) -> Iterator[core.Metric]:
                yield from families.values()
                yield from PROCESS_COLLECTOR.collect()

        return generate_latest(Collected())
