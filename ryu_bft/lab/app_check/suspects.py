"""Reads an app's source for what each replica may get another answer from, or may lose."""

import ast
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import chain
from pathlib import Path

from ryu_bft.hosting.spec import Spec
from ryu_bft.hosting.starting.own_modules import own_sources

_PROCESS, _MACHINE = "differs for each process", "reads this machine"
_CALLS = {
    "id": "is an address in memory",
    "hash": "may rest on an address in memory",
    "repr": "may hold an address in memory",
    **dict.fromkeys(("getpid", "getppid", "get_ident", "times", "getrusage"), _PROCESS),
    **dict.fromkeys(("getrandom", "clock_gettime", "clock_gettime_ns"), "is not the agreed one"),
    **dict.fromkeys(("gethostname", "uname", "getloadavg", "listdir", "scandir"), _MACHINE),
    **dict.fromkeys(("open", "read_text", "read_bytes", "stat", "glob", "getenv"), _MACHINE),
    **dict.fromkeys(("system", "popen", "Popen", "check_output"), "runs another program"),
}
_MODULES = {
    **dict.fromkeys(("subprocess", "multiprocessing"), "runs other programs"),
    **dict.fromkeys(("psutil", "platform", "sqlite3", "tempfile"), _MACHINE),
    "tpool": "uses real threads",
}
_CACHES = ("lru_cache", "cache")
_MUTATORS = ("append", "extend", "add", "update", "setdefault", "insert")
_MOST_FINDINGS = 12

_Findings = Iterator[tuple[int, str]]


def suspects(spec: Spec) -> list[str]:
    """In the apps, and in their own modules."""
    return _search(own_sources(spec), _findings)


def unseen_state(spec: Spec) -> list[str]:
    """Where they may keep something that no snapshot looks at."""
    sources = own_sources(spec)
    own = {name for file in sources for name in (file.stem, file.parent.name)}
    return _search(sources, lambda tree: chain(_caches(tree), _library_state(tree, own)))


def _search(sources: dict[Path, bytes], find: Callable[[ast.AST], _Findings]) -> list[str]:
    found = []
    for file, source in sources.items():
        with suppress(SyntaxError, ValueError):
            findings = sorted(set(find(ast.parse(source))))
            found += [f"{file}, line {line}: {why}" for line, why in findings]
    return found[:_MOST_FINDINGS]


def _imports(tree: ast.AST) -> Iterator[tuple[str, int]]:
    for node in ast.walk(tree):
        if isinstance(node, ast.Import | ast.ImportFrom):
            yield from ((alias.name, node.lineno) for alias in node.names)
        if isinstance(node, ast.ImportFrom) and node.module:
            yield node.module, node.lineno


def _findings(tree: ast.AST) -> _Findings:
    for name, line in _imports(tree):
        if name in _MODULES:
            yield line, f"{name} {_MODULES[name]}"
    for node in ast.walk(tree):
        if isinstance(node, ast.Call) and (name := _last_name(node.func)) in _CALLS:
            yield node.lineno, f"{name}() {_CALLS[name]}"


def _last_name(node: ast.expr) -> str:
    return getattr(node, "attr", None) or getattr(node, "id", "")


def _caches(tree: ast.AST) -> _Findings:
    for node in ast.walk(tree):
        for each in getattr(node, "decorator_list", ()):
            if (name := _last_name(getattr(each, "func", each))) in _CACHES:
                yield each.lineno, f"{name} is emptied; use a dict, unless results never change"


def _library_state(tree: ast.AST, own: set[str]) -> _Findings:
    """What a module's body or an `__init__` sets is set again when a copy loads."""
    libraries = {
        each.asname or each.name.partition(".")[0]
        for node in ast.walk(tree)
        if isinstance(node, ast.Import | ast.ImportFrom) and not getattr(node, "level", 0)
        for each in node.names
        if (getattr(node, "module", None) or each.name).partition(".")[0] not in own
    }
    for function in ast.walk(tree):
        if isinstance(function, ast.FunctionDef) and function.name != "__init__":
            nodes = list(ast.walk(function))
            local = {each.arg for each in nodes if isinstance(each, ast.arg)}
            local |= {each.id for each in nodes if isinstance(each, ast.Name) and _is_set(each)}
            for changed in filter(None, map(_changed_by, nodes)):
                name = ast.unparse(changed).partition("[")[0]
                if "." in name and name.partition(".")[0] in libraries - local:
                    yield changed.lineno, f"{name} is a library's; keep that in an attribute"


def _is_set(node: ast.expr) -> bool:
    return isinstance(getattr(node, "ctx", None), ast.Store)


def _changed_by(node: ast.AST) -> ast.expr | None:
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute):
        return node.func.value if node.func.attr in _MUTATORS else None
    return node if isinstance(node, ast.Attribute | ast.Subscript) and _is_set(node) else None
