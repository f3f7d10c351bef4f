"""The source files of the apps, and of their own modules. Nothing is imported to find them."""

import ast
import os
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import lru_cache
from itertools import product
from pathlib import Path

from ryu_bft.hosting.spec import Spec
from ryu_bft.hosting.starting.choose import source_of

_LIBRARIES = ("ryu", "os_ken", "ryu_bft")
_MOST_FILES = 500


def own_sources(spec: Spec) -> dict[Path, bytes]:
    """The apps come first. Then what they import from their directories, or their packages."""
    apps = {name: file for name in spec.apps if (file := source_of(name, spec.directory))}
    # Each with the one package that may be found there, or with None for any.
    roots: list[tuple[Path, str | None]] = []
    for name, file in apps.items():
        if name.endswith(".py") or os.path.isabs(name):
            roots.append((file.parent, None))
        else:
            roots.append((file.parents[name.count(".")], name.partition(".")[0]))
    roots.append((Path(spec.directory), None))
    files, sources = list(dict.fromkeys(apps.values())), {}
    for file in files:
        with suppress(OSError):
            sources[file] = source = file.read_bytes()
            for found in _imported_by(file, source, roots):
                if found not in files and len(files) < _MOST_FILES:
                    files.append(found)
    return sources


def _imported_by(
    file: Path, source: bytes, roots: Sequence[tuple[Path, str | None]]
) -> Iterator[Path]:
    for level, names in _imports(source):
        if level:
            directories = list(file.parents)[level - 1 : level]
        elif names[0] in _LIBRARIES:
            continue
        else:
            directories = [root for root, package in roots if package in (None, names[0])]
        for directory, depth in product(directories, range(1, len(names) + 1)):
            module = directory.joinpath(*names[:depth])
            yield from filter(os.path.isfile, (module / "__init__.py", Path(f"{module}.py")))


@lru_cache(_MOST_FILES)
def _imports(source: bytes) -> list[tuple[int, list[str]]]:
    """Each with its count of leading dots. A replica asks whenever it starts a copy."""
    found = []
    with suppress(SyntaxError, ValueError, RecursionError):
        for node in ast.walk(ast.parse(source)):
            if isinstance(node, ast.Import):
                found += [(0, each.name.split(".")) for each in node.names]
            elif isinstance(node, ast.ImportFrom):
                package = node.module.split(".") if node.module else []
                found += [(node.level, [*package, each.name]) for each in node.names]
    return found
