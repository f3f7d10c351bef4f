"""Making a deployment: an authority, and a bundle for each process."""

import math
import re
import secrets
import shutil
import sqlite3
from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import msgspec
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from msgspec.structs import replace

from ryu_bft.common.address import Address
from ryu_bft.common.errors import InputError
from ryu_bft.common.messages.service import Role
from ryu_bft.common.topology.model import Topology
from ryu_bft.common.topology.paths import delays_ms
from ryu_bft.consensus.quorums import Quorums
from ryu_bft.consensus.settings import Settings
from ryu_bft.deployment import bundle, pki
from ryu_bft.deployment.bundle import load_factory
from ryu_bft.deployment.config import (
    ANYTHING,
    FORMAT_VERSION,
    NAME_PATTERN,
    ClusterConfig,
    Founder,
    GatewayConfig,
    MemberConfig,
    write_config,
)
from ryu_bft.deployment.state_files import pack_bootstrap
from ryu_bft.deployment.store import Store

AUTHORITY = "authority"
ADMIN = "admin"
REASSIGNER = "reassigner"
GATEWAY = "gateway"
# Replica cI listens on the first plus I. Metrics: the REASSIGNER, cI, the gateway at 99, guards.
FIRST_PORT, FIRST_METRICS_PORT = 6700, 9700
OVS_RUN_DIR = "/var/run/openvswitch"
# In the lab, the app reaches whatever it would under `ryu-manager`.
UNRESTRICTED = GatewayConfig(
    connect=(ANYTHING,),
    listen=(ANYTHING,),
    programs=(ANYTHING,),
    environment=(ANYTHING,),
    program_seconds=math.inf,
)
_SHARED_FILES = (bundle.CLUSTER_FILE, bundle.TOPOLOGY_FILE, bundle.AUTHORITY_FILE)


@dataclass(frozen=True)
class Founding:
    role: Role
    config: MemberConfig
    bootstrap: Sequence[bytes] = ()


@dataclass(frozen=True)
class SwitchAccess:
    """How new guards reach their switches: by the bridges' own sockets, or by listening."""

    ovs_run_dir: str = OVS_RUN_DIR
    listen: str | None = None

    def fields(self, switch: str) -> dict[str, Any]:
        """For its member.toml."""
        if self.listen:
            return {"listen_for_switch": self.listen}
        return {"switch": f"unix:{self.ovs_run_dir}/{switch}.mgmt"}


def replica_names(count: int) -> list[str]:
    return [f"c{number}" for number in range(1, count + 1)]


def member_config(name: str) -> MemberConfig:
    if not re.match(NAME_PATTERN, name) or name == AUTHORITY:
        raise InputError(
            f"{name!r} cannot name a member; use a letter, then up to 31 letters, digits or ._-"
        )
    return MemberConfig(version=FORMAT_VERSION, name=name)


def gateway_name(taken: Container[str]) -> str:
    """A switch or a client may have the usual one."""
    return f"app-{GATEWAY}" if GATEWAY in taken else GATEWAY


def listen_on(address: Address) -> str:
    """A name may stand for an address that is not the machine's own, as behind NAT.

    `[::]` takes both families.
    """
    return f"[::]:{address.port}" if address.needs_lookup else str(address)


def suit_timers(settings: Settings, topology: Topology, replicas: int) -> Settings:
    """Lengthen the timers for the network's widest span, and for heartbeats that go all to all."""
    span = max((max(row.values()) for row in delays_ms(topology).values()), default=0) / 1000
    slower = max(1.0, replicas / 5)
    return replace(
        settings,
        grace=round(settings.grace + 2 * span, 4),
        timeout=round(settings.timeout + 8 * span, 4),
        heartbeat=round(slower * (settings.heartbeat + 4 * span), 4),
        silence=round(slower * (settings.silence + 16 * span), 4),
    )


def create_deployment(
    directory: Path, config: ClusterConfig, topology: Topology, members: Sequence[Founding]
) -> None:
    """Fills in the founders, and an id if it has none. No deployment is ever overwritten."""
    _check_plan(directory, config, topology, members)
    keys = {member.config.name: Ed25519PrivateKey.generate() for member in members}
    founders = {
        member.config.name: Founder(role=member.role, key=_public_hex(keys[member.config.name]))
        for member in members
    }
    config = replace(
        config, deployment=config.deployment or secrets.token_hex(8), founders=founders
    )
    try:
        authority = _create_authority(directory / AUTHORITY, config, topology)
        for member in members:
            name = member.config.name
            authority.issue(directory / name, member, keys[name])
            if member.role == "replica":
                # Only this first store says "has never voted". A missing one says "has forgotten".
                Store.create(directory / name / member.config.state)
    except OSError as error:
        raise InputError(f"cannot write {error.filename or directory}: {error.strerror}") from None
    except sqlite3.Error as error:
        raise InputError(f"cannot write a store in {directory}: {error}") from None


class Authority:
    """Issues bundles. Its key is needed for nothing else, so keep it offline."""

    def __init__(self, directory: Path) -> None:
        self._directory = directory
        self.deployment = bundle.Deployment(directory)
        self._key = pki.read_key(directory / bundle.KEY_FILE)

    def issue(self, target: Path, member: Founding, key: Ed25519PrivateKey) -> None:
        target.mkdir(mode=0o700, parents=True)
        for name in _SHARED_FILES:
            shutil.copyfile(self._directory / name, target / name)
        config, founder = member.config, self.deployment.config.founders.get(member.config.name)
        if member.role in ("replica", "guard", "gateway") and not (
            founder and founder.role == member.role
        ):
            config = replace(config, role=member.role)
        write_config(target / bundle.MEMBER_FILE, config)
        pki.write_key(target / bundle.KEY_FILE, key)
        deployment = self.deployment.config.deployment
        is_replica = member.role == "replica"
        certificate = pki.certify(config.name, key.public_key(), deployment, self._key, is_replica)
        pki.write_certificate(target / bundle.CERTIFICATE_FILE, certificate)
        if is_replica:
            (target / bundle.RYU_FILE).write_text(
                "[ryu_bft]\n# Relative to this file.\nbundle = .\n"
            )
        if member.bootstrap:
            (target / bundle.BOOTSTRAP_FILE).write_bytes(pack_bootstrap(member.bootstrap))
        (target / member.config.state).mkdir(exist_ok=True)


def _create_authority(directory: Path, config: ClusterConfig, topology: Topology) -> Authority:
    key = Ed25519PrivateKey.generate()
    directory.mkdir(mode=0o700, parents=True)
    write_config(directory / bundle.CLUSTER_FILE, config)
    document = msgspec.json.format(msgspec.json.encode(topology), indent=1)
    (directory / bundle.TOPOLOGY_FILE).write_bytes(document + b"\n")
    pki.write_key(directory / bundle.KEY_FILE, key)
    certificate = pki.certify(AUTHORITY, key.public_key(), config.deployment, key)
    pki.write_certificate(directory / bundle.AUTHORITY_FILE, certificate)
    return Authority(directory)


def _check_plan(
    directory: Path, config: ClusterConfig, topology: Topology, members: Sequence[Founding]
) -> None:
    settings, names = config.consensus, [member.config.name for member in members]
    replicas = sum(member.role == "replica" for member in members)
    Quorums(replicas, settings.max_byzantine, settings.max_crashed)
    if twice := [name for name in names if names.count(name) > 1]:
        raise InputError(f"two members are named {twice[0]}; rename one")
    for name in (AUTHORITY, *names):
        if (directory / name).exists():
            raise InputError(f"{directory / name} exists, and may hold keys; use a new directory")
    check_application(config.application.factory, config.application.options, topology)


def check_application(factory: str, options: Mapping[str, object], topology: Topology) -> None:
    try:
        load_factory(factory)(topology, **options)
    except (TypeError, ValueError) as error:
        raise InputError(f"the application {factory} rejects its options: {error}") from None


def _public_hex(key: Ed25519PrivateKey) -> str:
    return key.public_key().public_bytes_raw().hex()
