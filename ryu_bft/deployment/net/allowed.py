"""What an administrator lets the app reach."""

import errno
import os
import re
import shlex
import shutil
from collections import deque
from collections.abc import Iterable
from contextlib import suppress
from ipaddress import ip_address, ip_network
from pathlib import Path

from ryu_bft.common.errors import InputError
from ryu_bft.common.messages.gateway import Endpoint
from ryu_bft.deployment.bundle import MEMBER_FILE, Bundle
from ryu_bft.deployment.config import ANYTHING, GatewayConfig

_ADDRESS = re.compile(r"(?:\[(?P<six>[^\]]+)\]|(?P<host>[\w./*-]+)):(?P<port>\d{1,5}|\*)", re.ASCII)
# A command with none of these means the same without a shell.
_SHELL_SYNTAX = re.compile(r"[|&;<>()$`*?\[\]{}~#!\n]|^\s*\w+=")
_ADDRESSES_PER_NAME = 256
_OWN_NAMES = ("", "localhost", "127.0.0.1", "::1")


class NotListedError(OSError):
    pass


class _Addresses:
    """The entries of one list."""

    def __init__(self, entries: Iterable[str], where: str) -> None:
        self.names: dict[str, deque[str]] = {}
        self._entries: list[tuple[str, str]] = []
        self._paths: set[str] = set()
        self.is_everything = False
        for entry in entries:
            if entry == ANYTHING:
                self.is_everything = True
            elif entry.startswith("unix:/"):
                self._paths.add(os.path.normpath(entry.removeprefix("unix:")))
            elif (match := _ADDRESS.fullmatch(entry)) and self._add(match):
                continue
            else:
                raise InputError(
                    f"{where}: {entry!r} is not HOST:PORT or unix:/PATH. The host may be a name, "
                    "an address or a network such as 10.0.0.0/8, and either part may be *"
                )

    def _add(self, match: re.Match[str]) -> bool:
        host, port = _plain(match["six"] or match["host"]), match["port"]
        try:
            ip_network(host)
        except ValueError:
            if host != ANYTHING and re.search(r"[/*:]", host):
                return False
            self.names.setdefault(host, deque(maxlen=_ADDRESSES_PER_NAME))
        self._entries.append((host, port.lstrip("0") or "0"))
        return port == ANYTHING or int(port) <= 0xFFFF

    def has_host(self, host: str, port: int | None = None) -> bool:
        return self.is_everything or any(
            self._covers(listed, host)
            for listed, listed_port in self._entries
            if port is None or listed_port in (ANYTHING, str(port))
        )

    def has(self, endpoint: Endpoint) -> bool:
        if _is_path(endpoint):
            return self.is_everything or endpoint[0] in self._paths
        return self.has_host(*endpoint)

    def _covers(self, listed: str, host: str) -> bool:
        if listed in self.names:
            return listed in (ANYTHING, host) or host in self.names[listed]
        with suppress(ValueError):
            return ip_address(host) in ip_network(listed)
        return False


class AllowList:
    def __init__(self, config: GatewayConfig, path: Path) -> None:
        """`path` is the file that has the lists."""
        self.program_seconds = config.program_seconds
        self._config, self._path = config, path
        self._connect = _Addresses(config.connect, f"{path}: `gateway.connect`")
        self._listen = _Addresses(config.listen, f"{path}: `gateway.listen`")

    @property
    def names(self) -> list[str]:
        return [name for name in self._connect.names | self._listen.names if name != ANYTHING]

    def learn(self, name: str, addresses: Iterable[str]) -> None:
        """A listed name stands for the addresses that it has lately had."""
        for address in addresses:
            for names in (self._connect.names, self._listen.names):
                if (known := names.get(_plain(name))) is not None and address not in known:
                    known.append(address)

    def may_connect(self, peer: Endpoint) -> bool:
        return self._connect.has(peer)

    def check_connect(self, peer: Endpoint) -> None:
        if not self.may_connect(peer):
            raise self._refusal(f"reach {_text(peer)}", _text(peer), "connect")

    def check_listen(self, local: Endpoint) -> None:
        if not self._listen.has(local):
            raise self._refusal(f"listen on {_text(local)}", _text(local), "listen")

    def check_lookup(self, name: str) -> None:
        name = _plain(name)
        if not (name in _OWN_NAMES or self._connect.has_host(name) or name in self._listen.names):
            raise self._refusal(f"look up {name}", f"{name}:PORT", "connect")

    def command(self, program: str, arguments: list[str]) -> tuple[str, list[str]]:
        """A shell would run anything, so a simple command is run without one."""
        listed = self._config.programs
        if ANYTHING in listed:
            return program, arguments
        is_shell = program == "/bin/sh" and len(arguments) == 3 and arguments[1] == "-c"
        if is_shell and not _SHELL_SYNTAX.search(arguments[2]) and not self._find(program):
            with suppress(ValueError, IndexError):
                words = shlex.split(arguments[2])
                program, arguments = words[0], words
        if not (found := self._find(program)):
            raise self._refusal(f"run {program}", program, "programs")
        if "/" not in found:
            raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT))
        # The app chooses the directory, and one file may be many programs, by the name it is given.
        return os.path.abspath(found), [os.path.basename(found), *arguments[1:]]

    def passes_variable(self, name: str) -> bool:
        return not {ANYTHING, name}.isdisjoint(self._config.environment)

    def remedy(self, entry: str, field: str) -> str:
        return f'to allow it, add "{entry}" to `gateway.{field}` in {self._path}, and restart it'

    def _find(self, program: str) -> str | None:
        """By the gateway's own PATH."""
        listed = {shutil.which(each) or each for each in self._config.programs}
        found = shutil.which(program) or program
        if "/" in found and not os.path.isabs(found):
            return None
        return next((each for each in sorted(listed) if _is_same(each, found)), None)

    def _refusal(self, deed: str, entry: str, field: str) -> NotListedError:
        text = f"the gateway does not let the app {deed}; {self.remedy(entry, field)}"
        return NotListedError(errno.EACCES, text)


def allow_list_of(bundle: Bundle) -> AllowList:
    return AllowList(bundle.member.gateway or GatewayConfig(), bundle.directory / MEMBER_FILE)


def _is_same(one: str, other: str) -> bool:
    """/bin may be a link to /usr/bin. A link to a file may behave by its name, so that counts."""
    (first, name), (second, other_name) = os.path.split(one), os.path.split(other)
    return name == other_name and os.path.realpath(first) == os.path.realpath(second)


def _plain(name: str) -> str:
    return name.lower().removesuffix(".")


def _is_path(endpoint: Endpoint) -> bool:
    return endpoint[0].startswith(("/", "\0"))


def _text(endpoint: Endpoint) -> str:
    host, port = endpoint
    if _is_path(endpoint):
        return f"unix:{host}".replace("\0", "@")
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
