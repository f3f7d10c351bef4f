"""A replica's records on disk: an append-only, hash-chained log.

An SQLite database holds the store's owner, its format and its lock. It holds the records too for as
long as an earlier release may have to read them. After that they are in a plain file.
"""

import errno
import os
import sqlite3
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, suppress
from hashlib import sha256
from pathlib import Path
from typing import cast
from zlib import crc32

from ryu_bft.common import disk, levels
from ryu_bft.common.errors import RyuBftError
from ryu_bft.common.log_file import DamagedLogError, LogFile
from ryu_bft.common.messages.base import encode
from ryu_bft.common.messages.codec import MalformedError, from_store
from ryu_bft.common.messages.records import Abstention, Checkpoint, Record

DATABASE_FILE = "replica.db"
LOG_FILE = "replica.log"
# A log whose end is damaged passes for a shorter one. This file gives that away.
MARK_FILE = "replica.mark"

# SQLite's words for FULL, IOERR, READONLY, CANTOPEN and PERM. Python 3.10 does not give the codes.
_NOT_THE_FILES_FAULT = ("is full", "I/O error", "readonly", "unable to open", "permission denied")
_DISK_ERRORS = (errno.EIO, errno.EDQUOT, errno.EFBIG)

# A store's format is the highest level that it has records of.
_SCHEMA = """
    CREATE TABLE owner (name TEXT NOT NULL, fingerprint TEXT NOT NULL);
    CREATE TABLE log (number INTEGER PRIMARY KEY, chain BLOB NOT NULL, record BLOB NOT NULL);
    PRAGMA user_version = 1;
"""

# A record's number, the hash that chains it to those before, and its bytes.
_Row = tuple[int, bytes, bytes]


class StoreError(RyuBftError):
    pass


class Store:
    def __init__(self, directory: Path) -> None:
        # The file that errors name: the one with the records, once that is known.
        self.path = directory / DATABASE_FILE
        self._format = levels.LOWEST
        self._number = 0
        self._chain = b""
        self._log = LogFile(directory / LOG_FILE)
        try:
            if not self.path.exists():
                if self._log.path.exists():
                    raise self._damaged(f"it is missing, though {LOG_FILE} is there")
                self.create(directory, [Abstention(None)])
            self._db = _connect(self.path)
            self._mark = os.open(directory / MARK_FILE, os.O_RDWR | os.O_CREAT, 0o600)
        except (sqlite3.Error, OSError) as error:
            raise self._unusable(error) from None

    @staticmethod
    def create(directory: Path, records: Sequence[Record] = ()) -> None:
        """Made whole or not at all."""
        directory.mkdir(parents=True, exist_ok=True)
        draft = directory / "draft.db"
        for leftover in (draft.name, MARK_FILE, f"{DATABASE_FILE}-wal"):
            (directory / leftover).unlink(missing_ok=True)
        with closing(sqlite3.connect(draft)) as db, db:
            db.executescript(_SCHEMA)
            db.executemany("INSERT INTO log VALUES (?, ?, ?)", _rows(records, 0, b""))
        draft.replace(directory / DATABASE_FILE)
        disk.sync_directory(directory)

    def load(self, name: str, fingerprint: str) -> list[Record]:
        """Every record, after checking all of them."""
        try:
            self._check_format()
            self._check_owner(name, fingerprint)
            records = self._read_log()
        except FileNotFoundError:
            raise self._damaged("it is missing") from None
        except DamagedLogError as error:
            raise self._damaged(str(error)) from None
        except (sqlite3.Error, OSError, MalformedError, UnicodeDecodeError, TypeError) as error:
            raise self._unusable(error) from None
        return records

    def append(self, records: Sequence[Record], level: int = levels.LOWEST) -> None:
        """One sync for them all. They are on disk when this returns, and a crash keeps all or none.

        Until `level` rises, an earlier release can still open the store.
        """
        rows = _rows(records, self._number, self._chain)
        bases = [at for at, record in enumerate(records) if isinstance(record, Checkpoint)]
        try:
            if level > self._format:
                self._raise_format(level)
            self._write(rows[bases[-1] :] if bases else rows, replaces=bool(bases))
            self._number, self._chain, _ = rows[-1]
            mark = self._number.to_bytes(8, "big")
            os.pwrite(self._mark, _checked(mark) if self._is_in_file else mark, 0)
        except (sqlite3.Error, OSError) as error:
            raise self._out_of_reach("write", error) from None

    def map_snapshot(self, checkpoint: Checkpoint) -> bytes | memoryview:
        """Of the checkpoint that was appended last. It is the end of the log's first record."""
        if not self._is_in_file:
            return checkpoint.snapshot
        try:
            entry = self._log.map_first_entry()
        except OSError as error:
            raise self._out_of_reach("read", error) from None
        return entry[len(entry) - len(checkpoint.snapshot) :]

    def size(self) -> int:
        return sum(path.stat().st_size for path in self.path.parent.glob("replica.*"))

    def close(self) -> None:
        with suppress(OSError):
            self._log.close()
        self._db.close()
        os.close(self._mark)

    @property
    def _is_in_file(self) -> bool:
        return levels.LOG_FILE.at(self._format)

    def _write(self, rows: Sequence[_Row], replaces: bool) -> None:
        if self._is_in_file:
            (self._log.replace if replaces else self._log.append)(_entries(rows))
            return
        with self._db:
            if replaces:
                self._db.execute("DELETE FROM log")
            self._db.executemany("INSERT INTO log VALUES (?, ?, ?)", rows)

    def _stored_rows(self) -> Iterable[_Row]:
        if not self._is_in_file:
            return self._db.execute("SELECT * FROM log ORDER BY number")
        self.path = self._log.path
        return ((int.from_bytes(e[:8], "big"), e[8:40], e[40:]) for e in self._log.read())

    def _raise_format(self, level: int) -> None:
        """The file counts only once the format says so, and is whole by then."""
        if moves := levels.LOG_FILE.at(level) and not self._is_in_file:
            self._log.replace(_entries(self._stored_rows()))
        self._db.execute(f"PRAGMA user_version = {level:d}")
        self._format = level
        if moves:
            self._db.executescript("DELETE FROM log; VACUUM; PRAGMA wal_checkpoint(TRUNCATE)")
            self.path = self._log.path

    def _check_format(self) -> None:
        (version,) = self._db.execute("PRAGMA user_version").fetchone()
        if version > levels.HIGHEST:
            raise StoreError(
                f"{self.path} has format {version}, and this build reads up to {levels.HIGHEST}; "
                "upgrade ryu-bft"
            )
        if version < levels.LOWEST:
            raise self._damaged("it has no format version")
        self._format = version
        (verdict,) = self._db.execute("PRAGMA quick_check(1)").fetchone()
        if verdict != "ok":
            raise self._damaged(" ".join(verdict.split()))

    def _read_log(self) -> list[Record]:
        records = []
        for number, chain, raw in self._stored_rows():
            record = cast(Record, from_store(raw))
            if chain != _link(number, self._chain, record, raw):
                raise self._damaged(f"record {number} is altered, or one before it is missing")
            self._number, self._chain = number, chain
            records.append(record)
        mark = os.pread(self._mark, 12, 0)
        if any(mark[8:]) and mark != _checked(mark[:8]):
            raise self._damaged(f"the checksum of {MARK_FILE} is wrong")
        written = int.from_bytes(mark[:8], "big")
        if self._number < written:
            raise self._damaged(f"it ends at record {self._number}, but {written} were written")
        return records

    def _check_owner(self, name: str, fingerprint: str) -> None:
        owner = self._db.execute("SELECT * FROM owner").fetchone()
        if owner is None:
            with self._db:
                self._db.execute("INSERT INTO owner VALUES (?, ?)", (name, fingerprint))
        elif owner[0] != name:
            raise StoreError(
                f"{self.path} belongs to {owner[0]}, not to {name}; move it back to the bundle of "
                f"{owner[0]}, or correct `state` in member.toml"
            )
        elif owner[1] != fingerprint:
            raise StoreError(
                f"{self.path} was written with another topology, application, protocol or set of "
                "founders; put back the earlier cluster.toml and topology.json"
            )

    def _unusable(self, error: Exception) -> StoreError:
        if "locked" in str(error):
            return StoreError(f"{self.path} is in use; is this replica running already?")
        if isinstance(error, OSError) or any(sign in str(error) for sign in _NOT_THE_FILES_FAULT):
            return self._out_of_reach("open", error)
        return self._damaged(str(error))

    def _out_of_reach(self, verb: str, error: Exception) -> StoreError:
        remedy = "check its owner and mode, and that its disk is mounted for writing"
        code = getattr(error, "errno", None)
        if code == errno.ENOSPC or "is full" in str(error) or disk.is_full(self.path):
            remedy = "the disk is full, so free some space"
        elif "I/O" in str(error) or code in _DISK_ERRORS:
            remedy = "check the disk (see dmesg), and any quota or limit on the size of files"
        return StoreError(
            f"cannot {verb} {self.path}: {error}; {remedy}. Keep every file in its directory, "
            "as they hold this replica's votes"
        )

    def _damaged(self, how: str) -> StoreError:
        return StoreError(
            f"{self.path} is damaged: {how}. Rename its directory, keep that, and start the "
            "replica again: it will fetch the state from its peers"
        )


def _connect(path: Path) -> sqlite3.Connection:
    db = sqlite3.connect(path, timeout=0)
    db.execute("PRAGMA locking_mode = EXCLUSIVE")
    db.execute("PRAGMA journal_mode = WAL")
    db.execute("PRAGMA synchronous = FULL")
    db.execute(f"PRAGMA journal_size_limit = {8 << 20}")
    # Takes the lock now, and keeps it.
    db.execute("BEGIN EXCLUSIVE").connection.commit()
    return db


def _checked(mark: bytes) -> bytes:
    return mark + crc32(mark).to_bytes(4, "big")


def _link(number: int, previous: bytes, record: Record, raw: bytes) -> bytes:
    """A checkpoint starts a new chain, since what came before it is deleted."""
    digest = sha256(b"%d " % number + (b"" if isinstance(record, Checkpoint) else previous))
    digest.update(raw)
    return digest.digest()


def _entries(rows: Iterable[_Row]) -> Iterator[bytes]:
    return (number.to_bytes(8, "big") + chain + raw for number, chain, raw in rows)


def _rows(records: Sequence[Record], number: int, chain: bytes) -> list[_Row]:
    rows = []
    for record in records:
        number, raw = number + 1, encode(record)
        chain = _link(number, chain, record, raw)
        rows.append((number, chain, raw))
    return rows
