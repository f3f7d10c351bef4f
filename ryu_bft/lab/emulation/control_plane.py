"""The replicas, guards and REASSIGNER of an emulated network."""

import os
import shutil
import sys
import time
from collections.abc import Container, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path

from ryu_bft.client.cables import read_cables
from ryu_bft.client.connection import Connection
from ryu_bft.client.hosted import read_app
from ryu_bft.common.errors import InputError, RyuBftError
from ryu_bft.deployment.bundle import Bundle, anchor_factory
from ryu_bft.deployment.create import ADMIN, AUTHORITY, REASSIGNER
from ryu_bft.deployment.locate import DEPLOYMENT
from ryu_bft.hosting.spec import FACTORY
from ryu_bft.lab.emulation import replicas
from ryu_bft.lab.emulation.network import Network
from ryu_bft.lab.emulation.plan import GUARDS, Plan, write_bundles
from ryu_bft.lab.emulation.processes import Supervisor
from ryu_bft.lab.emulation.sandbox import outside_network
from ryu_bft.lab.plug_ins.policy_loading import ILP

READY_SECONDS = 120.0
# Nobody knows when a hosted app has set its switches up, so it gets this long.
_GREETING_SECONDS = 0.5
_RYU_BFT = (sys.executable, "-m", "ryu_bft")


class ControlPlane:
    """Ready when its `with` block begins. One network can have several, one after the other."""

    guard_command: Sequence[str] = (*_RYU_BFT, "guard")

    def __init__(self, plan: Plan, network: Network) -> None:
        self.plan = plan
        self.bundles = network.directory / DEPLOYMENT
        self.names: list[str] = []
        self.replicas: list[str] = []
        # For each switch, the process that holds its guard.
        self.guards: dict[str, str] = {}
        self._network = network
        self._app_ran_at: float | None = None

    def __enter__(self) -> "ControlPlane":
        _clear_earlier_run(self.bundles)
        write_bundles(self.bundles, self.plan, self._network)
        with ExitStack() as stack:
            self.processes = stack.enter_context(Supervisor(self._network.directory, self._network))
            self._start_processes()
            self._wait_until_ready()
            stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self.processes.close()

    def fault(self, name: str, kind: str) -> None:
        """Returns once the fault is in force. A guard goes by the name of its switch."""
        self.plan.check_fault(name, kind, self.guards, self.replicas)
        replicas.inflict(self.processes, self.bundles / name, kind, self.guards.get(name))

    def start_replica(self, name: str, host: str) -> None:
        is_hosting = self.plan.application.factory == FACTORY
        node = host if self.plan.in_band else None
        replicas.start(self.processes, self.bundles / name, is_hosting, node)
        self.names.append(name)
        if name not in self.replicas:
            self.replicas.append(name)

    def stop_replica(self, name: str) -> None:
        if name in self.replicas:
            self.processes.stop(name)
            self.replicas.remove(name)
            self.names = [each for each in self.names if each != name]

    def start_guard(self, switch: str) -> None:
        self.guards[switch] = f"guard-{switch}"
        self._start(self.guards[switch], (*self.guard_command, str(self.bundles / switch)), switch)

    def keep_guards(self, switches: Container[str]) -> None:
        """Stops the others. Those that shared a process with one start again."""
        gone = {self.guards.pop(name) for name in list(self.guards) if name not in switches}
        for process in gone:
            self.processes.stop(process)
            self.names.remove(process)
        if GUARDS in gone:
            self._start_shared_guards()

    def _start_shared_guards(self) -> None:
        if shared := [name for name, process in self.guards.items() if process == GUARDS]:
            self._start(GUARDS, (*self.guard_command, *(str(self.bundles / n) for n in shared)))

    def _start_guards(self) -> None:
        for switch in self.plan.topology.switches:
            if self.plan.in_band:
                self.start_guard(switch.name)
            else:
                self.guards[switch.name] = GUARDS
        self._start_shared_guards()

    def _start_processes(self) -> None:
        plan = self.plan
        for name in plan.replicas:
            self.start_replica(name, name)
        self._start_guards()
        if plan.gateway:
            pids = [
                os.getpid(),
                *(self._network.locate(s.name)["pid"] for s in plan.topology.switches),
            ]
            module = sys.executable, "-m", "ryu_bft.lab.emulation.gateway"
            places = self.bundles / plan.gateway, outside_network(), *pids
            self._start(plan.gateway, (*module, *map(str, places)))
        if plan.with_reassigner:
            self._start(REASSIGNER, self._reassigner_command())

    def _reassigner_command(self) -> Sequence[str]:
        bundle, policy = str(self.bundles / REASSIGNER), anchor_factory(self.plan.policy)
        if policy == ILP:
            return *_RYU_BFT, "reassigner", bundle
        return sys.executable, "-m", "ryu_bft.lab.emulation.reassigner", bundle, policy

    def _start(self, name: str, argv: Sequence[str], node: str | None = None) -> None:
        self.processes.start(name, argv, node if self.plan.in_band else None)
        self.names.append(name)

    def _wait_until_ready(self) -> None:
        deadline = time.monotonic() + READY_SECONDS
        with Connection(Bundle(self.bundles / ADMIN), timeout=1.0) as admin:
            while problem := self._what_is_missing(admin):
                for name in self.names:
                    self.processes.check(name)
                if time.monotonic() > deadline:
                    raise RyuBftError(f"not ready after {READY_SECONDS:g} s: {problem}")
                admin.wait(lambda: False, 0.15)

    def _what_is_missing(self, admin: Connection) -> str | None:
        standings = {}
        with suppress(RyuBftError):
            standings = dict(admin.survey().standings)
        switches = {switch.name for switch in self.plan.topology.switches}
        for name in self.plan.reachable_replicas():
            if (standing := standings.get(name)) is None:
                return f"{name} does not answer"
            unheard = switches - dict(standing.served).keys() | set(standing.switches_behind)
            if unheard := unheard & self.plan.reachable_switches():
                return f"{name} has no confirmation from {', '.join(sorted(unheard))}"
            if silent := set(standing.silent) & set(self.plan.reachable_replicas()):
                return f"{name} does not hear {', '.join(sorted(silent))}"
            if self.plan.with_reassigner and standing.assignment is None:
                return "the REASSIGNER has published nothing"
        return self._link_not_heard(admin) or self._app_not_ready(admin)

    def _app_not_ready(self, admin: Connection) -> str | None:
        try:
            app = read_app(admin)
        except RyuBftError as error:
            return str(error)
        if app is None:
            return None
        for child in app.replicas:
            if child.name in self.plan.reachable_replicas() and child.state != "running":
                self._app_ran_at = None
                return f"the app's state on {child.name} is {child.state!r}; see {child.log}"
        if missing := self.plan.reachable_switches().difference(app.switches):
            self._app_ran_at = None
            return f"the app lacks {', '.join(sorted(missing))}"
        self._app_ran_at = self._app_ran_at or time.monotonic()
        is_greeted = time.monotonic() - self._app_ran_at > _GREETING_SECONDS
        return None if is_greeted else "the app is greeting its switches"

    def _link_not_heard(self, admin: Connection) -> str | None:
        """A link whose far end started late counts as silent until a probe has crossed it."""
        try:
            cables = read_cables(admin)
        except RyuBftError as error:
            return str(error)
        return next((cable.summary for cable in cables if cable.state == "silent"), None)


def _clear_earlier_run(bundles: Path) -> None:
    if not bundles.exists():
        return
    if not (bundles / AUTHORITY / Plan.MARKER).exists():
        raise InputError(f"{bundles} was not made by an emulation; use another --dir")
    shutil.rmtree(bundles)
