"""The network as administrators have described it: topology, drains, the application's options.

It changes only between epochs, so a peek at it is never out of date. Until the first change the
state holds none of it, and the deployment's own files count.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import msgspec
from msgspec import Struct

from ryu_bft.common import limits
from ryu_bft.common.messages.base import encode
from ryu_bft.common.topology.edit import ends_of
from ryu_bft.common.topology.model import End, Topology
from ryu_bft.state.application import Application
from ryu_bft.state.transaction import Transaction, View

PARTITION = "#network"
# Each is answered with one row: a `Blueprint`, or only its `Revision`.
QUERY, REVISION_QUERY = b"#network", b"#network/revision"

_REVISION, _DRAINS, _OPTIONS, _TOPOLOGY = "revision", "drains", "options", "topology/"
_LAID = "laid"


class Revision(Struct, frozen=True, array_like=True):
    number: int = 0
    author: str = ""


class Drains(Struct, frozen=True, array_like=True):
    switches: tuple[str, ...] = ()
    links: tuple[tuple[End, End], ...] = ()


class Blueprint(Struct, frozen=True, array_like=True):
    revision: Revision
    topology: Topology
    drains: Drains = Drains()
    # Those that override `cluster.toml`.
    options: dict[str, Any] = {}


_NO_DRAINS = Drains()
_decode_drains = lru_cache(maxsize=4)(msgspec.msgpack.Decoder(Drains).decode)


def revision(view: View) -> Revision:
    raw = view.peek(PARTITION, _REVISION)
    return msgspec.msgpack.decode(raw, type=Revision) if raw else Revision()


def drains(view: View) -> Drains:
    raw = view.peek(PARTITION, _DRAINS)
    return _decode_drains(raw) if raw else _NO_DRAINS


def options(view: View) -> dict[str, Any]:
    return msgspec.json.decode(view.peek(PARTITION, _OPTIONS) or b"{}", type=dict)


def laid_at(view: View) -> int:
    """The revision at which the topology last changed."""
    return int(view.peek(PARTITION, _LAID) or 0)


def rewired_at(view: View, switch: str) -> int:
    """The revision at which the switch last gained or lost a link."""
    return int(view.peek(PARTITION, f"rewired/{switch}") or 0)


def read(view: View, application: Application) -> Blueprint:
    return Blueprint(revision(view), application.topology, drains(view), options(view))


def write(tx: Transaction, old: Blueprint, new: Blueprint) -> None:
    tx.put(PARTITION, _REVISION, encode(new.revision))
    tx.put(PARTITION, _DRAINS, encode(new.drains))
    tx.put(PARTITION, _OPTIONS, msgspec.json.encode(new.options, order="sorted"))
    if new.topology != old.topology:
        tx.put(PARTITION, _LAID, b"%d" % new.revision.number)
        before, after = (set(map(ends_of, each.topology.links)) for each in (old, new))
        for switch in sorted({switch for ends in before ^ after for switch, _ in ends}):
            tx.put(PARTITION, f"rewired/{switch}", b"%d" % new.revision.number)
        for key in tx.keys_with(PARTITION, _TOPOLOGY):
            tx.delete(PARTITION, key)
        raw, size = encode(new.topology), limits.VALUE_BYTES
        for start in range(0, len(raw), size):
            tx.put(PARTITION, f"{_TOPOLOGY}{start // size:03}", raw[start : start + size])


class Builder:
    """Makes the application anew for the topology and the options that the state holds."""

    def __init__(self, founding: Application, build: Callable[..., Application] | None) -> None:
        self._founding = founding
        self._build = build or type(founding)
        self._made = lru_cache(maxsize=2)(self._make)

    def application_for(self, view: View) -> Application:
        pieces = (view.peek(PARTITION, key) or b"" for key in view.keys_with(PARTITION, _TOPOLOGY))
        return self._made(b"".join(pieces), view.peek(PARTITION, _OPTIONS) or b"{}")

    def _make(self, raw_topology: bytes, raw_options: bytes) -> Application:
        topology, overrides = self._founding.topology, msgspec.json.decode(raw_options)
        if raw_topology:
            topology = msgspec.msgpack.decode(raw_topology, type=Topology)
        return self._build(topology, **overrides) if raw_topology or overrides else self._founding
