"""Code, and what libraries hold, go into a snapshot by name: `module:Class.attribute`."""

import importlib
import os
import re
import sys
from collections.abc import Iterable, Sequence
from types import FunctionType, ModuleType
from typing import Any

from ryu_bft.hosting.child.snapshot.errors import RestoreError
from ryu_bft.hosting.child.snapshot.shapes import ATOMS

FRAMEWORKS = ("ryu", "os_ken")
_STANDARD_LIBRARY = f"{os.path.dirname(os.__file__)}/"
_HEAD = re.compile(r"([^:]*):(\w*)")


class Names:
    def __init__(self, apps: Iterable[object]) -> None:
        """As the modules are when the app has loaded."""
        kinds = [kind for app in apps for kind in type(app).__mro__ if hasattr(kind, "_CONTEXTS")]
        self._of_apps = {kind.__module__ for kind in kinds if kind.__base__ is not object}
        self._packages = {package_of(each) for each in self._of_apps}.difference(FRAMEWORKS)
        self._renamed: dict[str, str] = {}
        # By their ids: the globals of libraries.
        self.shared: dict[int, tuple[str, object]] = {}
        for name, module in _modules():
            if name != "__main__" and not self.is_own(module):
                for attribute, value in list(vars(module).items()):
                    if type(value) not in ATOMS and not attribute.startswith("__"):
                        self.shared.setdefault(id(value), (f"{name}:{attribute}", value))

    def is_own(self, module: ModuleType) -> bool:
        """It is a part of the app, and no library."""
        name, file = module.__name__, vars(module).get("__file__") or ""
        if name in self._of_apps or package_of(name) in self._packages:
            return True
        is_installed = file.startswith(_STANDARD_LIBRARY) or "-packages/" in file
        is_ours = package_of(name) in ("ryu_bft", "__main__", *FRAMEWORKS)
        return file.endswith(".py") and not is_installed and not is_ours

    def own_modules(self) -> list[ModuleType]:
        return [module for _, module in _modules() if self.is_own(module)]

    def match_apps(self, old: Sequence[str], new: Sequence[str]) -> list[str]:
        """A new version may rename an app's class or its file. Returns those that it lacks."""
        gone, come = [each for each in old if each not in new], [n for n in new if n not in old]
        for part in (slice(1, 2), slice(0, 1), slice(0, 0)):
            for name in list(gone):
                key = name.split(":")[part]
                alike = [[n for n in names if n.split(":")[part] == key] for names in (gone, come)]
                if len(alike[0]) == len(alike[1]) == 1:
                    [match] = alike[1]
                    self._renamed[name] = match
                    self._renamed[name.partition(":")[0]] = match.partition(":")[0]
                    gone.remove(name)
                    come.remove(match)
        return gone

    def current(self, name: str) -> str:
        """What this version calls it."""
        if self._renamed and (head := _HEAD.match(name)):
            module = self._renamed.get(head[1], head[1])
            return self._renamed.get(head[0], f"{module}:{head[2]}") + name[head.end() :]
        return name

    def find(self, name: str) -> Any:
        module, _, path = self.current(name).partition(":")
        try:
            found = sys.modules.get(module) or importlib.import_module(module)
            for attribute in filter(None, path.split(".")):
                found = getattr(found, attribute)
        except (ImportError, AttributeError):
            raise RestoreError(
                f"the snapshot needs {readable(name)}, which this code lacks; keep that name, "
                "if only as another one for what replaces it"
            ) from None
        return found


def name_of(code: type | FunctionType) -> str | None:
    """None if its own name does not lead to it."""
    found: object = sys.modules.get(code.__module__)
    for attribute in code.__qualname__.split("."):
        found = getattr(found, attribute, None)
    return f"{code.__module__}:{code.__qualname__}" if found is code else None


def package_of(module: str) -> str:
    return module.partition(".")[0]


def readable(path: str) -> str:
    """An app is `module:Class()`, and its user knows it by the class."""
    return re.sub(r"^[^:]*:([\w.]*)\(\)", r"\1", path).replace(":", ".", 1).rstrip(".")


def _modules() -> list[tuple[str, ModuleType]]:
    """Of several names for one thing, the shortest is the most likely to last."""
    found = [(n, m) for n, m in list(sys.modules.items()) if issubclass(type(m), ModuleType)]
    named = [(name, module) for name, module in found if vars(module).get("__name__") == name]
    return sorted(named, key=lambda each: (each[0].count("."), each[0]))
