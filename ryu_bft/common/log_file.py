"""An append-only file of byte strings, which costs one write and one `fdatasync` for each batch.

It is filled with zeros ahead of its end, so that a sync seldom has to write the file's size too.
Each entry has a checksum, and the first that fails it is where a crash cut a write short. An empty
entry ends each batch, which counts whole or not at all. The header says how far the file is known
to be synced: a failure before there is damage.
"""

import mmap
import os
import struct
from collections.abc import Iterable, Iterator
from pathlib import Path
from zlib import crc32

from ryu_bft.common import disk
from ryu_bft.common.limits import KIB

# A length and a checksum. As the header it lies in one sector, which a disk writes whole.
_PREFIX = struct.Struct("!QI")
_ROOM_BYTES = 512 * KIB


class DamagedLogError(Exception):
    pass


class LogFile:
    """Call `read` or `replace` before `append`. No entry may be empty."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._file: int | None = None
        # Where the entries end, and the zeros that this process has written after them.
        self._end = self._room_end = 0

    def read(self) -> Iterator[bytes]:
        with self.path.open("rb") as file:
            size, header = os.fstat(file.fileno()).st_size, file.read(_PREFIX.size)
            synced = int.from_bytes(header[:8], "big")
            if header != _prefix(synced):
                raise DamagedLogError("the checksum of its header is wrong")
            end, batch = _PREFIX.size, list[bytes]()
            while prefix := file.read(_PREFIX.size):
                length = int.from_bytes(prefix[:8], "big")
                if length > size or prefix != _prefix(length, entry := file.read(length)):
                    break
                if entry:
                    batch.append(entry)
                else:
                    yield from batch
                    end, batch = file.tell(), []
            if end < synced:
                raise DamagedLogError(f"it is altered or cut short after byte {end}")
            # The last process may have ended between a write and its sync.
            os.fsync(file.fileno())
        disk.sync_directory(self.path.parent)
        self._end = self._room_end = end

    def append(self, entries: Iterable[bytes]) -> None:
        """They are on disk when this returns."""
        if self._file is None:
            self._file = os.open(self.path, os.O_WRONLY)
            # What a torn write has left must not come to follow a new entry.
            os.ftruncate(self._file, self._end)
            os.fsync(self._file)
        data = b"".join(_framed(entries))
        end = self._end + len(data)
        if end > self._room_end:
            _write(self._file, _prefix(self._end), 0)
            data, self._room_end = data + bytes(_ROOM_BYTES), end + _ROOM_BYTES
        _write(self._file, data, self._end)
        os.fdatasync(self._file)
        self._end = end

    def replace(self, entries: Iterable[bytes]) -> None:
        """Afterwards it holds the old entries or only these, whatever happens."""
        self.close()
        pieces = _framed(entries)
        end = _PREFIX.size + sum(map(len, pieces))
        draft = self.path.with_suffix(".draft")
        disk.replace_file(self.path, [_prefix(end), *pieces], 0o600, draft)
        self._end = self._room_end = end

    def map_first_entry(self) -> memoryview:
        """It takes memory only where it is read, and stays valid after `replace` and `close`."""
        with self.path.open("rb") as file:
            mapped = memoryview(mmap.mmap(file.fileno(), self._end, access=mmap.ACCESS_READ))
        length, _ = _PREFIX.unpack_from(mapped, _PREFIX.size)
        return mapped[2 * _PREFIX.size :][:length]

    def close(self) -> None:
        file, self._file = self._file, None
        if file is not None:
            try:
                _write(file, _prefix(self._end), 0)
            finally:
                os.close(file)


def _prefix(length: int, entry: bytes = b"") -> bytes:
    return _PREFIX.pack(length, crc32(entry, crc32(length.to_bytes(8, "big"))))


def _framed(entries: Iterable[bytes]) -> list[bytes]:
    return [piece for entry in (*entries, b"") for piece in (_prefix(len(entry), entry), entry)]


def _write(file: int, data: bytes, offset: int) -> None:
    """A disk that fills up takes a part first, and says why only on the next attempt."""
    while (written := os.pwrite(file, data, offset)) < len(data):
        data, offset = data[written:], offset + written
