"""Makes the user's files follow the app's, after each entry.

Whichever copy on the machine first finishes an entry writes that entry's changes. So no copy is
needed more than another, and one that replays writes nothing.
"""

import logging
import posix
import stat
from contextlib import suppress
from dataclasses import dataclass

from ryu_bft.hosting.files import real
from ryu_bft.hosting.files.history import FileHistory, PathProgress
from ryu_bft.hosting.files.overlay import Overlay
from ryu_bft.hosting.files.real import Signature, real_open

log = logging.getLogger("ryu-bft")

# A file that a stream writes has only grown, if this much at each end of its old part is the same.
_EDGE_BYTES = 4096
_MOST_WARNINGS = 64


@dataclass
class _Watched:
    """A file that the app has open for writing, as it was when last published."""

    signature: Signature
    size: int
    edges: bytes
    is_stream: bool


class Publisher:
    def __init__(self, overlay: Overlay, history: FileHistory, is_published: bool) -> None:
        self._overlay, self._history, self._is_published = overlay, history, is_published
        self._watched: dict[str, _Watched] = {}
        # In this entry: what must be published whole, and of that, what all at once.
        self._rewritten: set[str] = set()
        self._replaced: set[str] = set()
        self._warned: set[str] = set()
        # The files that the app has changed, while they exist.
        self.written: set[str] = set()
        overlay.on_edit = self._on_edit

    def watch(self, path: str, is_stream: bool) -> None:
        """The app has opened the file. A stream is expected to write only at its end."""
        self.written.add(path)
        if path in self._watched:
            self._watched[path].is_stream &= is_stream
        else:
            self._watched[path] = self._as_it_is(path, is_stream)

    def rewrite(self, path: str) -> None:
        self._overlay.note_change(path)
        self._rewritten.add(path)
        (self.written.add if real.kind(self._overlay.root + path) else self.written.discard)(path)

    def move(self, old: str, new: str) -> None:
        self.rewrite(old)
        self.rewrite(new)
        self._replaced.add(new)
        if old in self._watched:
            self._watched[new] = self._watched.pop(old)

    def publish(self, entry: int, time_ns: int) -> None:
        root, grown = self._overlay.root, self._grown()
        paths = sorted(grown | self._rewritten)
        if paths and self._is_published:
            with self._history.locked():
                # Its replica may have died, and a new copy have cleared this one's files away.
                if self._history.is_current and real.kind(root):
                    gone = [path for path in paths if not real.kind(root + path)]
                    for path in (*reversed(gone), *(each for each in paths if each not in gone)):
                        self._publish(path, entry)
        for path in grown - self._rewritten | self._rewritten & self._watched.keys():
            # The same on all copies, and any further write shows.
            if real.kind(root + path):
                posix.utime(root + path, ns=(time_ns, time_ns))
        self._start_again(grown)

    def hold_back(self) -> set[str]:
        """In place of `publish`. Returns what has changed."""
        changed = self._grown() | self._rewritten
        self._start_again(changed)
        return changed

    def _grown(self) -> set[str]:
        return {
            path
            for path, before in self._watched.items()
            if real.signature(real.status(self._overlay.root + path)) != before.signature
        }

    def _start_again(self, grown: set[str]) -> None:
        self._rewritten.clear()
        self._replaced.clear()
        if self._overlay.changed or grown:
            root, still_open = self._overlay.root, _open_files()
            self._watched = {
                path: self._as_it_is(path, before.is_stream)
                for path, before in self._watched.items()
                if root + path.removesuffix("-wal") in still_open
            }

    def _on_edit(self, path: str) -> None:
        if before := self._watched.get(path):
            self._watched[path] = self._as_it_is(path, before.is_stream)

    def _as_it_is(self, path: str, is_stream: bool) -> _Watched:
        found = real.status(self._overlay.root + path)
        size = found.st_size if found else 0
        return _Watched(real.signature(found), size, self._edges(path, size), is_stream)

    def _edges(self, path: str, size: int) -> bytes:
        with suppress(OSError), real_open(self._overlay.root + path, "rb", 0) as file:
            length = min(size, _EDGE_BYTES)
            return b"".join(posix.pread(file.fileno(), length, at) for at in (0, size - length))
        return b""

    def _has_only_grown(self, path: str, before: _Watched) -> bool:
        found = real.status(self._overlay.root + path)
        is_longer = found is not None and found.st_size > before.size
        return before.is_stream and is_longer and self._edges(path, before.size) == before.edges

    def _publish(self, path: str, entry: int) -> None:
        progress = self._history.progress(path)
        if progress is None or progress.published >= entry:
            return
        before, is_edited = self._watched.get(path), False
        try:
            if before and path not in self._rewritten and self._has_only_grown(path, before):
                is_edited = self._append(path, before.size, entry, progress)
            else:
                self._mirror(path)
        except OSError as error:
            if path not in self._warned and len(self._warned) < _MOST_WARNINGS:
                self._warned.add(path)
                log.error("what the app wrote to %s cannot be put there: %s", path, error.strerror)
        progress.published = entry
        # An edit by someone else is left for the next look to find.
        progress.signature = (0,) if is_edited else real.signature(real.status(path))
        self._history.set_progress(path, progress)

    def _append(self, path: str, start: int, entry: int, progress: PathProgress) -> bool:
        """Returns whether someone else had changed the real file."""
        found = real.status(path)
        is_redone = progress.appending[0] == entry
        if not is_redone:
            progress.appending = entry, found.st_size if found else 0
            self._history.set_progress(path, progress)
        with real_open(self._overlay.root + path, "rb") as source, real_open(path, "ab") as target:
            if is_redone:
                target.truncate(progress.appending[1])
            source.seek(start)
            real.pour(source, target)
        return is_redone or progress.signature != real.signature(found)

    def _mirror(self, path: str) -> None:
        own = self._overlay.root + path
        kind, was = real.kind(own), real.kind(path)
        if was == stat.S_IFDIR != kind:
            # Never with what is in it: the app has not seen that.
            posix.rmdir(path)
        elif was and (was != kind or was == stat.S_IFLNK):
            posix.unlink(path)
        if kind == stat.S_IFLNK:
            posix.symlink(posix.readlink(own), path)
        elif kind == stat.S_IFDIR:
            real.make_directories(path, posix.stat(own).st_mode & 0o777)
        elif kind:
            real.make_directories(path.rpartition("/")[0] or "/")
            is_atomic = path in self._replaced
            target = f"{path}.ryu-bft" if is_atomic else path
            mode = posix.stat(own).st_mode & 0o777
            posix.close(posix.open(target, posix.O_CREAT | posix.O_WRONLY, mode | 0o600))
            real.copy(own, target)
            if posix.stat(target).st_uid == posix.geteuid():
                posix.chmod(target, mode)
            if is_atomic:
                posix.rename(target, path)


def _open_files() -> set[str]:
    paths = set()
    for descriptor in posix.listdir("/proc/self/fd"):
        with suppress(OSError):
            paths.add(posix.readlink(f"/proc/self/fd/{descriptor}"))
    return paths
