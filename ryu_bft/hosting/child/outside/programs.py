"""Other programs, which the gateway runs: `subprocess`, `os.popen` and `os.system`."""

import ctypes.util
import errno
import functools
import io
import os
import posix
import signal
import stat
import subprocess
import sys
from collections.abc import Mapping
from types import SimpleNamespace
from typing import Any

from eventlet import patcher
from eventlet.green.selectors import SelectSelector
from eventlet.greenio.py3 import GreenFileIO

from ryu_bft.common.messages.gateway import RunProgram, SendSignal, Spawned
from ryu_bft.hosting.child.outside.channel import AppChannel, ByteChannel
from ryu_bft.hosting.child.outside.client import GatewayClient
from ryu_bft.hosting.starting.launch import SAME_EVERYWHERE

_SHELL = "/bin/sh"
# As a shell exits when it cannot run a program.
_NOT_RUN = 127


class ProgramChannel(AppChannel):
    _KEPT = (*AppChannel._KEPT, "code")

    def __init__(self, number: int) -> None:
        super().__init__(number)
        self.code: int | None = None

    def hear(self, report: Any) -> None:
        super().hear(report)
        if not isinstance(report, Spawned):
            # A gateway that has lost its session kills its programs.
            self.code, self.is_done = getattr(report, "code", 0), True
            self.code = -signal.SIGKILL if self.failed else self.code


class AppPrograms:
    def __init__(self, client: GatewayClient) -> None:
        self._client = client
        # Each machine has its own, so only what the app changes is sent.
        self._environment = dict(os.environb)

    def install(self) -> None:
        # That asks which libraries this machine has, and changes nothing.
        local = patcher.inject("subprocess", None, ("os", patcher.original("os")))
        ctypes.util.subprocess = local  # type: ignore[attr-defined]
        patcher.already_patched["subprocess"] = True
        for module in (subprocess, patcher.original("subprocess")):
            module.io = SimpleNamespace(**vars(io) | {"open": _open_pipe})  # type: ignore[union-attr]
            module._PopenSelector = SelectSelector  # type: ignore[union-attr]
            for name in ("_execute_child", "_internal_poll", "_wait", "send_signal"):
                setattr(module.Popen, name, functools.partialmethod(_call, getattr(self, name)))
        os.system = self.system

    def system(self, command: Any) -> int:
        try:
            code = subprocess.call(command, shell=True)
        except OSError:
            code = _NOT_RUN
        return code << 8 if code >= 0 else -code

    # In place of the methods of `Popen`

    def _execute_child(
        self, popen: Any, args: Any, executable: Any, _preexec: Any, _close: Any, pass_fds: Any,
        cwd: Any, env: Any, _startup: Any, _flags: Any, shell: bool, *ends: Any,
    ) -> None:  # fmt: skip
        words = [args] if isinstance(args, str | bytes | os.PathLike) else list(args)
        words = [executable or _SHELL, "-c", *words] if shell else words
        program, client = executable or words[0], self._client
        client.require(f"run {words[2 if shell else 0]!r}")
        if pass_fds:
            client.warn("a program gets no descriptors from the app but its first three")
        stdin, _, _, stdout, _, stderr = ends[:6]
        channels: list[AppChannel] = [client.open(ProgramChannel)]
        try:
            reads = self._carry(channels, stdin, None) if stdin != -1 else 0
            writes = self._carry(channels, stdout, "stdout")
            errors = writes if stderr == stdout != -1 else self._carry(channels, stderr, "stderr")
            inherits, variables = self._variables(env)
            order = RunProgram(
                channels[0].number,
                os.fsencode(program),
                tuple(map(os.fsencode, words)),
                directory=os.fsencode(os.path.abspath(cwd or ".")),
                is_directory_optional=not cwd,
                inherits=inherits,
                variables=variables,
                stdin=reads,
                stdout=writes,
                stderr=errors,
            )
            client.order(order)
            spawned = channels[0].wait()
        except BaseException as error:
            for channel in channels:
                channel.is_done = True
            if isinstance(error, OSError):
                error.filename = program
            raise
        popen.pid, popen._channel = getattr(spawned, "pid", 0), channels[0]
        popen._child_created = True
        popen._close_pipe_fds(*ends[:6])

    def _internal_poll(self, popen: Any, **_: Any) -> int | None:
        popen.returncode = code = popen._channel.code
        return code  # type: ignore[no-any-return]

    def _wait(self, popen: Any, timeout: float | None) -> int | None:
        try:
            while self._internal_poll(popen) is None:
                popen._channel.wait(None if timeout is None else max(timeout, 0))
        except OSError:
            if self._internal_poll(popen) is None:
                raise subprocess.TimeoutExpired(popen.args, timeout or 0) from None
        return self._internal_poll(popen)

    def send_signal(self, popen: Any, number: int) -> None:
        if not 0 <= number < signal.NSIG:
            raise OSError(errno.EINVAL, os.strerror(errno.EINVAL))
        if self._internal_poll(popen) is None:
            self._client.order(SendSignal(popen._channel.number, int(number)))

    def _carry(self, channels: list[AppChannel], descriptor: int, stream: str | None) -> int:
        """`stream` is the app's own, which an output goes to if it has no other place."""
        is_own = stream is not None and descriptor in (-1, 1, 2)

        def make(number: int) -> ByteChannel:
            ours = -1 if is_own else posix.dup(descriptor)
            channel = ByteChannel(number, ours, reads=not stream, writes=bool(stream))
            if is_own:
                channel.sink = getattr(sys, f"__{stream}__").buffer.write
            elif not stream:
                os.set_blocking(ours, False)
            elif not stat.S_ISFIFO(posix.fstat(ours).st_mode):
                channel.sink = functools.partial(posix.write, ours)
            return channel

        channels.append(self._client.open(make))
        return channels[-1].number

    def _variables(self, env: Mapping[Any, Any] | None) -> tuple[bool, tuple[Any, ...]]:
        """An `env` with most of the usual variables is taken to be a changed copy of them."""
        given = os.environb if env is None else env
        wanted = {os.fsencode(name): os.fsencode(value) for name, value in given.items()}
        usual = self._environment
        if env is not None and 2 * len(wanted.keys() & usual.keys()) < len(usual):
            return False, tuple(sorted(wanted.items()))
        changed = {name for name in {*usual, *wanted} if usual.get(name) != wanted.get(name)}
        if env is not None:
            # The gateway lacks these, and the app may have set one to the value that it had.
            changed |= wanted.keys() & set(map(os.fsencode, SAME_EVERYWHERE))
        return True, tuple((name, wanted.get(name)) for name in sorted(changed))


def _call(popen: Any, method: Any, *arguments: Any, **options: Any) -> Any:
    return method(popen, *arguments, **options)


def _open_pipe(descriptor: int, mode: str, size: int) -> Any:
    raw = GreenFileIO(descriptor, mode)
    buffered = io.BufferedWriter if "w" in mode else io.BufferedReader
    return buffered(raw) if size else raw
