"""Starting a replica's process in the lab, and making members fail."""

import os
import signal
import sys
from collections.abc import Container, Mapping, Sequence
from pathlib import Path
from tempfile import TemporaryDirectory

from ryu_bft.common.disk import replace_file
from ryu_bft.common.errors import InputError, RyuBftError
from ryu_bft.deployment.bundle import RYU_FILE, anchor_factory
from ryu_bft.hosting.starting.launch import LOG_FILE as APP_LOG
from ryu_bft.lab.emulation.handicaps import ORDER_FILE
from ryu_bft.lab.emulation.processes import Supervisor
from ryu_bft.lab.faults.kinds import FAULTS
from ryu_bft.lab.plug_ins.loading import load_fault

_SIGNALS = {"freeze": signal.SIGSTOP, "thaw": signal.SIGCONT}
PROCESS_FAULTS = ("kill", "restart", *_SIGNALS)
REPLICA_FAULTS = (*PROCESS_FAULTS, "wipe", *FAULTS)


def start(
    processes: Supervisor,
    bundle: Path,
    is_hosting: bool,
    node: str | None = None,
    env: Mapping[str, str] | None = None,
) -> None:
    manager = sys.executable, "-m", "ryu_bft.replica.manager", "ryu_bft.app"
    processes.start(bundle.name, (*manager, "--config-file", str(bundle / RYU_FILE)), node, env)
    link = processes.log_path(f"{bundle.name}-app")
    link.unlink(missing_ok=True)
    if is_hosting:
        link.symlink_to(Path("..", bundle.parent.name, bundle.name, "state", APP_LOG))


def check_fault(
    name: str,
    kind: str,
    replicas: Sequence[str],
    others: Sequence[str],
    switches: Container[str] = (),
) -> None:
    """The guard of one of `switches` goes by its name."""
    if name in replicas:
        kinds = REPLICA_FAULTS
    elif name in others or name in switches:
        kinds = PROCESS_FAULTS
    else:
        raise InputError(
            f"there is no replica {name!r}; choose from {', '.join([*replicas, *others])}"
            + (", or name a switch for its guard" if switches else "")
        )
    if name in replicas and ":" in kind:
        load_fault(kind)
    elif kind not in kinds:
        raise InputError(
            f"{name} has no fault {kind!r}; choose from {', '.join(kinds)}"
            + (", or give FILE.py:Class" if name in replicas else "")
        )


def inflict(processes: Supervisor, bundle: Path, kind: str, process: str | None = None) -> None:
    """Returns once the fault is in force. The process has the member's name, unless told."""
    process = process or bundle.name
    if kind == "kill":
        processes.kill(process)
    elif kind in ("restart", "wipe"):
        processes.kill(process)
        if kind == "wipe":
            # The app's copy outlives its replica by a moment, and may still write there.
            with TemporaryDirectory(dir=bundle, ignore_cleanup_errors=True) as aside:
                (bundle / "state").rename(Path(aside, "state"))
            (bundle / "state").mkdir(exist_ok=True)
        processes.restart(process)
        if (bundle / RYU_FILE).exists():
            _order(processes, bundle, "none")
    elif not processes.alive(process):
        raise RyuBftError(f"{process} is not running; first run `ryu-bft fault {process} restart`")
    elif kind in _SIGNALS:
        os.kill(processes.pid(process), _SIGNALS[kind])
    else:
        _order(processes, bundle, kind)


def _order(processes: Supervisor, bundle: Path, kind: str) -> None:
    order = bundle / "state" / ORDER_FILE
    replace_file(order, os.fsencode(anchor_factory(kind)))
    processes.wait_for(bundle.name, lambda: not order.exists(), "does not react")
