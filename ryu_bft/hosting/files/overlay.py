"""One copy's own file system: a directory that mirrors each path which the app has used.

A path is brought there before a call is made on it, so the kernel gives the answers and the errors.
Paths here are absolute and free of links, and the root is the empty one.
"""

import errno
import logging
import os
import posix
import stat
import sys
from collections import Counter
from collections.abc import Callable
from contextlib import suppress

from ryu_bft.common import limits
from ryu_bft.hosting.files import real
from ryu_bft.hosting.files.history import FileHistory, Version

log = logging.getLogger("ryu-bft")

_DEVICES, _MEMORY = ("/dev/", "/proc/", "/sys/"), "/dev/shm/"
_MIRRORED = (0, stat.S_IFREG, stat.S_IFDIR, stat.S_IFLNK)
_MOST_LINKS = 40


class Overlay:
    def __init__(self, directory: str, history: FileHistory) -> None:
        self.root = f"{directory}/{posix.getpid()}"
        # What the app has changed during this entry.
        self.changed: set[str] = set()
        # Is told of each path that has been taken over from the real file.
        self.on_edit: Callable[[str], None] = lambda _: None
        self._history = history
        self._entry = 0
        self._looks: Counter[str] = Counter()
        self._versions: dict[str, Version] = {}
        # Files that have their size but not their content yet, and directories not their names.
        self._hollow: set[str] = set()
        self._libraries = tuple(
            f"{os.path.realpath(each)}/"
            for each in (os.path.dirname(os.__file__), *sys.path)
            if each.endswith("-packages") or each == os.path.dirname(os.__file__)
        )
        self._has_warned = False
        with history.locked():
            real.remove_tree(directory)
            real.make_directories(self.root, 0o700)

    def begin(self, entry: int) -> None:
        self._entry = entry
        self._looks.clear()
        self.changed.clear()

    def outward(self, path: str) -> str:
        """The app's name for what the kernel calls `path`."""
        return path[len(self.root) :] or "/" if f"{path}/".startswith(f"{self.root}/") else path

    def find(self, path: str, follows: bool = True, writes: bool = False) -> str | None:
        """From any absolute path. None for what is used in place, such as a device."""
        if path.startswith(self._libraries) and "/../" not in path:
            if not writes:
                return None
            self._libraries = tuple(each for each in self._libraries if not path.startswith(each))
        found, links, rest = "", 0, _parts(self.outward(path))
        while rest:
            name = rest.pop()
            if found and not self._is_directory(found):
                raise real.error(errno.ENOTDIR if real.kind(self.root + found) else errno.ENOENT)
            found = found.rpartition("/")[0] if name == ".." else f"{found}/{name}"
            is_memory = "/".join([found, *rest[::-1], ""]).startswith(_MEMORY)
            if f"{found}/".startswith(_DEVICES) and not is_memory:
                return None
            if found and not (rest and self._is_directory(found)):
                self.look(found)
                if stat.S_IFMT(self._versions[found].facts.mode) not in _MIRRORED:
                    return None
                if (rest or follows) and real.kind(self.root + found) == stat.S_IFLNK:
                    if (links := links + 1) > _MOST_LINKS:
                        raise real.error(errno.ELOOP)
                    target = posix.readlink(self.root + found)
                    rest += _parts(target)
                    found = "" if target.startswith("/") else found.rpartition("/")[0]
        return found or None

    def look(self, path: str) -> None:
        """Takes over what anyone but the app has done to the real file."""
        if path in self.changed and path in self._versions:
            return
        self._looks[path] += 1
        version = self._history.look(path, (self._entry, self._looks[path]))
        if version != self._versions.get(path):
            self._versions[path] = version
            self._mirror(path, version)
            self.on_edit(path)

    def fill(self, path: str, writes: bool = True) -> str:
        """Returns the file to open."""
        own = self.root + path
        if path not in self._hollow or real.kind(own) != stat.S_IFREG:
            return own
        version = self._versions[path]
        content = self._history.content(path, version, must_keep=writes)
        if content == path and not self._has_warned:
            self._has_warned = True
            log.warning(
                "too many files are kept for replaying; %s and more are read in place", path
            )
        if not writes and (content == path or version.facts.size > limits.APP_FILE_COPY_BYTES):
            return content
        posix.chmod(own, 0o600)
        real.copy(content, own)
        self._stamp(path)
        self._hollow.remove(path)
        return own

    def fill_tree(self, path: str) -> list[str]:
        """Returns it and all that is in it."""
        paths = [path]
        for each in paths:
            self.look(each)
            if self._is_directory(each):
                paths += [f"{each}/{name}" for name in self.names(each)]
            self.fill(each)
        self._hollow.difference_update(paths)
        return paths

    def names(self, path: str) -> list[str]:
        own = posix.listdir(self.root + path)
        theirs = self._history.names(path, self._versions[path]) if path in self._hollow else []
        for name in set(own) ^ set(theirs):
            if f"{path}/{name}" in self._versions:
                self.look(f"{path}/{name}")
        unseen = {name for name in theirs if f"{path}/{name}" not in self._versions}
        special = {name for name in theirs if self._is_special(f"{path}/{name}")}
        return sorted({*posix.listdir(self.root + path), *unseen, *special})

    def check_writable(self, path: str, is_entry: bool = False) -> None:
        """As the real file would be. With `is_entry`, its place in its directory."""
        if is_entry or not real.kind(self.root + path):
            path = path.rpartition("/")[0]
        version = self._versions.get(path)
        if not (version.facts.is_writable if version else posix.access("/", posix.W_OK)):
            raise real.error(errno.EACCES)

    def is_writable(self, path: str) -> bool:
        return self._versions[path].facts.is_writable

    def is_real(self, path: str) -> bool:
        """It was there when the app looked."""
        return path in self._versions and bool(self._versions[path].facts.mode)

    def take_real(self, path: str) -> None:
        """Undoes what the app has done to it."""
        self._mirror(path, self._versions[path])
        self.on_edit(path)

    def note_change(self, path: str) -> None:
        """The app has written all that the path now is."""
        self.changed.add(path)
        self._hollow.discard(path)

    def _is_directory(self, path: str) -> bool:
        return real.kind(self.root + path) == stat.S_IFDIR

    def _is_special(self, path: str) -> bool:
        version = self._versions.get(path)
        return bool(version and stat.S_IFMT(version.facts.mode) not in _MIRRORED)

    def _mirror(self, path: str, version: Version) -> None:
        own, facts = self.root + path, version.facts
        kind, was = stat.S_IFMT(facts.mode), real.kind(own)
        is_in_use = was == kind == stat.S_IFREG and path not in self._hollow
        if was != kind or was == stat.S_IFLNK:
            real.remove_tree(own)
            if was == stat.S_IFDIR:
                self._versions = {p: v for p, v in self._versions.items() if not _is_in(p, path)}
        self._hollow.discard(path)
        if kind == stat.S_IFLNK:
            posix.symlink(facts.link, own)
        elif kind == stat.S_IFDIR:
            real.make_directories(own)
            self._hollow.add(path)
            self._stamp(path)
        elif kind == stat.S_IFREG:
            self._hollow.add(path)
            if is_in_use:
                with suppress(OSError):
                    self.fill(path)
            else:
                real.remove_tree(own)
                posix.close(posix.open(own, posix.O_CREAT, 0o600))
                posix.truncate(own, facts.size)
                self._stamp(path)

    def _stamp(self, path: str) -> None:
        facts = self._versions[path].facts
        # Whoever owns the real one, this one is ours.
        ours = 0o700 if stat.S_ISDIR(facts.mode) else 0o600 if facts.is_writable else 0o400
        posix.chmod(self.root + path, facts.mode & 0o777 | ours)
        posix.utime(self.root + path, ns=(facts.modified, facts.modified))


def _parts(path: str) -> list[str]:
    return [name for name in reversed(path.split("/")) if name not in ("", ".")]


def _is_in(path: str, directory: str) -> bool:
    return path.startswith(f"{directory}/")
