"""Does the physical part of each change to the topology: cables, switches, hosts and guards."""

import logging
import threading
import time
from collections.abc import Callable

from msgspec.structs import replace

from ryu_bft.applications import Router
from ryu_bft.client.cables import read_cables
from ryu_bft.client.connection import Connection
from ryu_bft.client.network import await_handovers, read_blueprint
from ryu_bft.client.replanning import Replanner
from ryu_bft.common.disk import replace_file
from ryu_bft.common.errors import RyuBftError
from ryu_bft.common.topology.edit import ends_of
from ryu_bft.common.topology.model import Topology
from ryu_bft.deployment.bundle import BOOTSTRAP_FILE, MEMBER_FILE, Bundle
from ryu_bft.deployment.config import write_config
from ryu_bft.deployment.create import ADMIN, AUTHORITY
from ryu_bft.deployment.in_band import InBandPlan
from ryu_bft.deployment.state_files import pack_bootstrap, read_bootstrap
from ryu_bft.hosting.spec import FACTORY as HOSTING
from ryu_bft.lab.emulation.control_plane import ControlPlane
from ryu_bft.lab.emulation.network import Network
from ryu_bft.lab.emulation.rewiring import Rewiring
from ryu_bft.state.blueprint import Blueprint

log = logging.getLogger(__name__)

HANDOVER_SECONDS, READY_SECONDS, EXPECTED_SECONDS = 15.0, 30.0, 45.0
_POLL_SECONDS = 0.2


class Follower:
    def __init__(self, network: Network, control: ControlPlane) -> None:
        self._network, self._control = network, control
        self._unready: tuple[Topology, Topology] | None = None
        self._known: Blueprint | None = None
        self._lock = threading.RLock()
        self._has_stopped = threading.Event()

    def stop(self) -> None:
        self._has_stopped.set()

    def follow(self, revision: str = "0") -> list[str]:
        """Catch up with the topology, of at least this revision. Returns what does not work yet."""
        with self._lock, self._admin() as admin:
            blueprint = self._read(admin, int(revision))
            old, new = self._network.topology, blueprint.topology
            if old != new:
                self._let_flows_leave(admin, blueprint.revision.number)
                self._rebuild(admin, old, new)
                self._unready = (old, new) if self._await_ready(admin, old, new) else None
            # The command that asked for a change may come after `_watch` has made it.
            return self._what_is_missing(admin, *self._unready) if self._unready else []

    def expect(self, revision: str) -> None:
        """A command is about to ask for this revision. If it dies, the rest is still done."""
        if number := int(revision):
            threading.Thread(target=self._watch, args=(number,), daemon=True).start()

    def declare(self, change: Callable[[Topology], Topology], is_wired: bool) -> None:
        """For the prompt. With `is_wired`, the caller sees to the cables and hosts."""
        with self._lock, self._admin() as admin:
            self.follow()
            replanner = Replanner(admin)
            old = replanner.blueprint.topology
            if (new := change(old)) == old:
                return
            result = replanner.apply(new).result
            if is_wired:
                self._read(admin, result.revision)
                self._let_flows_leave(admin, result.revision)
                self._rebuild(admin, new, new)
                problems = self._await_ready(admin, old, new)
            else:
                problems = self.follow(str(result.revision))
        if problems:
            raise RyuBftError(f"the topology has changed, but {'; '.join(problems)}")

    def _read(self, admin: Connection, revision: int) -> Blueprint:
        """Replicas that lag must not take the emulation back."""
        deadline = time.monotonic() + READY_SECONDS
        while (known := read_blueprint(admin, self._known)).revision.number < revision:
            if time.monotonic() > deadline:
                raise RyuBftError(f"too few replicas have got to revision {revision}; try again")
            admin.wait(lambda: False, _POLL_SECONDS)
        self._known = known
        return known

    def _watch(self, revision: int) -> None:
        deadline = time.monotonic() + EXPECTED_SECONDS
        try:
            with self._admin() as admin:
                while not self._has_stopped.wait(1.0) and time.monotonic() < deadline:
                    if read_blueprint(admin).revision.number >= revision:
                        self.follow(str(revision))
                        return
        except RyuBftError as error:
            if not self._has_stopped.is_set():
                log.warning("the emulation may lag behind the topology: %s", error)

    def _admin(self) -> Connection:
        return Connection(Bundle(self._control.bundles / ADMIN), timeout=30.0)

    def _let_flows_leave(self, admin: Connection, revision: int) -> None:
        if isinstance(admin.bundle.application(), Router):
            await_handovers(admin, revision, HANDOVER_SECONDS)

    def _rebuild(self, admin: Connection, old: Topology, new: Topology) -> None:
        network, control = self._network, self._control
        names = [switch.name for switch in new.switches]
        rewiring = Rewiring(network.editor, old, new)
        control.keep_guards(names)
        rewiring.take_down()
        if plan := InBandPlan.find(control.bundles / AUTHORITY, admin.bundle, new):
            network.set_endpoints(plan.endpoints)
        rewiring.build_up()
        network.introduce_hosts()
        for name, rules in plan.rules().items() if plan else ():
            path = control.bundles / name / BOOTSTRAP_FILE
            if read_bootstrap(path) != list(rules):
                replace_file(path, pack_bootstrap(rules))
                if name in control.guards:
                    control.fault(name, "restart")
        for name in (name for name in names if name not in control.guards):
            guard = Bundle(control.bundles / name, "guard")
            address = f"unix:{network.openflow_socket(name)}"
            write_config(guard.directory / MEMBER_FILE, replace(guard.member, switch=address))
            control.start_guard(name)
        network.topology = new

    def _await_ready(self, admin: Connection, old: Topology, new: Topology) -> list[str]:
        deadline = time.monotonic() + READY_SECONDS
        while True:
            try:
                problems = self._what_is_missing(admin, old, new)
            except RyuBftError as error:
                problems = [str(error)]
            if not problems or time.monotonic() > deadline:
                return problems
            admin.wait(lambda: False, _POLL_SECONDS)

    @staticmethod
    def _what_is_missing(admin: Connection, old: Topology, new: Topology) -> list[str]:
        survey = admin.survey()
        served, known = survey.totals(lambda standing: standing.served), set(old.switches)
        behind = survey.agreed(lambda standing: standing.switches_behind)
        missing = [
            f"the guard of {switch.name} is not ready"
            for switch in new.switches
            if switch not in known and (switch.name in behind or not served.get(switch.name))
        ]
        if admin.bundle.config.application.factory == HOSTING:
            # Its guards send no probes.
            return missing
        heard = {(c.switch, c.port) for c in read_cables(admin) if c.state == "ok"}
        laid = {(ends_of(link), link.delay_ms) for link in old.links}
        return missing + [
            f"no probe crosses the link from {link.a} to {link.b}"
            for link in new.links
            if (ends_of(link), link.delay_ms) not in laid and not heard.issuperset(ends_of(link))
        ]
