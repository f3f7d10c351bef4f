"""The emulated network: Mininet nodes, one Open vSwitch each, and the ways to break them."""

import os
import subprocess
import threading
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack
from functools import cached_property
from pathlib import Path
from typing import Any

from ryu_bft.common.errors import InputError, RefusedError
from ryu_bft.common.openflow import wire
from ryu_bft.common.topology.conditions import Conditions, LinkTraits
from ryu_bft.common.topology.edit import ends_of
from ryu_bft.common.topology.model import Host, Switch, Topology
from ryu_bft.deployment.bootstrap import bootstrap_messages
from ryu_bft.deployment.control_plan import Endpoint, plan_endpoints
from ryu_bft.lab.emulation.console.declaring import Declare, DeclaringEditor
from ryu_bft.lab.emulation.console.editor import Editor
from ryu_bft.lab.emulation.console.mininet_parts import Net, interface_name
from ryu_bft.lab.emulation.console.prompt import Prompt
from ryu_bft.lab.emulation.devices import cables, interfaces
from ryu_bft.lab.emulation.devices.cables import Cable, End
from ryu_bft.lab.emulation.devices.namespaces import ip, set_device
from ryu_bft.lab.emulation.devices.ovs import Bridge, find_datapath
from ryu_bft.lab.emulation.processes import Supervisor

SWITCH_ACTIONS = ("down", "up", "restart")
CONTROL_INTERFACE = "control0"
MAX_NAMES_IN_ERROR = 12


class Network:
    """Runs for the length of its `with` block, which belongs inside the sandbox.

    Giving `replica_switches` makes control in-band. Addresses, ports and bootstrap rules can be
    asked for before the network starts. Any thread may change a running network.
    """

    datapath: str  # "kernel" or "userspace"
    delay_method: str

    def __init__(
        self,
        topology: Topology,
        directory: Path,
        replica_switches: Mapping[str, str] | None = None,
        conditions: Conditions | None = None,
        openflow_version: int = wire.VERSION,
    ) -> None:
        self._openflow_version = openflow_version
        self._conditions = conditions or Conditions()
        self.topology = topology
        self.directory = directory.resolve()
        self.in_band = replica_switches is not None
        self._endpoints = plan_endpoints(topology, replica_switches or {}) if self.in_band else {}
        # Each host's links, and the names by which its further ones go.
        self._hosts = topology.machines()
        self._legs = {host.name: host.part_of for host in topology.hosts if host.part_of}
        self._bridges: dict[str, Bridge] = {}
        self._last_port: dict[str, int] = {}
        self._cut_links: set[Any] = set()
        self._failed_switches: set[str] = set()
        self._lock = threading.RLock()
        # Set once there are replicas: makes a change at the prompt one to their topology too.
        self.declare: Declare | None = None

    def __enter__(self) -> "Network":
        with ExitStack() as stack:
            self._net = Net()
            stack.callback(self._remove_nodes)
            self.editor = Editor(self, self._net, self._bridges)
            self._supervisor = stack.enter_context(Supervisor(self.directory, self))
            self._add_nodes()
            self.datapath = find_datapath(self._net.switches[0].pid)
            self._delay_log = self._supervisor.log_path("delay-line")
            self.delay_method = cables.lay(self._add_links(), self._delay_log, stack)
            _in_parallel(self._start_node, self._net.nameToNode)
            self.introduce_hosts()
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._stack.close()

    def openflow_socket(self, switch: str) -> Path:
        """The bridge's management socket. It sends events once SET_CONFIG gives a miss length."""
        return self._bridge(switch).openflow_socket

    def popen(self, node: str | None, argv: Sequence[str], **options: Any) -> subprocess.Popen[Any]:
        """subprocess.Popen in a node, or for None in the sandbox's own namespace."""
        if node is None:
            return subprocess.Popen(argv, **options)
        inherited = os.environ if options.get("env") is None else options["env"]
        options["env"] = {**inherited, **self._variables(node)}
        return subprocess.Popen(["mnexec", "-a", str(self._node(node).pid), *argv], **options)

    def locate(self, node: str) -> dict[str, object]:
        """What another process needs in order to run something in a node."""
        return {"pid": self._node(node).pid, "env": self._variables(node)}

    def prompt(self) -> None:
        """Mininet's command line, until the user leaves it."""
        self._net.editor = (
            DeclaringEditor(self.editor, self.declare) if self.declare else self.editor
        )
        Prompt(self._net, self)

    def control_ip(self, node: str) -> str:
        """Where a replica, or a switch's guard, is reached."""
        if not self.in_band:
            return "127.0.0.1"
        _require(node, self._endpoints, "replica or switch")
        return self._endpoints[node].ip

    def control_ports(self, switch: str) -> tuple[int, ...]:
        """The ports of the switch's guard and replicas, which routing must ignore."""
        return tuple(e.port for e in self._endpoints.values() if e.switch == switch)

    def bootstrap(self, switch: str) -> tuple[bytes, ...]:
        """The OpenFlow messages that make the switch carry control traffic."""
        return self._bootstrap[switch] if self.in_band else ()

    def set_link(self, a: str, b: str, up: bool) -> None:
        """Cut or restore every link between two nodes."""
        with self._lock:
            links = self._net.linksBetween(self._node(a), self._node(b))
            for leg in self._legs.keys() & {a, b}:
                links = [link for link in links if leg in (end.name for end in _ends(link))]
            if not links:
                neighbours = {end.node.name for link in self._links(a) for end in _ends(link)}
                raise InputError(
                    f"there is no link between {a} and {b}; "
                    f"{a} is linked to {_some(sorted(neighbours - {a}))}"
                )
            if up:
                self._cut_links.difference_update(links)
            else:
                self._cut_links.update(links)
            self._update_ports(links)

    def set_switch(self, name: str, action: str) -> None:
        """`down` also takes its links down. After `up` or `restart` its tables are empty."""
        _require(action, SWITCH_ACTIONS, "action")
        with self._lock:
            bridge = self._bridge(name)
            if action == "down":
                self._failed_switches.add(name)
                bridge.kill()
            else:
                if action == "restart" or not bridge.running:
                    bridge.restart()
                self._failed_switches.discard(name)
            self._update_ports(self._links(name))

    def move_host(self, host: str, switch: str) -> int:
        """Plug a host into a new port of a switch, and return the port's number."""
        with self._lock:
            _require(host, [*self._hosts, *self._legs], "host")
            if not self._bridge(switch).running:
                raise RefusedError(f"{switch} is down; first run `ryu-bft switch {switch} up`")
            node = self._node(host)
            own: Any = node.nameToIntf.get(host) or next(iter(node.intfList()), None)
            link = own and own.link
            plug = link and (link.intf2 if link.intf1 is own else link.intf1)
            if not plug or plug.node.name not in self._bridges:
                raise RefusedError(f"{host} is not plugged into a switch, so it cannot move")
            target, port = self._node(switch), self.new_port(switch)
            name = interface_name(switch, port)

            self._bridge(plug.node.name).remove_port(plug.name)
            change = f"link set dev {plug.name}"
            ip(plug.node.pid, [f"{change} down", f"{change} netns {target.pid} name {name}"])
            plug.node.delIntf(plug)
            plug.node, plug.name = target, name
            target.addIntf(plug, port, moveIntfFn=lambda *_: None)
            # A device loses its queues when it changes namespace.
            cables.reshape(_end(plug), link.traits)
            self._cut_links.discard(link)
            self._update_ports([link])
            self._bridge(switch).add_port(port, name)
            if own.ip and own.mac:
                interfaces.announce(_end(own), own.mac, own.ip)
            return port

    # For changes to the topology, and from the prompt

    def changing(self) -> AbstractContextManager[object]:
        return self._lock

    def new_port(self, switch: str, wanted: int | None = None) -> int:
        port = self._last_port[switch] + 1 if wanted is None else wanted
        self._last_port[switch] = max(port, self._last_port[switch])
        return port

    def lay(self, cable: Cable) -> None:
        cables.lay([cable], self._delay_log, self._stack)

    def note_host(self, name: str, links: list[Host] | None) -> None:
        """None if it is gone."""
        self._hosts.pop(name, None)
        self._legs = {leg: host for leg, host in self._legs.items() if host != name}
        if links is not None:
            self._hosts[name] = links
            self._legs |= {link.name: name for link in links[1:]}

    def introduce_hosts(self) -> None:
        """With static ARP, tells each host of the others."""
        everyone = [host for links in self._hosts.values() for host in links]
        for name, links in self._hosts.items() if self._conditions.has_static_arp else ():
            for own, host in zip(self._node(name).intfList(), links, strict=False):
                interfaces.introduce(_end(own), interfaces.in_subnet_of(host, everyone))

    def set_endpoints(self, endpoints: dict[str, Endpoint]) -> None:
        """Before adding the switches that they are for."""
        guards = [e for e in endpoints.values() if e.name not in self._endpoints]
        self._endpoints = {n: e for n, e in self._endpoints.items() if e.is_replica} | endpoints
        for name in (e.name for e in self._endpoints.values() if e.is_replica and guards):
            interfaces.introduce(_end(self._node(name).intf()), guards)

    def add_switch(self, switch: Switch) -> None:
        with self._lock:
            interfaces.prepare(self._add_bridge(switch).pid, is_host=False)
            if endpoint := self._endpoints.get(switch.name):
                self.lay(self._control_cable(endpoint))
            self._start_node(switch.name)

    def remove_switch(self, name: str) -> None:
        """Unplug it first."""
        with self._lock:
            bridge, node = self._bridges.pop(name), self._net.nameToNode.pop(name)
            bridge.stop()
            bridge.close()
            self._net.switches.remove(node)
            self._failed_switches.discard(name)
            node.shell.kill()
            node.cleanup()

    @cached_property
    def _bootstrap(self) -> dict[str, tuple[bytes, ...]]:
        return bootstrap_messages(self.topology, self._endpoints.values())

    def _add_bridge(self, switch: Switch) -> Any:
        node = self._net.add_bare_switch(switch.name, dpid=f"{switch.dpid:x}", inNamespace=True)
        directory = self.directory / "switches" / switch.name
        self._bridges[switch.name] = Bridge(switch, node.pid, directory, self._supervisor)
        return node

    def _control_cable(self, guard: Endpoint) -> Cable:
        pid = self._node(guard.switch).pid
        return Cable(End(pid, CONTROL_INTERFACE), End(pid, interface_name(guard.name, guard.port)))

    def _add_nodes(self) -> None:
        for switch in self.topology.switches:
            self._add_bridge(switch)
        for name in self._hosts:
            self._net.addHost(name)
        for endpoint in self._endpoints.values():
            if endpoint.is_replica:
                # Known to the prompt by name, but no part of `pingall`.
                self._net.hosts.remove(self._net.addHost(endpoint.name))
        for name, node in self._net.nameToNode.items():
            interfaces.prepare(node.pid, is_host=name in self._hosts)

    def _add_links(self) -> list[Cable]:
        def connect(a: tuple[str, int], b: tuple[str, int], traits: LinkTraits) -> Cable:
            link = self._net.addLink(a[0], b[0], a[1], b[1])
            link.traits = traits
            return Cable(_end(link.intf1), _end(link.intf2), traits)

        laid = []
        for link in self.topology.links:
            traits = self._conditions.of(*ends_of(link))
            traits = traits._replace(capacity_bps=link.capacity_bps, delay_ms=link.delay_ms)
            laid.append(connect((link.a, link.a_port), (link.b, link.b_port), traits))
        for name, links in self._hosts.items():
            for own, port in enumerate((host.switch, host.port) for host in links):
                laid.append(connect((name, own), port, self._conditions.of(port)))
        for endpoint in self._endpoints.values():
            if endpoint.is_replica:
                port = endpoint.switch, endpoint.port
                laid.append(connect((endpoint.name, 0), port, LinkTraits()))
            else:
                laid.append(self._control_cable(endpoint))
        return laid

    def _start_node(self, name: str) -> None:
        node, endpoint = self._node(name), self._endpoints.get(name)
        if name in self._bridges:
            ports = {number: interface.name for number, interface in node.intfs.items()}
            if endpoint:
                ports[endpoint.port] = interface_name(name, endpoint.port)
            self._last_port[name] = max(ports, default=0)
            ip(node.pid, (f"link set dev {device} up" for device in ("lo", *ports.values())))
            node.prepare_shell(self._variables(name))
            self._bridges[name].start(self.datapath, ports, self._openflow_version)
        elif name in self._hosts:
            links = list(zip(node.intfList(), self._hosts[name], strict=True))
            interfaces.configure_host([(_end(own), host) for own, host in links])
            for own, host in links:
                own.ip, own.prefixLen, own.mac = host.ip, host.prefix, host.mac
        if endpoint:
            end = _end(node.intf()) if endpoint.is_replica else End(node.pid, CONTROL_INTERFACE)
            peers = filter(endpoint.talks_to, self._endpoints.values())
            interfaces.configure_control(end, endpoint, peers)

    def _remove_nodes(self) -> None:
        for node in self._net.nameToNode.values():
            node.shell.kill()
        for node in self._net.nameToNode.values():
            node.cleanup()
        for bridge in self._bridges.values():
            bridge.close()

    def _update_ports(self, links: Iterable[Any]) -> None:
        """Hosts only lose carrier, as with a pulled cable, and so keep their addresses."""
        for link in links:
            failed = any(end.node.name in self._failed_switches for end in _ends(link))
            is_up = not failed and link not in self._cut_links
            for end in _ends(link):
                if end.node.name in self._bridges:
                    set_device(end.node.pid, end.name, is_up)

    def _links(self, node: str) -> list[Any]:
        return [own.link for own in self._node(node).intfList() if own.link]

    def _node(self, name: str) -> Any:
        name = self._legs.get(name, name)
        _require(name, self._net.nameToNode, "node")
        return self._net[name]

    def _bridge(self, name: str) -> Bridge:
        _require(name, self._bridges, "switch")
        return self._bridges[name]

    def _variables(self, node: str) -> dict[str, str]:
        if node not in self._bridges:
            return {}
        return {"OVS_RUNDIR": str(self.directory / "switches" / node)}


def _ends(link: Any) -> tuple[Any, Any]:
    return link.intf1, link.intf2


def _end(interface: Any) -> End:
    return End(interface.node.pid, interface.name)


def _require(name: str, known: Collection[str], kind: str) -> None:
    if name not in known:
        raise InputError(f"there is no {kind} named {name!r}; choose from {_some(list(known))}")


def _some(names: list[str]) -> str:
    if len(names) > MAX_NAMES_IN_ERROR:
        names = [*names[: MAX_NAMES_IN_ERROR // 2], "...", *names[-MAX_NAMES_IN_ERROR // 2 :]]
    return ", ".join(names) or "nothing"


def _in_parallel(work: Callable[[str], None], names: Iterable[str]) -> None:
    # Much of the time goes to waiting for the kernel, so more threads than cores pay off.
    pool = ThreadPoolExecutor(max_workers=16)
    try:
        list(pool.map(work, names))
    finally:
        pool.shutdown(cancel_futures=True)
