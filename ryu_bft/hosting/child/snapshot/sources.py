"""The source of a module as it was loaded, though the file may since have been edited."""

import ast
import hashlib
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from types import CodeType

from ryu_bft.hosting.child.snapshot.errors import RestoreError, UnkeptError
from ryu_bft.hosting.child.snapshot.names import Names, readable
from ryu_bft.hosting.files.real import real_open

# A function's name with those round it, which of how many that are so named, and its digest.
Address = tuple[str, int, int, str]


class Source:
    def __init__(self, module: str) -> None:
        self.module, self.file = module, getattr(sys.modules.get(module), "__file__", None) or ""
        self._text = read(self.file) if self.file.endswith(".py") else b""
        self.digest = digest(self._text)

    @cached_property
    def tree(self) -> ast.Module:
        return ast.parse(self._text)

    @cached_property
    def functions(self) -> dict[str, list[CodeType]]:
        found: dict[str, list[CodeType]] = {}
        for name, code in nested(compile(self._text, self.file, "exec", dont_inherit=True)):
            found.setdefault(name, []).append(code)
        return found

    def address_of(self, code: CodeType) -> Address:
        for name, alike in self.functions.items():
            if code in alike:
                return f"{self.module}:{name}", alike.index(code), len(alike), _digest_of(code)
        raise UnkeptError(f"{code.co_name} has no source file; define it in a module")


class Sources:
    def __init__(self, names: Names) -> None:
        self._names = names
        self._sources = {each.__name__: Source(each.__name__) for each in names.own_modules()}
        # Of the app's own modules that were loaded with it.
        self.digests = {name: source.digest for name, source in self._sources.items()}

    def __getitem__(self, module: str) -> Source:
        if module not in self._sources:
            self._sources[module] = Source(module)
        return self._sources[module]

    def find(self, address: Address) -> tuple[Source, CodeType]:
        """A new version may have put other lambdas before it, or else have changed it."""
        name, number, count, known = address
        module, _, path = self._names.current(name).partition(":")
        self._names.find(f"{module}:")
        alike = self[module].functions.get(path, [])
        placed = [alike[number]] if len(alike) == count else []
        found = [code for code in (*placed, *alike) if _digest_of(code) == known] or placed
        if not found:
            raise RestoreError(
                f"the snapshot needs the function {readable(name)}, which this code lacks; "
                "keep it for one more version"
            )
        return self[module], found[0]


def nested(code: CodeType, prefix: str = "") -> Iterator[tuple[str, CodeType]]:
    """Comprehensions go unnamed, since only some versions of Python make functions of them."""
    for inner in (each for each in code.co_consts if isinstance(each, CodeType)):
        if inner.co_name.startswith("<") and inner.co_name != "<lambda>":
            yield from nested(inner, prefix)
        else:
            yield prefix + inner.co_name, inner
            yield from nested(inner, f"{prefix}{inner.co_name}.")


def read(path: str) -> bytes:
    with suppress(OSError, ValueError), real_open(path, "rb") as file:
        return file.read()
    return b""


def digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:16]


def _digest_of(code: CodeType) -> str:
    """Whichever line it is on."""
    constants = [
        _digest_of(each) if isinstance(each, CodeType) else repr(each)
        for each in code.co_consts
        if not isinstance(each, frozenset)
    ]
    return digest(repr((code.co_code, code.co_names, code.co_freevars, constants)).encode())
