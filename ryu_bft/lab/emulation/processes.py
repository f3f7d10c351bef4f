"""Starts, stops and restarts an emulation's named processes, and keeps their logs."""

import os
import signal
import subprocess
import threading
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

from ryu_bft.common.errors import InputError, RyuBftError

STOP_GRACE_SECONDS = 3.0
MAX_TAIL_BYTES = 16_384


class Launcher(Protocol):
    def popen(
        self, node: str | None, argv: Sequence[str], **options: Any
    ) -> subprocess.Popen[Any]: ...


@dataclass(frozen=True)
class _Child:
    process: subprocess.Popen[Any]
    argv: Sequence[str]
    node: str | None
    env: Mapping[str, str] | None


class Supervisor:
    """Thread-safe. Leaving its `with` block stops everything that it started."""

    def __init__(self, directory: Path, network: Launcher | None = None) -> None:
        self._logs = directory / "logs"
        self._logs.mkdir(parents=True, exist_ok=True)
        self._network = network
        self._children: dict[str, _Child] = {}
        self._lock = threading.RLock()
        self._closed = False

    def __enter__(self) -> "Supervisor":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def start(
        self,
        name: str,
        argv: Sequence[str],
        node: str | None = None,
        env: Mapping[str, str] | None = None,
    ) -> None:
        """Run `argv` in a node of the network, with `env` added to this process's environment."""
        with self._lock:
            if self._closed:
                raise RyuBftError(f"cannot start {name}: the emulation is stopping")
            if self.alive(name):
                raise RyuBftError(f"{name} is already running")
            with self.log_path(name).open("ab" if name in self._children else "wb") as log:
                options: dict[str, Any] = {
                    "stdin": subprocess.DEVNULL,
                    "stdout": log,
                    "stderr": log,
                    "env": {**os.environ, **(env or {})},
                    "start_new_session": True,  # out of reach of the terminal's Ctrl-C
                }
                try:
                    process = self._popen(node, argv, options)
                except OSError as error:
                    raise RyuBftError(f"cannot start {name}: {error}") from None
            self._children[name] = _Child(process, argv, node, env)

    def kill(self, name: str) -> None:
        """As a crash would: SIGKILL. Returns once the process is gone."""
        process = self._child(name).process
        process.kill()
        process.wait()

    def stop(self, name: str) -> None:
        """SIGTERM, then SIGKILL if that is not enough."""
        _stop([self._child(name).process])

    def restart(self, name: str) -> None:
        """Kill the process if it is running, and start it as before. Its log continues."""
        with self._lock:
            child = self._child(name)
            self.kill(name)
            self.start(name, child.argv, child.node, child.env)

    def alive(self, name: str) -> bool:
        child = self._children.get(name)
        return child is not None and child.process.poll() is None

    def pid(self, name: str) -> int:
        return self._child(name).process.pid

    def log_path(self, name: str) -> Path:
        return self._logs / f"{name}.log"

    def log_tail(self, name: str, lines: int = 15) -> str:
        with suppress(FileNotFoundError), self.log_path(name).open("rb") as log:
            log.seek(max(0, log.seek(0, os.SEEK_END) - MAX_TAIL_BYTES))
            return "\n".join(log.read().decode(errors="replace").splitlines()[-lines:])
        return ""

    def check(self, name: str) -> None:
        """Raise, with the end of its log, if the process has ended."""
        if (code := self._child(name).process.poll()) is not None:
            raise RyuBftError(f"{name} ended with code {code}:\n{self.log_tail(name)}")

    def wait_for(
        self, name: str, is_done: Callable[[], object], problem: str, seconds: float = 60.0
    ) -> None:
        """Raises, with the end of its log, if the process ends or the time runs out first."""
        deadline = time.monotonic() + seconds
        while not is_done():
            self.check(name)
            if time.monotonic() > deadline:
                raise RyuBftError(f"{name} {problem}:\n{self.log_tail(name)}")
            time.sleep(0.01)

    def close(self) -> None:
        with self._lock:
            self._closed = True
            _stop(child.process for child in reversed(self._children.values()))

    def _child(self, name: str) -> _Child:
        if name not in self._children:
            raise InputError(f"there is no process named {name!r}")
        return self._children[name]

    def _popen(
        self, node: str | None, argv: Sequence[str], options: dict[str, Any]
    ) -> subprocess.Popen[Any]:
        if self._network is not None:
            return self._network.popen(node, argv, **options)
        if node is not None:
            raise ValueError(f"a supervisor with no network cannot run anything in {node}")
        return subprocess.Popen(argv, **options)


def _stop(processes: Iterable[subprocess.Popen[Any]]) -> None:
    processes = list(processes)
    for process in processes:
        process.terminate()
        process.send_signal(signal.SIGCONT)  # a paused process cannot act on SIGTERM
    deadline = time.monotonic() + STOP_GRACE_SECONDS
    for process in processes:
        try:
            process.wait(max(0, deadline - time.monotonic()))
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()
