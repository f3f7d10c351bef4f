"""Doing things in another process's namespaces."""

import ctypes
import fcntl
import os
import socket
import struct
import subprocess
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from ryu_bft.common.errors import RyuBftError

_libc = ctypes.CDLL(None, use_errno=True)
_GET_FLAGS, _SET_FLAGS, _UP = 0x8913, 0x8914, 1
_FLAGS_REQUEST = struct.Struct("16sH22x")


def join(namespace: str) -> None:
    """Move the calling thread; os.setns arrives only with Python 3.12."""
    with open(namespace, "rb") as file:
        _setns(file.fileno())


@contextmanager
def network_of(pid: int) -> Iterator[None]:
    """Sockets, devices and processes that this thread makes meanwhile belong to pid's network."""
    with open("/proc/thread-self/ns/net", "rb") as home:
        join(f"/proc/{pid}/ns/net")
        try:
            yield
        finally:
            _setns(home.fileno())


def set_sysctls(pid: int, settings: Mapping[str, int]) -> None:
    """Only settings under /proc/sys/net, of which each namespace has its own."""
    with network_of(pid):
        for name, value in settings.items():
            path = Path("/proc/sys/net", name)
            if path.exists():  # a kernel may lack IPv6
                path.write_text(str(value))


def run(pid: int, *argv: str, stdin: str = "") -> str:
    """Run a program to its end in pid's network, and return its output."""
    with network_of(pid):
        done = subprocess.run(
            argv, input=stdin, capture_output=True, text=True, start_new_session=True
        )
    if done.returncode:
        raise RyuBftError(f"{argv[0]} failed: {done.stderr.strip() or done.returncode}")
    return done.stdout


def ip(pid: int, commands: Iterable[str]) -> None:
    if script := "".join(f"{command}\n" for command in commands):
        run(pid, "ip", "-batch", "-", stdin=script)


def set_device(pid: int, device: str, up: bool) -> None:
    """As `ip link set` does, but with no process to wait for."""
    name = device.encode()
    try:
        with network_of(pid), socket.socket() as sock:
            said = fcntl.ioctl(sock, _GET_FLAGS, _FLAGS_REQUEST.pack(name, 0))
            flags = _FLAGS_REQUEST.unpack(said)[1] & ~_UP | up * _UP
            fcntl.ioctl(sock, _SET_FLAGS, _FLAGS_REQUEST.pack(name, flags))
    except OSError as error:
        raise RyuBftError(f"cannot set {device} up or down: {error.strerror}") from None


def _setns(descriptor: int) -> None:
    if _libc.setns(descriptor, 0):
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
