"""A bundle: the directory that holds all that one process needs, and no other process's secret."""

import importlib.util
import logging
import os
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property, partial
from hashlib import sha256
from pathlib import Path
from types import ModuleType

import msgspec
from msgspec import Struct
from msgspec.structs import replace

from ryu_bft.common import levels
from ryu_bft.common.address import Address
from ryu_bft.common.errors import InputError
from ryu_bft.common.messages.service import Member, Role
from ryu_bft.common.textfile import read_text
from ryu_bft.common.topology.model import DEFAULT_PREFIX, Topology
from ryu_bft.common.topology.validate import validate
from ryu_bft.consensus.membership.charter_history import CharterHistory
from ryu_bft.consensus.membership.committee import Cluster
from ryu_bft.deployment import pki
from ryu_bft.deployment.charter_files import CHARTERS_FILE, CharterFiles
from ryu_bft.deployment.config import FORMAT_VERSION, ClusterConfig, MemberConfig, read_config
from ryu_bft.deployment.state_files import read_json, write_json
from ryu_bft.state.application import Application
from ryu_bft.state.machine import Machine

log = logging.getLogger(__name__)

CLUSTER_FILE = "cluster.toml"
MEMBER_FILE = "member.toml"
TOPOLOGY_FILE = "topology.json"
AUTHORITY_FILE = "authority.pem"
CERTIFICATE_FILE = "certificate.pem"
KEY_FILE = "key.pem"
RYU_FILE = "ryu.conf"
BOOTSTRAP_FILE = "bootstrap.of"
KNOWN_KEYS_FILE = "replica-keys.json"


class KnownKeys(Struct, frozen=True):
    """The founding replicas' keys as of roster `number`, if any was replaced at level 1."""

    version: int
    number: int
    replicas: tuple[Member, ...]


class Deployment:
    """The public part of a bundle, which is enough to check a proof."""

    def __init__(self, directory: Path) -> None:
        self.directory = directory
        self.state = directory / "state"
        if not directory.is_dir():
            raise InputError(f"{directory} is not a directory; give one made by `ryu-bft init`")
        path = directory / CLUSTER_FILE
        self.config = read_config(path, ClusterConfig)
        founders = self.config.founders.items()
        members = (Member(name, each.role, bytes.fromhex(each.key)) for name, each in founders)
        self.cluster = Cluster(
            self.config.deployment,
            self.config.consensus,
            tuple(members),
            founding_level=self.config.version,
        )
        try:
            self.quorums = self.cluster.quorums
        except InputError as error:
            raise InputError(f"{path}: `consensus`: {error}") from None

    @cached_property
    def topology(self) -> Topology:
        path = self.directory / TOPOLOGY_FILE
        text = read_text(path)
        try:
            topology = msgspec.json.decode(text, type=Topology)
            # That of `ryu-bft run` begins empty, and gains its switches as they connect.
            if topology.switches or topology.links or topology.hosts:
                validate(topology)
        except (msgspec.DecodeError, RecursionError, InputError) as error:
            raise InputError(f"{path}: {error}; copy it again from another bundle") from None
        return topology

    @cached_property
    def fingerprint(self) -> str:
        """Covers what members must agree on, and what a stored state depends on.

        The fields are listed one by one: a later release may add settings, and must not thereby
        disown the state that an earlier one stored.
        """
        settings, topology = self.config.consensus, self.topology
        essence = (
            self.config.deployment,
            (settings.protocol, settings.max_byzantine, settings.max_crashed),
            (settings.paper, settings.shrink, settings.checkpoint_bytes),
            self.cluster.founders,
            (self.config.application.factory, self.config.application.options),
            [(s.name, s.dpid) for s in topology.switches],
            [(k.a, k.b, k.a_port, k.b_port, k.capacity_bps, k.delay_ms) for k in topology.links],
            [(h.name, h.switch, h.port, h.mac, h.ip, h.ip6) for h in topology.hosts],
            *filter(None, [self.config.plug_in_sha256]),
            *([self.config.version] if self.config.version > levels.LOWEST else []),
            *(
                (h.name, h.prefix, h.pinned, h.part_of)
                for h in topology.hosts
                if h.pinned or h.part_of or h.prefix != DEFAULT_PREFIX
            ),
        )
        return sha256(msgspec.msgpack.encode(essence, order="sorted")).hexdigest()[:16]

    def application(self) -> Application:
        chosen = self.config.application
        try:
            return load_factory(chosen.factory)(self.topology, **chosen.options)
        except (TypeError, ValueError, InputError) as error:
            raise InputError(f"{self.directory / CLUSTER_FILE}: `application`: {error}") from None

    def machine(self) -> Machine:
        """The replicated state at the very beginning."""
        application, cluster = self.application(), self.cluster
        build = partial(type(application), **self.config.application.options)
        return Machine(
            application, cluster.founders, cluster.founding_level, build, cluster.settings
        )

    def charter_files(self) -> CharterFiles:
        return CharterFiles(self.directory, self.state)

    def charter_history(self) -> CharterHistory:
        """What its files know of the changes to the cluster."""
        charter_history, known = CharterHistory(self.cluster), self.known_keys()
        charter_history.rekey(known.number, known.replicas)
        self.charter_files().load(charter_history.learn, lambda: charter_history.number)
        return charter_history

    def known_keys(self) -> KnownKeys:
        path = self.state / KNOWN_KEYS_FILE
        if not path.exists():
            replicas = tuple(m for m in self.cluster.founders if m.role == "replica")
            return KnownKeys(FORMAT_VERSION, 0, replicas)
        return read_json(path, KnownKeys, "copy it from another bundle")

    def remember_keys(self, number: int, replicas: tuple[Member, ...]) -> None:
        path = self.state / KNOWN_KEYS_FILE
        try:
            self.state.mkdir(exist_ok=True)
            write_json(path, KnownKeys(FORMAT_VERSION, number, replicas))
        except OSError as error:
            log.warning("cannot write %s (%s): after a restart old keys count", path, error)


class Bundle(Deployment):
    def __init__(self, directory: Path, *roles: Role) -> None:
        """With `roles`, refuse a bundle that was made for any other."""
        super().__init__(directory)
        self.member = read_config(directory / MEMBER_FILE, MemberConfig)
        self.name = self.member.name
        founder = self.config.founders.get(self.name)
        self.role: Role = self.member.role or (founder.role if founder else "client")
        if roles and self.role not in roles:
            raise InputError(
                f"{directory} is the bundle of {self.name}, whose role is {self.role}; "
                f"give one whose role is {' or '.join(roles)}"
            )
        self.state = directory / self.member.state
        key = pki.read_key(directory / KEY_FILE)
        self.seed, self.key = key.private_bytes_raw(), key.public_key().public_bytes_raw()
        certificate = pki.read_certificate(directory / CERTIFICATE_FILE)
        self.authority = pki.read_certificate(directory / AUTHORITY_FILE)
        self.authority_key = pki.key_in(self.authority)
        if certificate.public_key() != key.public_key():
            raise InputError(
                f"{directory / KEY_FILE} does not match {CERTIFICATE_FILE}; copy the bundle again"
            )
        if pki.name_in(certificate) != self.name:
            raise InputError(
                f"{directory / MEMBER_FILE}: `name` is {self.name}, but the certificate is for "
                f"{pki.name_in(certificate)}; use that name, or the bundle of {self.name}"
            )

    def address(self, text: str, field: str, file: str = MEMBER_FILE) -> Address:
        try:
            return Address.parse(text)
        except ValueError as error:
            raise InputError(f"{self.directory / file}: `{field}`: {error}") from None

    def address_of(self, replica: str, chartered: str = "") -> Address:
        """`chartered` is the address that it joined with. The bundle's own files override that."""
        field = f"addresses.{replica}"
        if replica in self.member.addresses:
            return self.address(self.member.addresses[replica], field)
        if replica not in self.config.addresses and chartered:
            return self.address(chartered, field, CHARTERS_FILE)
        if replica not in self.config.addresses:
            raise InputError(f'{self.directory / CLUSTER_FILE}: add `{field} = "HOST:PORT"`')
        return self.address(self.config.addresses[replica], field, CLUSTER_FILE)

    def reread_addresses(self) -> None:
        """Those of member.toml, which may have gained some for new replicas."""
        with suppress(InputError):
            fresh = read_config(self.directory / MEMBER_FILE, MemberConfig)
            self.member = replace(self.member, addresses=fresh.addresses)

    def listen_addresses(self) -> list[Address]:
        listen = [self.address(text, "listen") for text in self.member.listen]
        return listen or [self.own_address()]

    def listens_for_switch_on(self) -> Address | None:
        """Of a guard. None if it dials the switch."""
        member, path = self.member, self.directory / MEMBER_FILE
        if (member.switch is None) == (member.listen_for_switch is None):
            raise InputError(
                f'{path}: give either `switch = "unix:PATH.mgmt"` or '
                '`listen_for_switch = "HOST:6653"`, and not both'
            )
        if member.listen_for_switch is not None:
            return self.address(member.listen_for_switch, "listen_for_switch")
        if member.switch_tls:
            raise InputError(f"{path}: `switch_tls` needs `listen_for_switch` in place of `switch`")
        return None

    def switch_tls_files(self) -> tuple[Path, Path, Path] | None:
        if (tls := self.member.switch_tls) is None:
            return None
        base = self.directory.resolve()
        files = (Path(os.path.normpath(base / each)) for each in msgspec.structs.astuple(tls))
        return next(files), next(files), next(files)

    def own_address(self) -> Address:
        """Of a replica."""
        listed = (charter.everyone.get(self.name) for charter in self.charter_history().charters)
        return self.address_of(self.name, next((each.address for each in listed if each), ""))


def load_factory(spec: str) -> Callable[..., Application]:
    source, _, name = spec.rpartition(":")
    load = import_file if source.endswith(".py") else importlib.import_module
    try:
        factory: Callable[..., Application] = getattr(load(source), name)
    except Exception as error:
        raise InputError(
            f"cannot load the application {spec!r} ({type(error).__name__}: {error}); write it as "
            "file.py:Class, or as module:Class with the module installed or on PYTHONPATH"
        ) from None
    if not (isinstance(factory, type) and issubclass(factory, Application)):
        raise InputError(
            f"{spec!r} is not a subclass of ryu_bft.Application; a Ryu app is named without a class"
        )
    return factory


def anchor_factory(spec: str) -> str:
    """With a file's path made absolute, as the replicas may start in another directory."""
    source, _, name = spec.rpartition(":")
    return f"{os.path.abspath(source)}:{name}" if source.endswith(".py") else spec


def forget_file(path: str) -> None:
    """It is read again when it is next imported."""
    sys.modules.pop(_module_name(path), None)


def _module_name(path: str) -> str:
    return f"application_{sha256(os.fsencode(os.path.abspath(path))).hexdigest()[:12]}"


def import_file(path: str, version: str = "") -> ModuleType:
    name = _module_name(path) + version
    if name not in sys.modules:
        spec = importlib.util.spec_from_file_location(name, path)
        assert spec is not None and spec.loader is not None
        # Dataclasses and pickle look a class's module up by name, some while it still loads.
        module = sys.modules[name] = importlib.util.module_from_spec(spec)
        try:
            spec.loader.exec_module(module)
        except BaseException:
            del sys.modules[name]
            raise
    return sys.modules[name]
