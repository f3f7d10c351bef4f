"""The two numbers that a guard must never take backwards, kept on disk."""

import os
import struct
from pathlib import Path

from ryu_bft.common.disk import sync_directory
from ryu_bft.common.errors import InputError, RyuBftError

VERSION_FILE = "switch.version"
# Both fit one sector, which a disk writes whole. Release 1 wrote only the first.
_LAYOUT = struct.Struct("!QQ")


class Marks:
    """The version that the switch has reached, and the counter of the guard's last request."""

    def __init__(self, directory: Path) -> None:
        self._path = directory / VERSION_FILE
        try:
            directory.mkdir(parents=True, exist_ok=True)
            self._file = os.open(self._path, os.O_RDWR | os.O_CREAT, 0o600)
            stored = os.pread(self._file, _LAYOUT.size, 0).ljust(_LAYOUT.size, b"\0")
            sync_directory(directory)
            sync_directory(directory.parent)
        except OSError as error:
            raise InputError(f"cannot write {self._path}: {error.strerror}") from None
        version, counter = _LAYOUT.unpack(stored)
        self.version: int = version % 2**63
        self.counter: int = counter % 2**62

    def keep(self, version: int, counter: int) -> None:
        """Call before acting on either. A lost counter is learned again from the replicas."""
        if (version, counter) == (self.version, self.counter):
            return
        try:
            os.pwrite(self._file, _LAYOUT.pack(version, counter), 0)
            if version != self.version:
                os.fdatasync(self._file)
        except OSError as error:
            raise RyuBftError(
                f"cannot write {self._path}: {error.strerror}. The switch goes on forwarding; "
                "free some space or mend the disk, and start the guard again"
            ) from None
        self.version, self.counter = version, counter
