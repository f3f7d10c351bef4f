"""Writes that outlast a power failure, and why a write failed."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from threading import get_ident

# Less than SQLite needs to open a store and write one batch.
_NEARLY_NOTHING = 256 * 1024


@contextmanager
def opened(path: Path, flags: int = os.O_RDONLY) -> Iterator[int]:
    """A descriptor, for what `open` refuses: directories and sockets."""
    descriptor = os.open(path, flags)
    try:
        yield descriptor
    finally:
        os.close(descriptor)


def sync_directory(directory: Path) -> None:
    """Syncing a new or renamed file does not sync its name."""
    with opened(directory) as descriptor:
        os.fsync(descriptor)


def replace_file(
    path: Path, data: bytes | list[bytes], mode: int = 0o666, draft: Path | None = None
) -> None:
    """Afterwards it holds the old bytes or the new ones, whatever happens.

    A file with a single writer can name its `draft`, so that crashes leave at most one behind.
    """
    draft = draft or path.with_suffix(f".{os.getpid()}-{get_ident()}")
    try:
        with open(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, mode), "wb") as file:
            file.writelines(data if isinstance(data, list) else [data])
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
    sync_directory(path.parent)


def is_full(path: Path) -> bool:
    """Whether the disk on which `path` is, or would be, is out of blocks or inodes."""
    for each in (path, *path.parents):
        with suppress(OSError):
            disk = os.statvfs(each)
            lacks_blocks = disk.f_blocks > 0 and disk.f_bavail * disk.f_frsize < _NEARLY_NOTHING
            return lacks_blocks or (disk.f_files > 0 and disk.f_favail == 0)
    return False
