"""What `os.scandir` gives the app. Python's own entries would look at the real files."""

import os
import stat
from typing import Any


class Listing:
    def __init__(self, directory: Any, names: list[Any]) -> None:
        self._entries = (_DirEntry(directory, name) for name in names)

    def __iter__(self) -> "Listing":
        return self

    def __next__(self) -> "_DirEntry":
        return next(self._entries)

    def __enter__(self) -> "Listing":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._entries.close()


class _DirEntry:
    def __init__(self, directory: Any, name: Any) -> None:
        self._dir_fd = directory if isinstance(directory, int) else None
        self.name = name
        self.path = name if isinstance(directory, int) else os.path.join(directory, name)

    def __fspath__(self) -> Any:
        return self.path

    def __repr__(self) -> str:
        return f"<DirEntry {self.name!r}>"

    def stat(self, *, follow_symlinks: bool = True) -> os.stat_result:
        return os.stat(self.path, dir_fd=self._dir_fd, follow_symlinks=follow_symlinks)

    def inode(self) -> int:
        return self.stat(follow_symlinks=False).st_ino

    def is_dir(self, *, follow_symlinks: bool = True) -> bool:
        return stat.S_ISDIR(self._mode(follow_symlinks))

    def is_file(self, *, follow_symlinks: bool = True) -> bool:
        return stat.S_ISREG(self._mode(follow_symlinks))

    def is_symlink(self) -> bool:
        return stat.S_ISLNK(self._mode(follows=False))

    def is_junction(self) -> bool:
        return False

    def _mode(self, follows: bool) -> int:
        try:
            return self.stat(follow_symlinks=follows).st_mode
        except FileNotFoundError:
            return 0
