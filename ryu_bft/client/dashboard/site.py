"""What is at each path: the page's own files, and the JSON that it asks for."""

import time
from collections.abc import Mapping
from functools import lru_cache
from hashlib import sha256
from importlib import resources
from pathlib import PurePath

import msgspec

from ryu_bft.client.dashboard.changes import ChangeReader
from ryu_bft.client.dashboard.layout import lay_out
from ryu_bft.client.dashboard.poller import Poller, Reading, has_flows
from ryu_bft.client.dashboard.rules import RulePage, RuleReader
from ryu_bft.client.dashboard.server import Content
from ryu_bft.client.hosted import is_hosting
from ryu_bft.client.survey import Status
from ryu_bft.common.topology.model import Topology
from ryu_bft.consensus.quorums import Quorums
from ryu_bft.deployment.bundle import Deployment

_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript"}
# Each replica, and the switch that it stands beside.
_Places = tuple[tuple[str, str | None], ...]


class Site:
    def __init__(
        self,
        deployment: Deployment,
        poller: Poller,
        rules: RuleReader | None = None,
        changes: ChangeReader | None = None,
    ) -> None:
        self._poller, self._rules, self._changes = poller, rules, changes
        self._fixed = {
            f"/{file.name}": Content(kind, file.read_bytes())
            for file in (resources.files("ryu_bft.client.dashboard") / "page").iterdir()
            if (kind := _TYPES.get(PurePath(file.name).suffix))
        }
        self._fixed["/"] = self._fixed.pop("/index.html")
        self._deployment = deployment
        self._has_flows = has_flows(deployment)
        self._map = lru_cache(maxsize=1)(self._draw_map)

    def get(self, path: str, query: Mapping[str, str]) -> Content | None:
        if not path.startswith("/api/"):
            return self._fixed.get(path)
        topology, reading, traffic, logs = self._poller.latest
        edition, network = self._map(topology, *self._members(reading.status))
        wanted = query.get("filter", "")
        if path == "/api/network":
            return network
        if path == "/api/reading":
            about = {"deployment": self._deployment.config.deployment, "edition": edition}
            return _json({**about, "now": time.time(), "reading": reading})
        if path == "/api/flows":
            page = traffic.page(wanted, int(query.get("start", 0)), query.get("chosen", ""))
            return _json({**vars(page), "edition": edition})
        if path == "/api/rules" and self._rules:
            switch = _among(query.get("switch", ""), [each.name for each in topology.switches])
            return _json(self._rules.page(switch, wanted) if switch else RulePage(switch))
        if path == "/api/changes" and self._changes:
            return _json(self._changes.latest())
        if path == "/api/log":
            return _json(self._log(query.get("replica", ""), reading, logs))
        return None

    def _log(self, asked: str, reading: Reading, logs: Mapping[str, list[str]]) -> object:
        """Unless the viewer has chosen, that of a replica with no known fault."""
        conditions = reading.conditions.replicas
        replica = _among(asked, sorted(conditions, key=lambda name: conditions[name].state != "up"))
        problem = ""
        if replica not in logs:
            problem = f"Not known: {replica or 'the cluster'} has not given it."
            problem += "" if logs else " Only an administrator's bundle may read it."
        return {"replica": replica, "lines": logs.get(replica, []), "problem": problem}

    def _members(self, status: Status | None) -> tuple[_Places, int]:
        if status is None:
            founding = self._deployment
            where = founding.config.assignment.location.get
            return tuple((n, where(n)) for n in founding.cluster.replicas), founding.quorums.quorum
        places = tuple((replica.name, replica.location) for replica in status.replicas)
        return places, Quorums(len(places), status.max_byzantine, status.max_crashed).quorum

    def _draw_map(self, topology: Topology, replicas: _Places, quorum: int) -> tuple[str, Content]:
        """With its edition. A page that holds another one asks for this again."""
        config, layout = self._deployment.config, lay_out(topology)
        essence = config.deployment, topology, replicas, quorum
        edition = sha256(msgspec.json.encode(essence)).hexdigest()[:16]
        document = {
            "deployment": config.deployment,
            "edition": edition,
            "topology": topology,
            "layout": layout.kind,
            "points": {name: (point.real, point.imag) for name, point in layout.points.items()},
            "locations": {name: switch for name, switch in replicas if switch},
            "replicas": [name for name, _ in replicas],
            "quorum": quorum,
            "application": config.application.factory,
            "has_flows": self._has_flows,
            "is_hosting": is_hosting(self._deployment),
        }
        return edition, _json(document)


def _among(name: str, names: list[str]) -> str:
    """Or else the first."""
    return name if name in names else next(iter(names), "")


def _json(document: object) -> Content:
    return Content("application/json", msgspec.json.encode(document))
