"""Adapts a library to hosting when the app imports it, as most apps never do."""

import sys
from collections.abc import Callable
from importlib.machinery import ModuleSpec, PathFinder
from typing import Any


def after_import(name: str, adapt: Callable[[Any], None]) -> None:
    """`adapt` is given that package before its importer is."""

    class Finder:
        @staticmethod
        def find_spec(wanted: str, *_: object) -> ModuleSpec | None:
            if wanted != name or not (spec := PathFinder.find_spec(name)):
                return None
            loader: Any = spec.loader
            execute = loader.exec_module

            def execute_and_adapt(module: Any) -> None:
                execute(module)
                adapt(module)

            loader.exec_module = execute_and_adapt
            return spec

    if name in sys.modules:
        adapt(sys.modules[name])
    else:
        sys.meta_path.insert(0, Finder)
