"""Addresses as written in configuration: `HOST:PORT` or `unix:PATH`."""

import os
import socket
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ryu_bft.common import unpatched
from ryu_bft.common.disk import opened


@dataclass(frozen=True)
class Address:
    host: str = ""
    port: int = 0
    path: Path | None = None

    @staticmethod
    def parse(text: str) -> "Address":
        if text.startswith("unix:") and len(text) > 5 and "\0" not in text:
            return Address(path=Path(text[5:]))
        host, _, port = text.removeprefix("tcp:").rpartition(":")
        if host.startswith("[") and host.endswith("]"):
            host = host[1:-1]
        is_host = host.isascii() and all(0 < len(label) < 64 for label in host.split("."))
        is_host = is_host and all(c.isalnum() or c in "-_.:%" for c in host)
        is_port = port.isascii() and port.isdigit() and len(port) <= 5 and 0 < int(port) < 65536
        if not (is_host and is_port):
            raise ValueError(f"{text!r} is not HOST:PORT or unix:PATH")
        return Address(host, int(port))

    def __str__(self) -> str:
        if self.path:
            return f"unix:{self.path}"
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @property
    def is_local(self) -> bool:
        """Whether only this machine can reach it."""
        return bool(self.path) or self.host in ("::1", "localhost") or self.host.startswith("127.")

    @property
    def needs_lookup(self) -> bool:
        for family in (socket.AF_INET, socket.AF_INET6):
            with suppress(OSError):
                socket.inet_pton(family, self.host)
                return False
        return self.path is None

    def look_up(self) -> list["Address"]:
        """Every address of the name. May block."""
        found = unpatched.getaddrinfo(self.host, self.port, type=socket.SOCK_STREAM)
        places: list[Any] = [each[4] for each in found]
        # A link-local address means nothing without the number of its interface.
        hosts = (f"{at[0]}%{at[3]}" if any(at[3:]) else at[0] for at in places)
        return [Address(host, self.port) for host in dict.fromkeys(hosts)]

    def new_socket(self) -> socket.socket:
        family = socket.AF_INET6 if ":" in self.host else socket.AF_INET
        sock = socket.socket(socket.AF_UNIX if self.path else family, socket.SOCK_STREAM)
        sock.setblocking(False)
        return sock

    @contextmanager
    def for_socket(self) -> Iterator[Any]:
        if self.path is None:
            host, _, scope = self.host.partition("%")
            yield (host, self.port, 0, int(scope)) if scope else (host, self.port)
            return
        # A socket's address holds 107 bytes, and the directory's path may be longer.
        with opened(self.path.parent, os.O_PATH) as directory:
            yield f"/proc/self/fd/{directory}/{self.path.name}"
