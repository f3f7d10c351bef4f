"""/metrics, /healthz and /readyz, served by the process's own loop.

So an answer from /healthz shows that the loop is turning, and no reading needs a lock.
"""

from collections.abc import Callable, Iterator

from ryu_bft.common import limits
from ryu_bft.common.messages.codec import MalformedError
from ryu_bft.deployment.bundle import Bundle
from ryu_bft.deployment.net.endpoints import Listener
from ryu_bft.deployment.net.link import Link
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

    def opened(self, link: Link) -> None:
        link.framing = _take_request

    def closed(self, link: Link, reason: str) -> None:
        pass

    def received(self, link: Link, message: bytes) -> None:
        words = message.split(maxsplit=2)
        status, body = self._answer(words[1].partition(b"?")[0] if len(words) > 1 else b"")
        head = (
            f"HTTP/1.1 {status}\r\nContent-Type: text/plain; version=0.0.4; charset=utf-8\r\n"
            f"Content-Length: {len(body)}\r\nConnection: close\r\n\r\n"
        )
        link.send(head.encode() + body)
        link.finish()

    def _answer(self, path: bytes) -> tuple[str, bytes]:
        if path == b"/metrics":
            return "200 OK", self._exposition()
        if path == b"/readyz" and (reason := self._why_not_ready()):
            return "503 Service Unavailable", f"not ready: {reason}\n".encode()
        if path in (b"/healthz", b"/readyz"):
            return "200 OK", b"ok\n"
        return "404 Not Found", b"try /metrics, /healthz or /readyz\n"

    def _exposition(self) -> bytes:
        # Imported here because it adds a tenth of a second to the start of every process.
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
