"""Mininet's prompt, in which what does not apply here is refused in plain words."""

import os
import re
import shlex
import shutil
import subprocess
import sys
from typing import Any

from ryu_bft.common.errors import InputError, RefusedError, RyuBftError
from ryu_bft.common.topology.formats.mininet_classes import cli, log
from ryu_bft.lab.emulation.console.mininet_parts import OFCTL_FOR_OPENFLOW_13, Net
from ryu_bft.lab.emulation.console.operations import Operations

_OVS_TOOL = re.compile(r"\bovs-(?:ofctl|vsctl|appctl|dpctl)\b")
_CHANGES_RULES = re.compile(r"\b(?:add|del|mod|replace)-(?:flows?|groups?|meters?)\b")


class Prompt(cli.CLI):  # type: ignore[misc]
    """Runs when it is made. Changes go through the network, as those from other terminals do."""

    def __init__(self, mininet: Net, network: Operations) -> None:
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

    def do_sh(self, line: str) -> None:
        """Run a shell command. Open vSwitch's tools reach the switch that it names, or else all."""
        if not _OVS_TOOL.search(line):
            super().do_sh(line)
            return
        # Each switch has an Open vSwitch of its own, and the machine's must not be touched.
        words = {re.sub(r"-eth\d+$", "", word) for word in re.findall(r"[\w-]+", line)}
        switches = [switch.name for switch in self.mn.switches]
        named = [name for name in switches if name in words]
        if len(named) > 1 or (not named and "ovs-ofctl" in line):
            raise InputError(
                "each switch has its own Open vSwitch, so name exactly one, "
                "as in: sh ovs-ofctl dump-flows " + switches[0]
            )
        for name in named or switches:
            if not named:
                log.output(f"*** {name}\n")
            script = f"{OFCTL_FOR_OPENFLOW_13}; {line}"
            self._network.popen(name, ["bash", "-c", script], stdin=subprocess.DEVNULL).wait()

    def do_py(self, line: str) -> None:
        """Evaluate a Python expression. Nodes go by their names: py h1.cmd('ls')"""
        result = eval(line, vars(cli), self.getLocals())
        if result is not None:
            log.output(f"{result if isinstance(result, str) else repr(result)}\n")

    def do_px(self, line: str) -> None:
        """Execute a Python statement. Nodes go by their names: px print(h1.IP())"""
        exec(line, vars(cli), self.getLocals())

    def do_xterm(self, line: str, term: str = "xterm") -> None:
        """Open a terminal on each of these nodes. Usage: xterm NODE..."""
        if not line.split():
            raise InputError("usage: xterm NODE...")
        for name in line.split():
            self._open_window(name, ["xterm", "-title", f"Node: {name}"])

    def do_x(self, line: str) -> None:
        """Start an X program on a node. Usage: x NODE COMMAND..."""
        match shlex.split(line):
            case [name, *command] if command:
                self._open_window(name, command)
            case _:
                raise InputError("usage: x NODE COMMAND...")

    def _open_window(self, name: str, command: list[str]) -> None:
        self._network.locate(name)
        # A display that is reached over TCP is outside the emulation's network.
        if not (os.environ.get("DISPLAY", "").startswith(":") and shutil.which(command[0])):
            raise RefusedError(
                f"that needs {command[0]} and a local X display; "
                f"in another terminal, `ryu-bft exec {name} -- bash` gives you a shell there"
            )
        self._network.popen(name, command, stdin=subprocess.DEVNULL, start_new_session=True)

    def default(self, line: str) -> None:
        first, *words = line.split()
        if first not in self.mn and re.fullmatch(r"c\d+", first):
            raise InputError(f"{first} is not a node here; `sh ryu-bft status` shows the replicas")
        if first not in self.mn and (first == "ryu-bft" or _OVS_TOOL.fullmatch(first)):
            self.do_sh(line)
            return
        for word in words:
            if word in self.mn and not self.mn[word].intfs:
                raise InputError(f"{word} has no link yet, and so no address")
        super().default(line)

    def onecmd(self, line: str) -> Any:
        try:
            if _CHANGES_RULES.search(line):
                log.output("note: a running guard undoes changes to its switch's rules\n")
            return super().onecmd(line)
        except RyuBftError as error:
            log.error(f"error: {error}\n")
        except Exception as error:  # a slip at the prompt must not end the emulation
            log.error(f"error: {type(error).__name__}: {error}\n")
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
