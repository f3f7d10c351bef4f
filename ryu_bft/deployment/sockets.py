"""Keeping a bridge's socket open to its guard, however often Open vSwitch makes it anew.

No setting of the directory can do this: a socket's mode is cut by the daemon's umask even under a
default ACL, and the database's socket beside it must stay closed.
"""

import grp
import logging
import os
import stat
import time
from collections.abc import Sequence
from pathlib import Path

from ryu_bft.common.disk import opened
from ryu_bft.common.errors import InputError, RyuBftError
from ryu_bft.deployment.observe.lifecycle import Shutdown

log = logging.getLogger(__name__)

LOOK_SECONDS = 0.25
_READ_AND_WRITE = stat.S_IRGRP | stat.S_IWGRP


def share_sockets(paths: Sequence[Path], group: str) -> None:
    """Until SIGTERM."""
    try:
        gid = grp.getgrnam(group).gr_gid
    except KeyError:
        raise InputError(f"there is no group {group!r}; name the guard's with --group") from None
    for path in paths:
        if path.suffix != ".mgmt":
            raise InputError(f"{path} is not a bridge's socket; give one that ends in .mgmt")
    shutdown = Shutdown()
    while not shutdown.is_requested:
        for path in paths:
            try:
                if _share(path, gid):
                    log.info("opened %s to the group %s", path, group)
            except FileNotFoundError:
                continue
            except OSError as error:
                raise RyuBftError(f"cannot share {path}: {error.strerror}; run as root") from None
        time.sleep(LOOK_SECONDS)


def _share(path: Path, gid: int) -> bool:
    # By descriptor, so that whoever may write to the directory cannot slip in another file.
    with opened(path, os.O_PATH | os.O_NOFOLLOW) as descriptor:
        found = os.fstat(descriptor)
        is_shared = found.st_gid == gid and found.st_mode & _READ_AND_WRITE == _READ_AND_WRITE
        if is_shared or not stat.S_ISSOCK(found.st_mode) or found.st_nlink != 1:
            return False
        os.chown(f"/proc/self/fd/{descriptor}", -1, gid)
        os.chmod(f"/proc/self/fd/{descriptor}", stat.S_IMODE(found.st_mode) | _READ_AND_WRITE)
        return True
