"""What the user's files were whenever the app looked at them, in one run and on one machine.

The first copy to reach a *moment* looks at the real file, and notes a new version if someone other
than the app has changed it. All that come later, or replay, are given what that copy saw.
"""

import fcntl
import os
import posix
import stat
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from sqlite3 import Connection, connect

import msgspec
from msgspec import Struct

from ryu_bft.common import limits
from ryu_bft.hosting.files import real
from ryu_bft.hosting.files.real import Signature, real_open

# An entry's index, and how often the app has looked at the path during that entry.
Moment = tuple[int, int]
_SCHEMA = """
    PRAGMA journal_mode = WAL;
    PRAGMA synchronous = NORMAL;
    CREATE TABLE IF NOT EXISTS marks (path BLOB PRIMARY KEY, marks BLOB);
    CREATE TABLE IF NOT EXISTS versions (
        number INTEGER PRIMARY KEY, path BLOB, entry INTEGER, look INTEGER, facts BLOB, kept INTEGER
    );
    CREATE TABLE IF NOT EXISTS earlier (earlier BLOB);
    CREATE INDEX IF NOT EXISTS by_path ON versions (path, entry, look);
"""


class Facts(Struct, frozen=True, array_like=True):
    """About a file. Its mode is 0 if there is none."""

    mode: int = 0
    size: int = 0
    modified: int = 0
    is_writable: bool = True
    link: bytes = b""


class Version(Struct, frozen=True):
    number: int
    facts: Facts


class PathProgress(Struct, array_like=True):
    """How far the copies have come with one path."""

    # Of the real file, when it was last looked at or written.
    signature: Signature
    looked: Moment
    # The last entry whose change has been published.
    published: int = 0
    # An append that was begun and may have been cut off: its entry, and the size before.
    appending: tuple[int, int] = (0, 0)


class Earlier(Struct, frozen=True, array_like=True):
    """What a restored copy must know of the copies before it on this machine."""

    # The last entry whose changes they have published. None if there were no copies.
    published: int | None = None
    # Files of theirs that someone else has changed since.
    edited: frozenset[str] = frozenset()


class FileHistory:
    def __init__(self, directory: str, run: Moment) -> None:
        """`run` rises whenever the app starts afresh or is restored. Earlier ones are forgotten."""
        real.make_directories(directory, 0o700)
        self._lock, self._depth = posix.open(directory, posix.O_RDONLY), 0
        name = "{:020}-{:020}".format(*run)
        with self.locked():
            runs = posix.listdir(directory)
            past = [f"{directory}/{each}" for each in sorted(runs) if each < name]
            # A copy that is still replaying an old run must not write its rows again.
            self._is_late = any(each > name for each in runs)
            self._directory = f"{directory}/{name}"
            real.make_directories(self._directory, 0o700)
            self._tables = connect(
                f"{self._directory}/index", isolation_level=None, check_same_thread=False
            )
            self._tables.executescript(_SCHEMA)
            if past and _left_to(self._tables).published is None:
                self._tables.execute("INSERT INTO earlier VALUES (?)", (_left_by(past[-1]),))
            self.earlier = _left_to(self._tables)
            for each in past:
                real.remove_tree(each)

    @contextmanager
    def locked(self) -> Iterator[None]:
        """It may be nested: a finalizer or a log handler can use a file at any time."""
        fcntl.flock(self._lock, fcntl.LOCK_EX)
        self._depth += 1
        try:
            yield
        finally:
            self._depth -= 1
            if not self._depth:
                fcntl.flock(self._lock, fcntl.LOCK_UN)

    @property
    def is_current(self) -> bool:
        return not self._is_late and bool(real.kind(self._directory))

    def look(self, path: str, moment: Moment) -> Version:
        key = os.fsencode(path)
        with self.locked():
            progress = self.progress(path)
            if progress is None or (moment > progress.looked and moment[0] > progress.published):
                found = real.status(path)
                if progress is None or progress.signature != real.signature(found):
                    self._tables.execute(
                        "INSERT INTO versions VALUES (NULL, ?, ?, ?, ?, 0)",
                        (key, *(moment if progress else (0, 0)), _encode(_facts(path, found))),
                    )
                published = progress.published if progress else 0
                self.set_progress(path, PathProgress(real.signature(found), moment, published))
            number, facts = self._tables.execute(
                "SELECT number, facts FROM versions WHERE path = ? AND (entry, look) <= (?, ?) "
                "ORDER BY entry DESC, look DESC, number DESC LIMIT 1",
                (key, *moment),
            ).fetchone()
        return Version(number, msgspec.msgpack.decode(facts, type=Facts))

    def content(self, path: str, version: Version, must_keep: bool) -> str:
        """A file that has it. That is the real one, once too much has been kept."""
        kept, size = f"{self._directory}/{version.number}", version.facts.size
        with self.locked():
            if not real.kind(kept):
                if not (real.kind(self._directory) and (must_keep or self._has_room(size))):
                    return path
                real.copy(path, f"{kept}.part")
                self._keep(kept, version, size)
        return kept

    def names(self, path: str, version: Version) -> list[str]:
        """In a directory, but for what copies have published there: each knows its own."""
        kept = f"{self._directory}/{version.number}"
        with self.locked():
            with suppress(FileNotFoundError), real_open(kept, "rb") as file:
                return [os.fsdecode(name) for name in file.read().split(b"/") if name]
            names = [n for n in posix.listdir(path or "/") if not self._is_apps(f"{path}/{n}")]
            listing = b"/".join(map(os.fsencode, names))
            if real.kind(self._directory) and self._has_room(len(listing)):
                with real_open(f"{kept}.part", "wb") as file:
                    file.write(listing)
                self._keep(kept, version, len(listing))
        return names

    def progress(self, path: str) -> PathProgress | None:
        query = "SELECT marks FROM marks WHERE path = ?"
        row = self._tables.execute(query, (os.fsencode(path),)).fetchone()
        return msgspec.msgpack.decode(row[0], type=PathProgress) if row else None

    def set_progress(self, path: str, progress: PathProgress) -> None:
        self._tables.execute(
            "REPLACE INTO marks VALUES (?, ?)", (os.fsencode(path), _encode(progress))
        )

    def _is_apps(self, path: str) -> bool:
        progress = self.progress(path)
        if progress is None or not progress.published:
            return False
        found = real.signature(real.status(path))
        # A directory changes with what is put in it.
        return progress.signature[:2] == found[:2] and (
            progress.signature == found or stat.S_ISDIR(found[1])
        )

    def _has_room(self, size: int) -> bool:
        [total] = self._tables.execute("SELECT total(kept) FROM versions").fetchone()
        return bool(total + size <= limits.APP_FILE_HISTORY_BYTES)

    def _keep(self, kept: str, version: Version, size: int) -> None:
        posix.rename(f"{kept}.part", kept)
        self._tables.execute(
            "UPDATE versions SET kept = ? WHERE number = ?", (size, version.number)
        )


_encode = msgspec.msgpack.encode


def _left_to(tables: Connection) -> Earlier:
    row = tables.execute("SELECT earlier FROM earlier").fetchone()
    return msgspec.msgpack.decode(row[0], type=Earlier) if row else Earlier()


def _left_by(run: str) -> bytes:
    with closing(connect(f"{run}/index")) as tables:
        tables.executescript(_SCHEMA)
        last, edited = _left_to(tables).published or 0, set()
        for path, raw in tables.execute("SELECT path, marks FROM marks"):
            progress = msgspec.msgpack.decode(raw, type=PathProgress)
            last = max(last, progress.published)
            if progress.published and real.signature(real.status(path)) not in (
                progress.signature,
                (),
            ):
                edited.add(path.decode(errors="replace"))
    return _encode(Earlier(last, frozenset(edited)))


def _facts(path: str, found: posix.stat_result | None) -> Facts:
    if found is None:
        return Facts()
    link = posix.readlink(os.fsencode(path)) if stat.S_ISLNK(found.st_mode) else b""
    is_writable = posix.access(path, posix.W_OK)
    return Facts(found.st_mode, found.st_size, found.st_mtime_ns, is_writable, link)
