"""Starting a child."""

import os
import signal
import sys
from pathlib import Path

import msgspec

from ryu_bft.hosting.spec import Spec

# In a replica's state directory.
LOG_FILE = "app.log"
# Opens the last line of the log of an app that cannot be hosted.
UNFIT = "ryu-bft cannot host this: "
_SAME_EVERYWHERE = {
    "PYTHONHASHSEED": "0",
    "PYTHONUNBUFFERED": "1",
    "PYTHONUTF8": "1",
    "TZ": "UTC",
    "OSKEN_HUB_TYPE": "eventlet",
    "EVENTLET_NO_GREENDNS": "yes",
}


def spawn(spec: Spec, seed: str, socket: int, log: Path) -> int:
    """Returns its process id. It ends by itself when the other end of `socket` is closed."""
    argv = [sys.executable, "-m", "ryu_bft.hosting.child", msgspec.json.encode(spec).decode(), seed]
    files = [
        (os.POSIX_SPAWN_DUP2, socket, 0),
        (os.POSIX_SPAWN_OPEN, 1, log, os.O_WRONLY | os.O_CREAT | os.O_APPEND, 0o644),
        (os.POSIX_SPAWN_DUP2, 1, 2),
    ]
    environment = {**os.environ, **_SAME_EVERYWHERE}
    return os.posix_spawn(sys.executable, argv, environment, file_actions=files, setsid=True)


def has_hung(status: int) -> bool:
    """By what `os.waitpid` gave."""
    return os.WIFSIGNALED(status) and os.WTERMSIG(status) in (signal.SIGPROF, signal.SIGALRM)
