"""A command line for `ryu-manager`: its apps, where it would listen, and the rest."""

import argparse
import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from oslo_config import cfg

from ryu_bft.common.address import Address
from ryu_bft.common.errors import InputError

LOOPBACK = "127.0.0.1"
# The second is OpenFlow's old port, on which Ryu listens too.
_SWITCH_PORTS = (6653, 6633)
_LISTENING = (
    cfg.StrOpt("ofp-listen-host"),
    cfg.PortOpt("ofp-tcp-listen-port"),
    cfg.PortOpt("ofp-ssl-listen-port"),
    cfg.ListOpt("ofp-switch-address-list", default=[]),
    cfg.StrOpt("ctl-privkey"),
    cfg.StrOpt("ctl-cert"),
    cfg.StrOpt("ca-certs"),
    cfg.StrOpt("wsapi-host", default=LOOPBACK),
    cfg.PortOpt("wsapi-port", default=8080),
    cfg.StrOpt("pid-file"),
)
_CONFIG_FILES = ("config-file", "config-dir")
_FLAGS = (
    *("enable-debugger", "explicit-drop", "install-lldp-flow", "observe-links"),
    *("use-stderr", "use-syslog", "verbose"),
)
_TAKE_A_PYTHON_FILE = ("user-flags", "bgp-app-config-file")


@dataclass(frozen=True)
class ManagerArguments:
    apps: tuple[str, ...]
    # What the copies of the app are given: all but the options that `run` acts on itself.
    for_the_app: tuple[str, ...]
    listen: tuple[Address, ...]
    is_loopback_by_default: bool
    dial: tuple[Address, ...]
    # The certificate, its key, and the switches' authority.
    tls: tuple[Path, Path, Path | None] | None
    http: Address
    pid_file: Path | None


def parse(words: Sequence[str]) -> ManagerArguments:
    apps, ours, theirs = _sort(words)
    conf = cfg.ConfigOpts()
    conf.register_cli_opts(_LISTENING)
    try:
        conf(ours, prog="ryu-bft run", default_config_files=[], default_config_dirs=[])
        has_tls = bool(conf.ctl_privkey and conf.ctl_cert)
        port = conf.ofp_ssl_listen_port if has_tls else conf.ofp_tcp_listen_port
        host = LOOPBACK if conf.ofp_listen_host is None else conf.ofp_listen_host or "0.0.0.0"
        authority = Path(conf.ca_certs) if conf.ca_certs else None
        return ManagerArguments(
            apps=apps,
            for_the_app=theirs,
            listen=tuple(Address.parse(f"{host}:{n}") for n in ([port] if port else _SWITCH_PORTS)),
            is_loopback_by_default=conf.ofp_listen_host is None,
            dial=tuple(map(Address.parse, conf.ofp_switch_address_list)),
            tls=(Path(conf.ctl_cert), Path(conf.ctl_privkey), authority) if has_tls else None,
            http=Address(conf.wsapi_host or "0.0.0.0", conf.wsapi_port),
            pid_file=Path(conf.pid_file) if conf.pid_file else None,
        )
    except (cfg.Error, ValueError) as error:
        raise InputError(f"{error}; give the arguments as for ryu-manager") from None


class _KeepOrder(argparse.Action):
    """Of an option and a file that sets it too, the later one counts."""

    def __call__(self, _: Any, known: Any, value: Any, spelling: str | None = None) -> None:
        known.options.append((self.option_strings[0].removeprefix("--"), value))


def _sort(words: Sequence[str]) -> tuple[tuple[str, ...], list[str], tuple[str, ...]]:
    """The apps, the options that say where to listen, and those for the app."""
    parser = argparse.ArgumentParser(prog="ryu-bft run", add_help=False, usage=argparse.SUPPRESS)
    listening = [each.name for each in _LISTENING]
    for name in (*listening, *_CONFIG_FILES, *_TAKE_A_PYTHON_FILE, "app-lists"):
        parser.add_argument(f"--{name}", action=_KeepOrder)
    for name in (*_FLAGS, *(f"no{each}" for each in _FLAGS)):
        parser.add_argument(f"--{name}", action=_KeepOrder, nargs=0)
    known, rest = parser.parse_known_args(words, argparse.Namespace(options=[]))
    apps, ours, theirs = [], [], []
    for name, value in known.options:
        if name in (*listening, *_CONFIG_FILES):
            ours.append(f"--{name}={value}")
        if name == "app-lists":
            apps.append(value)
        elif name not in listening:
            theirs += [f"--{name}", value] if isinstance(value, str) else [f"--{name}"]
    for before, word in zip(["", *rest], rest, strict=False):
        # An option that only the app knows may or may not take a value.
        is_value = before.startswith("--") and "=" not in before and not _is_app(word)
        (theirs if word.startswith("-") or is_value else apps).append(word)
    return tuple(apps), ours, tuple(theirs)


def _is_app(word: str) -> bool:
    return word.startswith(("ryu.", "os_ken.")) or (word.endswith(".py") and os.path.isfile(word))
