"""Reads an app's source for what each replica may get another answer from."""

import ast
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from ryu_bft.hosting.spec import Spec
from ryu_bft.hosting.starting.choose import source_of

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
_MOST_FILES, _MOST_FINDINGS = 200, 12


def suspects(spec: Spec) -> list[str]:
    """In the apps, and in the modules beside them that they import."""
    files, found = list(dict.fromkeys(filter(None, map(source_of, spec.apps)))), []
    for file in files:
        with suppress(OSError, SyntaxError, ValueError):
            tree = ast.parse(file.read_bytes())
            found += [f"{file}, line {line}: {why}" for line, why in sorted(set(_findings(tree)))]
            beside = (file.with_name(f"{name.rpartition('.')[2]}.py") for name, _ in _imports(tree))
            files += [each for each in beside if _is_new(each, files)]
    return found[:_MOST_FINDINGS]


def _is_new(file: Path, known: list[Path]) -> bool:
    return file not in known and file.is_file() and len(known) < _MOST_FILES


def _imports(tree: ast.AST) -> Iterator[tuple[str, int]]:
    for node in ast.walk(tree):
        if isinstance(node, ast.Import | ast.ImportFrom):
            yield from ((alias.name, node.lineno) for alias in node.names)
        if isinstance(node, ast.ImportFrom) and node.module:
            yield node.module, node.lineno


def _findings(tree: ast.AST) -> Iterator[tuple[int, str]]:
    for name, line in _imports(tree):
        if name in _MODULES:
            yield line, f"{name} {_MODULES[name]}"
    for node in ast.walk(tree):
        if isinstance(node, ast.Call):
            name = getattr(node.func, "attr", None) or getattr(node.func, "id", "")
            if name in _CALLS:
                yield node.lineno, f"{name}() {_CALLS[name]}"
