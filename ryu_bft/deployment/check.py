"""Finding what is wrong with bundles before any process is started."""

import os
import stat
from collections.abc import Iterator
from datetime import datetime, timedelta, timezone
from itertools import combinations
from pathlib import Path

from ryu_bft.common.address import Address
from ryu_bft.common.errors import InputError
from ryu_bft.common.openflow import wire
from ryu_bft.deployment import pki
from ryu_bft.deployment.bridge import Expected, Finding, examine_bridge
from ryu_bft.deployment.bundle import (
    AUTHORITY_FILE,
    BOOTSTRAP_FILE,
    CERTIFICATE_FILE,
    CLUSTER_FILE,
    KEY_FILE,
    MEMBER_FILE,
    Bundle,
)
from ryu_bft.deployment.charter_files import CHARTERS_FILE, read_charters
from ryu_bft.deployment.net.allowed import allow_list_of
from ryu_bft.deployment.net.switch_tls import switch_context
from ryu_bft.deployment.state_files import (
    read_bootstrap,
    read_code_hash,
    read_misdated,
    read_watermarks,
)
from ryu_bft.deployment.surroundings import recall

_ANYWHERE = ("0.0.0.0", "::")
_LOOPBACK = ("127.0.0.1", "::1", "localhost")
_SOON = timedelta(days=30)


def find_bundles(directory: Path) -> list[Path]:
    if (directory / MEMBER_FILE).exists():
        return [directory]
    found = sorted(path.parent for path in directory.glob(f"*/{MEMBER_FILE}"))
    if not found:
        raise InputError(
            f"there is no {MEMBER_FILE} in or just below {directory}; run `ryu-bft init`"
        )
    return found


def check_bundles(directories: list[Path]) -> list[str]:
    """Every problem, each with its file and remedy."""
    problems, bundles = [], []
    for directory in directories:
        try:
            bundle = Bundle(directory)
            problems += [*_check_keys(bundle), *_check_names(bundle), *_check_addresses(bundle)]
            problems += _check_dates(bundle)
            if (directory / CHARTERS_FILE).exists():
                read_charters(directory / CHARTERS_FILE)
            if bundle.role == "replica":
                bundle.machine()
                read_code_hash(bundle.state)
                read_misdated(bundle.state)
            elif bundle.role == "gateway":
                allow_list_of(bundle)
            elif bundle.role == "guard":
                recall(bundle)
                read_bootstrap(directory / BOOTSTRAP_FILE)
                read_watermarks(bundle.state, bundle.authority_key)
            bundles.append(bundle)
        except InputError as error:
            problems.append(str(error))
    return [*problems, *_check_agreement(bundles), *_check_ports(bundles)]


def check_bridges(directories: list[Path], must_exist: bool) -> Iterator[Finding]:
    for directory in directories:
        try:
            bundle = Bundle(directory, "guard")
            dialled = bundle.member.switch or ""
            address = bundle.listens_for_switch_on() or bundle.address(dialled, "switch")
            expected = _cabling(bundle)
        except InputError:
            # Not a guard, or `check_bundles` has said what is wrong with it.
            continue
        if dialled and address.path and (must_exist or os.path.exists(address.path)):
            yield from examine_bridge(address.path, expected)
        elif must_exist:
            problem = f"{bundle.name} is at {address}, and only a local socket can be examined"
            yield Finding(problem, "run `ryu-bft doctor bridge` on its machine")


def _cabling(guard: Bundle) -> Expected | None:
    """As the guard has last learned it."""
    near = recall(guard)
    ports = {host.port: host.name for host in near.hosts} | {k.port: k.peer for k in near.links}
    spoken = guard.config.application.options.get("openflow_versions", [wire.VERSION])
    return Expected(near.dpid, ports, set(spoken) == {wire.VERSION}) if near.dpid else None


def _check_keys(bundle: Bundle) -> Iterator[str]:
    key_file = bundle.directory / KEY_FILE
    if stat.S_IMODE(key_file.stat().st_mode) & 0o077:
        yield f"{key_file} can be read by other users; run `chmod 600` on it"
    certificate = pki.read_certificate(bundle.directory / CERTIFICATE_FILE)
    if not pki.is_issued_by(certificate, bundle.authority):
        yield f"{bundle.directory / CERTIFICATE_FILE} is from another authority; copy it again"
    if not pki.name_in(bundle.authority).endswith(f" {bundle.config.deployment}"):
        yield (
            f"{bundle.directory / CLUSTER_FILE}: `deployment` is not that of the certificates; "
            "copy the bundle again"
        )
    # A bundle issued after the founding has a newer key than the founder's, and says so.
    charter_history = bundle.charter_history()
    founder = None if charter_history.roster_number else bundle.cluster.roster().get(bundle.name)
    listed = charter_history.latest.everyone.get(bundle.name) or founder
    expected = listed.key if listed else None
    if expected not in (None, bundle.key):
        yield (
            f"{key_file} is not the key that the roster has for {bundle.name} (`founders` in "
            f"{CLUSTER_FILE}); use the bundle that `init` or `member rekey` made last"
        )


def _check_dates(bundle: Bundle) -> Iterator[str]:
    remedies = {
        bundle.directory / CERTIFICATE_FILE: f"`ryu-bft member rekey {bundle.name}` issues another",
        bundle.directory / AUTHORITY_FILE: "`ryu-bft backup` and `restore` make a new authority",
    }
    if files := bundle.switch_tls_files():
        own, _, authority = files
        remedies |= dict.fromkeys((own, authority), "renew it, and restart the guard")
    now = datetime.now(timezone.utc)
    for path, remedy in remedies.items():
        for certificate in pki.read_certificates(path):
            start, end = certificate.not_valid_before_utc, certificate.not_valid_after_utc
            if end < now + _SOON:
                verb = "expired" if end < now else "expires"
                yield f"{path} {verb} on {end:%Y-%m-%d}; {remedy}"
            elif now < start:
                yield f"{path} is not valid until {start:%Y-%m-%d}; check this machine's clock"


def _check_names(bundle: Bundle) -> Iterator[str]:
    path, plan = bundle.directory / CLUSTER_FILE, bundle.config.assignment
    switches = {switch.name for switch in bundle.topology.switches}
    guards = {m.name for m in bundle.cluster.founders if m.role == "guard"}
    for name in sorted(switches ^ guards):
        yield f"{path}: `founders` and topology.json disagree on the switch {name}; run `init` anew"
    replicas = {name for charter in bundle.charter_history().charters for name in charter.everyone}
    for field, names in (
        ("addresses", bundle.config.addresses),
        ("assignment.capacity", plan.capacity),
    ):
        for name in sorted(set(names) - replicas):
            yield f"{path}: `{field}.{name}` is not a replica; correct the name or remove it"
    for name, switch in plan.location.items():
        if switch not in switches:
            yield f"{path}: `assignment.location.{name}` is {switch!r}; name one of the switches"
    settings = bundle.config.consensus
    if settings.silence < 2 * settings.heartbeat:
        yield f"{path}: `consensus.silence` is under two heartbeats; raise it, or all are suspected"


def _check_addresses(bundle: Bundle) -> Iterator[str]:
    present = bundle.charter_history().latest.everyone
    addresses = {name: bundle.address_of(name, it.address) for name, it in present.items()}
    for a, b in combinations(addresses, 2):
        if addresses[a] == addresses[b]:
            yield (
                f"{bundle.directory / CLUSTER_FILE}: `addresses.{a}` and `addresses.{b}` are both "
                f"{addresses[a]}; give each replica its own port"
            )
    _listeners(bundle)
    if bundle.role == "guard":
        if not bundle.listens_for_switch_on():
            bundle.address(bundle.member.switch or "", "switch")
        elif files := bundle.switch_tls_files():
            switch_context(*files)


def _check_agreement(bundles: list[Bundle]) -> Iterator[str]:
    prints = [bundle.fingerprint for bundle in bundles]
    usual = max(bundles, key=lambda bundle: prints.count(bundle.fingerprint), default=None)
    for bundle in bundles:
        if usual and bundle.fingerprint != usual.fingerprint:
            yield (
                f"{bundle.directory}: its {CLUSTER_FILE} or topology.json differs from that in "
                f"{usual.directory} (protocol, faults, founders, application or topology); "
                "copy the right one over it"
            )
    guards = [bundle for bundle in bundles if bundle.role == "guard" and bundle.member.switch]
    for a, b in combinations(guards, 2):
        if a.member.switch == b.member.switch and a.name != b.name:
            yield (
                f"{b.directory / MEMBER_FILE}: `switch` is the same as for {a.name}; "
                "point each guard at its own bridge"
            )


def _listeners(bundle: Bundle) -> list[tuple[str, Address]]:
    found = []
    if bundle.role == "replica":
        found += [("listen", address) for address in bundle.listen_addresses()]
    if bundle.member.metrics:
        found.append(("metrics", bundle.address(bundle.member.metrics, "metrics")))
    return found


def _check_ports(bundles: list[Bundle]) -> Iterator[str]:
    """Only replicas say which machine they are on, so the others are checked by address alone."""
    sockets = []
    for bundle in bundles:
        is_replica = bundle.role == "replica"
        if is_replica and bundle.name not in bundle.charter_history().latest.everyone:
            # It was removed, and another may have its port.
            continue
        machine = bundle.own_address().host if is_replica else None
        sockets += [(bundle, machine, field, address) for field, address in _listeners(bundle)]
    for (a, a_machine, a_field, a_address), (b, b_machine, b_field, b_address) in combinations(
        sockets, 2
    ):
        is_local = a_address.host in (*_ANYWHERE, *_LOOPBACK)
        overlap = a_address == b_address or (
            a_address.port == b_address.port and {a_address.host, b_address.host} & set(_ANYWHERE)
        )
        together = a is b or (a_machine and a_machine == b_machine) or not is_local
        if overlap and together and (a is b or a.name != b.name):
            yield (
                f"{b.directory / MEMBER_FILE}: `{b_field}` ({b_address}) clashes with `{a_field}` "
                f"of {a.name}; choose another port"
            )
