"""Starting a child, and telling how it ended."""

import os
import posix
import signal
import sys
from contextlib import suppress
from pathlib import Path

import msgspec

from ryu_bft.hosting.files import places
from ryu_bft.hosting.spec import Spec
from ryu_bft.hosting.starting import suspects

# In a replica's state directory.
LOG_FILE = "app.log"
# Opens the last line of the log of an app that cannot be hosted.
UNFIT = "ryu-bft cannot host this: "
# Opens the lines of the log that are not the app's.
NOTE = b"--- ryu-bft: "
# With this variable set, the app's output on each input begins with its index between two marks.
MARK_INPUTS, INPUT_MARK = "RYU_BFT_MARK_INPUTS", b"\x1e"
SAME_EVERYWHERE = {
    "PYTHONHASHSEED": "0",
    "PYTHONUNBUFFERED": "1",
    "PYTHONUTF8": "1",
    "OSKEN_HUB_TYPE": "eventlet",
    "EVENTLET_NO_GREENDNS": "yes",
    # Real threads would add up numbers in an order that depends on the machine and on chance.
    **{f"{each}_NUM_THREADS": "1" for each in ("OMP", "OPENBLAS", "MKL", "BLIS", "NUMEXPR")},
    "JOBLIB_MULTIPROCESSING": "0",
}
# As `-m`, but the directory that the replica is in does not come before the libraries.
_RUN_CHILD = (
    "import sys; sys.path[:] = filter(None, sys.path); "
    "import runpy; runpy.run_module(sys.argv.pop(1), run_name='__main__')"
)
_LAST_LINE_BYTES = 1024


def spawn(
    spec: Spec,
    seed: str,
    socket: int,
    log: Path,
    files: places.Places,
    suspect_file: suspects.SuspectFile | None = None,
) -> int:
    """Returns its process id. It ends by itself when the other end of `socket` is closed."""
    argv = [
        sys.executable,
        "-c",
        _RUN_CHILD,
        "ryu_bft.hosting.child",
        msgspec.json.encode(spec).decode(),
        seed,
    ]
    actions = [
        (os.POSIX_SPAWN_DUP2, socket, 0),
        (os.POSIX_SPAWN_OPEN, 1, log, os.O_WRONLY | os.O_CREAT | os.O_APPEND, 0o644),
        (os.POSIX_SPAWN_DUP2, 1, 2),
        (os.POSIX_SPAWN_DUP2, suspect_file.descriptor, suspects.DESCRIPTOR)
        if suspect_file
        else (os.POSIX_SPAWN_OPEN, suspects.DESCRIPTOR, os.devnull, os.O_WRONLY, 0),
    ]
    environment = {**os.environ, **SAME_EVERYWHERE, "TZ": spec.time_zone}
    environment[places.VARIABLE] = msgspec.json.encode(files).decode()
    return os.posix_spawn(sys.executable, argv, environment, file_actions=actions, setpgroup=0)


def reap(pid: int) -> int:
    """Ends the child, if it has not ended, and all that it started. Returns its wait status."""
    with suppress(ProcessLookupError):
        os.killpg(pid, signal.SIGKILL)
    # Past eventlet's own, which would poll.
    return posix.waitpid(pid, 0)[1]


def describe_end(status: int, log: Path) -> str:
    """Such as "was killed by SIGSEGV (Segmentation fault)"."""
    if has_hung(status):
        return "hangs: it took longer than hang_seconds allows"
    code = os.waitstatus_to_exitcode(status)
    if code < 0:
        name = next((each.name for each in signal.Signals if each == -code), f"signal {-code}")
        return f"was killed by {name} ({signal.strsignal(-code)})"
    # Python exits with 1 after printing an exception, or the text that `sys.exit` was given.
    cause = _last_line(log) if code == 1 else ""
    return f"exited with status {code}" + (f" ({cause})" if cause else "")


def report_end(status: int, log: Path) -> str:
    """Adds how the child ended to its log, and returns those words."""
    words = describe_end(status, log)
    with suppress(OSError), log.open("a", encoding="utf-8") as file:
        print(f"--- ryu-bft: the app {words} ---", file=file)
    return words


def _last_line(log: Path) -> str:
    with suppress(OSError), log.open("rb") as file:
        file.seek(max(0, log.stat().st_size - _LAST_LINE_BYTES))
        return file.read().decode(errors="replace").strip().rpartition("\n")[2]
    return ""


def has_hung(status: int) -> bool:
    """By what `reap` gave."""
    return os.WIFSIGNALED(status) and os.WTERMSIG(status) in (signal.SIGPROF, signal.SIGALRM)
