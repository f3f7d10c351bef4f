"""The disk as it is, past what the app is shown."""

import posix
import stat
from typing import BinaryIO

real_open = open
BLOCK = 1 << 20
# Differs whenever the file has changed. It is empty if there is no file.
Signature = tuple[int, ...]


def error(number: int) -> OSError:
    return OSError(number, posix.strerror(number))


def status(path: str) -> posix.stat_result | None:
    try:
        return posix.lstat(path)
    except OSError:
        return None


def signature(found: posix.stat_result | None) -> Signature:
    return (found.st_ino, found.st_mode, found.st_size, found.st_mtime_ns) if found else ()


def kind(path: str) -> int:
    """0 if there is none."""
    return stat.S_IFMT(found.st_mode) if (found := status(path)) else 0


def pour(source: BinaryIO, target: BinaryIO) -> None:
    while block := source.read(BLOCK):
        target.write(block)


def copy(source: str, target: str) -> None:
    """In place, and only the blocks that differ, so that whoever has `target` open is not upset."""
    with real_open(source, "rb") as new, real_open(target, "r+b", opener=_creating) as old:
        while block := new.read(BLOCK):
            at = old.tell()
            if old.read(len(block)) != block:
                old.seek(at)
                old.write(block)
        old.truncate()


def make_directories(path: str, mode: int = 0o777) -> None:
    if not posix.access(path, posix.F_OK):
        make_directories(path.rpartition("/")[0] or "/", mode)
        try:
            posix.mkdir(path, mode)
        except FileExistsError:
            return


def remove_tree(path: str) -> None:
    if kind(path) == stat.S_IFDIR:
        posix.chmod(path, 0o700)
        for name in posix.listdir(path):
            remove_tree(f"{path}/{name}")
        posix.rmdir(path)
    elif kind(path):
        posix.unlink(path)


def _creating(path: str, flags: int) -> int:
    return posix.open(path, flags | posix.O_CREAT, 0o666)
