"""Importing a module that the app has just written, and that is not among the real files yet."""

import importlib.abc
import importlib.util
import os
import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec, SourceFileLoader
from pathlib import Path


class OwnModules(importlib.abc.MetaPathFinder):
    """It goes last, for what Python's own finders have missed."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: object = None
    ) -> ModuleSpec | None:
        entries = sys.path if path is None else path
        for directory in (each for each in entries if isinstance(each, str)):
            stem = os.path.join(directory, name.rpartition(".")[2])
            for file in (f"{stem}/__init__.py", f"{stem}.py"):
                if os.path.isfile(file):
                    loader = _Loader(name, os.path.abspath(file))
                    return importlib.util.spec_from_loader(name, loader)
        return None


class _Loader(SourceFileLoader):
    def get_data(self, path: str) -> bytes:
        return Path(path).read_bytes()
