"""A lint: only the table of levels holds a level's number."""

import ast
import re
from pathlib import Path

import pytest

from ryu_bft.common import levels

_A_LEVEL = re.compile(r"(^|[._])(level|speaks)$|^levels\.|body\.since$|config\.version$")
_TAKES_A_LEVEL = re.compile(r"(^|\.)(Feature|Upgrade|too_low|set_level)$|^levels\.\w+\.\w+$")


def is_number(node):
    if isinstance(node, ast.Tuple | ast.List | ast.Set):
        return any(map(is_number, node.elts))
    return isinstance(node, ast.Constant) and type(node.value) is int and node.value > 0


def is_level(node):
    return _A_LEVEL.search(getattr(node, "arg", None) or ast.unparse(node))


def numbers_a_level(node):
    match node:
        case ast.Compare(left=left, comparators=others):
            return any(map(is_number, (left, *others))) and any(map(is_level, (left, *others)))
        case ast.AnnAssign(target=ast.Name(id="since"), annotation=ast.Name(id="ClassVar")):
            return is_number(node.value)
        case ast.Assign(targets=[name, *_], value=value) | ast.AnnAssign(target=name, value=value):
            return is_number(value) and is_level(name)
        case ast.keyword(value=value):
            return is_number(value) and is_level(node)
        case ast.arguments(args=names, defaults=values, kwonlyargs=keywords, kw_defaults=more):
            pairs = zip(reversed(names + keywords), reversed(values + more), strict=False)
            return any(is_number(value) and is_level(name) for name, value in pairs)
        case ast.Call(func=function, args=values) if any(map(is_number, values)):
            name = ast.unparse(function)
            return _TAKES_A_LEVEL.search(name) or (name in ("min", "max") and is_level(values[0]))
    return False


def offending_lines(source):
    return [ast.unparse(node) for node in ast.walk(ast.parse(source)) if numbers_a_level(node)]


def test_no_other_module_holds_the_number_of_a_level():
    table = Path(levels.__file__)
    sources = (path for path in table.parents[1].rglob("*.py") if path != table)
    found = {path: lines for path in sources if (lines := offending_lines(path.read_text()))}
    assert not found, f"name what the level brings in {table}, and ask that"


@pytest.mark.parametrize(
    "source",
    [
        "tx.level < 2",
        "2 <= cluster.founding_level",
        "level in (1, 2)",
        "self.level = 1",
        "since: ClassVar = 3",
        "admit(link, level=1)",
        "def append(records, level=1): ...",
        "submit(Upgrade(2))",
        "levels.CHARTERS.at(2)",
        "max(self.level, 2)",
    ],
)
def test_the_lint_finds(source):
    assert offending_lines(source)
