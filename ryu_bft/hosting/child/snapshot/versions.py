"""Old data under new code."""

import ast
import dataclasses
import functools
import sys
from collections.abc import Callable
from typing import Any

from ryu_bft.hosting.child.snapshot.errors import RestoreError
from ryu_bft.hosting.child.snapshot.loaded import Kept
from ryu_bft.hosting.child.snapshot.names import Names
from ryu_bft.hosting.child.snapshot.positions import Function
from ryu_bft.hosting.child.snapshot.shapes import is_constant
from ryu_bft.hosting.child.snapshot.sources import Sources


def merge(old: dict[Any, Any], own: dict[Any, Any], kept: Kept) -> dict[Any, Any]:
    """Items that the app has set or removed stay so. The others are the new code's."""
    same, gone = set(kept.same_keys), set(kept.gone_keys)
    merged = {k: own[k] if k in same else v for k, v in old.items() if k in own or k not in same}
    return merged | {
        k: v for k, v in own.items() if is_constant(k) and k not in old and k not in gone
    }


def new_attributes(
    kind: type, state: dict[str, Any], names: Names, sources: Sources
) -> dict[str, Any]:
    """For an object that the old code has made: those that the new `__init__` would have set."""
    added = {}
    for name, make in _initial_values(kind, names, sources).items():
        if name not in state:
            if make is None:
                raise RestoreError(
                    f"this code gives each {kind.__name__} the attribute {name}, which those in "
                    "the snapshot lack; set it in a `__setstate__`, or give the class a default"
                )
            added[name] = make()
    return added


@functools.cache
def _initial_values(
    kind: type, names: Names, sources: Sources
) -> dict[str, Callable[[], Any] | None]:
    """None for one that depends on the arguments."""
    found: dict[str, Callable[[], Any] | None] = {}
    module = sys.modules.get(kind.__module__)
    if not (module and names.is_own(module)) or hasattr(kind, "__setstate__"):
        return found
    for field in dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ():
        if field.default is not dataclasses.MISSING:
            found[field.name] = functools.partial(getattr, field, "default")
        elif field.init or field.default_factory is not dataclasses.MISSING:
            found[field.name] = field.default_factory if callable(field.default_factory) else None
    initialise = getattr(kind, "__init__")  # noqa: B009
    code, scope = getattr(initialise, "__code__", None), getattr(initialise, "__globals__", {})
    if code and code.co_name == "__init__" and code.co_filename == scope.get("__file__"):
        variables = {*code.co_varnames, *code.co_cellvars, *code.co_freevars}
        for each in Function(sources[scope["__name__"]], code).tree.body:
            target = getattr(each, "target", None) or getattr(each, "targets", [None])[0]
            if isinstance(each, ast.Assign | ast.AnnAssign) and each.value and target:
                owner, _, name = ast.unparse(target).partition(".")
                is_private = name.startswith("__")
                if owner == code.co_varnames[0] and name.isidentifier() and not is_private:
                    used = {n.id for n in ast.walk(each.value) if isinstance(n, ast.Name)}
                    value = compile(ast.Expression(each.value), code.co_filename, "eval")
                    if not hasattr(kind, name):
                        make = functools.partial(eval, value, scope)
                        found[name] = None if used & variables else make
    return found
