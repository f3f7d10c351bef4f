"""The devices behind links: veth pairs, delayed by netem, or else taps joined by a delay line."""

import fcntl
import itertools
import os
import struct
import subprocess
import sys
from collections.abc import Sequence
from contextlib import ExitStack
from functools import cache
from pathlib import Path
from typing import NamedTuple

from ryu_bft.common.errors import RyuBftError
from ryu_bft.common.topology.conditions import LinkTraits
from ryu_bft.lab.emulation.devices import delay_line, shaping
from ryu_bft.lab.emulation.devices.namespaces import ip, network_of, run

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
    traits: LinkTraits = LinkTraits()


def lay(cables: Sequence[Cable], log: Path, stack: ExitStack) -> str:
    """Make every cable's two devices, still down. Returns how delays are applied."""
    delayed = [cable for cable in cables if _needs_netem(cable.traits)]
    try:
        method = NO_DELAY if not delayed else NETEM if _has_netem() else USERSPACE
        if method == USERSPACE:
            _make_veths([cable for cable in cables if not _needs_netem(cable.traits)])
            _start_delay_line(delayed, log, stack)
        else:
            _make_veths(cables)
        for cable in cables:
            for end in cable.a, cable.b:
                _add_queues(end, cable.traits)
    except (OSError, RyuBftError) as error:
        raise RyuBftError(f"cannot make the links with their delay and capacity: {error}") from None
    return method


def reshape(end: End, traits: LinkTraits) -> None:
    """Of what a delay line applies, nothing can change."""
    queues = run(end.pid, "tc", "qdisc", "show", "dev", end.interface)
    if "htb" in queues or "netem" in queues:
        run(end.pid, "tc", "qdisc", "del", "dev", end.interface, "root")
    _add_queues(end, traits)


def _needs_netem(traits: LinkTraits) -> bool:
    return traits.delay_ms > 0 or traits.is_impaired


def _add_queues(end: End, traits: LinkTraits) -> None:
    if _needs_netem(traits) and not _has_netem():
        # The delay line does the rest. If it holds the queue, it also sets the pace.
        traits = LinkTraits(None if traits.queue_frames else traits.capacity_bps)
    if commands := shaping.commands(end.interface, traits):
        run(end.pid, "tc", "-batch", "-", stdin="\n".join([*commands, ""]))


def _make_veths(cables: Sequence[Cable]) -> None:
    def device(end: End) -> str:
        return f"name {end.interface} index {next(_indexes)} netns {end.pid}"

    ip(os.getpid(), (f"link add {device(a)} type veth peer {device(b)}" for a, b, *_ in cables))


@cache
def _has_netem() -> bool:
    probe = ["unshare", "--net", "tc", "qdisc", "add", "dev", "lo", "root", "netem", "delay", "1ms"]
    return subprocess.run(probe, capture_output=True).returncode == 0


def _start_delay_line(cables: Sequence[Cable], log: Path, stack: ExitStack) -> None:
    with ExitStack() as ours, log.open("ab") as errors:
        taps = [(_open_tap(a, ours), _open_tap(b, ours), traits) for a, b, traits in cables]
        probes = ",".join(address.hex() for address in shaping.PROBE_ADDRESSES)
        process = subprocess.Popen(
            [sys.executable, "-I", "-S", delay_line.__file__, probes]
            + [f"{a}:{b}:{_settings(traits)}" for a, b, traits in taps],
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


def _settings(traits: LinkTraits) -> str:
    is_paced = traits.queue_frames and shaping.is_shaped(traits)
    queue = traits.queue_frames or delay_line.MAX_QUEUED_FRAMES
    rate = traits.capacity_bps if is_paced else "inf"
    return (
        f"{traits.delay_ms / 1000}:{traits.jitter_ms / 1000}:{traits.loss_percent}:{queue}:{rate}"
    )


def _open_tap(end: End, stack: ExitStack) -> int:
    with network_of(end.pid):
        tap = os.open("/dev/net/tun", os.O_RDWR)
        stack.callback(os.close, tap)
        request = struct.pack("16sH22x", end.interface.encode(), _TAP_WITHOUT_HEADER)
        fcntl.ioctl(tap, _TUNSETIFF, request)
    # Closing a tap that is not persistent destroys it, slowly. These go with their namespace.
    fcntl.ioctl(tap, _TUNSETPERSIST, 1)
    return tap
