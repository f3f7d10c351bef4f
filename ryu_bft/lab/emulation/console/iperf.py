"""The prompt's `iperf`. Mininet's own waits for ever on a line that iperf no longer prints."""

import re
import shutil
import socket
import subprocess
import time
from pathlib import Path
from typing import Any

from ryu_bft.common.errors import InputError, RyuBftError
from ryu_bft.common.units import parse_bandwidth
from ryu_bft.lab.emulation.console.operations import Operations
from ryu_bft.lab.emulation.devices.namespaces import network_of

# Beyond the time of the test itself, for each of starting, connecting and finishing.
PATIENCE_SECONDS = 10

_RATE = re.compile(r"[\d.]+ \w+/sec")
_LISTENING = {"tcp": "0A", "udp": "07"}


def measure(
    network: Operations,
    client: Any,
    server: Any,
    udp_rate: str | None,
    seconds: float,
    unit: str | None,
    port: int | None,
) -> list[str]:
    """As Mininet lists them: the rate offered if it is UDP, the server's, and the client's."""
    if not shutil.which("iperf"):
        raise RyuBftError("that needs iperf (apt install iperf)")
    for host in client, server:
        if not (host.intfs and host.defaultIntf().updateIP()):
            raise InputError(f"{host} has no IPv4 address; give iperf two hosts")
    port = port or _free_port(server.pid)
    common = [
        "iperf",
        "-p",
        str(port),
        *(["-u"] if udp_rate else []),
        *(["-f", unit] if unit else []),
    ]
    offered = ["-b", str(parse_bandwidth(udp_rate))] if udp_rate else []

    def start(host: Any, *arguments: str) -> "subprocess.Popen[str]":
        pipes = {
            "stdin": subprocess.DEVNULL,
            "stdout": subprocess.PIPE,
            "stderr": subprocess.STDOUT,
        }
        return network.popen(host.name, [*common, *arguments], text=True, **pipes)

    with start(server, "-s", "-P", "1") as listener:
        try:
            _await_listening(listener, server.pid, "udp" if udp_rate else "tcp", port)
            with start(client, "-c", server.IP(), "-t", str(seconds), *offered) as sender:
                sent = _rate(sender, seconds + PATIENCE_SECONDS)
            received = sent and _rate(listener, PATIENCE_SECONDS)
        finally:
            listener.kill()
    if not (sent and received):
        raise RyuBftError(
            f"iperf got nothing from {client} to {server}; try `{client} ping {server}`"
        )
    return [*([udp_rate] if udp_rate else []), received, sent]


def _free_port(pid: int) -> int:
    """The user's own iperf server may have the usual one."""
    with network_of(pid), socket.create_server(("", 0)) as probe:
        return int(probe.getsockname()[1])


def _await_listening(listener: "subprocess.Popen[str]", pid: int, protocol: str, port: int) -> None:
    entry = re.compile(rf":{port:04X} 0+:0000 {_LISTENING[protocol]}")
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not entry.search(Path(f"/proc/{pid}/net/{protocol}").read_text()):
        if listener.poll() is not None or time.monotonic() > deadline:
            listener.kill()
            raise RyuBftError(
                f"the iperf server did not start: {listener.communicate()[0].strip()}"
            )
        time.sleep(0.02)


def _rate(process: "subprocess.Popen[str]", seconds: float) -> str | None:
    try:
        found = _RATE.search(process.communicate(timeout=seconds)[0])
    except subprocess.TimeoutExpired:
        return None
    finally:
        process.kill()
    return found[0] if found else None
