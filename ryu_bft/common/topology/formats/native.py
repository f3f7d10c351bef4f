"""Our own format, in YAML or TOML. docs/topologies.md describes it."""

import re
import sys
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

from ryu_bft.common.errors import InputError
from ryu_bft.common.topology.draft import Draft, Plug, split_address
from ryu_bft.common.topology.model import DEFAULT_PREFIX, Position, Topology, fibre_delay_ms
from ryu_bft.common.topology.reporting import Warn, invisible_cause, located, some_of, suggestion
from ryu_bft.common.units import parse_bandwidth, parse_delay, parse_number

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

T = TypeVar("T")

# tomllib needs time and memory quadratic in the number of parts of a dotted key.
_DEEP_DOTTED_KEY = re.compile(
    r"""(?:^|[{,])[ \t\[]*(?:(?:[\w-]+|"(?:[^"\\\n]|\\.)*"|'[^'\n]*')[ \t]*\.[ \t]*){16}""",
    re.MULTILINE,
)
_TOO_DEEP = "nested too deeply; a topology needs five levels at most"
_FLAGS = {"true": True, "yes": True, "false": False, "no": False}
_PLUG_KEYS = "switch", "port", "ip", "mac"
_USUAL_PREFIX = 24


def load_toml(text: str, too_deep: str) -> dict[str, Any]:
    if _DEEP_DOTTED_KEY.search(text):
        raise InputError(too_deep)
    try:
        return tomllib.loads(text)
    except ValueError as error:
        raise InputError(f"not valid TOML: {error}{invisible_cause(text)}") from None
    except RecursionError:
        raise InputError(too_deep) from None


def parse_toml(text: str, name: str, warn: Warn) -> Topology:
    return _from_document(load_toml(text, _TOO_DEEP), name, warn)


def parse_yaml(text: str, name: str, warn: Warn) -> Topology:
    from ryu_bft.common.topology.formats.plain_yaml import load_yaml

    return _from_document(load_yaml(text), name, warn)


class _Fields:
    """A mapping with known keys. An empty value counts as left out."""

    def __init__(self, value: object, *keys: str) -> None:
        if not isinstance(value, dict | None):
            raise InputError(f"expected a mapping with keys among: {', '.join(keys)}")
        self._values = value or {}
        for key in self._values:
            if key not in keys:
                remedy = suggestion(str(key), keys) or f"use {', '.join(keys)}"
                raise InputError(f"unknown key {key!r}; {remedy}")

    def raw(self, key: str) -> object:
        return self._values.get(key)

    def optional(self, key: str, parse: Callable[[str], T]) -> T | None:
        if self.raw(key) is None:
            return None
        with located(key):
            return parse(_text(self.raw(key)))

    def flag(self, key: str, default: bool) -> bool:
        value = self.raw(key)
        if value is None:
            return default
        word = str(value).strip().lower() if isinstance(value, bool | str) else ""
        if word not in _FLAGS:
            raise InputError(f"{key}: expected true or false")
        return _FLAGS[word]

    def required(self, key: str) -> str:
        value = self.optional(key, str)
        if not value:
            raise InputError(f"{key!r} is missing; add it")
        return value


def _from_document(document: object, name: str, warn: Warn) -> Topology:
    top = _Fields(document, "name", "defaults", "switches", "links", "hosts")
    draft = Draft(top.optional("name", str) or name, warn)
    with located("defaults"):
        defaults = _Fields(top.raw("defaults"), "capacity", "delay", "pinned")
        draft.pins_hosts = defaults.flag("pinned", False)
        capacity = defaults.optional("capacity", parse_bandwidth)
        delay = defaults.optional("delay", parse_delay)

    positions = {}
    for key, entry in _named_entries(top, "switches"):
        with located(f"switch {key!r}"):
            positions[key] = _add_switch(draft, key, entry)
    links = top.raw("links") or []
    if not isinstance(links, list):
        raise InputError("links: expected a list, with entries such as [s1, s2]")
    for number, entry in enumerate(links, 1):
        with located(f"link {number}"):
            _add_link(draft, entry, capacity, delay)
    for key, entry in _named_entries(top, "hosts"):
        with located(f"host {key!r}"):
            _add_host(draft, key, entry)

    unplaced = [key for key, position in positions.items() if position is None]
    if delay is None and 0 < len(unplaced) < len(positions):
        warn(f"no coordinates for {some_of(unplaced)}; their links have no delay unless given one")
    return draft.resolve()


def _named_entries(top: _Fields, section: str) -> Iterator[tuple[str, object]]:
    """From a mapping by name, or from a list of names or of mappings with a `name`."""
    entries = top.raw(section) or []
    if not isinstance(entries, dict | list):
        raise InputError(f"{section}: expected a list, or a mapping by name")
    with located(section):
        if isinstance(entries, dict):
            yield from ((_text(key), entry) for key, entry in entries.items())
            return
        for number, entry in enumerate(entries, 1):
            if not isinstance(entry, dict):
                yield _text(entry), None
            elif "name" in entry:
                yield _text(entry["name"]), {k: v for k, v in entry.items() if k != "name"}
            else:
                raise InputError(f"entry {number} has no 'name'; add one")


def _add_switch(draft: Draft, key: str, entry: object) -> Position | None:
    if isinstance(entry, str):
        entry = {"label": entry}
    fields = _Fields(entry, "label", "latitude", "longitude", "dpid")
    latitude, longitude = (
        fields.optional(axis, parse_number) for axis in ("latitude", "longitude")
    )
    if (latitude is None) != (longitude is None):
        raise InputError("give both latitude and longitude, or neither")
    position = None if latitude is None or longitude is None else Position(latitude, longitude)
    draft.add_switch(key, fields.optional("label", str), position, fields.optional("dpid", _dpid))
    return position


def _add_link(draft: Draft, entry: object, capacity: int | None, delay: float | None) -> None:
    if isinstance(entry, list) and len(entry) == 2:
        entry = {"a": entry[0], "b": entry[1]}
    if not isinstance(entry, dict):
        raise InputError("expected two switches, as [s1, s2], or a mapping with 'a' and 'b'")
    fields = _Fields(entry, "a", "b", "a_port", "b_port", "capacity", "delay", "km")
    km, own_delay = fields.optional("km", parse_number), fields.optional("delay", parse_delay)
    if km is not None and own_delay is not None:
        raise InputError("give either delay or km, not both")
    if km is not None:
        if km < 0:
            raise InputError("km: a length cannot be negative")
        own_delay = fibre_delay_ms(km)
    draft.add_link(
        fields.required("a"),
        fields.required("b"),
        fields.optional("capacity", parse_bandwidth) or capacity,
        delay if own_delay is None else own_delay,
        (fields.optional("a_port", _port), fields.optional("b_port", _port)),
    )


def _add_host(draft: Draft, key: str, entry: object) -> None:
    if not isinstance(entry, dict):
        entry = {"links" if isinstance(entry, list) else "switch": entry}
    fields = _Fields(entry, *_PLUG_KEYS, "links", "gateway", "pinned")
    links = fields.raw("links")
    if links is None:
        plugs = [_plug(fields)]
    elif not isinstance(links, list) or any(fields.raw(key) is not None for key in _PLUG_KEYS):
        raise InputError(f"links: expected a list, each entry with its own {', '.join(_PLUG_KEYS)}")
    else:
        plugs = []
        for number, link in enumerate(links, 1):
            with located(f"link {number}"):
                mapping = link if isinstance(link, dict) else {"switch": link}
                plugs.append(_plug(_Fields(mapping, *_PLUG_KEYS)))
    gateway, pinned = fields.optional("gateway", str), fields.flag("pinned", draft.pins_hosts)
    draft.add_host(key, plugs, gateway, pinned)


def _plug(fields: _Fields) -> Plug:
    address = fields.optional(
        "ip", lambda text: split_address(text, _USUAL_PREFIX) if text else None
    )
    ip, prefix = address or (None, DEFAULT_PREFIX)
    mac = fields.optional("mac", lambda mac: mac.lower().replace("-", ":"))
    return Plug(fields.required("switch"), fields.optional("port", _port), ip, prefix, mac)


def _port(text: str) -> int:
    if not re.fullmatch("[0-9]{1,9}", text):
        raise InputError(f"{text[:40]!r} is not a port number; write one such as 3")
    return int(text)


def _text(value: object) -> str:
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        raise InputError("expected one word, text or number")
    if isinstance(value, int) and value.bit_length() > 128:
        raise InputError("the number is far too large")
    return str(value).strip()


def _dpid(text: str) -> int:
    try:
        return int(text, 0)
    except ValueError:
        raise InputError(f"{text!r} is not a datapath id; write one such as 26 or 0x1a") from None
