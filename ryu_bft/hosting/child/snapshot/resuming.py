"""Compiles a function that goes straight to where an old one was waiting, and on from there.

It is the same source, with a test before all that lay on the way:

    n = 0                        if not R.is_on: n = 0
    while self.is_active:        while True if R.is_on else self.is_active:
        n += 1                       if not R.is_on: n += 1
        hub.sleep(n)                 R.arrive() if R.is_on else hub.sleep(n)
"""

import ast
import copy
import dis
from collections.abc import Callable, Iterable
from types import CellType, CodeType, FunctionType
from typing import Any

from ryu_bft.hosting.child.snapshot.errors import UnkeptError
from ryu_bft.hosting.child.snapshot.positions import REMEDY, Step, WaitPosition
from ryu_bft.hosting.child.snapshot.sources import nested

# No variable of the app's can have these names.
_R, _ITEM = ".resumption", ".item"
_COMPREHENSIONS = (ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp)


class Held:
    """In place of a `for`'s iterator or a `with`'s exit, as each was when the call began."""

    def __init__(self, kept: Any) -> None:
        self.kept, self._has_entered = kept, False

    def __iter__(self) -> "Held":
        return self

    def __next__(self) -> object:
        has_entered, self._has_entered = self._has_entered, True
        return next(self.kept) if has_entered else None

    def __enter__(self) -> None:
        pass

    def __exit__(self, *error: object) -> Any:
        return self.kept(*error)


class ResumedCall:
    """The `R` of one call. `inner` goes on with the call that it was waiting for."""

    class EnterHandlerError(Exception):
        pass

    def __init__(self, values: dict[str, Any], held: Iterable[Any], inner: Callable[[], Any]):
        self.is_on, self.values = True, values
        self._held, self._inner = iter(held), inner

    def next_held(self) -> Held:
        return Held(next(self._held))

    def arrive(self) -> Any:
        self.is_on, self.values = False, {}
        return self._inner()


def bind(
    code: CodeType, scope: dict[str, Any], cells: dict[str, CellType], resumption: ResumedCall
) -> Callable[[], Any]:
    cells = {**cells, _R: CellType(resumption)}
    closure = tuple(cells[name] if name in cells else CellType() for name in code.co_freevars)
    return FunctionType(code, scope, closure=closure)


def compile_resumed(position: WaitPosition) -> CodeType:
    """It uses up the position's tree."""
    function, code = position.function, position.function.code
    for step in reversed(position.path):
        _open_the_way(step)
    last = position.path[-1]
    _put(last, _either(_code("R.arrive()").value, last.child))
    # From 3.12 on, a comprehension's variable is among the function's, beside a global of its name.
    others = {each.argval for each in dis.get_instructions(code) if each.opname == "LOAD_GLOBAL"}
    others.add("__class__")
    # All are handed in, since functions that the old call has made share them.
    cells = [name for name in (*code.co_cellvars, *code.co_freevars) if name not in others]
    body: list[ast.stmt] = [ast.Nonlocal([_R, *cells])]
    for name in (each for each in code.co_varnames if each not in (*cells, *others)):
        body.append(_code(f"if {name!r} in R.values: {name} = R.values[{name!r}]"))
    definition = _scope("def", code.co_name, body + function.tree.body)
    _adapt(definition, position.parameters)
    # Within the same scopes, so that private names and inner functions come out the same.
    for scope in reversed(function.scopes):
        kind = "class" if isinstance(scope, ast.ClassDef) else "def"
        definition = _scope(kind, getattr(scope, "name", "<lambda>"), [definition])
    outermost = _scope("def", _R, [ast.Global([definition.name]), definition])
    outermost.args.args = [ast.arg(name) for name in (_R, *cells)]
    module = ast.Module([outermost], [])
    _locate(module, function.tree)
    compiled = compile(module, code.co_filename, "exec", dont_inherit=True)
    return [each for _, each in nested(compiled)][len(function.scopes) + 1]


def _open_the_way(step: Step) -> None:
    node, field, child = step
    if isinstance(child, ast.stmt):
        block = getattr(node, field)
        block[: block.index(child)] = _unless_resuming(block[: block.index(child)])
    if isinstance(node, ast.If | ast.While | ast.IfExp) and field != "test":
        node.test = _either(ast.Constant(field == "body"), node.test)
    elif isinstance(node, ast.For) and field == "body":
        node.iter = _either(_code("R.next_held()").value, node.iter)
        node.target = _set_unless_resuming(node.target, node.body, 0)
    elif isinstance(node, ast.For) and field == "orelse":
        node.iter = _either(ast.Tuple([], ast.Load()), node.iter)
    elif isinstance(node, ast.With) and field == "body":
        _enter_one_by_one(node)
    elif isinstance(node, ast.Try) and field == "orelse":
        node.body = _unless_resuming(node.body)
    elif isinstance(node, ast.Try) and field == "handlers":
        if any(isinstance(each, ast.Raise) and not each.exc for each in ast.walk(child)):
            raise UnkeptError(f"it waits in an `except` that raises again; {REMEDY}")
        # The copy is for real errors.
        node.handlers[node.handlers.index(child)] = copy.deepcopy(child)
        child.type, child.name = _code("R.EnterHandlerError").value, None
        node.handlers.insert(0, child)
        node.body.insert(0, _code("if R.is_on: raise R.EnterHandlerError"))
    elif isinstance(node, ast.BoolOp):
        passes = isinstance(node.op, ast.And)
        for at in range(node.values.index(child)):
            node.values[at] = _either(ast.Constant(passes), node.values[at])
    elif not _is_plain(step):
        raise UnkeptError(f"it waits in the middle of a statement; {REMEDY}")


def _is_plain(step: Step) -> bool:
    """Nothing that comes before the child is harmed by being done again."""
    node, field, child = step
    if isinstance(node, (*_COMPREHENSIONS, ast.With, ast.Match)) or field == "finalbody":
        return False
    if isinstance(child, ast.stmt) or not hasattr(child, "lineno"):
        return isinstance(node, ast.FunctionDef | ast.Lambda | ast.Try | ast.ExceptHandler)
    others = [each for each in ast.iter_child_nodes(node) if each is not child]
    calls = [each for other in others for each in ast.walk(other) if isinstance(each, ast.Call)]
    return all((each.lineno, each.col_offset) > (child.lineno, child.col_offset) for each in calls)


def _enter_one_by_one(node: ast.With) -> None:
    """Each name is set before the next item is entered."""
    if node.items[1:]:
        node.body = [inner := ast.With(node.items[1:], node.body)]
        _enter_one_by_one(inner)
    [item] = node.items = node.items[:1]
    item.context_expr = _either(_code("R.next_held()").value, item.context_expr)
    if item.optional_vars:
        item.optional_vars = _set_unless_resuming(item.optional_vars, node.body, 0)


def _set_unless_resuming(target: ast.expr, block: list[ast.stmt], at: int) -> ast.expr:
    block[at:at] = _unless_resuming([ast.Assign([target], ast.Name(_ITEM, ast.Load()))])
    return ast.Name(_ITEM, ast.Store())


def _unless_resuming(block: list[ast.stmt]) -> list[ast.stmt]:
    return [ast.If(_code("not R.is_on").value, block, [])] if block else []


def _either(resuming: ast.expr, otherwise: ast.expr) -> ast.expr:
    return ast.copy_location(ast.IfExp(_code("R.is_on").value, resuming, otherwise), otherwise)


def _put(step: Step, replacement: ast.expr) -> None:
    node, field, child = step
    if isinstance(siblings := getattr(node, field), list):
        siblings[siblings.index(child)] = replacement
    else:
        setattr(node, field, replacement)


def _adapt(definition: ast.AST, parameters: tuple[str, ...]) -> None:
    """To having no parameters, and no cells of its own."""
    for node in ast.iter_child_nodes(definition):
        if isinstance(node, ast.AnnAssign):
            node.simple = 0
        elif isinstance(node, ast.Call) and parameters and ast.unparse(node) == "super()":
            node.args = [ast.Name(name, ast.Load()) for name in ("__class__", parameters[0])]
        if not isinstance(node, ast.FunctionDef | ast.Lambda | ast.ClassDef):
            _adapt(node, parameters)


def _scope(kind: str, name: str, body: list[ast.stmt]) -> Any:
    scope = _code(f"{kind} _(): pass")
    scope.name, scope.body = name, body
    return scope


def _code(text: str) -> Any:
    """A statement, which is on no line yet."""
    [statement] = ast.parse(text).body
    for node in ast.walk(statement):
        for attribute in node._attributes:
            delattr(node, attribute)
        if isinstance(node, ast.Attribute) and isinstance(node.value, ast.Name):
            node.value.id = _R
    return statement


def _locate(node: ast.AST, near: ast.AST) -> None:
    """What has been added is where its parent is, for tracebacks and for the next snapshot."""
    if node._attributes:
        near = node if hasattr(node, "lineno") else ast.copy_location(node, near)
    for child in ast.iter_child_nodes(node):
        _locate(child, near)
