"""An administrator applies a topology: the trial, the new guards' bundles, and the request."""

import fcntl
import secrets
import tempfile
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from itertools import count
from pathlib import Path

import msgspec
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from msgspec.structs import replace

from ryu_bft.client import network
from ryu_bft.client.cables import read_cables
from ryu_bft.client.client import all_rows
from ryu_bft.client.connection import Connection
from ryu_bft.client.discovery import confirmed_cables
from ryu_bft.client.membership import Registrar
from ryu_bft.common import levels
from ryu_bft.common.disk import opened, sync_directory
from ryu_bft.common.errors import InputError
from ryu_bft.common.messages.base import encode
from ryu_bft.common.messages.network import EDIT_BYTES, GUARDS_PER_CHANGE, Replan
from ryu_bft.common.messages.routing import HOSTS_QUERY, HostRow
from ryu_bft.common.topology.edit import difference
from ryu_bft.common.topology.load import load_topology
from ryu_bft.common.topology.model import End, Topology
from ryu_bft.common.topology.reporting import Warn
from ryu_bft.common.topology.running import Running, starting_from
from ryu_bft.common.topology.surroundings import surroundings
from ryu_bft.deployment.bundle import BOOTSTRAP_FILE, MEMBER_FILE, Bundle
from ryu_bft.deployment.create import (
    AUTHORITY,
    FIRST_METRICS_PORT,
    Authority,
    Founding,
    SwitchAccess,
    member_config,
)
from ryu_bft.deployment.in_band import InBandPlan
from ryu_bft.deployment.state_files import pack_bootstrap
from ryu_bft.deployment.surroundings import remember

Submit = Callable[[Connection, Replan], network.ChangeResult]


@dataclass
class AppliedTopology:
    result: network.ChangeResult
    # By switch: the bundles of new guards, and the files that replace `bootstrap.of` in old ones.
    bundles: dict[str, Path] = field(default_factory=dict)
    bootstrap: dict[str, Path] = field(default_factory=dict)


class Replanner:
    """For one change, to the network as it is when this is made."""

    def __init__(
        self,
        admin: Connection,
        authority: Path | None = None,
        out: Path | None = None,
        access: SwitchAccess | None = None,
    ) -> None:
        self._admin = admin
        self.blueprint = network.read_blueprint(admin)
        admin.require(levels.NETWORK_CHANGES)
        beside = admin.bundle.directory.resolve().parent
        self._authority, self._out = authority or beside / AUTHORITY, out or beside
        self._access = access or SwitchAccess()
        self._in_band = InBandPlan.find(self._authority, admin.bundle, self.blueprint.topology)

    def running(self) -> Running:
        cables = read_cables(self._admin, self.blueprint)
        busy = [(cable.switch, cable.port) for cable in cables] + self._ports_with_hosts()
        busy += self._in_band.ports() if self._in_band else ()
        return Running(self.blueprint.topology, busy, confirmed_cables(cables))

    def load(self, spec: str, warn: Warn) -> Topology:
        with starting_from(self.running()):
            return load_topology(spec, warn)

    def stale_bootstrap(self, topology: Topology) -> dict[str, bytes]:
        """The new rules of each present switch whose rules differ."""
        if self._in_band is None:
            return {}
        old, new = self._in_band.rules(), self._in_band.for_topology(topology).rules()
        return {
            name: pack_bootstrap(new[name]) for name in new if old.get(name, new[name]) != new[name]
        }

    def try_out(self, topology: Topology) -> network.ChangeResult:
        keys = {name: secrets.token_bytes(32) for name in self._newcomers(topology)}
        return network.change(self._admin, replace(self._request(topology, keys), is_trial=True))

    def apply(self, topology: Topology, submit: Submit = network.change) -> AppliedTopology:
        with ExitStack() as stack:
            try:
                self._out.mkdir(parents=True, exist_ok=True)
                # Administrators may share the directory that bundles are written to.
                fcntl.flock(stack.enter_context(opened(self._out)), fcntl.LOCK_EX)
            except OSError as error:
                problem = f"cannot use {self._out}: {error.strerror}"
                raise InputError(f"{problem}; choose another --out") from None
            if network.read_blueprint(self._admin, self.blueprint) != self.blueprint:
                # This is refused, with the reason, before any file of the other change is touched.
                self.try_out(topology)
            return self._apply(topology, submit)

    def _apply(self, topology: Topology, submit: Submit) -> AppliedTopology:
        """Files are written first: a key that the cluster has accepted must not be lost."""
        plan = self._in_band and self._in_band.for_topology(topology)
        revision = self.blueprint.revision.number + 1
        try:
            bundles = self._issue_bundles(topology, plan)
            bootstrap = self._write_bootstrap(self.stale_bootstrap(topology), revision)
        except OSError as error:
            raise InputError(f"cannot write {error.filename}: {error.strerror}") from None
        if plan:
            plan.save(self._authority)
        keys = {name: bundle.key for name, bundle in bundles.items()}
        result = submit(self._admin, self._request(topology, keys))
        for name, bundle in bundles.items():
            remember(bundle, surroundings(topology, revision)[name])
        return AppliedTopology(
            result, {name: each.directory for name, each in bundles.items()}, bootstrap
        )

    def _ports_with_hosts(self) -> list[End]:
        """Those that the router has learned of too. Another application may answer anything."""
        rows = all_rows(self._admin.rows, HOSTS_QUERY, self._admin)
        try:
            hosts = [msgspec.msgpack.decode(raw, type=HostRow).host for raw in rows]
        except (msgspec.DecodeError, UnicodeDecodeError):
            return []
        return [(host.switch, host.port) for host in hosts]

    def _newcomers(self, topology: Topology) -> list[str]:
        present = {switch.name for switch in self.blueprint.topology.switches}
        return [switch.name for switch in topology.switches if switch.name not in present]

    def _request(self, topology: Topology, keys: dict[str, bytes]) -> Replan:
        edit = encode(difference(self.blueprint.topology, topology))
        if len(edit) > EDIT_BYTES or len(keys) > GUARDS_PER_CHANGE:
            raise InputError(
                f"one change may add {GUARDS_PER_CHANGE} switches, and about 1,500 parts in all; "
                "apply it in several steps"
            )
        return Replan(self.blueprint.revision.number, edit, tuple(keys.items()))

    def _issue_bundles(self, topology: Topology, plan: InBandPlan | None) -> dict[str, Bundle]:
        if not (names := self._newcomers(topology)):
            return {}
        authority, registrar = Authority(self._authority), Registrar(self._admin)
        roster = registrar.roster
        if authority.deployment.config.deployment != self._admin.bundle.config.deployment:
            raise InputError(f"{self._authority} is another deployment's authority")
        used, rules = {member.key for member in roster.values()}, plan.rules() if plan else {}
        bundles = {}
        for number, name in enumerate(names, len(roster) + 1):
            config = replace(
                member_config(name),
                metrics=f"127.0.0.1:{FIRST_METRICS_PORT + 100 + number}",
                log_format=self._admin.bundle.member.log_format,
                ignore_ports=(plan.endpoints[name].port,) if plan else (),
                **self._access.fields(name),
            )
            founding = Founding("guard", config, rules.get(name, ()))
            bundles[name] = self._issue(authority, founding, used)
            registrar.teach(bundles[name].directory)
        return bundles

    def _issue(self, authority: Authority, guard: Founding, used: set[bytes]) -> Bundle:
        """It appears whole or not at all. One that an interrupted change has left is taken."""
        name, target = guard.config.name, self._out / guard.config.name
        if target.exists() and self._guard_bundle(target).key in used:
            retired = (target.with_name(f".{name}.revoked-{number}") for number in count(1))
            target.rename(next(path for path in retired if not path.exists()))
        with tempfile.TemporaryDirectory(prefix=".issuing-", dir=self._out) as scratch:
            draft = Path(scratch, name)
            authority.issue(draft, guard, Ed25519PrivateKey.generate())
            if not target.exists():
                draft.rename(target)
            bundle = self._guard_bundle(target)
            # What depends on the topology may differ from that of the interrupted change.
            for file in (MEMBER_FILE, BOOTSTRAP_FILE) if guard.bootstrap and draft.exists() else ():
                (draft / file).replace(target / file)
        sync_directory(self._out)
        return bundle

    def _guard_bundle(self, path: Path) -> Bundle:
        with suppress(InputError):
            bundle, own = Bundle(path, "guard"), self._admin.bundle.config.deployment
            if (bundle.name, bundle.config.deployment) == (path.name, own):
                return bundle
        raise InputError(f"{path} exists, and is not that guard's bundle; choose another --out")

    def _write_bootstrap(self, stale: dict[str, bytes], revision: int) -> dict[str, Path]:
        if not stale:
            return {}
        directory = Path(tempfile.mkdtemp(prefix=f"bootstrap-{revision}-", dir=self._out))
        for name, rules in stale.items():
            (directory / f"{name}.of").write_bytes(rules)
        return {name: directory / f"{name}.of" for name in stale}
