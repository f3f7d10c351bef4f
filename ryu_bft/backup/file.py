"""The backup file: a line with its version, the SHA-256 of the rest, and a `Backup`.

It is signed twice over. A witness of replicas vouches for the state, so no client can make one up.
The administrator signs too, so neither can replicas that were removed, however many they are.
"""

import os
import re
from hashlib import sha256
from pathlib import Path

import msgspec
from cryptography import x509

from ryu_bft.common import levels, limits
from ryu_bft.common.disk import replace_file
from ryu_bft.common.errors import InputError
from ryu_bft.common.keys import Verifier
from ryu_bft.common.messages.backup import StateVoucher
from ryu_bft.common.messages.base import Message, Natural, Signed, encode
from ryu_bft.common.messages.catchup import CheckpointId
from ryu_bft.common.messages.service import Member
from ryu_bft.consensus.membership.charter_history import CharterHistory
from ryu_bft.consensus.membership.committee import members_of
from ryu_bft.deployment import pki
from ryu_bft.deployment.bundle import AUTHORITY_FILE, Deployment
from ryu_bft.state.application import Application
from ryu_bft.state.machine import Machine

VERSION = 1
_FIRST_LINE = re.compile(rb"ryu-bft backup ([0-9]{1,9})\n")
_FILE_BYTES = limits.SNAPSHOT_BYTES + limits.MIB


class BackupLabel(Signed, frozen=True):
    """The administrator's word. `taken` is in seconds since 1970."""

    fingerprint: str
    level: Natural
    taken: Natural
    state: CheckpointId


class Backup(Message, frozen=True):
    label: BackupLabel
    # The administrator's, as PEM.
    certificate: bytes
    vouchers: tuple[StateVoucher, ...]
    snapshot: bytes


def check_target(path: Path) -> None:
    """Only an earlier backup may be replaced."""
    try:
        if path.exists() and not (path.is_file() and _FIRST_LINE.match(_read(path, 32))):
            raise InputError(f"{path} exists, and is no backup; give another name")
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None
    if not os.access(path.parent, os.W_OK):
        raise InputError(f"cannot write {path}: its directory is missing or read-only")


def write_backup(path: Path, backup: Backup) -> None:
    body = encode(backup)
    try:
        replace_file(path, b"ryu-bft backup %d\n" % VERSION + sha256(body).digest() + body, 0o600)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None


def read_backup(path: Path) -> Backup:
    data = _read(path, _FILE_BYTES)
    if not (first := _FIRST_LINE.match(data)):
        raise InputError(
            f"{path} is no backup, or its start is damaged; give a file that `ryu-bft backup` wrote"
        )
    if (version := int(first[1])) != VERSION:
        raise InputError(
            f"{path} has format {version}, and this build reads {VERSION}; upgrade ryu-bft"
        )
    rest = memoryview(data)[first.end() :]
    checksum, body = rest[:32], rest[32:]
    try:
        if sha256(body).digest() == checksum:
            return msgspec.msgpack.decode(body, type=Backup)
        problem = "its checksum is wrong, so it was cut short or altered"
    except (msgspec.DecodeError, UnicodeDecodeError) as error:
        problem = str(error)
    raise InputError(f"{path} is damaged: {problem}; copy it again, or use another backup")


def _read(path: Path, limit: int) -> bytes:
    try:
        with path.open("rb") as file:
            return file.read(limit)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None


def vouched_state(backup: Backup, deployment: Deployment, name: str) -> Machine:
    """Raises unless all signatures lead back to the deployment. `name` is for the message."""
    label = backup.label
    if label.fingerprint != deployment.fingerprint:
        raise InputError(
            f"{name} is not from the deployment of {deployment.directory}; give the authority that "
            "the cluster had when the backup was taken"
        )
    if label.level > levels.HIGHEST:
        raise InputError(f"{name} is of level {label.level}; upgrade ryu-bft")
    admin = _signer_of(backup, deployment)
    if admin is None or sha256(backup.snapshot).digest() != label.state.digest:
        raise _forged(name, "no administrator has signed its state")
    machine = _without_application(deployment)
    try:
        machine.restore(backup.snapshot)
        history = _charters_of(machine, deployment)
    except (msgspec.DecodeError, UnicodeDecodeError) as error:
        raise _forged(name, f"its state cannot be read ({error})") from None
    if machine.roster.get(admin.name) != admin:
        raise _forged(name, f"{admin.name}, who signed it, is no administrator")
    vouchers = [each for each in backup.vouchers if each.state == label.state]
    count = history.verifier(history.latest).count_replicas(vouchers)
    if history.latest != machine.charter or count <= history.latest.max_byzantine:
        raise _forged(name, "f + 1 of its replicas do not vouch for its state")
    return machine


def _without_application(deployment: Deployment) -> Machine:
    """It executes nothing, and the application need not be installed where backups are taken."""
    cluster = deployment.cluster
    return Machine(
        Application(deployment.topology),
        cluster.founders,
        cluster.founding_level,
        lambda topology, **_: Application(topology),
        cluster.settings,
    )


def _signer_of(backup: Backup, deployment: Deployment) -> Member | None:
    """None if the authority has not certified it, or has as a replica."""
    try:
        certificate = x509.load_pem_x509_certificate(backup.certificate)
    except ValueError:
        return None
    authority = pki.read_certificate(deployment.directory / AUTHORITY_FILE)
    if not pki.is_issued_by(certificate, authority):
        return None
    signer = Member(pki.name_in(certificate), "admin", pki.key_in(certificate))
    if pki.is_for_a_replica(certificate) or signer.name in deployment.cluster.replicas:
        return None
    verifier = Verifier(deployment.config.deployment, {signer.name: signer})
    return signer if signer.key and verifier.verify(backup.label) else None


def _charters_of(machine: Machine, deployment: Deployment) -> CharterHistory:
    """As far as they are genuine."""
    history = CharterHistory(deployment.cluster)
    if not levels.CHARTERS.at(deployment.cluster.founding_level):
        # For keys that level 1 replaced there is only the administrator's word.
        history.rekey(machine.roster_number, members_of(machine.first_charter).values())
    for number in range(1, machine.charter.number + 1):
        history.learn(machine.succession(number))
    return history


def _forged(name: str, why: str) -> InputError:
    return InputError(f"{name} cannot be trusted: {why}; use another backup")
