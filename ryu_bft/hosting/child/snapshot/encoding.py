"""Turns objects into a flat table, which is the same on every copy.

Unlike a pickle it does not depend on which equal strings are one object, and it has no depth.
"""

import copyreg
import os
from collections.abc import Callable, Iterable
from types import FunctionType, ModuleType
from typing import Any, NamedTuple

from ryu_bft.hosting.child import identity
from ryu_bft.hosting.child.snapshot import shapes
from ryu_bft.hosting.child.snapshot.errors import UnkeptError
from ryu_bft.hosting.child.snapshot.loaded import Loaded
from ryu_bft.hosting.child.snapshot.names import name_of
from ryu_bft.hosting.child.snapshot.rows import AS_LOADED, CALLED, NAMED, PLAIN, Encoded, path_to
from ryu_bft.hosting.child.snapshot.shapes import ATOMS, MAPPINGS

_MOST_PROBLEMS = 8
_REMEDY = "leave it out in the `__getstate__` of what holds it, and make it anew in `__setstate__`"


class Recipe(NamedTuple):
    maker: int | str
    arguments: tuple[Any, ...] = ()
    state: Any = None
    keys: Iterable[Any] | None = None
    values: Iterable[Any] = ()


class _OwnPid:
    """Pools of connections note their process's id, which each copy has its own of."""

    def __reduce__(self) -> tuple[Any, ...]:
        return os.getpid, ()


def _is_own_pid(name: str, value: object) -> bool:
    """This runs in a fork."""
    return name in ("pid", "_pid") and type(value) is int and value == os.getppid()


class ObjectEncoder:
    def __init__(self, loaded: Loaded, recipe_for: Callable[[type], Any]) -> None:
        """`recipe_for` gives the function that makes a `Recipe` of such an object, or None."""
        self.rows: list[tuple[Any, ...]] = []
        self.problems: list[str] = []
        self._loaded, self._recipe_for, self._kept = loaded, recipe_for, loaded.compare()
        self._named = {key: (NAMED, name) for key, (name, _) in loaded.names.shared.items()}
        self._named |= {key: (AS_LOADED, path) for key, path in loaded.as_loaded.items()}
        self._objects: list[Any] = []
        self._references: dict[int, list[int]] = {}
        self._describers: dict[type, Callable[[Any], tuple[Any, ...]]] = {}

    def has(self, value: object) -> bool:
        return id(value) in self._references

    def has_changed(self, root: object) -> bool:
        """Since the app has loaded."""
        kept = self._kept.get(id(root))
        return not (kept and kept.is_unchanged)

    def add(self, value: object, label: str) -> Encoded:
        [encoded] = self._encode((value,))
        objects, rows = self._objects, self.rows
        while (number := len(rows)) < len(objects):
            try:
                rows.append(self._row(objects[number]))
            except Exception as error:
                kept = self._kept.get(id(objects[number]))
                rows.append((PLAIN, (), None, (), None, (), kept, None))
                self._note(number, label, error)
        return encoded

    def _encode(self, values: Iterable[Any]) -> tuple[Encoded, ...]:
        refer = self._refer
        return tuple([each if type(each) in ATOMS else refer(each) for each in values])

    def _refer(self, value: Any) -> Encoded:
        if type(value) is tuple:
            return self._encode(value)
        if (reference := self._references.get(id(value))) is None:
            reference = self._references[id(value)] = [len(self._objects)]
            self._objects.append(value)
        return reference

    def _row(self, value: Any) -> tuple[Any, ...]:
        key, kind, encode = id(value), type(value), self._encode
        if key in self._named and not issubclass(kind, type | FunctionType | ModuleType):
            maker, name = self._named[key]
            return maker, (name,), None, (), None, (), None, None
        if kind not in self._describers:
            self._describers[kind] = self._describer(kind)
        maker, arguments, state, keys, values = self._describers[kind](value)
        if type(state) is dict and (not state or set(map(type, state)) == {str}):
            if "pid" in state or "_pid" in state:
                state = {k: _OwnPid() if _is_own_pid(k, v) else v for k, v in state.items()}
            names, state = tuple(state), encode(state.values())
        else:
            names, state = None, () if state is None else encode((state,))
        kept, hashed = self._kept.get(key), identity.known.get(key)
        return (
            maker,
            encode(arguments),
            None if keys is None else encode(keys),
            encode(values) if values else (),
            names,
            state,
            kept and tuple(kept),
            hashed and hashed[1],
        )

    def _describer(self, kind: type) -> Callable[[Any], tuple[Any, ...]]:
        if issubclass(kind, type | FunctionType | ModuleType):
            return self._code
        if kind is dict:
            return lambda value: (PLAIN, (dict,), None, value, value.values())
        if kind is list:
            return lambda value: (PLAIN, (list,), None, None, value)
        if kind is frozenset:
            return lambda value: Recipe(CALLED, (frozenset, (tuple(_in_order(value)),)))
        if recipe := self._recipe_for(kind):
            return recipe  # type: ignore[no-any-return]
        if shapes.base_of(kind) is None:
            return _reduce
        has_hook = shapes.has_hook(kind, "__getstate__")
        return lambda value: self.plain(value, value.__getstate__() if has_hook else value)

    def plain(self, value: Any, state: Any) -> tuple[Any, ...]:
        """With the object itself as `state`, its attributes."""
        kind = type(value)
        if state is value:
            is_own_dict = (
                kind.__dictoffset__ and object.__getattribute__(value, "__dict__") is value
            )
            state = value if is_own_dict else shapes.attributes_of(value)
        if (left_out := self._loaded.left_out(value)) and type(state) is dict:
            state = {name: each for name, each in state.items() if name not in left_out}
        if (base := shapes.base_of(kind)) is object:
            return PLAIN, (kind,), state, None, ()
        extra = [getattr(value, n) for n in ("default_factory", "maxlen") if hasattr(base, n)]
        if base in MAPPINGS:
            return PLAIN, (kind, *extra), state, base.keys(value), base.values(value)
        members = list(base.__iter__(value))
        return PLAIN, (kind, *extra), state, None, _in_order(members) if base is set else members

    def _code(self, value: Any) -> tuple[Any, ...]:
        name = f"{value.__name__}:" if isinstance(value, ModuleType) else name_of(value)
        if named := (NAMED, name) if name else self._named.get(id(value)):
            return Recipe(named[0], named[1:])
        if isinstance(value, type):
            raise UnkeptError("its class is defined in a function; define it in the module")
        return self._recipe_for(FunctionType)(value)  # type: ignore[no-any-return]

    def _note(self, number: int, label: str, error: Exception) -> None:
        if len(self.problems) < _MOST_PROBLEMS:
            kind = type(self._objects[number]).__name__
            why = f"a {kind} cannot be pickled ({error}); {_REMEDY}"
            start, path = path_to(self.rows, number)
            if not self._kept.get(id(self._objects[start])):
                name, comma, rest = label.partition(",")
                path = name + path + comma + rest
            self.problems.append(f"{path}: {error if isinstance(error, UnkeptError) else why}")


def _reduce(value: Any) -> Recipe:
    reducer = copyreg.dispatch_table.get(type(value))
    reduced = reducer(value) if reducer else value.__reduce_ex__(4)
    if isinstance(reduced, str):
        return Recipe(NAMED, (f"{getattr(value, '__module__', 'builtins')}:{reduced}",))
    function, arguments, state, members, items, setter = (*reduced, None, None, None, None)[:6]
    if setter:
        raise TypeError("it has a function of its own to set its state")
    if items is None:
        return Recipe(CALLED, (function, arguments), state, None, list(members or ()))
    pairs = list(items)
    keys, values = [key for key, _ in pairs], [each for _, each in pairs]
    return Recipe(CALLED, (function, arguments), state, keys, values)


def _in_order(members: Iterable[Any]) -> list[Any]:
    """As they come, which a new set is the most likely to repeat; unless addresses decide that."""
    members = list(members)
    is_alike = set(map(type, members)) <= {str, int, bytes} or all(map(_hashes_alike, members))
    return members if is_alike else sorted(members, key=_sort_key)


def _hashes_alike(value: Any) -> bool:
    if isinstance(value, tuple):
        return all(map(_hashes_alike, value))
    return id(value) in identity.known or (type(value) in ATOMS and value is not None)


def _sort_key(value: Any, depth: int = 3) -> str:
    if type(value) in ATOMS:
        return repr(value)
    if hashed := identity.known.get(id(value)):
        return str(hashed[1])
    if isinstance(value, type | FunctionType) or not depth:
        return str(getattr(value, "__qualname__", ""))
    is_sequence = isinstance(value, tuple | frozenset)
    parts = value if is_sequence else shapes.attributes_of(value).values()
    keys = [_sort_key(each, depth - 1) for each in parts]
    return f"{type(value).__name__}{sorted(keys) if isinstance(value, frozenset) else keys}"
