"""The wording that the readers of all formats share."""

import difflib
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager

from ryu_bft.common.errors import InputError

Warn = Callable[[str], None]

_MAX_LISTED = 5


@contextmanager
def located(where: str) -> Iterator[None]:
    """Put the place in front of any InputError raised inside."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{where}: {error}") from None


def some_of(items: Sequence[str]) -> str:
    more = len(items) - _MAX_LISTED
    return ", ".join(items[:_MAX_LISTED]) + (f" and {more} more" if more > 0 else "")


def suggestion(word: str, choices: Iterable[str]) -> str | None:
    close = difflib.get_close_matches(word[:100].lower(), list(choices), n=1, cutoff=0.7)
    return f"did you mean {close[0]!r}?" if close else None


def invisible_cause(text: str) -> str:
    """Advice to append to a syntax error, if the text has a likely cause that nobody can see."""
    before, found, _ = text.partition("\N{NO-BREAK SPACE}")
    line = before.count("\n") + 1
    return f"; retype the no-break space on line {line} as a plain one" if found else ""
