"""The two files that an operator edits: `cluster.toml` and `member.toml`."""

import difflib
import re
from pathlib import Path
from typing import Annotated, Any, Literal, TypeVar, get_args

import msgspec
import tomli_w
from msgspec import Meta, Struct, field

from ryu_bft.common import levels
from ryu_bft.common.errors import InputError
from ryu_bft.common.messages.service import Role
from ryu_bft.common.textfile import read_text
from ryu_bft.common.topology.formats.native import load_toml
from ryu_bft.consensus.settings import Settings

# Of member.toml. That of cluster.toml is the level at which the deployment was made.
FORMAT_VERSION = 1
ROUTER = "ryu_bft.routing.router:Router"
ANYTHING = "*"
NAME_PATTERN = r"^[A-Za-z][A-Za-z0-9_.-]{0,31}\Z"
_MAX_DEPTH = 16
_TOO_DEEP = f"nested too deeply; use at most {_MAX_DEPTH} levels"

MemberName = Annotated[str, Meta(pattern=NAME_PATTERN)]
Rate = Annotated[float, Meta(ge=0, le=1e9)]
Milliseconds = Annotated[float, Meta(ge=0, le=3_600_000)]
T = TypeVar("T", bound=Struct)


class _Section(Struct, frozen=True, forbid_unknown_fields=True, kw_only=True):
    pass


class Founder(_Section, frozen=True):
    role: Role
    key: Annotated[str, Meta(pattern=r"^[0-9a-f]{64}\Z")]


class ApplicationConfig(_Section, frozen=True):
    factory: str = ROUTER
    options: dict[str, Any] = {}


class AssignmentConfig(_Section, frozen=True):
    """Capacities and loads are in requests a second."""

    default_capacity: Rate = 5000.0
    default_load: Rate = 10.0
    max_delay_ms: Milliseconds | None = None
    time_limit: Annotated[float, Meta(gt=0, le=3600)] = 0.5
    capacity: dict[str, Rate] = {}
    load: dict[str, Rate] = {}
    # The switch beside which each replica or client stands, for its delays.
    location: dict[str, str] = {}


class ClusterConfig(_Section, frozen=True):
    """The same in every bundle."""

    version: int = levels.HIGHEST
    deployment: str = ""
    consensus: Settings = field(default_factory=Settings)
    # Of the file that `consensus.protocol` names, if that is a plug-in.
    plug_in_sha256: str | None = None
    addresses: dict[str, str] = {}
    application: ApplicationConfig = field(default_factory=ApplicationConfig)
    assignment: AssignmentConfig = field(default_factory=AssignmentConfig)
    founders: dict[MemberName, Founder] = {}


class EmulationConfig(_Section, frozen=True, omit_defaults=True):
    """Set by `ryu-bft emulate`, and never in a real deployment."""

    faults: bool = False
    executions_per_second: Annotated[float, Meta(gt=0, le=1e9)] | None = None
    delay_ms: dict[str, Milliseconds] = {}


class SwitchTlsConfig(_Section, frozen=True):
    """PEM files: the guard's own two, and that of whoever certifies its switch."""

    certificate: str
    key: str
    authority: str


class GatewayConfig(_Section, frozen=True):
    """What the app may reach, listen on and run, and which variables it may set for a program."""

    connect: tuple[str, ...] = ()
    listen: tuple[str, ...] = ()
    programs: tuple[str, ...] = ()
    environment: tuple[str, ...] = ()
    program_seconds: Annotated[float, Meta(gt=0)] = 3600.0


class MemberConfig(_Section, frozen=True, omit_defaults=True):
    version: int
    name: MemberName
    # Of a member that is neither a founder nor a client.
    role: Literal["replica", "guard", "gateway"] | None = None
    state: str = "state"
    metrics: str | None = None
    log_level: Literal["debug", "info", "warning", "error"] = "info"
    log_format: Literal["text", "json"] = "text"
    # Where this member reaches replicas, if not where everyone else does.
    addresses: dict[str, str] = {}
    # Replicas
    listen: tuple[str, ...] = ()
    # Guards. One dials its `switch`, or waits for that at `listen_for_switch`.
    switch: str | None = None
    listen_for_switch: str | None = None
    switch_tls: SwitchTlsConfig | None = None
    packet_rate: Annotated[int, Meta(ge=1)] = 500
    ignore_ports: tuple[int, ...] = ()
    gateway: GatewayConfig | None = None
    emulation: EmulationConfig = EmulationConfig()


def read_config(path: Path, kind: type[T]) -> T:
    return parse_config(read_text(path), path, kind)


def parse_config(text: str, path: Path, kind: type[T]) -> T:
    try:
        document = load_toml(text, _TOO_DEEP)
        _check_values(document, ())
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    version = document.get("version")
    if version is None:
        raise InputError(f"{path}: `version` is missing; copy its line from another bundle")
    highest = levels.HIGHEST if kind is ClusterConfig else FORMAT_VERSION
    if version not in range(1, highest + 1):
        is_newer = isinstance(version, int) and version > highest
        remedy = "upgrade ryu-bft" if is_newer else "set it as in the other bundles"
        remedy += ", without quotes" if isinstance(version, str) else ""
        raise InputError(
            f"{path}: `version` is {version!r}, and this build reads up to {highest}; {remedy}"
        )
    try:
        return msgspec.convert(document, kind)
    except msgspec.ValidationError as error:
        raise InputError(f"{path}: {_explain(str(error))}") from None


def write_config(path: Path, config: Struct) -> None:
    path.write_text(tomli_w.dumps(_without_none(msgspec.to_builtins(config))), encoding="utf-8")


def _check_values(value: object, keys: tuple[str, ...], depth: int = 0) -> None:
    """An application's options can be anything, yet must fit the bundle's fingerprint."""
    if depth > _MAX_DEPTH:
        raise InputError(_TOO_DEEP)
    if isinstance(value, int) and not -(2**63) <= value < 2**63:
        raise InputError(f"`{'.'.join(keys)}` does not fit in 64 bits; give a smaller number")
    if isinstance(value, dict):
        for key, item in value.items():
            _check_values(item, (*keys, key), depth + 1)
    elif isinstance(value, list):
        for item in value:
            _check_values(item, keys, depth + 1)


def _explain(problem: str) -> str:
    problem = problem.replace("`$.", "`")
    sections: tuple[type[Struct], ...] = (Settings, *_Section.__subclasses__())
    if unknown := re.search(r"unknown field `(.*?)`", problem, re.DOTALL):
        known = [name for section in sections for name in section.__struct_fields__]
        close = difflib.get_close_matches(unknown[1], set(known) - {unknown[1]}, n=1)
        remedy = f"did you mean `{close[0]}`?" if close else "remove it, or move it to its section"
        return f"{problem}; {remedy}"
    if "; use one of" in problem:
        return problem
    if choice := re.fullmatch(r"Invalid enum value .*[`.](\w+)`", problem, re.DOTALL):
        for section in sections:
            if values := get_args(section.__annotations__.get(choice[1])):
                return f"{problem}; use one of: {', '.join(sorted(values))}"
    return f"{problem}; correct it as described in docs/reference.md"


def _without_none(value: Any) -> Any:
    """TOML has no null."""
    if isinstance(value, dict):
        return {key: _without_none(item) for key, item in value.items() if item is not None}
    return value
