"""What is at each path: the page's own files, and three JSON documents."""

import time
from collections.abc import Mapping
from importlib import resources
from pathlib import PurePath

import msgspec

from ryu_bft.client.dashboard.layout import lay_out
from ryu_bft.client.dashboard.poller import Poller, has_flows
from ryu_bft.client.dashboard.server import Content
from ryu_bft.deployment.bundle import Deployment

_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript"}


class Site:
    def __init__(self, deployment: Deployment, poller: Poller) -> None:
        self._poller = poller
        self._fixed = {
            f"/{file.name}": Content(kind, file.read_bytes())
            for file in (resources.files("ryu_bft.client.dashboard") / "page").iterdir()
            if (kind := _TYPES.get(PurePath(file.name).suffix))
        }
        self._fixed["/"] = self._fixed.pop("/index.html")
        self._deployment = deployment.config.deployment
        self._fixed["/api/network"] = _json(_network(deployment))

    def get(self, path: str, query: Mapping[str, str]) -> Content | None:
        if path == "/api/reading":
            reading = self._poller.reading
            return _json({"deployment": self._deployment, "now": time.time(), "reading": reading})
        if path == "/api/flows":
            start = int(query.get("start", 0))
            traffic = self._poller.traffic
            return _json(traffic.page(query.get("filter", ""), start, query.get("chosen", "")))
        return self._fixed.get(path)


def _network(deployment: Deployment) -> dict[str, object]:
    layout = lay_out(deployment.topology)
    return {
        "deployment": deployment.config.deployment,
        "topology": deployment.topology,
        "layout": layout.kind,
        "points": {name: (point.real, point.imag) for name, point in layout.points.items()},
        "locations": deployment.config.assignment.location,
        "replicas": deployment.cluster.replicas,
        "quorum": deployment.quorums.quorum,
        "application": deployment.config.application.factory,
        "has_flows": has_flows(deployment),
    }


def _json(document: object) -> Content:
    return Content("application/json", msgspec.json.encode(document))
