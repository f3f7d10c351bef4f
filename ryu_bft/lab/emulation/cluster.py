"""A whole running system: the emulated network, its control plane, and a socket for orders."""

import os
import subprocess
import sys
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from pathlib import Path

from ryu_bft.common.errors import InputError
from ryu_bft.deployment.emulations import DIRECTORY_VARIABLE, emulation_directory
from ryu_bft.lab.emulation.control import ControlServer
from ryu_bft.lab.emulation.control_plane import ControlPlane
from ryu_bft.lab.emulation.follower import Follower
from ryu_bft.lab.emulation.init import shell_exit_code
from ryu_bft.lab.emulation.joiners import Joiners
from ryu_bft.lab.emulation.network import Network
from ryu_bft.lab.emulation.plan import Plan


class Emulation:
    """Runs for the length of its `with` block, which belongs inside the sandbox."""

    def __init__(
        self,
        plan: Plan,
        directory: Path | None = None,
        progress: Callable[[str], None] = lambda _: None,
    ) -> None:
        self.plan = plan
        self._wanted_directory = directory
        self._progress = progress

    def __enter__(self) -> "Emulation":
        plan, topology = self.plan, self.plan.topology
        with ExitStack() as stack:
            self.directory = stack.enter_context(emulation_directory(self._wanted_directory))
            self._progress(f"starting {len(topology.switches)} switches")
            placement = plan.placement if plan.in_band else None
            self.network = Network(
                topology, self.directory, placement, plan.conditions, plan.openflow_version
            )
            stack.enter_context(self.network)
            self._progress(f"starting {len(plan.replicas)} replicas and the guards")
            control = stack.enter_context(ControlPlane(plan, self.network))
            self.bundles, self.processes = control.bundles, control.processes
            self.fault = control.fault
            server = stack.enter_context(ControlServer(self.directory))
            register_network(server, self.network)
            server.register("fault", self.fault)
            follower = Follower(self.network, control)
            stack.callback(follower.stop)
            server.register("expect", follower.expect)
            server.register("follow", follower.follow)
            self.network.declare = follower.declare
            joiners = Joiners(self.network, control)
            server.register("plan-replica", joiners.plan)
            server.register("start-replica", joiners.start)
            server.register("stop-replica", joiners.stop)
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def environment(self) -> dict[str, str]:
        path = os.pathsep.join((os.environ.get("PATH", ""), str(Path(sys.executable).parent)))
        return {DIRECTORY_VARIABLE: str(self.directory), "PATH": path}

    def run(self, command: Sequence[str]) -> int:
        """Run a command that can use `ryu-bft`, and return its exit code as a shell would."""
        try:
            code = subprocess.run(command, env=os.environ | self.environment()).returncode
        except OSError as error:
            raise InputError(f"cannot run {command[0]}: {error.strerror}") from None
        return shell_exit_code(code)


def register_network(server: ControlServer, network: Network) -> None:
    """The verbs behind `ryu-bft exec`, `link`, `move` and `switch`."""

    def link(a: str, b: str, state: str) -> None:
        if state not in ("up", "down"):
            raise InputError(f"a link is up or down, not {state!r}")
        network.set_link(a, b, state == "up")

    server.register("link", link)
    server.register("move", network.move_host)
    server.register("switch", network.set_switch)
    server.register("locate", network.locate)
