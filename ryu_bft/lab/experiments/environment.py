"""What an experiment ran on."""

import os
import platform
import subprocess
from contextlib import suppress
from importlib import metadata
from pathlib import Path

_PACKAGES = "ryu-bft", "ryu", "os-ken", "mininet", "msgspec", "pynacl", "highspy", "gurobipy"


def hardware() -> str:
    lines = Path("/proc/cpuinfo").read_text().splitlines()
    model = next((line.split(":")[1].strip() for line in lines if "model name" in line), "")
    return (
        f"{os.cpu_count()} cores, {model or platform.machine()}, Python {platform.python_version()}"
    )


def versions() -> dict[str, str]:
    """Of those that are installed."""
    found = {"python": platform.python_version(), "system": platform.platform()}
    for package in _PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            found[package] = metadata.version(package)
    with suppress(OSError, IndexError):
        said = subprocess.run(["ovs-vsctl", "--version"], capture_output=True, text=True).stdout
        found["openvswitch"] = said.splitlines()[0].split()[-1]
    return found


def cpu_ticks() -> tuple[int, int]:
    """Busy and in all, over every core, whoever used them."""
    with open("/proc/stat") as file:
        ticks = [int(word) for word in file.readline().split()[1:9]]
    idle, waiting_for_disk = ticks[3:5]
    return sum(ticks) - idle - waiting_for_disk, sum(ticks)
