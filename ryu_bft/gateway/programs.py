"""The programs that the app runs."""

import logging
import os
import signal
import subprocess
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from math import isfinite

from ryu_bft.common.messages.gateway import Exited, OnChannel, RunProgram, SendSignal, Spawned
from ryu_bft.deployment.net.reactor import READABLE
from ryu_bft.gateway.channel import ChannelTools, GatewayChannel, StreamEnd

log = logging.getLogger(__name__)


class RunningProgram(GatewayChannel):
    """It has a process group of its own, which is killed if its time or its session ends."""

    def __init__(self, tools: ChannelTools, number: int) -> None:
        super().__init__(tools, number)
        self._process: subprocess.Popen[bytes] | None = None
        self._watched = -1
        self._pipes: list[StreamEnd] = []

    def start(self, order: RunProgram, pipes: Mapping[int, StreamEnd]) -> None:
        allowed, reactor = self._tools.allowed, self._tools.reactor
        words = [os.fsdecode(each) for each in order.arguments]
        program, words = allowed.command(os.fsdecode(order.program), words)
        is_missing = order.is_directory_optional and not os.path.isdir(order.directory)
        with ExitStack() as theirs:
            ends = {0: subprocess.DEVNULL}
            for number, pipe in pipes.items():
                reading, writing = os.pipe()
                is_input = number == order.stdin
                ours, ends[number] = (writing, reading) if is_input else (reading, writing)
                theirs.callback(os.close, ends[number])
                pipe.begin(ours, reads=not is_input)
            self._process = subprocess.Popen(
                words,
                executable=program,
                stdin=ends[order.stdin],
                stdout=ends[order.stdout],
                stderr=ends[order.stderr],
                cwd=None if is_missing else order.directory,
                env=self._environment(order),
                start_new_session=True,
            )
        self._pipes, self._watched = list(pipes.values()), os.pidfd_open(self._process.pid)
        reactor.watch(self._watched, self, READABLE)
        if isfinite(allowed.program_seconds):
            reactor.later(allowed.program_seconds, self._time_out)
        self.report(Spawned(self.number, self._process.pid))

    def obey(self, order: OnChannel) -> None:
        if isinstance(order, SendSignal) and self._process:
            with suppress(OSError):
                os.kill(self._process.pid, order.number)

    def on_events(self, events: int) -> None:
        if (process := self._process) and not self.is_released:
            for pipe in self._pipes:
                pipe.on_events(READABLE)
            self._process = None
            self.report(Exited(self.number, process.wait()))
            self.release()

    def release(self) -> None:
        if self._process:
            self._kill()
            self._process.wait()
        if self._watched >= 0:
            self._tools.reactor.forget(self._watched)
            os.close(self._watched)
        self._process, self._watched, self._pipes = None, -1, []
        super().release()

    def _time_out(self) -> None:
        if self._process:
            log.warning("killing %s: it has used up `gateway.program_seconds`", self._process.args)
            self._kill()

    def _kill(self) -> None:
        assert self._process
        with suppress(OSError):
            os.killpg(self._process.pid, signal.SIGKILL)

    def _environment(self, order: RunProgram) -> dict[bytes, bytes]:
        allowed, environment = self._tools.allowed, dict(os.environb) if order.inherits else {}
        left_out = []
        for name, value in order.variables:
            if not allowed.passes_variable(os.fsdecode(name)):
                left_out.append(os.fsdecode(name))
            elif value is None:
                environment.pop(name, None)
            else:
                environment[name] = value
        if left_out:
            remedy = allowed.remedy(left_out[0], "environment")
            log.warning("ignoring the app's %s for a program; %s", ", ".join(left_out), remedy)
        return environment
