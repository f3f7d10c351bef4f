"""Mininet's classes, adapted. Its nodes own the namespaces, and its prompt knows the links."""

import importlib.util
import shlex
import sys
import types
import warnings
from typing import TYPE_CHECKING, Any

from ryu_bft.errors import InputError, RyuBftError

if TYPE_CHECKING:
    from ryu_bft.emulation.network import Network

with warnings.catch_warnings():
    warnings.simplefilter("ignore")
    # Python 3.12 dropped distutils. Mininet imports one name from it, for a class not used here.
    if "distutils" not in sys.modules and importlib.util.find_spec("distutils") is None:
        for _name in ("distutils", "distutils.version"):
            sys.modules[_name] = types.ModuleType(_name)
        vars(sys.modules["distutils.version"])["StrictVersion"] = None

    from mininet import cli, link, log, net, node

MAX_INTERFACE_NAME = 15


def interface_name(owner: str, port: int) -> str:
    name = f"{owner}-eth{port}"
    return name if len(name) <= MAX_INTERFACE_NAME else f"eth{port}"


class Net(net.Mininet):  # type: ignore[misc]
    def __init__(self) -> None:
        net.Mininet.inited = True  # or it would raise limits of the whole machine
        super().__init__(switch=Switch, link=Link, controller=None, build=False)


class Switch(node.Switch):  # type: ignore[misc]
    controlIntf = None

    def dpctl(self, *arguments: str) -> Any:
        return self.cmd("ovs-ofctl -O OpenFlow13", arguments[0], self.name, *arguments[1:])

    def export(self, variables: dict[str, str]) -> None:
        self.cmd("export", *(shlex.quote(f"{name}={value}") for name, value in variables.items()))


class Link(link.Link):  # type: ignore[misc]
    """Only a record. The devices are made in bulk, which is far quicker."""

    def __init__(self, node1: Any, node2: Any, port1: int, port2: int, **_: object) -> None:
        super().__init__(node1, node2, port1, port2, up=None)

    def intfName(self, owner: Any, port: int) -> str:
        return interface_name(owner.name, port)

    @classmethod
    def makeIntfPair(cls, *_: object, **__: object) -> None:
        pass


class Prompt(cli.CLI):  # type: ignore[misc]
    """Runs when it is made. Changes go through the network, as those from other terminals do."""

    def __init__(self, mininet: Net, network: "Network") -> None:
        self._network = network
        log.setLogLevel("output")
        super().__init__(mininet, stdin=sys.stdin)

    def do_link(self, line: str) -> None:
        """Cut or restore the links between two nodes. Usage: link A B down|up"""
        match line.split():
            case [a, b, "down" | "up" as state]:
                self._network.set_link(a, b, state == "up")
            case _:
                raise InputError("usage: link A B down|up")

    def do_switch(self, line: str) -> None:
        """Fail, restore or restart a switch. Usage: switch NAME down|up|restart"""
        name, action = _two_words(line, "switch NAME down|up|restart")
        self._network.set_switch(name, {"stop": "down", "start": "up"}.get(action, action))

    def do_move(self, line: str) -> None:
        """Plug a host into another switch. Usage: move HOST SWITCH"""
        self._network.move_host(*_two_words(line, "move HOST SWITCH"))

    def onecmd(self, line: str) -> Any:
        try:
            return super().onecmd(line)
        except RyuBftError as error:
            log.error(f"error: {error}\n")
            return None

    def waitForNode(self, busy: Any) -> None:
        if self.isatty():
            super().waitForNode(busy)
        # Piped input is the next command, not keystrokes for this one.
        while busy.waiting:
            log.output(busy.monitor())


def _two_words(line: str, usage: str) -> list[str]:
    if len(words := line.split()) != 2:
        raise InputError(f"usage: {usage}")
    return words
