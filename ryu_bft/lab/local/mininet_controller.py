"""A Mininet controller that is a whole local cluster."""

import os
import shlex
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

from mininet.log import info
from mininet.node import Controller

from ryu_bft.common.errors import RyuBftError
from ryu_bft.lab.local.cluster import READY

_LOOK_SECONDS = 0.1
_LINES_SHOWN = 20


class RyuBft(Controller):  # type: ignore[misc]
    """In place of Mininet's `Ryu` or `RemoteController`. With no app, it runs the router.

    `arguments` are those of `ryu-bft run`, and so are the options `replicas`, `fault` and `dir`.
    Mininet has its own meaning for `protocol`, so that is the argument "--protocol=NAME".
    """

    def __init__(self, name: str, *arguments: str, **options: Any) -> None:
        # Mininet joins the arguments of its own `Ryu` for a shell, and scripts count on that.
        self._arguments = [word for each in arguments for word in shlex.split(str(each))]
        for option in ("replicas", "fault", "dir"):
            if option in options:
                self._arguments.append(f"--{option}={options.pop(option)}")
        self._directory = os.getcwd()
        self._pid: int | None = None
        # It holds the app's output, and outlasts the network, as a Mininet controller's log does.
        self.log = Path(tempfile.gettempdir(), f"{name}.log")
        super().__init__(name, **{**options, "port": options.get("port") or 6653})

    def checkListening(self) -> None:
        """`start` says so if the port is taken."""

    def start(self) -> None:
        """Returns once the app runs."""
        argv = [sys.executable, "-m", "ryu_bft", "run", f"--ofp-tcp-listen-port={self.port}"]
        argv += [f"--ofp-listen-host={self.IP()}", *self._arguments]
        self.log.unlink(missing_ok=True)
        self.log.touch(exist_ok=False)
        self.cmd("cd", shlex.quote(self._directory))
        self.cmd(f"{shlex.join(argv)} >>{shlex.quote(str(self.log))} 2>&1 &")
        self._pid = self.lastPid
        while f"ryu-bft: {READY}\n" not in (said := self.log.read_text(errors="replace")):
            if not self._is_running():
                lines = self.log.read_text(errors="replace").splitlines()[-_LINES_SHOWN:]
                raise RyuBftError("\n".join([f"{self.name} did not start:", *lines]))
            time.sleep(_LOOK_SECONDS)
        info(f"\n{said}*** The rest of {self.name}'s output goes to {self.log}\n")

    def stop(self, *args: Any, **options: Any) -> None:
        if self._pid and self.shell:
            self.cmd(f"kill {self._pid}; wait {self._pid}")
        self._pid = None
        super(Controller, self).stop(*args, **options)

    @classmethod
    def isAvailable(cls) -> bool:
        return True

    def _is_running(self) -> bool:
        return "running" in self.cmd(f"kill -0 {self._pid} 2>/dev/null && echo running")
