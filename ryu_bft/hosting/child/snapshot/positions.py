"""Where in a function's source a call is waiting, and which variables matter from there on."""

import ast
import builtins
import copy
import inspect
import sys
from collections.abc import Iterable, Iterator
from functools import cached_property
from itertools import islice
from types import CodeType, FrameType
from typing import Any, NamedTuple

from ryu_bft.hosting.child.snapshot.errors import UnkeptError
from ryu_bft.hosting.child.snapshot.sources import Source, digest

_SCOPES = (ast.FunctionDef, ast.AsyncFunctionDef, ast.Lambda, ast.ClassDef)
_SUSPENDABLE = inspect.CO_GENERATOR | inspect.CO_COROUTINE | inspect.CO_ASYNC_GENERATOR
REMEDY = "wait in a plain statement of an ordinary function"


class Step(NamedTuple):
    """From `node`, by one of its fields, to `child`."""

    node: Any
    field: str
    child: Any


class Function:
    """A copy of its syntax tree, for its owner to change."""

    def __init__(self, source: Source, code: CodeType) -> None:
        self.source, self.code = source, code
        found = [path for path in _paths(source.tree, True) if _defines(path[-1].child, code)]
        if len(found) != 1 or code.co_flags & _SUSPENDABLE:
            raise UnkeptError(f"it waits in a generator, or in one of several lambdas; {REMEDY}")
        self.scopes = [step.node for step in found[0] if isinstance(step.node, _SCOPES)]
        self.tree = copy.deepcopy(found[0][-1].child)
        if isinstance(self.tree, ast.Lambda):
            self.tree.body = [ast.copy_location(ast.Return(self.tree.body), self.tree.body)]  # type: ignore[assignment]
        self._calls = [
            path
            for path in _paths(self.tree, False)
            if path[0].field == "body" and isinstance(path[-1].child, ast.Call)
        ]

    def position_of(self, frame: FrameType, inner: str) -> "WaitPosition":
        """`inner` is the name of the function that it has called."""
        calls = [p for p in self._calls if p[-1].child.lineno <= frame.f_lineno <= _end(p)[0]]
        if sys.version_info >= (3, 11):
            _, line, _, column = next(islice(frame.f_code.co_positions(), frame.f_lasti // 2, None))
            calls = [path for path in calls if _end(path) == (line, column)]
        elif len(calls) > 1:
            calls = [path for path in calls if _may_call(_callee(path).rpartition(".")[2], inner)]
        is_implicit = inner.startswith("__") and inner.endswith("__")
        if len(calls) != 1 or (is_implicit and inner not in ("__init__", "__call__")):
            raise UnkeptError(f"it waits in {inner}, which it has not called itself; {REMEDY}")
        if (callee := _callee(calls[0])) in vars(builtins):
            raise UnkeptError(f"it waits inside {callee}(); {REMEDY}")
        return WaitPosition(self, calls[0])

    def calls_of(self, callee: str) -> list[list[Step]]:
        return [path for path in self._calls if _callee(path) == callee]


class WaitPosition:
    def __init__(self, function: Function, path: list[Step]) -> None:
        self.function, self.path, self.callee = function, path, _callee(path)
        alike = function.calls_of(self.callee)
        self.number = next(at for at, each in enumerate(alike) if each is path)
        body = function.tree.body
        before = body[bool(_is_text(body[0])) : body.index(path[0].child)]
        steps = [(type(step.node).__name__, step.field) for step in path]
        # A new version can go on from here if it has come the same way.
        self.outline = digest(repr((len(alike), steps, _words(before))).encode())
        self.is_in_loop = any(isinstance(step.node, ast.While) for step in path)
        code = function.code
        variables = {*code.co_varnames, *code.co_cellvars, *code.co_freevars}
        self.needed = tuple(sorted(variables - self._unused()))

    @cached_property
    def parameters(self) -> tuple[str, ...]:
        arguments = inspect.getargs(self.function.code)
        return tuple(filter(None, (*arguments.args, arguments.varargs, arguments.varkw)))

    def _unused(self) -> frozenset[str]:
        """Variables that are set before they are next read, such as a loop's last open file."""
        names = {each.id for each in ast.walk(self.function.tree) if isinstance(each, ast.Name)}
        if names & {"locals", "vars", "eval", "exec"}:
            return frozenset()
        needed = set(self.parameters)
        for node, field, child in self.path:
            if isinstance(child, ast.stmt):
                block = getattr(node, field)
                needed |= _read_first(block[block.index(child) + 1 :])
            if isinstance(node, ast.For):
                needed |= _read_first(node.body) - _set_by(node.target) | _read_first(node.orelse)
                needed |= _read_in([node.target] if field == "body" else [node.target, node.iter])
            elif isinstance(node, ast.Try):
                needed |= _read_in([*node.handlers, *node.orelse, *node.finalbody])
            elif isinstance(node, ast.While) or (
                isinstance(node, ast.stmt) and not isinstance(child, ast.stmt)
            ):
                needed |= _read_first([node])
        return frozenset(names - needed)


def _paths(node: ast.AST, enters_scopes: bool) -> Iterator[list[Step]]:
    """To each call or definition below `node`."""
    for field, value in ast.iter_fields(node):
        for child in value if isinstance(value, list) else [value]:
            if isinstance(child, ast.AST):
                step = Step(node, field, child)
                if isinstance(child, _SCOPES if enters_scopes else ast.Call):
                    yield [step]
                if enters_scopes or not isinstance(child, _SCOPES):
                    yield from ([step, *rest] for rest in _paths(child, enters_scopes))


def _defines(node: Any, code: CodeType) -> bool:
    first = min(each.lineno for each in (node, *getattr(node, "decorator_list", ())))
    return (getattr(node, "name", "<lambda>"), first) == (code.co_name, code.co_firstlineno)


def _callee(path: list[Step]) -> str:
    return ast.unparse(path[-1].child.func)


def _may_call(name: str, function: str) -> bool:
    """Python 3.10 tells only the line."""
    return name == function or (function == "__init__" and name[:1].isupper())


def _end(path: list[Step]) -> tuple[int, int]:
    return path[-1].child.end_lineno, path[-1].child.end_col_offset


def _is_text(statement: ast.stmt) -> bool:
    return isinstance(statement, ast.Expr) and isinstance(statement.value, ast.Constant)


def _words(statements: list[ast.stmt]) -> list[object]:
    """Unlike `ast.dump`, it is the same in all versions of Python."""
    return [
        (type(node).__name__, *(getattr(node, name, "") for name in ("id", "attr")))
        if not isinstance(node, ast.Constant)
        else node.value
        for statement in statements
        for node in ast.walk(statement)
    ]


def _read_first(block: list[ast.stmt]) -> set[str]:
    """The variables that it may read before it has set them."""
    read: set[str] = set()
    assigned: set[str] = set()
    for each in block:
        if isinstance(each, ast.With):
            targets = [item.optional_vars for item in each.items if item.optional_vars]
            found = _read_in(each.items) | _read_first(each.body) - _set_by(*targets)
        elif isinstance(each, ast.For):
            found = _read_in([each.iter, each.target]) | _read_first(each.orelse)
            found |= _read_first(each.body) - _set_by(each.target)
        elif isinstance(each, ast.If | ast.While):
            found = _read_in([each.test]) | _read_first(each.body) | _read_first(each.orelse)
        elif isinstance(each, ast.Try):
            found = _read_first(each.body + each.orelse) | _read_first(each.finalbody)
            found |= _read_in(each.handlers)
        else:
            found = _read_in([each])
        read |= found - assigned
        if isinstance(each, ast.Assign):
            assigned |= _set_by(*each.targets)
    return read


def _read_in(nodes: Iterable[ast.AST]) -> set[str]:
    inner = [each for node in nodes for each in ast.walk(node)]
    updated = [each.target for each in inner if isinstance(each, ast.AugAssign)]
    read = [each for each in inner if not isinstance(getattr(each, "ctx", None), ast.Store)]
    return {each.id for each in (*read, *updated) if isinstance(each, ast.Name)}


def _set_by(*targets: ast.AST) -> set[str]:
    names = [each for target in targets for each in ast.walk(target) if isinstance(each, ast.Name)]
    return {each.id for each in names if isinstance(each.ctx, ast.Store)}
