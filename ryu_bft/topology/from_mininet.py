"""A Mininet `Topo` class from a Python file, which is run just as `mn --custom` would run it."""

import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from types import ModuleType
from typing import Any

from mininet.topo import Topo
from mininet.util import splitArgs

from ryu_bft.errors import InputError
from ryu_bft.topology.draft import Draft
from ryu_bft.topology.model import Topology
from ryu_bft.topology.reporting import Warn, located, some_of
from ryu_bft.topology.validate import HOST_NETWORK, is_host_address
from ryu_bft.units import parse_bandwidth, parse_delay

_MODULE_NAME = "ryu_bft_user_topology"
_LINK_BOOKKEEPING = {"node1", "node2", "port1", "port2", "cls", "use_htb"}

Options = dict[str, Any]


def parse_mininet(source: str, path: Path, choice: str | None, warn: Warn) -> Topology:
    """`choice` is a class or a key of `topos`, with arguments as `mn` takes them: `tree,3,n=2`."""
    with _running(path) as module:
        exec(compile(source, str(path), "exec"), vars(module))
        name, arguments, keywords = splitArgs(choice or "")
        name, factory = _choose(vars(module), name)
        topo = factory(*arguments, **keywords)
    if not isinstance(topo, Topo):
        raise InputError(f"{name!r} gave a {type(topo).__name__}; it must give a Mininet Topo")
    return _convert(topo, name, warn)


@contextmanager
def _running(path: Path) -> Iterator[ModuleType]:
    module = sys.modules[_MODULE_NAME] = ModuleType(_MODULE_NAME)
    module.__file__ = str(path)
    search_path = list(sys.path)
    sys.path.append(str(path.resolve().parent))
    try:
        with redirect_stdout(sys.stderr):  # standard output may be promised to a JSON document
            yield module
    except InputError:
        raise
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [f"line {frame.lineno}: " for frame in frames if frame.filename == str(path)]
        raise InputError(f"{lines[-1] if lines else ''}{type(error).__name__}: {error}") from None
    finally:
        sys.path[:] = search_path
        sys.modules.pop(_MODULE_NAME, None)


def _choose(namespace: Options, name: str) -> tuple[str, Callable[..., Any]]:
    topos = namespace.get("topos", {})
    classes = {
        key: value
        for key, value in namespace.items()
        if isinstance(value, type) and issubclass(value, Topo) and value.__module__ == _MODULE_NAME
    }
    offered = topos or classes
    if not name and len(offered) == 1:
        [name] = offered
    factory = topos.get(name, namespace.get(name))
    if callable(factory):
        return str(name), factory
    if not offered:
        raise InputError("found no Topo class and no 'topos' dictionary; define one")
    problem = f"there is no topology {name!r}" if name else "say which topology, as FILE.py:NAME"
    raise InputError(f"{problem}; the file offers {', '.join(map(str, topos | classes))}")


def _convert(topo: Any, name: str, warn: Warn) -> Topology:
    for node in topo.nodes(sort=False):
        if not isinstance(node, str):
            raise InputError(f"the node name {node!r} is not text; put it in quotes")
    draft = Draft(name, warn)
    ignored: set[str] = set()
    for switch in topo.switches():
        with located(f"switch {switch!r}"):
            draft.add_switch(switch, dpid=_dpid(topo.nodeInfo(switch).get("dpid")))

    uplinks: dict[str, list[tuple[str, int]]] = {host: [] for host in topo.hosts()}
    for a, b, options in topo.links(sort=True, withInfo=True):
        given = {key for key, value in options.items() if value} - _LINK_BOOKKEEPING
        with located(f"link from {a!r} to {b!r}"):
            ports = (_port(options["port1"]), _port(options["port2"]))
            if a in uplinks and b in uplinks:
                raise InputError("neither is a switch; add one with addSwitch")
            if a in uplinks or b in uplinks:
                host, uplink = (a, (b, ports[1])) if a in uplinks else (b, (a, ports[0]))
                uplinks[host].append(uplink)
                ignored.update(f"{key} on a host's link" for key in given)
            else:
                draft.add_link(a, b, _capacity(options), _delay(options), ports)
                ignored.update(f"{key} on a link" for key in given - {"bw", "delay"})

    readdressed = []
    for host, attached in uplinks.items():
        options = topo.nodeInfo(host)
        ignored.update(f"{key} on a host" for key in options.keys() - {"ip", "mac"})
        ip = str(options.get("ip") or "").partition("/")[0]
        if ip and not is_host_address(ip):
            readdressed.append(host)
            ip = ""
        with located(f"host {host!r}"):
            if len(attached) != 1:
                raise InputError(f"has {len(attached)} links; link it to exactly one switch")
            mac = str(options.get("mac") or "").lower()
            draft.add_host(host, *attached[0], ip=ip or None, mac=mac or None)

    topology = draft.resolve()
    if ignored:
        warn(f"these options have no effect: {', '.join(sorted(ignored))}")
    if readdressed:
        warn(f"hosts live in {HOST_NETWORK}, so {some_of(readdressed)} got new addresses")
    return topology


def _capacity(options: Options) -> int | None:
    with located("bw, in Mbit/s"):
        return parse_bandwidth(f"{options['bw']}M") if options.get("bw") else None


def _delay(options: Options) -> float:
    delay = str(options.get("delay") or 0).strip()
    # Mininet hands the value to tc, for which a bare number is in microseconds.
    return parse_delay(f"{delay}us" if delay[-1:].isdigit() else delay)


def _port(value: object) -> int:
    if not isinstance(value, int):
        raise InputError(f"the port {value!r} is not a number; pass options by name, as in bw=10")
    return value


def _dpid(value: object) -> int | None:
    try:
        return None if value is None else int(str(value).replace(":", ""), 16)
    except ValueError:
        raise InputError(f"dpid {value!r} is not hexadecimal; write one such as '1a'") from None
