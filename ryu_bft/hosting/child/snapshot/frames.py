"""One waiting call: what it holds, and how to go on with it."""

import ast
import ctypes
import functools
import inspect
import logging
import sys
from collections.abc import Callable
from types import CellType, CodeType, FrameType, FunctionType, MethodType
from typing import Any, NamedTuple

from eventlet.timeout import Timeout

from ryu_bft.hosting.child.snapshot import resuming
from ryu_bft.hosting.child.snapshot.decoding import ObjectDecoder
from ryu_bft.hosting.child.snapshot.encoding import ObjectEncoder
from ryu_bft.hosting.child.snapshot.errors import RestoreError, UnkeptError
from ryu_bft.hosting.child.snapshot.names import readable
from ryu_bft.hosting.child.snapshot.positions import Function, WaitPosition
from ryu_bft.hosting.child.snapshot.rows import Encoded
from ryu_bft.hosting.child.snapshot.sources import Address, Source, Sources

log = logging.getLogger("ryu-bft")

_POINTER_BYTES = ctypes.sizeof(ctypes.c_void_p)
# What CPython keeps on a frame's stack while it is in such a block. A `for` has one value.
_PER_WITH = 2 if sys.version_info >= (3, 14) else 1
_PER_HANDLER = 1 if sys.version_info >= (3, 11) else 3


class Place(NamedTuple):
    function: Address
    callee: str
    number: int
    outline: str
    needed: tuple[str, ...]
    is_in_loop: bool


class SavedCall(NamedTuple):
    place: Encoded
    values: dict[str, Encoded]
    cells: dict[str, Encoded]
    held: tuple[Encoded, ...]


class Frames:
    def __init__(self, sources: Sources) -> None:
        self._sources = sources
        self._positions: dict[tuple[CodeType, int], tuple[WaitPosition, Place] | str] = {}
        self._resumed: dict[tuple[CodeType, str, int], CodeType] = {}
        self._originals: dict[CodeType, CodeType] = {}

    def locate(self, frame: FrameType, inner: str) -> tuple[WaitPosition, Place]:
        """Raises `UnkeptError` if no copy could go on from there."""
        key = frame.f_code, frame.f_lasti
        if key not in self._positions:
            source = self._sources[frame.f_globals.get("__name__", "")]
            code = self._originals.get(frame.f_code, frame.f_code)
            try:
                address = source.address_of(code)
                at = Function(source, code).position_of(frame, inner)
                self._compile(source, code, at.callee, at.number)
                place = Place(address, at.callee, at.number, at.outline, at.needed, at.is_in_loop)
                self._positions[key] = at, place
            except UnkeptError as error:
                self._positions[key] = str(error)
        if isinstance(found := self._positions[key], str):
            raise UnkeptError(found)
        return found

    def save(self, frame: FrameType, inner: str, encoder: ObjectEncoder) -> tuple[Any, ...]:
        position, place = self.locate(frame, inner)
        code, label = frame.f_code, readable(place.function[0])
        shared = [name for name in (*code.co_cellvars, *code.co_freevars) if name[0] != "."]
        values = {
            name: encoder.add(value, f"{name}, a variable of {label}")
            for name, value in sorted(frame.f_locals.items())
            if name[0] != "." and name not in shared
            if name in position.needed or isinstance(value, Timeout)
        }
        slots = _slot_names(code)
        numbers = {name: at for at, name in enumerate(slots)}
        cells = {
            name: encoder.add(cell, f"{name}, a variable of {label}")
            for name in sorted(shared)
            if isinstance(cell := _slot(frame, numbers[name]), CellType)
        }
        held = tuple(
            encoder.add(each, f"a `for` or `with` in {label}")
            for each in _held(frame, position, len(slots))
        )
        return tuple(SavedCall(tuple(place), values, cells, held))

    def load(
        self, call: SavedCall, decoder: ObjectDecoder, inner: Callable[[], Callable[[], Any]]
    ) -> Callable[[], Any]:
        """Returns what goes on with it. `inner` does that for the call that it waits for."""
        place = Place(*call.place)
        source, code = self._sources.find(place.function)
        scope = vars(sys.modules[source.module])
        values, cells = (
            {name: decoder.get(each) for name, each in saved.items()}
            for saved in (call.values, call.cells)
        )
        if not self._has_same_way(source, code, place, {*values, *cells}):
            return _from_the_top(place, code, scope, values, cells)
        go_on = inner()
        if place.callee.rpartition(".")[2] != "__init__" and hasattr(go_on, "constructs"):
            go_on = functools.partial(_construct, go_on)
        resumption = resuming.ResumedCall(values, list(map(decoder.get, call.held)), go_on)
        resumed = self._compile(source, code, place.callee, place.number)
        function = resuming.bind(resumed, scope, cells, resumption)
        if code.co_name == "__init__":
            first = code.co_varnames[0]
            made = cells[first].cell_contents if first in cells else values[first]
            vars(function)["constructs"] = made
        return function

    def _has_same_way(self, source: Source, code: CodeType, place: Place, saved: set[str]) -> bool:
        if source.address_of(code)[3] == place.function[3]:
            return True
        position = _position(source, code, place.callee, place.number)
        if position is None or position.outline != place.outline:
            return False
        return set(position.needed) <= {*place.needed, *saved}

    def _compile(self, source: Source, code: CodeType, callee: str, number: int) -> CodeType:
        if (key := (code, callee, number)) not in self._resumed:
            function = Function(source, code)
            position = WaitPosition(function, function.calls_of(callee)[number])
            self._resumed[key] = resuming.compile_resumed(position)
            self._originals[self._resumed[key]] = code
        return self._resumed[key]


def arguments_of(code: CodeType, values: dict[str, Any]) -> tuple[tuple[Any, ...], dict[str, Any]]:
    """For another call like one whose variables have these values."""
    names = inspect.getargs(code)
    positional, named = names.args[: code.co_argcount], names.args[code.co_argcount :]
    arguments = (*(values[name] for name in positional), *values.get(names.varargs or "", ()))
    return arguments, {name: values[name] for name in named} | values.get(names.varkw or "", {})


@functools.cache
def _position(source: Source, code: CodeType, callee: str, number: int) -> WaitPosition | None:
    function = Function(source, code)
    calls = function.calls_of(callee)
    return WaitPosition(function, calls[number]) if number < len(calls) else None


def _construct(initialise: Any) -> Any:
    initialise()
    return initialise.constructs


def _from_the_top(
    place: Place,
    code: CodeType,
    scope: dict[str, Any],
    values: dict[str, Any],
    cells: dict[str, CellType],
) -> Callable[[], Any]:
    """Only a loop is started again: anything else would do twice what is meant to be done once."""
    name, needed = readable(place.function[0]), inspect.getargs(code).args
    values = values | {each: cells[each].cell_contents for each in needed if each in cells}
    if not (place.is_in_loop and {*needed, *code.co_freevars} <= {*values, *cells}):
        raise RestoreError(
            f"a thread is in the middle of {name}, at {place.callee}(), and this code has changed "
            "what comes before that; try again when the call has ended, or leave that part as it is"
        )
    log.warning("%s has changed, so its thread starts it again, with new variables", name)
    function = FunctionType(code, scope, closure=tuple(cells[each] for each in code.co_freevars))
    arguments, options = arguments_of(code, values)
    return functools.partial(function, *arguments, **options)


# Python shows neither a frame's cells nor its stack, so they are read from memory. That is done
# only in the process that is forked for a snapshot.


def _held(frame: FrameType, position: WaitPosition, at: int) -> list[Any]:
    """The iterators and exits of the blocks that it is in, outermost first."""
    held = []
    for node, field, _ in position.path:
        if isinstance(node, ast.For) and field == "body":
            held.append(_slot(frame, at))
            at += 1
        elif isinstance(node, ast.With):
            for _ in node.items:
                exit_, owner = _slot(frame, at), _slot(frame, at + 1) if _PER_WITH == 2 else None
                held.append(exit_ if owner is None else MethodType(exit_, owner))
                at += _PER_WITH
        elif isinstance(node, ast.ExceptHandler):
            at += _PER_HANDLER
    return list(map(_unwrap, held))


def _unwrap(held: Any) -> Any:
    """The call may have been resumed itself."""
    owner = getattr(held, "__self__", held)
    return owner.kept if isinstance(owner, resuming.Held) else held


def _slot_names(code: CodeType) -> list[str]:
    is_merged = sys.version_info >= (3, 11)
    cells = [name for name in code.co_cellvars if not (is_merged and name in code.co_varnames)]
    return [*code.co_varnames, *cells, *code.co_freevars]


def _slot(frame: FrameType, number: int) -> Any:
    address = _pointer(_data_of(frame) + _first_slot() + number * _POINTER_BYTES)
    return ctypes.cast(address, ctypes.py_object).value if address else None


def _data_of(frame: FrameType) -> int:
    if sys.version_info < (3, 11):
        return id(frame)
    return _pointer(id(frame) + object.__basicsize__ + _POINTER_BYTES)


@functools.cache
def _first_slot() -> int:
    def find(first: object) -> int:
        data = _data_of(sys._getframe())
        offsets = range(0, 64 * _POINTER_BYTES, _POINTER_BYTES)
        for offset in offsets:
            if _pointer(data + offset) == id(first):
                return offset
        raise UnkeptError("this Python's frames cannot be read; use CPython 3.10 to 3.14")

    return find(object())


def _pointer(address: int) -> int:
    """Without the flags that newer versions keep in its lowest bits."""
    return (ctypes.c_void_p.from_address(address).value or 0) & ~3
