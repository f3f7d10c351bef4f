"""Carries a copy's files over a snapshot.

Those that the app has written and then read are its memory, and go into the snapshot. The others
are only output, which may differ between copies, so a restored copy takes the real ones. Those
already have what the next entries write, so until it has caught up it publishes nothing.
"""

import os
import stat

from ryu_bft.hosting.files import databases, real
from ryu_bft.hosting.files.calls import Calls
from ryu_bft.hosting.files.history import Earlier
from ryu_bft.hosting.files.overlay import Overlay
from ryu_bft.hosting.files.publishing import Publisher
from ryu_bft.hosting.files.real import real_open

# By path: whether it is a database, and its content.
Contents = dict[str, tuple[bool, bytes]]


class Carrier:
    def __init__(self, overlay: Overlay, publisher: Publisher, calls: Calls) -> None:
        self._overlay, self._publisher, self._calls = overlay, publisher, calls
        self._scratch = f"{overlay.root}.database"
        self._unpublished: set[str] = set()

    def contents(self) -> Contents:
        found: Contents = {}
        for path in sorted(self._calls.read_back):
            if real.kind(own := self._overlay.root + path) != stat.S_IFREG:
                continue
            if path in self._calls.databases:
                found[path] = True, databases.read(own, self._scratch)
            else:
                with real_open(self._overlay.fill(path), "rb") as file:
                    found[path] = False, file.read()
        return found

    def restore(self, contents: Contents, earlier: Earlier) -> None:
        """After the app has loaded, which may have emptied files or begun them again."""
        kept = {path: each for path, each in contents.items() if path not in earlier.edited}
        self._calls.read_back = set(kept)
        self.hold_back()
        self.take_real_files()
        for path, (is_database, content) in kept.items():
            os.makedirs(os.path.dirname(path), exist_ok=True)
            with open(path, "ab" if is_database else "wb") as file:
                file.write(b"" if is_database else content)
            if is_database:
                databases.write(self._overlay.root + path, self._scratch, content)
                self._calls.databases.add(path)
        self._calls.read_back = set(contents)
        self._publisher.written.update(contents)
        self._calls.seek_to_ends()

    def hold_back(self) -> None:
        self._calls.flush()
        self._unpublished |= self._publisher.hold_back()

    def take_real_files(self) -> None:
        for path in sorted(self._unpublished - self._calls.read_back):
            if path.removesuffix("-wal") in self._calls.read_back:
                continue
            if self._overlay.is_real(path):
                self._overlay.take_real(path)
            else:
                self._publisher.rewrite(path)
        self._unpublished.clear()
        self._calls.seek_to_ends()
