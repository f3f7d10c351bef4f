"""Runs the current command in private network, mount and process namespaces."""

import os
import shutil
import signal
import subprocess
import sys
import termios
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from types import FrameType
from typing import NoReturn

from ryu_bft.common.errors import RyuBftError
from ryu_bft.deployment.observe.lifecycle import allow_many_open_files
from ryu_bft.lab.emulation.init import RELAYED_SIGNALS, shell_exit_code

_MARKER = "RYU_BFT_ENTERING_SANDBOX"
_UNSHARE = ("unshare", "--net", "--mount", "--pid", "--fork", "--kill-child", "--mount-proc")
_PROGRAMS_BY_PACKAGE = {
    "openvswitch-switch": ("ovs-vswitchd", "ovsdb-server", "ovsdb-tool", "ovs-vsctl", "ovs-dpctl"),
    "mininet": ("mnexec",),
    "ethtool": ("ethtool",),
    "iproute2": ("ip", "tc"),
    "iputils-ping": ("ping",),
    "net-tools": ("ifconfig",),
    "util-linux": ("unshare", "nsenter", "setpriv"),
}

_inside = False
_outside_network = "/proc/self/ns/net"


def missing_parts() -> list[str]:
    """What this machine lacks for an emulation, each as a phrase that can follow "needs"."""
    if sys.platform != "linux":
        return ["Linux"]
    path = _search_path()
    missing = [] if os.geteuid() == 0 else ["root (use sudo)"]
    for package, programs in _PROGRAMS_BY_PACKAGE.items():
        if absent := [name for name in programs if not shutil.which(name, path=path)]:
            missing.append(f"{absent[0]} (apt install {package})")
    if missing:
        return missing
    if subprocess.run([*_UNSHARE, "ip", "link", "set", "lo", "up"], env={"PATH": path},
                      capture_output=True).returncode:  # fmt: skip
        missing.append("the right to make namespaces (capabilities SYS_ADMIN and NET_ADMIN)")
    if not Path("/dev/net/tun").exists():
        missing.append("/dev/net/tun (in a container: --device /dev/net/tun)")
    return missing


def enter_sandbox() -> None:
    """Run this command line again in the sandbox and exit with its code; there, just return."""
    global _inside, _outside_network
    if _inside:
        return
    # The marker is removed, so that an emulation started from this one gets its own sandbox.
    descriptor = os.environ.pop(_MARKER, None)
    if not (descriptor and os.getppid() == 1):
        if missing := missing_parts():
            raise RyuBftError(f"the emulated network needs {', '.join(missing)}")
        sys.exit(_run_in_sandbox([sys.executable, *sys.orig_argv[1:]]))
    _inside, _outside_network = True, f"/proc/1/fd/{descriptor}"
    os.close(int(descriptor))
    for number in (signal.SIGTERM, signal.SIGHUP):
        if signal.getsignal(number) == signal.SIG_DFL:
            signal.signal(number, _unwind)
    allow_many_open_files()
    subprocess.run(["ip", "link", "set", "lo", "up"], check=True)


def outside_network() -> str:
    """The path of the network namespace that the sandbox was made from. Process 1 holds it."""
    return _outside_network


def _run_in_sandbox(command: list[str]) -> int:
    sys.stdout.flush()
    sys.stderr.flush()
    listening_end, lifeline = os.pipe()
    outside = os.open("/proc/self/ns/net", os.O_RDONLY)
    package_root = str(Path(__file__).resolve().parents[3])
    start = f"import sys; sys.path.append({package_root!r}); import ryu_bft.lab.emulation.init as i"
    init = [sys.executable, "-I", "-S", "-c", f"{start}; i.main()", str(listening_end)]

    def relay(number: int, _frame: FrameType | None) -> None:
        with suppress(BrokenPipeError):
            os.write(lifeline, bytes([number]))

    # unshare and init inherit the blocked signals, and so outlive the command they clean up after.
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, RELAYED_SIGNALS)
    with _terminal_restored():
        sandbox = subprocess.Popen(
            [*_UNSHARE, *init, *command],
            env={**os.environ, "PATH": _search_path(), _MARKER: str(outside)},
            pass_fds=[listening_end, outside],
        )
        os.close(listening_end)
        for number in RELAYED_SIGNALS:
            if signal.getsignal(number) != signal.SIG_IGN:  # as under nohup
                signal.signal(number, relay)
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        return shell_exit_code(sandbox.wait())


@contextmanager
def _terminal_restored() -> Iterator[None]:
    """A prompt that is killed leaves the terminal without echo."""
    settings = termios.tcgetattr(0) if os.isatty(0) else None
    try:
        yield
    finally:
        with suppress(OSError, termios.error):
            if settings and os.tcgetpgrp(0) == os.getpgrp():
                termios.tcsetattr(0, termios.TCSANOW, settings)


def _unwind(number: int, _frame: FrameType | None) -> NoReturn:
    signal.signal(number, lambda *_: None)  # a second one must not interrupt the clean-up
    sys.exit(128 + number)


def _search_path() -> str:
    """Debian keeps several of the programs in directories that not every PATH holds."""
    directories = [*os.get_exec_path(), "/usr/local/sbin", "/usr/sbin", "/sbin"]
    return os.pathsep.join(dict.fromkeys(directories))
