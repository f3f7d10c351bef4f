"""The objects that the app had when it had loaded, each under the path that leads to it.

A new copy has its own of those, and libraries may hold them: a WSGI route does. So they are filled
in place. What has not changed since counts as a constant, which a new version may change.
"""

import enum
import inspect
import logging
import socket
import ssl
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from types import BuiltinFunctionType, FunctionType, ModuleType
from typing import Any, NamedTuple

from eventlet.greenio import GreenSocket

from ryu_bft.hosting.child.snapshot import shapes
from ryu_bft.hosting.child.snapshot.names import Names, name_of
from ryu_bft.hosting.child.snapshot.shapes import ATOMS, MAPPINGS, is_constant

# Further objects are made anew, as those are that came later.
_MOST_OBJECTS = 20_000
# They hold nothing of the app's memory, so a new copy's own will do.
_AS_LOADED = (
    logging.Handler,
    logging.Formatter,
    socket.socket,
    GreenSocket,
    ssl.SSLContext,
    ContextVar,
)
_CODE = (ModuleType, type, FunctionType, BuiltinFunctionType)
# What the framework makes from the code, by the class that has it.
_FROM_CODE = {
    "_CONTEXTS": ("name", "event_handlers", "observers", "CONF", "_event_stop", "main_thread"),
    "hello_handler": ("controller",),
    "websocketmanager": ("mapper", "_wsmanager"),
}
_NO_DATA = ("_abc_impl", "_REQUIRED_APP", "_CONTEXTS", "_EVENTS", "callers", "routing_info")


class Namespace:
    """The data of a module, a class or a function, as if it were an object's attributes."""

    def __init__(self, owner: Any) -> None:
        self.owner = owner
        self._code = {name: each for name, each in vars(owner).items() if self._is_code(each)}

    def __getstate__(self) -> dict[str, Any]:
        return {
            name: value
            for name, value in vars(self.owner).items()
            if not (name.startswith("__") and name.endswith("__")) and name not in _NO_DATA
            if name not in self._code or self._code[name] is not value
        }

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        for name, value in attributes.items():
            setattr(self.owner, name, value)

    def _is_code(self, value: object) -> bool:
        kind = type(value)
        return issubclass(kind, _CODE) or hasattr(kind, "__get__")


class Kept(NamedTuple):
    """Of an object that was loaded: what is still as it was then, and what has gone."""

    path: str
    is_unchanged: bool = False
    same_attributes: tuple[str, ...] = ()
    same_keys: tuple[Any, ...] = ()
    gone_attributes: tuple[str, ...] = ()
    gone_keys: tuple[Any, ...] = ()


@dataclass(slots=True)
class Anchor:
    path: str
    value: Any
    parent: "Anchor | None"
    # In a new version the same position may hold another thing.
    is_by_position: bool
    # None if it cannot be looked into.
    parts: tuple[dict[str, Any], dict[Any, Any]] | None = None
    holders: list["Anchor"] = field(default_factory=list)


class Loaded:
    def __init__(self, names: Names, roots: dict[str, object]) -> None:
        """`roots` are the apps and contexts."""
        self.names = names
        self.by_path: dict[str, Any] = {}
        # By their ids: the paths of those that go in by path alone.
        self.as_loaded: dict[int, str] = {}
        self._anchors: dict[int, Anchor] = {}
        self._left_out = {id(root): _from_code(root) for root in roots.values()}
        for path, root in roots.items():
            names.shared.pop(id(root), None)
            for name in self._left_out[id(root)] & vars(root).keys():
                if type(value := vars(root)[name]) not in ATOMS and name != "main_thread":
                    self._leave_as_loaded(f"{path}.{name}", value)
        self._modules = names.own_modules()
        self._roots = dict(roots)
        for module in self._modules:
            self._roots |= namespaces_in(module)
        self._walk()

    def roots(self) -> dict[str, object]:
        """With the modules that the app has imported since."""
        later = [each for each in self.names.own_modules() if each not in self._modules]
        return self._roots | {k: v for each in later for k, v in namespaces_in(each).items()}

    def path_of(self, value: object) -> str | None:
        return anchor.path if (anchor := self._anchors.get(id(value))) else None

    def left_out(self, value: object) -> frozenset[str]:
        return self._left_out.get(id(value), frozenset())

    def attributes_of(self, value: object) -> dict[str, Any]:
        if type(value) is Namespace:
            return value.__getstate__()
        left_out = self.left_out(value)
        return {k: v for k, v in shapes.attributes_of(value).items() if k not in left_out}

    def compare(self) -> dict[int, Kept]:
        """By the ids of the objects."""
        anchors = self._anchors.values()
        now = {id(each.value): self._parts_of(each.value) for each in anchors if each.parts}
        changed: set[int] = set()
        queue = [each for each in anchors if not _is_same(each, now.get(id(each.value)))]
        for each in queue:
            if id(each.value) not in changed:
                changed.add(id(each.value))
                queue += each.holders
        kept: dict[int, Kept] = {}
        nameless: set[int] = set()
        for key, each in self._anchors.items():
            parent = id(each.parent.value) if each.parent else 0
            if parent in nameless or (each.is_by_position and parent in changed):
                nameless.add(key)
                kept[key] = Kept(each.path)
            elif key not in changed or not each.parts:
                kept[key] = Kept(each.path, key not in changed)
            else:
                same, gone = zip(
                    *map(_differences, each.parts, now[key] or (), [changed] * 2), strict=True
                )
                kept[key] = Kept(each.path, False, *same, *gone)
        return kept

    def _walk(self) -> None:
        queue = deque(Anchor(path, each, None, False) for path, each in self._roots.items())
        self._anchors = {id(each.value): each for each in queue}
        while queue:
            anchor = queue.popleft()
            self.by_path[anchor.path] = anchor.value
            if len(self._anchors) < _MOST_OBJECTS:
                anchor.parts = self._parts_of(anchor.value)
            for path, value, is_by_position in _children(anchor):
                if id(value) not in self._anchors and not self._is_fixed(path, value):
                    if len(self._anchors) >= _MOST_OBJECTS:
                        anchor.parts = None
                        break
                    self._anchors[id(value)] = Anchor(path, value, anchor, is_by_position)
                    queue.append(self._anchors[id(value)])
                if child := self._anchors.get(id(value)):
                    child.holders.append(anchor)

    def _is_fixed(self, path: str, value: Any) -> bool:
        """Being the same object, it is unchanged."""
        kind: Any = type(value)
        if id(value) in self.names.shared or id(value) in self.as_loaded:
            return True
        if issubclass(kind, _AS_LOADED) or (issubclass(kind, type) and not name_of(value)):
            self._leave_as_loaded(path, value)
            return True
        if kind is FunctionType:
            return not value.__closure__
        if issubclass(kind, (*_CODE, logging.Logger, enum.Enum)):
            return True
        is_value = kind.__hash__ not in (None, object.__hash__) and not issubclass(kind, tuple)
        return is_value and shapes.base_of(kind) is None and not inspect.ismethod(value)

    def _leave_as_loaded(self, path: str, value: object) -> None:
        if id(value) not in self.names.shared:
            self.as_loaded[id(value)], self.by_path[path] = path, value

    def _parts_of(self, value: Any) -> tuple[dict[str, Any], dict[Any, Any]] | None:
        if isinstance(value, tuple):
            return {}, dict(enumerate(value))
        if type(value) is FunctionType:
            return _cells_of(value), {}
        if (base := shapes.base_of(type(value))) is None:
            return None
        return self.attributes_of(value), shapes.items_of(value, base)


def namespaces_in(owner: Any, path: str = "") -> dict[str, object]:
    """With those of its classes and functions, and whatever else the functions hold."""
    module = owner.__module__ if path else owner.__name__
    path = path or f"{module}:"
    found: dict[str, object] = {path: Namespace(owner)}
    for name, each in vars(owner).items():
        value = each.__func__ if type(each) in (staticmethod, classmethod) else each
        inner = _join(path, name)
        if issubclass(type(value), type) and not issubclass(value, enum.Enum):
            if name_of(value) == inner:
                found |= namespaces_in(value, inner)
        elif type(value) is FunctionType and value.__module__ == module:
            found |= _held_by(value, inner, [])
    return found


def _held_by(function: FunctionType, path: str, outer: list[object]) -> dict[str, object]:
    """Its attributes, its mutable defaults, and the variables of its decorators."""
    namespace = Namespace(function)
    found: dict[str, object] = {path: namespace} if namespace.__getstate__() else {}
    defaults = (*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values())
    for at, each in enumerate(d for d in defaults if isinstance(d, list | dict | set | deque)):
        found[f"{path}(default {at + 1})"] = each
    for name, cell in _cells_of(function).items():
        with suppress(ValueError):
            if type(inner := cell.cell_contents) is FunctionType and inner not in outer:
                found |= _held_by(inner, f"{path}({name})", [*outer, function])
            elif not issubclass(type(inner), _CODE):
                found[f"{path}({name})"] = cell
    return found


def _cells_of(function: FunctionType) -> dict[str, Any]:
    return dict(zip(function.__code__.co_freevars, function.__closure__ or (), strict=True))


def _from_code(root: object) -> frozenset[str]:
    marked = (names for mark, names in _FROM_CODE.items() if hasattr(type(root), mark))
    return frozenset(name for names in marked for name in names)


def _children(anchor: Anchor) -> Iterator[tuple[str, Any, bool]]:
    attributes, items = anchor.parts or ({}, {})
    for name, value in attributes.items():
        if not is_constant(value):
            yield _join(anchor.path, name), value, False
    is_mapping = isinstance(anchor.value, MAPPINGS)
    for at, (key, value) in enumerate(items.items()):
        if not is_constant(key):
            yield f"{anchor.path}[key {at}]", key, True
        if not is_constant(value):
            is_named = is_mapping and is_constant(key)
            yield f"{anchor.path}[{repr(key) if is_named else at}]", value, not is_named


def _join(path: str, name: str) -> str:
    return path + name if path.endswith(":") else f"{path}.{name}"


def _is_same(anchor: Anchor, now: tuple[dict[Any, Any], ...] | None) -> bool:
    if anchor.parts is None or now is None:
        return False
    return all(
        len(old) == len(new)
        and all(key in new and _is_same_value(each, new[key]) for key, each in old.items())
        for old, new in zip(anchor.parts, now, strict=True)
    )


def _is_same_value(old: object, new: object) -> bool:
    is_alike = type(old) is type(new) and is_constant(old) and is_constant(new)
    return old is new or (is_alike and old == new)


def _differences(
    old: dict[Any, Any], new: dict[Any, Any], changed: set[int]
) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
    """The keys whose values are as they were, and those that have gone."""
    keys = sorted(filter(is_constant, old), key=repr)
    same = (k for k in keys if k in new and _is_same_value(old[k], new[k]))
    return tuple(k for k in same if id(new[k]) not in changed), tuple(
        k for k in keys if k not in new
    )
