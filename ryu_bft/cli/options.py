"""Options that several commands share."""

import functools
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, TypeVar

import click
import msgspec

from ryu_bft.client.connection import Connection
from ryu_bft.common.address import Address
from ryu_bft.common.errors import InputError
from ryu_bft.consensus.quorums import Quorums
from ryu_bft.consensus.settings import PROTOCOL_NAMES, Settings
from ryu_bft.deployment.bundle import Bundle, anchor_factory
from ryu_bft.deployment.config import ROUTER, ApplicationConfig, AssignmentConfig
from ryu_bft.deployment.create import OVS_RUN_DIR
from ryu_bft.deployment.locate import find_bundle
from ryu_bft.hosting.spec import FACTORY, Spec
from ryu_bft.hosting.starting.choose import choose

Command = Callable[..., Any]
T = TypeVar("T")


def _all(*options: Callable[[Command], Command]) -> Callable[[Command], Command]:
    return lambda command: functools.reduce(lambda c, option: option(c), reversed(options), command)


directory_option = click.option(
    "--dir",
    "directory",
    type=click.Path(path_type=Path),
    metavar="DIR",
    help="A bundle, a directory of bundles, or an emulation's directory. "
    "Default: $RYU_BFT_DIR, else the only running emulation.",
)

client_options = _all(
    directory_option,
    click.option(
        "--as", "identity", default="admin", show_default=True, help="Whose bundle to use in DIR."
    ),
    click.option(
        "--timeout", type=click.FloatRange(0.1, 86400), default=30.0, help="Seconds to wait (30)."
    ),
)

topology_option = click.option(
    "--topology",
    "--topo",
    "topology",
    default="fat-tree",
    show_default=True,
    metavar="NAME|FILE",
    help="fat-tree[:K], internet2, linear:N, ring:N, Mininet's single,3 or tree,2,2, or a file.",
)


def _checked_address(ctx: click.Context, option: click.Parameter, text: str | None) -> str | None:
    try:
        return text and str(Address.parse(text))
    except ValueError as error:
        raise click.BadParameter(str(error)) from None


guard_listen_option = click.option(
    "--guard-listen",
    metavar="HOST:PORT",
    callback=_checked_address,
    help="Guards wait here for their switches, as a controller does, and need no SWITCH.mgmt.",
)

bundle_options = _all(
    click.option(
        "--ovs-run-dir",
        default=OVS_RUN_DIR,
        show_default=True,
        help="Where each guard finds SWITCH.mgmt.",
    ),
    guard_listen_option,
    click.option(
        "--metrics-host",
        default="127.0.0.1",
        show_default=True,
        help="The address on which processes serve metrics and health checks.",
    ),
    click.option("--log-format", type=click.Choice(["text", "json"]), default="text"),
)

fault_option = click.option(
    "--fault", "faults", multiple=True, metavar="REPLICA:KIND", help="As `ryu-bft fault`."
)

ryu_options = _all(
    click.option(
        "--ryu-args",
        multiple=True,
        metavar="TEXT",
        help="What else `ryu-manager` would be given, such as '--config-file my.conf'.",
    ),
    click.option("--observe-links", is_flag=True, help="Short for --ryu-args=--observe-links."),
)


class _ProtocolChoice(click.Choice[str]):
    """Also takes a plug-in's name, which is left for the lab to load."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> str:
        if str(value).endswith(".py"):
            self.fail(f"add the name of the class, as in {value}:MyProtocol", param, ctx)
        return str(value) if ":" in str(value) else super().convert(value, param, ctx)


protocol_option = click.option(
    "--protocol",
    type=_ProtocolChoice(PROTOCOL_NAMES, case_sensitive=False),
    default=Settings().protocol,
    show_default=True,
    help="In the lab also a plug-in, as FILE.py:CLASS.",
)

policy_option = click.option(
    "--policy", metavar="ilp|FILE.py:CLASS", help="What chooses the groups: the ILP, or a plug-in."
)

agreement_options = _all(
    protocol_option,
    click.option("--replicas", type=int, help="Default: 3F + 2A + 1."),
    click.option(
        "--max-byzantine", type=click.IntRange(0), default=1, metavar="F", show_default=True
    ),
    click.option(
        "--max-crashed", type=click.IntRange(0), default=0, metavar="A", show_default=True
    ),
    click.option(
        "--paper", is_flag=True, help="The paper's thresholds, and no batching or retries."
    ),
    click.option("--shrink", is_flag=True, help="Shrink groups as faulty replicas are found."),
    click.option(
        "--set",
        "tuning",
        multiple=True,
        metavar="KEY=VALUE",
        help="Any other key of [consensus], such as timeout=1.",
    ),
)

application_options = _all(
    click.option(
        "--application",
        default=ROUTER,
        metavar="MODULE:CLASS",
        help="Or FILE.py:CLASS. Default: routing.",
    ),
    click.option(
        "--option",
        "options",
        multiple=True,
        metavar="KEY=VALUE",
        help="For the application, such as idle_seconds=10 or default_bandwidth=1M.",
    ),
)

cluster_options = _all(
    agreement_options,
    application_options,
    click.option(
        "--ryu-app",
        "ryu_apps",
        multiple=True,
        metavar="MODULE|FILE.py",
        help="Host this unmodified Ryu or os-ken app, in place of routing. It can be repeated.",
    ),
    ryu_options,
    click.option("--capacity", multiple=True, metavar="REPLICA=RATE", help="Requests a second."),
    click.option("--load", multiple=True, metavar="REQUESTER=RATE", help="Requests a second."),
    click.option(
        "--max-delay-ms", type=float, help="The farthest a replica may be from a requester."
    ),
)


class ClusterChoices:
    """The values of `cluster_options`, checked."""

    def __init__(self, given: dict[str, Any]) -> None:
        self.settings, self.replicas = chosen_agreement(given)
        if not given["ryu_apps"] and (given["ryu_args"] or given["observe_links"]):
            raise InputError("--ryu-args and --observe-links are for a hosted app; add --ryu-app")
        self.application = application_for(
            given, self.settings, given["ryu_apps"], _ryu_arguments(given), choose
        )
        planned = {
            "capacity": pairs("--capacity", given["capacity"]),
            "load": pairs("--load", given["load"]),
            "max_delay_ms": given["max_delay_ms"],
        }
        self.assignment = convert("--capacity, --load or --max-delay-ms", planned, AssignmentConfig)


def chosen_agreement(given: dict[str, Any]) -> tuple[Settings, int]:
    """For the values of `agreement_options`: the settings, and how many replicas."""
    flags = ("protocol", "max_byzantine", "max_crashed", "paper", "shrink")
    fields = {name: given[name] for name in flags} | pairs("--set", given["tuning"])
    settings = convert("--set", fields, Settings)
    f, a = settings.max_byzantine, settings.max_crashed
    replicas = max(4, 3 * f + 2 * a + 1) if given["replicas"] is None else given["replicas"]
    Quorums(replicas, f, a)
    return settings, replicas


def application_for(
    given: dict[str, Any],
    settings: Settings,
    apps: Sequence[str],
    arguments: Sequence[str],
    specify: Callable[[Sequence[str], Sequence[str], dict[str, Any]], Spec],
) -> ApplicationConfig:
    """For the values of `application_options`, and the Ryu apps to host, if any."""
    options = pairs("--option", given["options"])
    if not apps:
        return ApplicationConfig(factory=anchor_factory(given["application"]), options=options)
    if given["application"] != ROUTER:
        raise InputError("a cluster runs one or the other; leave out --application or --ryu-app")
    spec = specify(apps, arguments, options | {"max_byzantine": settings.max_byzantine})
    return ApplicationConfig(factory=FACTORY, options=msgspec.to_builtins(spec))


def hosted_spec(apps: Sequence[str], given: dict[str, Any], options: dict[str, Any]) -> Spec:
    """For the values of `ryu_options`."""
    return choose(apps, _ryu_arguments(given), options)


def _ryu_arguments(given: dict[str, Any]) -> list[str]:
    return [*given["ryu_args"], *["--observe-links"] * given["observe_links"]]


def parse_fault(text: str) -> tuple[str, str]:
    replica, colon, kind = text.partition(":")
    if not colon:
        raise InputError(f"--fault {text!r}: write it as REPLICA:KIND, such as c2:wrong-path")
    return replica, kind


def pairs(flag: str, texts: Iterable[str]) -> dict[str, Any]:
    """Values are read as JSON where they can be, and are otherwise text."""
    values = {}
    for text in texts:
        key, equals, value = text.partition("=")
        if not (key and equals):
            raise InputError(f"{flag} {text!r}: write it as NAME=VALUE")
        try:
            values[key] = msgspec.json.decode(value.encode(errors="replace"))
        except (msgspec.DecodeError, RecursionError):
            values[key] = value
    return values


def convert(flag: str, value: object, kind: type[T]) -> T:
    try:
        return msgspec.convert(value, kind)
    except msgspec.ValidationError as error:
        raise InputError(f"{flag}: {str(error).replace('`$.', '`')}") from None


def connect(directory: Path | None, identity: str, timeout: float) -> Connection:
    """For the values of `client_options`."""
    return Connection(Bundle(find_bundle(directory, identity), "client", "admin"), timeout)
