"""What this machine lacks for each use. It needs no privilege, and changes nothing.

Programs and libraries are tried in other processes, since a broken one may crash or hang.
"""

import os
import shutil
import subprocess
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import click

from ryu_bft.cli.output import json_option, print_json
from ryu_bft.replica import framework

PROBE_SECONDS = 30


@dataclass(frozen=True)
class Diagnosis:
    use: str
    purpose: str
    ready: bool
    # Each reads "WHAT (HOW TO GET IT)".
    missing: list[str]


def diagnose(use: str) -> Diagnosis:
    purpose, examine = USES[use]
    missing = examine()
    return Diagnosis(use, purpose, not missing, missing)


def _emulation() -> list[str]:
    if sys.platform != "linux":
        return ["Linux (use a virtual machine, or Docker)"]
    from ryu_bft.lab.emulation.sandbox import missing_parts

    return missing_parts() + _library("Mininet's Python package", "import mininet.net", "mininet")


def _replica() -> list[str]:
    if sys.platform != "linux":
        return ["Linux (use a virtual machine, or Docker)"]
    if problem := _failure(sys.executable, "-m", "ryu_bft.replica.manager", "--help"):
        remedy = "pip install 'os-ken<5' eventlet"
        if framework.package() == "ryu":
            remedy = f"run scripts/setup, or set {framework.VARIABLE}=os-ken"
        return [f"a working Ryu or os-ken: {problem} ({remedy})"]
    return []


def _guard() -> list[str]:
    if sys.platform != "linux":
        return ["Linux (run the guard on the switch's own machine)"]
    directory = _run_directory()
    if os.path.isdir(directory) and not os.access(directory, os.R_OK | os.X_OK):
        return [f"access to {directory} (use sudo, or join its group)"]
    if sockets := sorted(directory.glob("*.mgmt")):
        if any(os.access(socket, os.W_OK) for socket in sockets):
            return []
        return [f"write access to {sockets[0]} (as root, run `ryu-bft share-socket` on it)"]
    if not _has("ovs-vswitchd"):
        return ["Open vSwitch (apt install openvswitch-switch)"]
    return [
        f"a bridge's socket in {directory} "
        "(start Open vSwitch and run `ovs-vsctl add-br NAME`, or set OVS_RUNDIR)"
    ]


def _bridge() -> list[str]:
    if missing := _guard():
        return missing
    from ryu_bft.deployment.bridge import examine_bridge

    findings = (
        each for path in sorted(_run_directory().glob("*.mgmt")) for each in examine_bridge(path)
    )
    return [f"mending: {finding.problem} ({finding.remedy})" for finding in findings]


def _run_directory() -> Path:
    return Path(os.environ.get("OVS_RUNDIR") or "/var/run/openvswitch")


def _highs() -> list[str]:
    return _library("HiGHS", "import highspy; highspy.Highs()", "highspy")


def _gurobi() -> list[str]:
    if missing := _library("Gurobi", "import gurobipy", "gurobipy"):
        return missing
    problem = _failure(sys.executable, "-c", "import gurobipy; gurobipy.Env()")
    return [f"a Gurobi licence: {problem} (set GRB_LICENSE_FILE)"] if problem else []


def _docker() -> list[str]:
    if not shutil.which("docker"):
        return ["Docker and Compose (apt install docker.io docker-compose)"]
    missing = []
    if problem := _failure("docker", "version"):
        if "permission denied" in problem.lower():
            missing.append("access to the Docker engine (use sudo, or join the group docker)")
        else:
            missing.append("a running Docker engine (systemctl start docker)")
    if _failure("docker", "compose", "version") and not shutil.which("docker-compose"):
        missing.append("Compose (apt install docker-compose)")
    return missing


def _library(name: str, trial: str, package: str) -> list[str]:
    problem = _failure(sys.executable, "-c", trial)
    return [f"{name}: {problem} (pip install {package})"] if problem else []


def _has(program: str) -> bool:
    """Debian keeps daemons in directories that an ordinary user's PATH lacks."""
    return bool(shutil.which(program) or shutil.which(program, path="/usr/sbin:/usr/local/sbin"))


def _failure(*command: str) -> str | None:
    """The last thing that the command said, if it failed."""
    try:
        done = subprocess.run(
            command, stdin=subprocess.DEVNULL, capture_output=True, timeout=PROBE_SECONDS
        )
    except OSError as error:
        return str(error)
    except subprocess.TimeoutExpired:
        return f"no answer in {PROBE_SECONDS} s"
    if done.returncode == 0:
        return None
    said = done.stderr.decode(errors="replace").strip().splitlines()
    return said[-1] if said else f"exit code {done.returncode}"


USES: dict[str, tuple[str, Callable[[], list[str]]]] = {
    "emulation": ("emulate, demo and bench on real switches", _emulation),
    "replica": ("running a replica", _replica),
    "guard": ("guarding a bridge on this machine", _guard),
    "bridge": ("the settings of every bridge on this machine", _bridge),
    "highs": ("the REASSIGNER's free solver", _highs),
    "gurobi": ("the REASSIGNER's optional solver", _gurobi),
    "docker": ("the Compose deployment", _docker),
}


@click.command()
@click.argument("uses", nargs=-1, type=click.Choice(list(USES), case_sensitive=False))
@json_option
def doctor(uses: tuple[str, ...], as_json: bool) -> None:
    """Say what this machine lacks for each use, and how to get it.

    No machine needs them all, so the exit code is 1 only if a use that you name is not ready.
    """
    with ThreadPoolExecutor() as pool:
        found = list(pool.map(diagnose, dict.fromkeys(uses or USES)))
    if as_json:
        print_json({"uses": found})
    else:
        for each in found:
            click.echo(
                f"{each.use:<10} {'ready' if each.ready else 'NOT READY':<10} {each.purpose}"
            )
            for part in each.missing:
                click.echo(f"{'':<10} needs {part}")
    if uses and not all(each.ready for each in found):
        sys.exit(1)
