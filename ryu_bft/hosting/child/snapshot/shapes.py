"""Looks into an ordinary object, and changes it, without calling any of its methods."""

import copyreg
import functools
from collections import Counter, OrderedDict, defaultdict, deque
from collections.abc import Callable
from contextlib import suppress
from types import CellType
from typing import Any, TypeVar

ATOMS = frozenset({type(None), bool, int, float, complex, str, bytes})
MAPPINGS = (defaultdict, OrderedDict, dict)
_BASES = (*MAPPINGS, list, set, deque, object)
_POINTER_BYTES = tuple.__itemsize__
_T = TypeVar("_T")
# Their hooks drop open connections, which a restored copy still needs.
_WHOLE = ("requests.sessions", "requests.adapters")


def _by_class(function: Callable[[type], _T]) -> Callable[[type], _T]:
    return functools.cache(function)


@_by_class
def base_of(kind: type) -> Any:
    """The built-in class that holds its objects' items, if they have only those and attributes.

    None if a class has its own way to be pickled, or keeps something in C.
    """
    if kind is CellType:
        return object
    if kind in copyreg.dispatch_table:
        return None
    hooks = {"__reduce__", "__reduce_ex__", "__getnewargs__", "__getnewargs_ex__"}
    if any(hooks & vars(each).keys() for each in kind.__mro__ if each not in (*_BASES, Counter)):
        return None
    base = next(each for each in _BASES if issubclass(kind, each))
    pointers = len(slots_of(kind)) + (kind.__dictoffset__ > 0) + (kind.__weakrefoffset__ > 0)
    is_larger = kind.__basicsize__ > base.__basicsize__ + pointers * _POINTER_BYTES
    return None if is_larger or kind.__itemsize__ else base


@_by_class
def slots_of(kind: type) -> tuple[str, ...]:
    if kind is CellType:
        return ("cell_contents",)
    return tuple(copyreg._slotnames(kind))  # type: ignore[attr-defined]


def attributes_of(value: object) -> dict[str, Any]:
    kind = type(value)
    found = dict(object.__getattribute__(value, "__dict__")) if kind.__dictoffset__ else {}
    for name in slots_of(kind):
        with suppress(AttributeError, ValueError):
            found[name] = object.__getattribute__(value, name)
    return found


def set_attributes(value: object, attributes: dict[str, Any]) -> None:
    slots = slots_of(type(value))
    for name, each in attributes.items():
        if name in slots:
            object.__setattr__(value, name, each)
        else:
            object.__getattribute__(value, "__dict__")[name] = each


def items_of(value: Any, base: Any) -> dict[Any, Any]:
    """By key, or by position. The members of a set are keys."""
    if base in MAPPINGS:
        return dict(base.items(value))
    if base is set:
        return dict.fromkeys(base.__iter__(value))
    return {} if base is object else dict(enumerate(base.__iter__(value)))


def is_constant(value: object) -> bool:
    return type(value) in ATOMS or (type(value) is tuple and all(map(is_constant, value)))


def has_hook(kind: type, name: str) -> bool:
    hook = getattr(kind, name, None)
    is_own = hook is not getattr(object, name, None)
    return is_own and not str(getattr(hook, "__module__", "")).startswith(_WHOLE)
