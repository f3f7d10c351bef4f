"""Founding a new deployment on the state of an old one.

The authority and every member get new keys, and the charters start over. So nothing that the old
cluster has signed, or can sign, counts in the new one.
"""

import sqlite3
import tempfile
import time
from collections.abc import Collection, Mapping
from pathlib import Path

from msgspec.structs import replace

from ryu_bft.common.address import Address
from ryu_bft.common.disk import replace_file, sync_directory
from ryu_bft.common.errors import InputError
from ryu_bft.common.messages.records import Checkpoint
from ryu_bft.common.messages.service import Role
from ryu_bft.common.topology.surroundings import surroundings
from ryu_bft.consensus.membership.committee import Committee
from ryu_bft.deployment.bundle import MEMBER_FILE, Bundle, Deployment
from ryu_bft.deployment.config import ClusterConfig, MemberConfig, read_config
from ryu_bft.deployment.create import AUTHORITY, Founding, create_deployment
from ryu_bft.deployment.in_band import InBandPlan
from ryu_bft.deployment.state_files import VERSION_FILE, pack_watermarks
from ryu_bft.deployment.store import Store
from ryu_bft.deployment.surroundings import remember
from ryu_bft.state.machine import Machine
from ryu_bft.state.refounding import refound

# Not 0: a replica without a store is in that epoch, and must fetch the state and not only the log.
_FIRST_EPOCH = 1


def roles_in(machine: Machine, revoked: Collection[str]) -> dict[str, Role]:
    """Who is carried over. The replicas come first, in the charter's order; learners do not."""
    roles: dict[str, Role] = dict.fromkeys(machine.charter.names, "replica")
    roles |= {switch.name: "guard" for switch in machine.application.topology.switches}
    for name in revoked:
        if name not in machine.roster or name in roles:
            raise InputError(f"--revoke {name}: the state has no such client; leave it out")
    for name, member in sorted(machine.roster.items()):
        if member.role in ("client", "admin", "reassigner", "gateway") and name not in revoked:
            roles[name] = member.role
    if "admin" not in roles.values():
        raise InputError("--revoke would leave no administrator; keep one, as its key is new")
    return roles


def old_addresses(machine: Machine, authority: Deployment) -> list[str]:
    known = authority.config.addresses
    return [known.get(replica.name, replica.address) for replica in machine.charter.replicas]


def as_before(member: Founding, authority: Deployment, has_moved: bool) -> Founding:
    """With its old member.toml, if its bundle lies beside the authority."""
    name = member.config.name
    path = authority.directory.resolve().parent / name / MEMBER_FILE
    if not path.exists():
        return member
    config = replace(read_config(path, MemberConfig), name=name, role=None, state="state")
    if has_moved:
        config = replace(config, addresses={}, listen=member.config.listen)
    return Founding(member.role, config)


def restore(
    machine: Machine,
    authority: Deployment,
    members: list[Founding],
    addresses: Mapping[str, Address],
    target: Path,
) -> None:
    """`target` appears whole or not at all, since bundles without the state would start afresh."""
    topology = machine.application.topology
    if plan := InBandPlan.find(authority.directory, authority, topology):
        rules = plan.rules()
        members = [Founding(m.role, m.config, rules.get(m.config.name, ())) for m in members]
    config = _cluster_config(machine, authority.config, addresses)
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".restoring-", dir=target.parent) as scratch:
            draft = Path(scratch, "bundles")
            create_deployment(draft, config, topology, members)
            if plan:
                plan.save(draft / AUTHORITY)
            _write_states(machine, draft)
            draft.rename(target)
        sync_directory(target.parent)
    except OSError as error:
        raise InputError(f"cannot write {target}: {error.strerror}") from None
    except sqlite3.Error as error:
        raise InputError(f"cannot write a store in {target}: {error}") from None


def _cluster_config(
    machine: Machine, old: ClusterConfig, addresses: Mapping[str, Address]
) -> ClusterConfig:
    """The deployment keeps its id, from which a hosted app's random numbers come."""
    charter, plan = machine.charter, old.assignment
    return replace(
        old,
        version=machine.level,
        consensus=Committee(charter, old.consensus).under(charter).settings,
        addresses={name: str(address) for name, address in addresses.items()},
        assignment=replace(
            plan,
            capacity={name: it for name, it in plan.capacity.items() if name in addresses},
            location={name: at for name, at in plan.location.items() if at in machine.switches},
        ),
    )


def _write_states(machine: Machine, directory: Path) -> None:
    cluster = Deployment(directory / AUTHORITY).cluster
    refound(machine, cluster.founders, cluster.committee.charter, time.time_ns())
    first = Checkpoint(_FIRST_EPOCH, machine.snapshot())
    for name in cluster.replicas:
        Store.create(Bundle(directory / name).state, [first])
    for name, near in surroundings(machine.application.topology, machine.laid_at).items():
        guard, version = Bundle(directory / name), machine.table(name).version
        remember(guard, near)
        # Or a liar and a replica that has lost its store could agree on an empty switch.
        replace_file(guard.state / VERSION_FILE, pack_watermarks(version, 0, guard.authority_key))
