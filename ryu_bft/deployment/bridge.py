"""Examining a real bridge, through its OpenFlow socket and its database. Nothing is changed."""

import json
import shlex
import socket
import subprocess
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ryu_bft.common.address import Address
from ryu_bft.common.messages.codec import MalformedError
from ryu_bft.common.openflow import switch_messages as dumps
from ryu_bft.common.openflow import wire
from ryu_bft.common.openflow.features import METERS_CURE, NO_METERS, Features
from ryu_bft.common.openflow.versions import offered_by
from ryu_bft.common.openflow.wire import Type

ANSWER_SECONDS = 10
_BUNDLE_XID = 1
_NAMES_SHOWN = 8


@dataclass(frozen=True)
class Expected:
    """What the topology says of a switch. `ports` gives what is plugged into each."""

    dpid: int
    ports: Mapping[int, str]
    # A hosted app may speak another version, in which nothing is examined.
    needs_1_3: bool = True


@dataclass(frozen=True)
class Finding:
    problem: str
    remedy: str
    # False if something could not be looked at, and may well be right.
    is_certain: bool = True


@dataclass
class _Answers:
    features: Features = field(default_factory=Features)
    dpid: int | None = None
    speaks_13: bool = True
    has_bundles: bool = True


def examine_bridge(path: Path, expected: Expected | None = None) -> list[Finding]:
    """`path` is the bridge's management socket, beside which is the database's."""
    name = path.name.removesuffix(".mgmt")
    findings: list[Finding] = []
    features = None
    try:
        answers = _ask(path)
        findings += _protocol_findings(name, answers, expected)
        features = answers.features if answers.speaks_13 else None
    except PermissionError:
        remedy = f"run this as root, or as root run `ryu-bft share-socket {shlex.quote(str(path))}`"
        findings.append(Finding(f"{path} is closed to this user", remedy, is_certain=False))
    except (OSError, MalformedError) as error:
        remedy = f"start Open vSwitch, and run {_vsctl('--may-exist', 'add-br', name)}"
        return [Finding(f"{name} does not answer at {path}: {error}", remedy)]
    try:
        (bridge,) = _list(path.parent, "Bridge", name)
        findings += _settings_findings(name, bridge)
        if expected and features:
            findings += _port_findings(name, features, expected, _list(path.parent, "Interface"))
    except (OSError, subprocess.SubprocessError, ValueError):
        problem = f"the settings of {name} cannot be read from {path.parent / 'db.sock'}"
        findings.append(Finding(problem, "run this as root, with ovs-vsctl", is_certain=False))
    return findings


def _protocol_findings(name: str, said: _Answers, expected: Expected | None) -> Iterator[Finding]:
    if not said.speaks_13:
        if expected is None or expected.needs_1_3:
            yield Finding(f"{name} has OpenFlow 1.3 off", _set(name, "protocols=OpenFlow13"))
        return
    if not said.has_bundles:
        problem = f"{name} has no bundles, so its rules do not change in one step"
        yield Finding(problem, "run `apt install openvswitch-switch`, for version 2.6 or later")
    if said.features.max_meters == 0:
        yield Finding(f"{name} {NO_METERS}", METERS_CURE)
    if expected and said.dpid != expected.dpid:
        yield Finding(
            f"{name} has datapath id {said.dpid or 0:016x}, which is not the topology's",
            _set(name, f"other-config:datapath-id={expected.dpid:016x}"),
        )


def _settings_findings(name: str, bridge: dict[str, Any]) -> Iterator[Finding]:
    if bridge["fail_mode"] != "secure":
        problem = f"{name} has the fail mode standalone, and so floods as a learning switch"
        yield Finding(problem, _set(name, "fail_mode=secure"))
    if bridge["controller"] != ["set", []]:
        problem = f"{name} has another controller, which can change rules with no vote"
        yield Finding(problem, f"run {_vsctl('del-controller', name)}")
    if dict(bridge["other_config"][1]).get("disable-in-band", "").lower() != "true":
        yield Finding(
            f"{name} has in-band control on, which puts hidden rules above the agreed ones "
            "as soon as Open vSwitch has a remote manager or controller",
            _set(name, "other-config:disable-in-band=true"),
        )
    for setting in ("stp_enable", "rstp_enable"):
        if bridge.get(setting):
            problem = f"{name} runs a spanning tree, which blocks links that the replicas use"
            yield Finding(problem, _set(name, f"{setting}=false"))


def _port_findings(
    name: str, features: Features, expected: Expected, interfaces: list[dict[str, Any]]
) -> Iterator[Finding]:
    requested = {each["name"]: each["ofport_request"] for each in interfaces}
    present = {n: each for n, each in features.port_names.items() if n < wire.PORT_MAX}
    spare = [each for number, each in sorted(present.items()) if number not in expected.ports]
    for number, peer in sorted(expected.ports.items()):
        interface = present.get(number)
        pin = _vsctl("set", "interface", interface or "INTERFACE", f"ofport_request={number}")
        if interface is None:
            others = f" (not in the topology: {', '.join(spare[:_NAMES_SHOWN])})" if spare else ""
            yield Finding(f"{name} has no port {number}, for {peer}{others}", f"run {pin}")
        # OpenFlow cuts names to 15 bytes, so a longer one is not found, and not judged.
        elif requested.get(interface, number) != number:
            problem = f"{interface} is port {number} of {name} only by chance"
            yield Finding(problem, f"if it leads to {peer}, run {pin}")


def _set(bridge: str, setting: str) -> str:
    return f"run {_vsctl('set', 'bridge', bridge, setting)}"


def _vsctl(*words: str) -> str:
    return f"`ovs-vsctl {shlex.join(words)}`"


def _list(directory: Path, table: str, *records: str) -> list[dict[str, Any]]:
    # From the directory itself, as its path may be too long for a socket's address.
    options = "--db=unix:/proc/self/cwd/db.sock", f"--timeout={ANSWER_SECONDS}", "--format=json"
    command = ["ovs-vsctl", "-vsyslog:off", *options, "--", "list", table, *records]
    done = subprocess.run(command, cwd=directory, capture_output=True, check=True)
    found = json.loads(done.stdout)
    return [dict(zip(found["headings"], row, strict=True)) for row in found["data"]]


def _ask(path: Path) -> _Answers:
    answers = _Answers()
    for raw in _conversation(path):
        if raw[1] == Type.FEATURES_REPLY:
            answers.dpid = int.from_bytes(raw[8:16], "big")
        elif raw[1] == Type.MULTIPART_REPLY:
            answers.features.read(raw)
        elif raw[1] == Type.HELLO and wire.VERSION not in offered_by(raw):
            return _Answers(speaks_13=False)
        elif raw[1] == Type.ERROR and wire.xid_of(raw) == _BUNDLE_XID:
            answers.has_bundles = False
    return answers


def _conversation(path: Path) -> Iterator[bytes]:
    questions = (dumps.DESCRIPTION, dumps.PORTS, dumps.METER_FEATURES)
    with socket.socket(socket.AF_UNIX) as sock, Address(path=path).for_socket() as where:
        sock.settimeout(ANSWER_SECONDS)
        sock.connect(where)
        sock.sendall(
            wire.message(Type.HELLO)
            + wire.message(Type.FEATURES_REQUEST)
            + b"".join(map(dumps.dump_request, questions))
            + dumps.empty_bundle(_BUNDLE_XID)
            + wire.message(Type.BARRIER_REQUEST)
        )
        buffer = bytearray()
        while data := sock.recv(wire.MAX_MESSAGE_BYTES):
            buffer += data
            while raw := wire.take_message(buffer):
                if raw[1] == Type.BARRIER_REPLY:
                    return
                yield raw
    raise ConnectionResetError("it closed the connection")
