"""Puts a copy's own files in the place of the real ones, in this process."""

import os
import posix
import sqlite3
import sys
from collections.abc import Callable
from types import FunctionType, ModuleType
from typing import Any

import msgspec

from ryu_bft.hosting.entries import Entry, Restore
from ryu_bft.hosting.files import places, real
from ryu_bft.hosting.files.calls import Calls
from ryu_bft.hosting.files.carrying import Carrier, Contents
from ryu_bft.hosting.files.history import FileHistory
from ryu_bft.hosting.files.imports import OwnModules
from ryu_bft.hosting.files.overlay import Overlay
from ryu_bft.hosting.files.publishing import Publisher
from ryu_bft.hosting.files.real import real_open

# These keep the real calls. Imports try the real files first.
_UNTOUCHED = ("posix", "_io", "_sqlite3", "_frozen_importlib", "importlib._", __package__ or "")
# These also hold calls in their classes, and as the defaults of methods.
_HOLDERS = ("tempfile", "pathlib", "glob")


class OwnFiles:
    def __init__(self, first: Entry) -> None:
        where = msgspec.json.decode(os.environ.pop(places.VARIABLE), type=places.Places)
        begins = first.input.resumes if isinstance(first.input, Restore) else first.index
        history = FileHistory(os.path.realpath(where.history), (first.time, begins))
        self._overlay = Overlay(os.path.realpath(where.overlay), history)
        self._publisher = Publisher(self._overlay, history, where.is_published)
        self._calls = Calls(self._overlay, self._publisher)
        self._carrier = Carrier(self._overlay, self._publisher, self._calls)
        self._earlier = history.earlier
        # What a restored copy writes up to this entry is in the real files already.
        self._published = -1
        if isinstance(first.input, Restore):
            published = history.earlier.published
            self._published = max(first.index, begins - 1 if published is None else published)
        self._overlay.begin(first.index)
        _replace_everywhere(_replacements(self._calls))
        sys.meta_path.append(OwnModules())

    def begin(self, entry: Entry) -> None:
        self._overlay.begin(entry.index)
        self._calls.refresh()

    def finish(self, entry: Entry) -> None:
        if entry.index > self._published:
            self._calls.flush()
            self._publisher.publish(entry.index, entry.time * 1000)
        else:
            self._carrier.hold_back()
            if entry.index == self._published:
                self._carrier.take_real_files()

    def contents(self) -> Contents:
        self._calls.flush()
        return self._carrier.contents()

    def restore(self, contents: Contents) -> None:
        self._carrier.restore(contents, self._earlier)

    def outward(self, path: str) -> str:
        return self._overlay.outward(path)

    def path_of(self, file: Any) -> str | None:
        """Of one that is open. None if it has none, or none any more."""
        own = posix.readlink(f"/proc/self/fd/{file.fileno()}")
        if own != self.outward(own):
            return self.outward(own) if real.kind(own) else None
        return os.path.abspath(file.name) if isinstance(file.name, str | os.PathLike) else None


class _Builtin:
    """Like the function that it replaces, it is no method when a class holds it."""

    def __init__(self, original: Callable[..., Any], call: Callable[..., Any]) -> None:
        self._call = call
        self.__name__ = self.__qualname__ = original.__name__
        self.__module__ = {"posix": "os", "_io": "io", "_sqlite3": "sqlite3"}.get(
            original.__module__, original.__module__
        )
        self.__doc__, self.__wrapped__ = original.__doc__, original

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        return self._call(*arguments, **options)

    def __reduce__(self) -> str:
        return self.__name__


def _replacements(calls: Calls) -> dict[int, _Builtin]:
    own = ("open", "access", "symlink", "link", "rename", "listdir", "scandir", "chdir", "getcwd")
    reading = (posix.stat, posix.statvfs, posix.listxattr, posix.getxattr)
    changing = (posix.chmod, posix.chown, posix.utime, posix.truncate, posix.setxattr)
    table: dict[Any, Callable[..., Any]] = {
        **{getattr(posix, name): getattr(calls, name) for name in own},
        **{call: calls.reading(call) for call in reading},
        **{call: calls.reading(call, follows=False) for call in (posix.lstat, posix.readlink)},
        **{call: calls.changing(call) for call in changing},
        **{call: calls.entering(call) for call in (posix.mkdir, posix.rmdir, posix.unlink)},
        posix.remove: calls.entering(posix.unlink),
        posix.replace: calls.rename,
        real_open: calls.open_file,
        sqlite3.connect: calls.connect,
    }
    made = {id(original): _Builtin(original, call) for original, call in table.items()}
    for able in (os.supports_dir_fd, os.supports_fd, os.supports_follow_symlinks):
        able.update([made[id(call)] for call in able if id(call) in made])
    return made


def _replace_everywhere(replacements: dict[int, _Builtin]) -> None:
    """Modules that are loaded have taken some of the calls for themselves."""

    def replace_in(owner: Any) -> None:
        for name, value in list(vars(owner).items()):
            call = value.__func__ if type(value) is staticmethod else value
            if id(call) in replacements:
                setattr(owner, name, replacements[id(call)])
            elif type(value) is FunctionType and value.__defaults__:
                value.__defaults__ = tuple(replacements.get(id(d), d) for d in value.__defaults__)
            elif type(value) is type and value.__module__ == owner.__name__ in _HOLDERS:
                replace_in(value)

    for name, module in list(sys.modules.items()):
        if isinstance(module, ModuleType) and not (
            name.startswith(_UNTOUCHED) and name != "posixpath"
        ):
            replace_in(module)
