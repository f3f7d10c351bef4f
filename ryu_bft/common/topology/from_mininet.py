"""A Mininet `Topo` class from a Python file, which is run just as `mn --custom` would run it."""

import re
import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from types import ModuleType
from typing import Any

from mininet.topo import Topo
from mininet.util import splitArgs

from ryu_bft.common.errors import InputError
from ryu_bft.common.topology.draft import Draft, Plug, split_address
from ryu_bft.common.topology.model import Topology
from ryu_bft.common.topology.reporting import Warn, located
from ryu_bft.common.topology.validate import is_gateway
from ryu_bft.common.units import parse_bandwidth, parse_delay

_MODULE_NAME = "ryu_bft_user_topology"
_LINK_BOOKKEEPING = {"node1", "node2", "port1", "port2", "cls", "use_htb"}
MININET_PREFIX = 8
# Stands for an address that is yet to be given out: they share one subnet.
_ANY_GIVEN_OUT = "10.0.255.253"
_VIA = re.compile(r"via\s+([\d.]+)(?:\s+dev\s+\S+)?|dev\s+\S+\s+via\s+([\d.]+)")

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

    # By the host's own port number, which orders its interfaces.
    plugs: dict[str, dict[int, Plug]] = {host: {} for host in topo.hosts()}
    for a, b, options in topo.links(sort=True, withInfo=True):
        given = {key for key, value in options.items() if value} - _LINK_BOOKKEEPING
        with located(f"link from {a!r} to {b!r}"):
            ports = (_port(options["port1"]), _port(options["port2"]))
            if a in plugs and b in plugs:
                raise InputError("neither is a switch; add one between them with addSwitch")
            if a in plugs or b in plugs:
                host, switch, side = (a, b, 0) if a in plugs else (b, a, 1)
                if ports[side] in plugs[host]:
                    raise InputError(f"port {ports[side]} of {host} is used twice; choose another")
                own = dict(options.get(f"params{side + 1}") or {})
                mac = own.pop("mac", None) or options.get(f"addr{side + 1}")
                plug = Plug(switch, ports[1 - side])
                plugs[host][ports[side]] = _addressed(plug, own.pop("ip", None), mac)
                given = given - {f"params{side + 1}", f"addr{side + 1}"} | own.keys()
                ignored.update(f"{key} on a host's link" for key in given)
            else:
                draft.add_link(a, b, link_capacity(options), link_delay(options), ports)
                ignored.update(f"{key} on a link" for key in given - {"bw", "delay"})

    hosts = {}
    for host, by_port in plugs.items():
        options = topo.nodeInfo(host)
        hosts[host] = [by_port[port] for port in sorted(by_port)]
        with located(f"host {host!r}"):
            hosts[host][:1] = (
                _addressed(first, options.get("ip"), options.get("mac"))
                for first in hosts[host][:1]
            )
    _add_hosts(draft, topo, hosts, ignored)

    topology = draft.resolve()
    if ignored:
        warn(f"these options have no effect: {', '.join(sorted(ignored))}")
    return topology


def _add_hosts(draft: Draft, topo: Any, hosts: dict[str, list[Plug]], ignored: set[str]) -> None:
    # Hosts that are given no address must still reach all of Mininet's 10.0.0.0/8.
    given = [plug for plugs in hosts.values() for plug in plugs if plug.ip]
    is_wide = any(p.prefix == MININET_PREFIX and re.match(r"10\.[^0]", p.ip or "") for p in given)
    for host, plugs in hosts.items():
        options = topo.nodeInfo(host)
        if is_wide:
            plugs = [plug if plug.ip else plug._replace(prefix=MININET_PREFIX) for plug in plugs]
        route = _VIA.fullmatch(str(options.get("defaultRoute") or "").strip())
        gateway = route[1] or route[2] if route else ""
        is_reached = any(is_gateway(gateway, p.ip or _ANY_GIVEN_OUT, p.prefix) for p in plugs)
        kept = {"ip", "mac", "pinned", *(["defaultRoute"] if is_reached else [])}
        ignored.update(f"{key} on a host" for key in options.keys() - kept)
        with located(f"host {host!r}"):
            draft.add_host(
                host, plugs, gateway if is_reached else None, bool(options.get("pinned"))
            )


def _addressed(plug: Plug, ip: object, mac: object) -> Plug:
    if ip:
        address, prefix = split_address(str(ip), MININET_PREFIX)
        plug = plug._replace(ip=address, prefix=prefix)
    return plug._replace(mac=str(mac).lower()) if mac else plug


def link_capacity(options: Options) -> int | None:
    with located("bw, in Mbit/s"):
        return parse_bandwidth(f"{options['bw']}M") if options.get("bw") else None


def link_delay(options: Options) -> float:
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
