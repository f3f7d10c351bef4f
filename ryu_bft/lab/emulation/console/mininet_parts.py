"""Mininet's classes, adapted. Its nodes own the namespaces, and its calls act on the emulation."""

import shlex
from collections.abc import Callable
from typing import Any, NoReturn

from ryu_bft.common.errors import InputError, RefusedError
from ryu_bft.common.topology.conditions import LinkTraits
from ryu_bft.common.topology.formats.mininet_classes import link, log, net, node
from ryu_bft.lab.emulation.console.iperf import measure

MAX_INTERFACE_NAME = 15
# The bridges speak no other version, and ovs-ofctl would try 1.0.
OFCTL_FOR_OPENFLOW_13 = 'ovs-ofctl() { command ovs-ofctl -O OpenFlow13 "$@"; }'


def interface_name(owner: str, port: int) -> str:
    name = f"{owner}-eth{port}"
    return name if len(name) <= MAX_INTERFACE_NAME else f"eth{port}"


_NO_CONTROLLERS = (
    "the replicas are the controllers; see `sh ryu-bft status` and `sh ryu-bft fault --help`"
)


def _refusing(reason: str) -> Callable[..., NoReturn]:
    def refuse(*_: object, **__: object) -> NoReturn:
        raise RefusedError(reason)

    return refuse


class Net(net.Mininet):  # type: ignore[misc]
    """Plain Mininet while the network is being built. From then on, `editor` makes changes."""

    def __init__(self) -> None:
        net.Mininet.inited = True  # or it would raise limits of the whole machine
        super().__init__(switch=Switch, link=Link, controller=None, build=False)
        self.editor: Any = None

    def addHost(self, name: str, cls: Any = None, **options: Any) -> Any:
        if self.editor:
            return self.editor.add_host(name, cls, options)
        return super().addHost(name)

    def addSwitch(self, name: str, *_: object, **options: Any) -> Any:
        if self.editor:
            return self.editor.add_switch(name, options)
        return self.add_bare_switch(name, **options)

    def add_bare_switch(self, name: str, **options: Any) -> Any:
        switch = super().addSwitch(name, **options)
        switch.net = self
        return switch

    def addLink(
        self,
        node1: Any,
        node2: Any,
        port1: int | None = None,
        port2: int | None = None,
        cls: Any = None,
        **options: Any,
    ) -> Any:
        if self.editor:
            return self.editor.add_link((node1, node2), (port1, port2), options)
        return super().addLink(node1, node2, port1, port2)

    def delLink(self, link: Any) -> None:
        self.running.remove_link(link)

    def delLinkBetween(self, node1: Any, node2: Any, index: int = 0, allLinks: bool = False) -> Any:
        links = self.linksBetween(self.running.node(node1), self.running.node(node2))
        links = links if allLinks else links[index : index + 1]
        if not links:
            raise InputError(
                f"there is no such link between {node1} and {node2}; `links` lists them"
            )
        names = ", ".join(map(str, links))
        for each in links:
            self.delLink(each)
        return f"removed {names}"

    def delNode(self, node: Any, nodes: object = None) -> None:
        node = self.running.node(node)
        if node in self.switches:
            self.running.remove_switch(node)
        elif node in self.hosts:
            self.running.remove_host(node)
        else:
            raise RefusedError(_NO_CONTROLLERS)

    def configLinkStatus(self, src: Any, dst: Any, status: str) -> None:
        if status not in ("up", "down"):
            raise InputError(f"a link is up or down, not {status!r}")
        self.running.network.set_link(str(src), str(dst), status == "up")

    def getNodeByName(self, *names: str) -> Any:
        nodes = [self.running.node(name) for name in names]
        return nodes[0] if len(nodes) == 1 else nodes

    def iperf(
        self,
        hosts: Any = None,
        l4Type: str = "TCP",
        udpBw: str = "10M",
        fmt: str | None = None,
        seconds: float = 5,
        port: int | None = None,
    ) -> list[str]:
        ends = [self.running.node(host) for host in hosts or self.hosts[:1] + self.hosts[-1:]]
        if len(set(ends)) != 2 or l4Type not in ("TCP", "UDP"):
            raise InputError("iperf needs two different hosts, and TCP or UDP")
        client, server = ends
        log.output(f"*** Iperf: testing {l4Type} bandwidth between {client} and {server}\n")
        rate = udpBw if l4Type == "UDP" else None
        result = measure(self.running.network, client, server, rate, seconds, fmt, port)
        log.output(f"*** Results: {result}\n")
        return result

    def waitConnected(self, *_: object, **__: object) -> bool:
        return all(switch.connected() for switch in self.switches)

    @property
    def running(self) -> Any:
        assert self.editor is not None
        return self.editor

    addController = delController = _refusing(_NO_CONTROLLERS)
    addNAT = _refusing("the emulation is cut off from the machine's network, so there is no NAT")
    start = build = buildFromTopo = _refusing("the network is running already")
    stop = run = _refusing("type `exit` to end the emulation")
    runCpuLimitTest = _refusing("hosts have no CPU limits here")


class Switch(node.Switch):  # type: ignore[misc]
    controlIntf = None
    net: Net

    def dpctl(self, *arguments: str) -> Any:
        return self.cmd("ovs-ofctl", arguments[0], self.name, *arguments[1:])

    def vsctl(self, *arguments: str) -> Any:
        return self.cmd("ovs-vsctl", *arguments)

    def attach(self, interface: Any) -> None:
        self.net.running.attach(self, str(interface))

    def detach(self, interface: Any) -> None:
        self.net.running.detach(self, str(interface))

    def start(self, *_: object) -> None:
        self.net.running.network.set_switch(self.name, "up")

    def stop(self, *_: object, **__: object) -> None:
        self.net.running.network.set_switch(self.name, "down")

    def connected(self) -> bool:
        return bool(self.net.running.is_running(self))

    def prepare_shell(self, variables: dict[str, str]) -> None:
        exports = " ".join(shlex.quote(f"{name}={value}") for name, value in variables.items())
        self.cmd(f"export {exports}; {OFCTL_FOR_OPENFLOW_13}")


class Link(link.Link):  # type: ignore[misc]
    """Only a record. The devices are made in bulk, which is far quicker."""

    traits = LinkTraits()

    def __init__(self, node1: Any, node2: Any, port1: int, port2: int, **options: Any) -> None:
        names = options.get("intfName1"), options.get("intfName2")
        super().__init__(node1, node2, port1, port2, *names, up=None)

    def __repr__(self) -> str:
        return f"<Link {self}>"

    def intfName(self, owner: Any, port: int) -> str:
        return interface_name(owner.name, port)

    @classmethod
    def makeIntfPair(cls, *_: object, **__: object) -> None:
        pass
