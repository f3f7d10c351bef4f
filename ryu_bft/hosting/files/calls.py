"""The standard library's calls on paths, as the app gets them. Each is named as its original."""

import errno
import functools
import os
import posix
import stat
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from sqlite3 import SQLITE_OK, SQLITE_READ
from sqlite3 import connect as real_connect
from typing import Any
from urllib.parse import quote, unquote, urlsplit

from ryu_bft.hosting.files import real
from ryu_bft.hosting.files.listing import Listing
from ryu_bft.hosting.files.overlay import Overlay
from ryu_bft.hosting.files.publishing import Publisher
from ryu_bft.hosting.files.real import real_open

_WRITING = os.O_WRONLY | os.O_RDWR | os.O_CREAT | os.O_TRUNC


class Calls:
    def __init__(self, overlay: Overlay, publisher: Publisher) -> None:
        self._overlay, self._publisher, self._root = overlay, publisher, overlay.root
        self._files: weakref.WeakKeyDictionary[Any, str] = weakref.WeakKeyDictionary()
        # Files that the app has changed and then read, and those that are SQLite's.
        self.read_back: set[str] = set()
        self.databases: set[str] = set()

    def refresh(self) -> None:
        """An app may follow a file that another program writes."""
        for file, path in list(self._files.items()):
            with suppress(ValueError, OSError):
                if not file.closed and not file.writable():
                    self._overlay.find(path)

    def flush(self) -> None:
        """A copy is never asked to end, so nothing may wait in a buffer for that."""
        for file in list(self._files):
            try:
                file.flush()
            except (ValueError, OSError):
                del self._files[file]

    def seek_to_ends(self) -> None:
        """The files that it only writes have been replaced under it."""
        for file in list(self._files):
            with suppress(ValueError, OSError):
                if not file.readable():
                    file.seek(0, os.SEEK_END)

    def open_file(self, file: Any, *arguments: Any, **options: Any) -> Any:
        if len(arguments) < 7 and options.get("opener") is None:
            options["opener"] = lambda path, flags: self.open(path, flags, 0o666)
        opened = real_open(file, *arguments, **options)
        own = _path_of(opened.fileno())
        if own != self._overlay.outward(own):
            self._files[opened] = own
        return opened

    def open(self, path: Any, flags: int, mode: int = 0o777, *, dir_fd: int | None = None) -> int:
        writes = bool(flags & _WRITING)
        with _named(path):
            found = self._find(path, dir_fd, not flags & (os.O_NOFOLLOW | os.O_EXCL), writes)
            if found is None:
                return posix.open(path, flags, mode, dir_fd=dir_fd)
            if flags & os.O_RDWR or (not writes and found in self._publisher.written):
                self.read_back = self.read_back & self._publisher.written | {found}
            if not writes:
                return posix.open(self._overlay.fill(found, writes=False), flags, mode)
            if flags & os.O_CREAT and os.fsdecode(path).endswith("/"):
                raise real.error(errno.EISDIR)
            self._overlay.check_writable(found)
            if not flags & os.O_TRUNC:
                self._overlay.fill(found)
            is_new = flags & os.O_TRUNC or not real.kind(self._root + found)
            descriptor = posix.open(self._root + found, flags, mode)
        if real.kind(self._root + found) == stat.S_IFREG:
            self._publisher.watch(found, is_stream=bool(flags & (os.O_WRONLY | os.O_APPEND)))
            (self._publisher.rewrite if is_new else self._overlay.note_change)(found)
        return descriptor

    def connect(self, database: Any, *arguments: Any, **options: Any) -> Any:
        """SQLite opens its files by itself."""
        name, query = os.fsdecode(database), None
        if name.startswith("file:"):
            name, query = unquote(urlsplit(name).path), urlsplit(name).query
        if name in ("", ":memory:") or "mode=memory" in (query or ""):
            return real_connect(database, *arguments, **options)
        # If there is no such directory, SQLite says so.
        with suppress(OSError):
            if found := self._find(name, writes=True):
                database = self._root + found
                database = database if query is None else f"file:{quote(database)}?{query}"
                for path in (found, f"{found}-wal"):
                    self._overlay.look(path)
                    self._overlay.fill(path)
                    self._publisher.watch(path, is_stream=False)
                    self._overlay.note_change(path)
                self.databases.add(found)
                connection = real_connect(database, *arguments, **options)
                connection.set_authorizer(functools.partial(self._note_query, found))
                return connection
        return real_connect(database, *arguments, **options)

    def _note_query(self, path: str, action: int, table: str, *_: object) -> int:
        """A database with a write-ahead log cannot be replaced by its files, so it counts too."""
        is_read = action == SQLITE_READ and not table.startswith("sqlite_")
        if is_read or real.kind(f"{self._root}{path}-wal"):
            self.read_back.add(path)
        return SQLITE_OK

    def reading(self, call: Callable[..., Any], follows: bool = True) -> Callable[..., Any]:
        def read(path: Any, *arguments: Any, dir_fd: int | None = None, **options: Any) -> Any:
            with _named(path):
                found = self._find(path, dir_fd, options.get("follow_symlinks", follows))
                if found is None:
                    return call(path, *arguments, **options, **_at(dir_fd))
                return _alike(call(self._root + found, *arguments, **options))

        return read

    def changing(self, call: Callable[..., Any]) -> Callable[..., Any]:
        def change(path: Any, *arguments: Any, dir_fd: int | None = None, **options: Any) -> Any:
            with _named(path):
                found = self._find(path, dir_fd, options.get("follow_symlinks", True), True)
                if found is None:
                    return call(path, *arguments, **options, **_at(dir_fd))
                call(self._overlay.fill(found), *arguments, **options)
            if real.kind(self._root + found) == stat.S_IFREG:
                self._publisher.rewrite(found)
            return None

        return change

    def entering(self, call: Callable[..., Any]) -> Callable[..., Any]:
        """For a call that makes or removes an entry of a directory."""

        def enter(path: Any, *arguments: Any, dir_fd: int | None = None, **options: Any) -> Any:
            with _named(path):
                found = self._find(path, dir_fd, follows=False, writes=True)
                if found is None:
                    return call(path, *arguments, **options, **_at(dir_fd))
                if bool(real.kind(self._root + found)) == (call in (posix.unlink, posix.rmdir)):
                    self._overlay.check_writable(found, is_entry=True)
                if call is posix.rmdir and self._overlay.names(found):
                    raise real.error(errno.ENOTEMPTY)
                call(self._root + found, *arguments, **options)
            return self._publisher.rewrite(found)

        return enter

    def access(self, path: Any, mode: int, *, dir_fd: int | None = None, **options: Any) -> bool:
        try:
            found = self._find(path, dir_fd, options.get("follow_symlinks", True))
        except OSError:
            return False
        if found is None:
            return posix.access(path, mode, dir_fd=dir_fd, **options)
        is_refused = mode & os.W_OK and not self._overlay.is_writable(found)
        return not is_refused and posix.access(self._root + found, mode, **options)

    def symlink(self, src: Any, dst: Any, *_: Any, dir_fd: int | None = None, **__: Any) -> None:
        self.entering(lambda path, **at: posix.symlink(src, path, **at))(dst, dir_fd=dir_fd)

    def link(self, src: Any, dst: Any, *, src_dir_fd: int | None = None, **options: Any) -> None:
        found = self._find(src, src_dir_fd)
        source = self._overlay.fill(found) if found else src
        make = self.entering(lambda path, **_: posix.link(source, path))
        make(dst, dir_fd=options.get("dst_dir_fd"))

    def rename(
        self, src: Any, dst: Any, *, src_dir_fd: int | None = None, dst_dir_fd: int | None = None
    ) -> None:
        overlay = self._overlay
        with _named(src, dst):
            old = self._find(src, src_dir_fd, follows=False, writes=True)
            new = self._find(dst, dst_dir_fd, follows=False, writes=True)
            if old is None or new is None:
                raise real.error(errno.EXDEV)
            for path in (old, new):
                overlay.check_writable(path, is_entry=True)
            if real.kind(self._root + new) == stat.S_IFDIR and old != new and overlay.names(new):
                raise real.error(errno.ENOTEMPTY)
            moves = [(path, new + path[len(old) :]) for path in overlay.fill_tree(old)]
            for _, path in moves[1:]:
                overlay.look(path)
            posix.rename(self._root + old, self._root + new)
        for move in moves:
            self._publisher.move(*move)

    def listdir(self, path: Any = None) -> list[Any]:
        path = "." if path is None else path
        with _named(path):
            found = self._find(_path_of(path) if isinstance(path, int) else path)
            names = sorted(posix.listdir(path)) if found is None else self._overlay.names(found)
        is_bytes = not isinstance(path, int) and isinstance(os.fspath(path), bytes)
        return list(map(os.fsencode, names)) if is_bytes else names

    def scandir(self, path: Any = None) -> Listing:
        return Listing("." if path is None else path, self.listdir(path))

    def chdir(self, path: Any) -> None:
        """The real directory if there is one, for other programs and for libraries in C."""
        with _named(path):
            found = self._find(_path_of(path) if isinstance(path, int) else path)
            posix.chdir(path if found is None else self._root + found)
        with suppress(OSError):
            posix.chdir(found or ".")

    def getcwd(self) -> str:
        return self._overlay.outward(posix.getcwd())

    def _find(
        self, path: Any, dir_fd: int | None = None, follows: bool = True, writes: bool = False
    ) -> str | None:
        if isinstance(path, int) or not (name := os.fsdecode(path)) or "\0" in name:
            return None
        if not name.startswith("/"):
            name = f"{posix.getcwd() if dir_fd is None else _path_of(dir_fd)}/{name}"
        found = self._overlay.find(name, follows, writes)
        # Only a directory may be named with a slash at its end.
        if found and name.endswith("/") and real.kind(self._root + found) == stat.S_IFREG:
            raise real.error(errno.ENOTDIR)
        return found


@contextmanager
def _named(path: Any, other: Any = None) -> Iterator[None]:
    """An error names the app's own paths."""
    try:
        yield
    except OSError as error:
        error.filename = path if isinstance(path, int) else os.fspath(path)
        if other is not None:
            error.filename2 = os.fspath(other)
        raise


def _alike(result: Any) -> Any:
    """When a copy's own file was made or read differs between copies, and apps keep such times."""
    if not isinstance(result, os.stat_result):
        return result
    reduced: Any = result.__reduce__()
    fields, extra = reduced[1]
    for name in ("st_atime", "st_ctime"):
        extra |= {name: result.st_mtime, f"{name}_ns": result.st_mtime_ns}
    return os.stat_result((*fields[:7], *[fields[8]] * 3), extra)


def _path_of(descriptor: int) -> str:
    return posix.readlink(f"/proc/self/fd/{descriptor}")


def _at(dir_fd: int | None) -> dict[str, int]:
    return {} if dir_fd is None else {"dir_fd": dir_fd}
