"""Where the state to restore comes from, and what it lacks."""

from collections.abc import Iterator
from contextlib import closing, suppress
from dataclasses import dataclass
from datetime import datetime, timezone
from pathlib import Path

from ryu_bft.backup.file import read_backup, vouched_state
from ryu_bft.client.hosted import is_hosting
from ryu_bft.common.errors import InputError
from ryu_bft.deployment.bundle import MEMBER_FILE, Bundle, Deployment
from ryu_bft.deployment.store import DATABASE_FILE, Store
from ryu_bft.hosting.memory import records
from ryu_bft.hosting.spec import Spec
from ryu_bft.replica.node import Node
from ryu_bft.state import blueprint
from ryu_bft.state.machine import Machine
from ryu_bft.state.transaction import View

NO_MEMORY = "the hosted app's memory, which the replicas no longer held: it would start afresh"


@dataclass(frozen=True)
class Salvage:
    machine: Machine
    # Up to when it goes, and on whose word.
    until: str
    vouched_by: list[str]
    # The latest charter that the cluster is known to have had.
    last_charter: int


def from_backup(path: Path, authority: Deployment) -> Salvage:
    backup = read_backup(path)
    machine = vouched_state(backup, authority, str(path))
    taken = datetime.fromtimestamp(backup.label.taken, timezone.utc)
    signers = sorted({voucher.signer for voucher in backup.vouchers})
    return Salvage(machine, f"{taken:%Y-%m-%d %H:%M:%S} UTC", signers, _last_charter(authority))


def from_survivor(directory: Path, authority: Deployment) -> Salvage:
    """Nothing can check this. The application, at least, is the one that the authority names."""
    survivor = Bundle(directory, "replica")
    if survivor.fingerprint != authority.fingerprint:
        raise InputError(
            f"{directory} is not from the deployment of {authority.directory}; give its authority"
        )
    if not (survivor.state / DATABASE_FILE).exists():
        raise InputError(f"there is no store in {survivor.state}; use another replica, or a backup")
    node = Node(authority.cluster, survivor.name, survivor.seed, authority.machine(), nonce=0)
    with closing(Store(survivor.state)) as store:
        node.restore(store.load(survivor.name, authority.fingerprint), now=0.0)
    # This applies what the open epoch has decided.
    node.step(now=0.0, budget=2**62)
    if node.why_not_serving() or not node.machine.windows:
        problem = node.why_not_serving() or "it has executed nothing"
        raise InputError(f"{directory} will not do: {problem}; use another replica, or a backup")
    until = f"the last request that {survivor.name} executed, in epoch {node.vitals().epoch}"
    last_charter = max(_last_charter(authority), _last_charter(survivor))
    return Salvage(node.machine, until, [survivor.name], last_charter)


def _last_charter(deployment: Deployment) -> int:
    with suppress(InputError):
        return deployment.charter_history().number
    return 0


def lacks_memory(machine: Machine, deployment: Deployment) -> bool:
    return is_hosting(deployment) and not records.can_rebuild(View(machine.partitions))


def app_files(machine: Machine, deployment: Deployment) -> str:
    """Of a hosted app, as the state has them."""
    options = deployment.config.application.options | blueprint.options(View(machine.partitions))
    spec = records.running_spec(View(machine.partitions), Spec.of(options))
    return f"code and files ({', '.join(spec.apps)}, run in {spec.directory})"


def losses(salvage: Salvage, authority: Deployment, clients: list[str]) -> Iterator[str]:
    """`clients` are those who are to be admitted."""
    machine = salvage.machine
    yield (
        f"all that happened after {salvage.until}: reservations and releases, what the application "
        "has learned, and changes to the topology, the settings and the members"
    )
    yield (
        f"revocations since then: {', '.join(clients)} are admitted again, with new keys. "
        "--revoke NAME leaves one out"
    )
    if salvage.last_charter > machine.charter.number:
        yield (
            f"changes to the replicas or their settings: it has charter {machine.charter.number}, "
            f"and the cluster got as far as {salvage.last_charter}"
        )
    beside = (path.parent for path in authority.directory.resolve().parent.glob(f"*/{MEMBER_FILE}"))
    if later := sorted({each.name for each in beside if each.stem not in machine.roster}):
        yield f"members that it does not know: {', '.join(later)}"
    if lacks_memory(machine, authority):
        yield NO_MEMORY
    if is_hosting(authority):
        yield f"the hosted app's {app_files(machine, authority)}: put them on the new machines"
