"""Makes the objects of a table again, and fills those that the new copy has loaded in place."""

import io
import sys
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from types import CellType
from typing import Any

from ryu_bft.hosting.child import identity
from ryu_bft.hosting.child.snapshot import shapes, versions
from ryu_bft.hosting.child.snapshot.errors import RestoreError
from ryu_bft.hosting.child.snapshot.loaded import Kept, Loaded, Namespace
from ryu_bft.hosting.child.snapshot.names import readable
from ryu_bft.hosting.child.snapshot.rows import (
    AS_LOADED,
    CALLED,
    NAMED,
    PLAIN,
    WAITABLE,
    Encoded,
    ObjectRow,
    references,
)
from ryu_bft.hosting.child.snapshot.shapes import MAPPINGS
from ryu_bft.hosting.child.snapshot.sources import Sources

# Shorter strings are interned, as the code's own are. Apps compare them with `is`.
_INTERNED_CHARACTERS = 64
_ALIKE = ({*MAPPINGS, Counter}, {list, deque})
_ABSENT: Any = type("Absent", (), {})()
_Task = tuple[Callable[[int], None], int]


class ObjectDecoder:
    def __init__(
        self,
        rows: list[Any],
        loaded: Loaded,
        sources: Sources,
        makers: Mapping[int | str, Callable[..., Any]],
        is_new_version: bool,
    ) -> None:
        self._rows, self._loaded, self._sources = list(map(ObjectRow._make, rows)), loaded, sources
        self._makers: dict[int | str, Callable[..., Any]] = {
            PLAIN: _empty,
            NAMED: loaded.names.find,
            AS_LOADED: self._as_loaded,
            CALLED: lambda function, arguments: function(*arguments),
            **makers,
        }
        self._is_new_version = is_new_version
        self._objects: dict[int, Any] = {}
        self._visited: set[int] = set()
        self._in_place: set[int] = set()
        self._put_off: list[_Task] = []

    def get(self, encoded: Encoded) -> Any:
        """Each object is whole before another uses it, unless they are in a cycle."""
        stack = [references((encoded,))]
        while stack:
            if (number := next(stack[-1], None)) is None:
                stack.pop()
            elif number not in self._visited:
                self._visited.add(number)
                stack.append(self._visit(number))
        while tasks := self._put_off:
            self._put_off = []
            errors = [self._attempt(*each) for each in tasks]
            if len(self._put_off) == len(tasks):
                raise self._explain(tasks, errors)
        return self._decode((encoded,))[0]

    def _visit(self, number: int) -> Iterator[int]:
        row = self._rows[number]
        kept = Kept(*row.kept) if row.kept else None
        is_constant = kept and kept.is_unchanged and self._is_new_version
        if kept and is_constant and (own := self._own(kept)) is not _ABSENT:
            self._objects[number] = own
            return
        yield from references(row.arguments)
        self._attempt(self._make, number)
        if row.keys is not None or row.values or row.state or kept or row.names is not None:
            yield from references((row.keys or (), row.values, self._old_state(row)))
            self._attempt(self._fill, number)

    def _attempt(self, step: Callable[[int], None], number: int) -> Exception | None:
        try:
            step(number)
        except RestoreError:
            raise
        except Exception as error:
            self._put_off.append((step, number))
            return error
        return None

    def _make(self, number: int) -> None:
        row = self._rows[number]
        arguments = self._decode(row.arguments)
        own = self._own(Kept(*row.kept)) if row.kept else _ABSENT
        is_free = row.maker in (PLAIN, WAITABLE) and id(own) not in self._in_place
        if is_free and _fits(own, *arguments):
            self._in_place.add(id(made := own))
        else:
            made = self._makers[row.maker](*arguments)
        if row.hash is not None and id(made) not in identity.known:
            with suppress(TypeError):
                identity.give_hash(made, row.hash)
        self._objects[number] = made

    def _fill(self, number: int) -> None:
        row, target = self._rows[number], self._objects[number]
        kept = Kept(*row.kept) if row.kept else None
        is_in_place = id(target) in self._in_place or type(target) is Namespace
        merges = kept if self._is_new_version and is_in_place else None
        values = self._decode(row.values)
        if row.maker == PLAIN:
            self._set_items(target, row, values, merges)
        elif row.keys is not None:
            for key, value in zip(self._decode(row.keys), values, strict=True):
                target[key] = value
        elif values:
            target.extend(values)
        if row.names is None:
            return _set_state(target, *self._decode(row.state)) if row.state else None
        state = self._state(row)
        if kept and is_in_place:
            _remove(target, kept.gone_attributes)
        elif self._is_new_version and row.maker == PLAIN:
            state |= versions.new_attributes(type(target), state, self._loaded.names, self._sources)
        return _set_state(target, state) if state else None

    def _old_state(self, row: ObjectRow) -> tuple[Encoded, ...]:
        """Without the constants that a new version has its own of."""
        own = self._own_constants(row)
        names = row.names or [""] * len(row.state)
        return tuple(v for k, v in zip(names, row.state, strict=True) if k not in own)

    def _state(self, row: ObjectRow) -> dict[str, Any]:
        own = self._own_constants(row)
        old = iter(self._decode(self._old_state(row)))
        state = {sys.intern(k): own[k] if k in own else next(old) for k in row.names or ()}
        return {name: value for name, value in state.items() if value is not _ABSENT}

    def _own_constants(self, row: ObjectRow) -> dict[str, Any]:
        if not (self._is_new_version and row.kept):
            return {}
        kept = Kept(*row.kept)
        if (own := self._own(kept)) is _ABSENT:
            return {}
        if type(own) is Namespace:
            # It may have become code, or have gone.
            return dict.fromkeys(kept.same_attributes, _ABSENT)
        attributes = shapes.attributes_of(own)
        return {name: attributes[name] for name in kept.same_attributes if name in attributes}

    def _set_items(self, target: Any, row: ObjectRow, values: Any, merges: Kept | None) -> None:
        if (base := shapes.base_of(type(target))) is object:
            return None
        if base not in (*MAPPINGS, set):
            base.clear(target)
            return base.extend(target, values)  # type: ignore[no-any-return]
        keys = values if base is set else self._decode(row.keys or ())
        items = dict(zip(keys, values, strict=True))
        if merges:
            items = versions.merge(items, shapes.items_of(target, base), merges)
        base.clear(target)
        if base is set:
            base.update(target, list(items))
        else:
            for key, value in items.items():
                base.__setitem__(target, key, value)
        return None

    def _decode(self, values: tuple[Encoded, ...]) -> tuple[Any, ...]:
        return tuple([self._value(each) for each in values])

    def _value(self, encoded: Encoded) -> Any:
        kind = type(encoded)
        if kind is list:
            if encoded[0] not in self._objects:
                raise _CycleError
            return self._objects[encoded[0]]
        if kind is str and len(encoded) <= _INTERNED_CHARACTERS:
            return sys.intern(encoded)
        return self._decode(encoded) if kind is tuple else encoded

    def _own(self, kept: Kept) -> Any:
        return self._loaded.by_path.get(self._loaded.names.current(kept.path), _ABSENT)

    def _as_loaded(self, path: str) -> Any:
        if (own := self._own(Kept(path))) is _ABSENT:
            raise RestoreError(f"the snapshot needs {readable(path)}, which this code lacks")
        return own

    def _explain(self, tasks: list[_Task], errors: list[Exception | None]) -> RestoreError:
        failed = zip(tasks, errors, strict=True)
        (_, number), error = min(failed, key=lambda each: isinstance(each[1], _CycleError))
        row = self._rows[number]
        kind = type(self._objects[number]).__name__ if number in self._objects else "object"
        what = readable(row.kept[0]) if row.kept else f"a {kind} in the snapshot"
        return RestoreError(f"{what} cannot be restored: {type(error).__name__}: {error}")


class _CycleError(Exception):
    def __str__(self) -> str:
        return "it is needed to make itself; give its class a `__getstate__`, not a `__reduce__`"


def _empty(kind: Any, *extra: Any) -> Any:
    if kind is CellType:
        return CellType()
    if (base := shapes.base_of(kind)) is None:
        raise RestoreError(f"{kind.__name__} is no longer a plain class; keep the old one")
    # Such as an HTTP response.
    made = (kind if issubclass(kind, io.IOBase) else base).__new__(kind)
    if base is defaultdict:
        defaultdict.__init__(made, *extra)
    elif base is deque:
        deque.__init__(made, (), *extra)
    return made


def _fits(own: Any, kind: type, *_: object) -> bool:
    """A new version may have made a `defaultdict` of a `dict`, for one."""
    return type(own) is kind or any({type(own), kind} <= each for each in _ALIKE)


def _remove(target: Any, names: tuple[str, ...]) -> None:
    for name in names:
        with suppress(AttributeError):
            delattr(target.owner if type(target) is Namespace else target, name)


def _set_state(target: Any, state: Any) -> None:
    if shapes.has_hook(type(target), "__setstate__"):
        target.__setstate__(state)
    elif state is target:
        object.__setattr__(target, "__dict__", target)
    else:
        for part in state if type(state) is tuple else (state,):
            if not isinstance(part, dict | None):
                name = type(target).__name__
                raise RestoreError(f"{name} had a `__getstate__`, so it needs a `__setstate__`")
            shapes.set_attributes(target, part or {})
