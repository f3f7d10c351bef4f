"""The devices behind links: veth pairs, delayed by netem, or else taps joined by a delay line."""

import fcntl
import itertools
import os
import struct
import subprocess
import sys
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

from ryu_bft.common.errors import RyuBftError
from ryu_bft.lab.emulation import delay_line, shaping
from ryu_bft.lab.emulation.namespaces import ip, network_of, run

NO_DELAY = "none needed"
NETEM = "tc netem"
USERSPACE = "userspace delay line (this kernel has no netem)"

_TUNSETIFF = 0x400454CA
_TUNSETPERSIST = 0x400454CB
_TAP_WITHOUT_HEADER = 0x0002 | 0x1000
# The kernel reports a change of carrier up to a second late if both ends have the same index.
_indexes = itertools.count(10_000)


class End(NamedTuple):
    pid: int  # of a process in the network namespace
    interface: str


class Cable(NamedTuple):
    a: End
    b: End
    delay_ms: float = 0
    capacity_bps: int | None = None


def lay(cables: Sequence[Cable], log: Path, stack: ExitStack) -> str:
    """Make every cable's two devices, still down. Returns how delays are applied."""
    delayed = [cable for cable in cables if cable.delay_ms > 0]
    try:
        method = NO_DELAY if not delayed else NETEM if _has_netem(delayed[0].a.pid) else USERSPACE
        if method == USERSPACE:
            _make_veths([cable for cable in cables if cable.delay_ms <= 0])
            _start_delay_line(delayed, log, stack)
        else:
            _make_veths(cables)
        for cable in cables:
            for end in cable.a, cable.b:
                _add_queues(end, cable.capacity_bps, cable.delay_ms if method == NETEM else 0)
    except (OSError, RyuBftError) as error:
        raise RyuBftError(f"cannot make the links with their delay and capacity: {error}") from None
    return method


def reshape(end: End, capacity_bps: int, delay_ms: float) -> None:
    """For another capacity, and the delay that it has already."""
    queues = run(end.pid, "tc", "qdisc", "show", "dev", end.interface)
    if "htb" in queues or "netem" in queues:
        run(end.pid, "tc", "qdisc", "del", "dev", end.interface, "root")
    _add_queues(end, capacity_bps, delay_ms if "netem" in queues else 0)


def _add_queues(end: End, capacity_bps: int | None, delay_ms: float) -> None:
    if capacity_bps is not None and capacity_bps < shaping.UNSHAPED_FROM_BPS:
        script = "\n".join(shaping.commands(end.interface, capacity_bps, delay_ms))
        run(end.pid, "tc", "-batch", "-", stdin=script + "\n")
    elif delay_ms:
        _add_netem(end, delay_ms)


def _make_veths(cables: Sequence[Cable]) -> None:
    def device(end: End) -> str:
        return f"name {end.interface} index {next(_indexes)} netns {end.pid}"

    ip(os.getpid(), (f"link add {device(a)} type veth peer {device(b)}" for a, b, *_ in cables))


def _has_netem(pid: int) -> bool:
    try:
        _add_netem(End(pid, "lo"), 1)
    except RyuBftError:
        return False
    run(pid, "tc", "qdisc", "del", "dev", "lo", "root")
    return True


def _add_netem(end: End, delay_ms: float) -> None:
    netem = ("netem", "delay", f"{delay_ms:.3f}ms", "limit", str(delay_line.MAX_QUEUED_FRAMES))
    run(end.pid, "tc", "qdisc", "add", "dev", end.interface, "root", *netem)


def _start_delay_line(cables: Sequence[Cable], log: Path, stack: ExitStack) -> None:
    with ExitStack() as ours, log.open("ab") as errors:
        taps = [(_open_tap(a, ours), _open_tap(b, ours), delay) for a, b, delay, _ in cables]
        process = subprocess.Popen(
            [sys.executable, "-I", "-S", delay_line.__file__]
            + [f"{a}:{b}:{delay}" for a, b, delay in taps],
            pass_fds=[tap for a, b, _ in taps for tap in (a, b)],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=errors,
            start_new_session=True,
        )
    stack.enter_context(process)
    stack.callback(process.kill)
    if not (process.stdout and process.stdout.readline()):
        raise RyuBftError(f"the delay line did not start: {log.read_text().strip()}")


def _open_tap(end: End, stack: ExitStack) -> int:
    with network_of(end.pid):
        tap = os.open("/dev/net/tun", os.O_RDWR)
        stack.callback(os.close, tap)
        request = struct.pack("16sH22x", end.interface.encode(), _TAP_WITHOUT_HEADER)
        fcntl.ioctl(tap, _TUNSETIFF, request)
    # Closing a tap that is not persistent destroys it, slowly. These go with their namespace.
    fcntl.ioctl(tap, _TUNSETPERSIST, 1)
    return tap
