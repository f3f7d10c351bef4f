"""A child without a cluster, which is given one entry at a time."""

import re
import socket
import tempfile
from contextlib import suppress
from pathlib import Path

from ryu_bft.common.errors import InputError
from ryu_bft.common.messages.base import encode
from ryu_bft.hosting.entries import AppOutput, Entry, decode_output
from ryu_bft.hosting.files import places
from ryu_bft.hosting.spec import Spec
from ryu_bft.hosting.starting import launch

_LOG_LINES = 12
_PYTHON_STACK = re.compile(r"(Stack|(Current t|T)hread 0x.*) \(most recent call first")


class AppEndedError(InputError):
    pass


class Trial:
    def __init__(self, spec: Spec, seed: str = "trial", files: places.Places | None = None) -> None:
        self._directory = tempfile.TemporaryDirectory(prefix="ryu-bft-app-")
        self._log = Path(self._directory.name) / "app.log"
        files = files or places.of_trial(self._log.parent)
        self._socket, theirs = socket.socketpair()
        with theirs:
            self._pid: int | None = launch.spawn(spec, seed, theirs.fileno(), self._log, files)
        self._reader = self._socket.makefile("rb")

    def __enter__(self) -> "Trial":
        return self

    def __exit__(self, *_: object) -> None:
        self._end()
        self._reader.close()
        self._socket.close()
        self._directory.cleanup()

    @property
    def log(self) -> str:
        return self._log.read_text(errors="replace")

    def give(self, entry: Entry) -> AppOutput:
        raw = encode(entry)
        with suppress(OSError):
            self._socket.sendall(len(raw).to_bytes(4, "big") + raw)
            if size := int.from_bytes(self._reader.read(4), "big"):
                return decode_output(self._reader.read(size))
        raise AppEndedError(why_it_ended(self._end(), self._log))

    def _end(self) -> int:
        if self._pid is None:
            return 0
        pid, self._pid = self._pid, None
        return launch.reap(pid)


def why_it_ended(status: int, log: Path) -> str:
    lines = log.read_text(errors="replace").splitlines()
    if lines and lines[-1].startswith(launch.UNFIT):
        return lines[-1].removeprefix(launch.UNFIT)
    # The innermost call is at the top of a dump, and at the bottom of a traceback.
    dumps = [at for at, line in enumerate(lines) if _PYTHON_STACK.match(line)]
    shown = lines[dumps[-1] :][:_LOG_LINES] if dumps else lines[-_LOG_LINES:]
    ending = "\n".join(f"  | {line}" for line in shown if not line.startswith("Traceback"))
    return f"the app {launch.describe_end(status, log)}; its log says:\n{ending}"
