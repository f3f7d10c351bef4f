"""The table of objects in a snapshot.

A value is a constant, a tuple of values, or `[n]` for the object in row n.
"""

from collections.abc import Iterator, Sequence
from itertools import zip_longest
from typing import Any, NamedTuple

from ryu_bft.hosting.child.snapshot.names import readable
from ryu_bft.hosting.child.snapshot.shapes import is_constant

Encoded = Any
# The common makers. `recipes` has more.
PLAIN, NAMED, AS_LOADED, CALLED, WAITABLE = range(5)
_MOST_STEPS = 6


class ObjectRow(NamedTuple):
    """The object is made from `arguments`, is given its items, and then its state."""

    maker: int | str
    arguments: tuple[Encoded, ...]
    keys: tuple[Encoded, ...] | None
    values: tuple[Encoded, ...]
    # Without names, `state` is empty or has the one value that `__getstate__` gave.
    names: tuple[str, ...] | None
    state: tuple[Encoded, ...]
    # `Kept`, if it was there when the app had loaded.
    kept: tuple[Any, ...] | None
    hash: int | None

    def parts(self) -> Iterator[tuple[str, Encoded]]:
        """Each with the step that leads to it."""
        for name, value in zip_longest(self.names or (), self.state):
            yield f".{name}" if name else "", value
        for key, value in zip(self.keys or range(len(self.values)), self.values, strict=True):
            step = f"[{key!r:.40}]" if is_constant(key) else "[...]"
            yield step, (key, value) if self.keys else value
        yield "", self.arguments


def references(values: tuple[Encoded, ...]) -> Iterator[int]:
    for each in values:
        if type(each) is list:
            yield each[0]
        elif type(each) is tuple:
            yield from references(each)


def path_to(rows: Sequence[Any], number: int) -> tuple[int, str]:
    """From the nearest object that was loaded, or else from a row that no earlier one holds."""
    holders: dict[int, tuple[int, str]] = {}
    for at, row in enumerate(rows[:number]):
        for step, value in ObjectRow(*row).parts():
            for held in references((value,)):
                holders.setdefault(held, (at, step))
    steps: list[str] = []
    while (
        not (kept := ObjectRow(*rows[number]).kept) and holders.get(number, (number,))[0] < number
    ):
        number, step = holders[number]
        steps.insert(0, step)
    start = readable(kept[0]) if kept else ""
    return number, start + "".join(steps[-_MOST_STEPS:]).replace(".cell_contents", "")


def first_difference(rows: Sequence[Any], others: Sequence[Any]) -> str | None:
    """The path of what differs between two copies, if it has one."""
    for number, (row, other) in enumerate(zip(rows, others, strict=False)):
        if repr(row) != repr(other):
            pairs = zip(ObjectRow(*row).parts(), ObjectRow(*other).parts(), strict=False)
            step = next((one[0] for one, two in pairs if repr(one) != repr(two)), "")
            return path_to(rows, number)[1] + step or None
    return None
