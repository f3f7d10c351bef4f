"""How to make again what `pickle` refuses: threads, locks, open files, closures.

A recipe names its maker by a key of `makers`. Snapshots hold those keys, so they must stay.
"""

import _thread
import csv
import gc
import io
import logging
import os
import sqlite3
import struct
import threading
import weakref
from collections import deque
from collections.abc import Callable
from contextlib import closing, suppress
from types import CellType, FunctionType, GeneratorType, MappingProxyType, MethodType
from typing import Any

import eventlet
from eventlet.event import Event
from eventlet.greenthread import GreenThread
from eventlet.hubs.timer import LocalTimer, Timer
from eventlet.queue import LightQueue
from eventlet.semaphore import Semaphore
from eventlet.support.greenlets import greenlet
from eventlet.websocket import WebSocket

from ryu_bft.hosting.child.hub import Hub
from ryu_bft.hosting.child.outside.keeping import KeptObjects, Plan
from ryu_bft.hosting.child.snapshot import shapes
from ryu_bft.hosting.child.snapshot.encoding import Recipe
from ryu_bft.hosting.child.snapshot.errors import RestoreError, UnkeptError
from ryu_bft.hosting.child.snapshot.loaded import Loaded, Namespace
from ryu_bft.hosting.child.snapshot.names import name_of, readable
from ryu_bft.hosting.child.snapshot.rows import CALLED, WAITABLE
from ryu_bft.hosting.child.snapshot.sources import Address, Sources
from ryu_bft.hosting.child.switches import Socket, Switches
from ryu_bft.hosting.files.install import OwnFiles

_WAITABLE: tuple[Any, ...] = (Event, LightQueue, Semaphore, threading.Condition)
# Threads that wait put themselves there again.
_WAITERS = ("_waiters", "getters", "putters", "_event_unlock")
_GREEN_THREADING = "eventlet.green.threading"
_OF_THREADS = ("_target", "_args", "_kwargs", "_name", "_daemonic")
_CSV_FORMAT = ("delimiter", "doublequote", "escapechar", "lineterminator", "quotechar", "quoting")
_WEAK = (weakref.WeakKeyDictionary, weakref.WeakValueDictionary)
_VIEWS = {type(getattr({}, name)()): name for name in ("keys", "values", "items")}


class Recipes:
    def __init__(
        self,
        hub: Hub,
        switches: Switches,
        files: OwnFiles,
        outside: KeptObjects,
        loaded: Loaded,
        sources: Sources,
    ) -> None:
        self._hub, self._files, self._loaded, self._sources = hub, files, loaded, sources
        self._due = {id(timer): (due, rank) for due, rank, timer in hub.pending()}
        # The first that fits is taken.
        self._recipes: list[tuple[Any, Callable[[Any], Recipe]]] = [
            *((kinds, _by_plan(plan)) for kinds, plan in outside.planners),
            (Namespace, self._namespace),
            (FunctionType, self._function),
            (MethodType, _method),
            (Socket, lambda each: Recipe("switch", (), each.state())),
            (greenlet, _thread_of),
            (threading.Thread, _handle),
            (Timer, self._timer),
            (_WAITABLE, _without_waiters),
            (threading._PyRLock, self._reentrant_lock),  # type: ignore[attr-defined]
            ((_thread.LockType, _thread.RLock), _real_lock),
            (_Ident, lambda each: Recipe(CALLED, (id, (each.thread,)))),
            (BaseException, _exception),
            (logging.Logger, lambda each: Recipe(CALLED, (logging.getLogger, (each.name,)))),
            ((io.TextIOWrapper, io.BufferedReader, io.BufferedWriter), self._file),
            ((io.BufferedRandom, io.FileIO), self._file),
            (type(csv.writer(io.StringIO())), _csv_writer),
            (sqlite3.Connection, self._database),
            (sqlite3.Cursor, lambda each: _call(each.connection.cursor)),
            (weakref.ref, _weak_reference),
            (_WEAK, lambda each: _call(type(each), dict(each))),
            (struct.Struct, lambda each: _call(struct.Struct, each.format)),
            (MappingProxyType, lambda each: Recipe("read-only", tuple(gc.get_referents(each)))),
            (tuple(_VIEWS), _view),
            (WebSocket, lambda each: _call(type(each), each.socket, {}, each.version)),
            (GeneratorType, _generator),
        ]
        self.makers: dict[int | str, Callable[..., Any]] = {
            "namespace": self._find_namespace,
            "function": self._make_function,
            "method": _find_method,
            "bound": MethodType,
            "switch": switches.blank_socket,
            "thread": self._make_thread,
            "handle": _make_handle,
            "timer": self._make_timer,
            "lock": lambda is_reentrant: threading.RLock() if is_reentrant else threading.Lock(),
            "exception": _make_exception,
            "file": _reopen,
            "csv": _make_csv_writer,
            "database": self._reconnect,
            "dead reference": lambda: weakref.ref(_Ident(None)),
            "read-only": MappingProxyType,
            WAITABLE: _initialised,
        }
        self.makers.update(outside.makers.items())

    def recipe_for(self, kind: type) -> Callable[[Any], Recipe] | None:
        return next((recipe for kinds, recipe in self._recipes if issubclass(kind, kinds)), None)

    def _namespace(self, namespace: Namespace) -> Recipe:
        owner = namespace.owner
        is_module = not isinstance(owner, type | FunctionType)
        path = self._loaded.path_of(namespace) or (
            f"{owner.__name__}:" if is_module else name_of(owner)
        )
        return Recipe("namespace", (path,), namespace.__getstate__() if path else None)

    def _find_namespace(self, path: str | None) -> Namespace | None:
        if path is None:
            return None
        own = self._loaded.by_path.get(self._loaded.names.current(path))
        return own if type(own) is Namespace else Namespace(self._loaded.names.find(path))

    def _function(self, function: FunctionType) -> Recipe:
        code = function.__code__
        address = self._sources[function.__globals__.get("__name__", "")].address_of(code)
        defaults = function.__defaults__, function.__kwdefaults__
        cells = tuple(zip(code.co_freevars, function.__closure__ or (), strict=True))
        arguments = address, cells, *defaults, function.__name__
        return Recipe("function", arguments, vars(function) or None)

    def _make_function(
        self, address: Address, cells: Any, defaults: Any, keyword_defaults: Any, name: str
    ) -> FunctionType:
        source, code = self._sources.find(address)
        saved: dict[str, CellType] = dict(cells)
        if missing := set(code.co_freevars) - saved.keys():
            raise RestoreError(
                f"{readable(address[0])} now uses {min(missing)}, which the one in the snapshot "
                "did not; leave that function as it is for one more version"
            )
        scope = vars(self._loaded.names.find(f"{source.module}:"))
        closure = tuple(saved[each] for each in code.co_freevars)
        function = FunctionType(code, scope, name, defaults, closure)
        function.__kwdefaults__ = keyword_defaults
        return function

    def _make_thread(self, is_green: bool, has_ended: bool, run: Any = None) -> greenlet:
        parent = eventlet.getcurrent() if has_ended else self._hub.greenlet
        thread = GreenThread(parent) if is_green else greenlet(run or _as_green_thread, parent)
        if has_ended:
            thread.throw()
        return thread

    def _timer(self, timer: Any) -> Recipe:
        if id(timer) not in self._due:
            return Recipe("timer", (timer.seconds,))
        local = timer.greenlet if isinstance(timer, LocalTimer) else None
        return Recipe("timer", (timer.seconds, timer.tpl, local, *self._due[id(timer)]))

    def _make_timer(self, seconds: float, call: Any = None, local: Any = None, *due: Any) -> Any:
        timer = Timer(seconds, None) if local is None else LocalTimer(seconds, None)
        timer.tpl, timer.greenlet, timer.called = call, local, call is None
        if call:
            self._hub.put_back(timer, *due)
        return timer

    def _reentrant_lock(self, lock: Any) -> Recipe:
        owner = lock._owner and _Ident(self._hub.waiting.get(lock._owner))
        return Recipe("lock", (True,), vars(lock) | {"_owner": owner})

    def _file(self, file: Any) -> Recipe:
        if plan := KeptObjects.plan_if_ours(file):
            return Recipe(*plan)
        if file.closed:
            return Recipe("file", (os.devnull, file.mode, None, None))
        path = self._files.path_of(file)
        if path is None:
            raise UnkeptError("it is open on no file with a name; open it each time it is used")
        # One that is only written is at its end, wherever that is on this machine.
        position = file.tell() if file.readable() else -1
        return Recipe("file", (path, file.mode, getattr(file, "encoding", None), position))

    def _database(self, connection: sqlite3.Connection) -> Recipe:
        if connection.in_transaction:
            raise UnkeptError("it has a transaction open; commit after each change")
        state = {name: getattr(connection, name) for name in ("isolation_level", "row_factory")}
        connection.row_factory = None
        path = self._files.outward(connection.execute("PRAGMA database_list").fetchone()[2])
        script = None if path else "\n".join(connection.iterdump())
        return Recipe("database", (self._loaded.path_of(connection), path, script, state))

    def _reconnect(self, loaded: str | None, path: str, script: str, state: Any) -> Any:
        """One that was made as the app loaded has its functions and converters."""
        connection = self._loaded.by_path.get(self._loaded.names.current(loaded or ""))
        if not isinstance(connection, sqlite3.Connection):
            connection = sqlite3.connect(path or ":memory:", check_same_thread=False)
        if not path:
            with closing(sqlite3.connect(":memory:")) as source:
                source.executescript(script)
                connection.rollback()
                source.backup(connection)
        for name, value in state.items():
            setattr(connection, name, value)
        return connection


class _Ident:
    """Becomes what `threading.get_ident` gives in that thread."""

    def __init__(self, thread: greenlet | None) -> None:
        self.thread = thread


class _UntilEnded:
    """The `run` of a restored `threading.Thread`, whose work another green thread does."""

    def __init__(self, handle: Any) -> None:
        self.ended, self._handle, self._ident = Event(), handle, 0

    def adopt(self) -> None:
        """Makes it the `current_thread` of the caller."""
        self._ident = self._handle._ident = threading.get_ident()

    def __call__(self) -> None:
        self._handle._ident = self._ident or self._handle._ident
        self.ended.wait()


def _by_plan(plan: Callable[[Any], Plan]) -> Callable[[Any], Recipe]:
    return lambda each: Recipe(*plan(each))


def _call(function: Any, *arguments: Any) -> Recipe:
    return Recipe(CALLED, (function, arguments))


def _method(method: MethodType) -> Recipe:
    """By the name that its class has it under, which a decorator may hide."""
    owner = method.__self__
    for kind in (*(owner.__mro__ if isinstance(owner, type) else ()), *type(owner).__mro__):
        for name, each in vars(kind).items():
            function = each.__func__ if type(each) is classmethod else each
            if function is method.__func__ and getattr(owner, name, None) == method:
                return Recipe("method", (owner, name))
    return Recipe("bound", (method.__func__, owner))


def _find_method(owner: object, name: str) -> Any:
    kind = owner if isinstance(owner, type) else type(owner)
    if not hasattr(kind, name):
        raise RestoreError(
            f"the snapshot needs the method {kind.__name__}.{name}, which this code lacks; "
            "keep that name for one more version"
        )
    return getattr(owner, name)


def _thread_of(thread: Any) -> Recipe:
    is_green, is_new = isinstance(thread, GreenThread), not (thread or thread.dead)
    state = {k: v for k, v in vars(thread).items() if k != "handle"}
    if links := state.get("_exit_funcs"):
        # `threading.current_thread` leaves one, which holds the thread's address.
        own = [each for each in links if getattr(each[0], "__module__", "") != _GREEN_THREADING]
        state["_exit_funcs"] = deque(own) or None
    run = thread.run if is_new and not is_green else None
    return Recipe("thread", (is_green, thread.dead, run), state)


def _as_green_thread(function: Any, arguments: Any, options: Any) -> Any:
    return function(*arguments, **options)


def _handle(thread: Any) -> Recipe:
    internal = {*vars(threading.Thread()), "run", "_bootstrap_inner", "_native_id"}
    state = {k: v for k, v in vars(thread).items() if k in _OF_THREADS or k not in internal}
    return Recipe("handle", (type(thread), thread.ident is not None, thread.is_alive()), state)


def _make_handle(kind: Any, has_started: bool, is_alive: bool) -> threading.Thread:
    thread = object.__new__(kind)
    threading.Thread.__init__(thread)
    if has_started:
        thread.run = _UntilEnded(thread)
        if not is_alive:
            thread.run.ended.send()
        eventlet.spawn_n(thread.start)
    return thread  # type: ignore[no-any-return]


def _without_waiters(waitable: Any) -> Recipe:
    state = {k: v for k, v in shapes.attributes_of(waitable).items() if k not in _WAITERS}
    return Recipe(WAITABLE, (type(waitable),), state)


def _initialised(kind: Any) -> Any:
    made = object.__new__(kind)
    if issubclass(kind, threading.Condition):
        made._waiters = deque()
    else:
        next(each for each in _WAITABLE if issubclass(kind, each)).__init__(made)
    return made


def _real_lock(lock: Any) -> Recipe:
    if not lock.acquire(blocking=False):
        raise UnkeptError("it is a lock of real threads, and is held; use those of `threading`")
    return Recipe("lock", (isinstance(lock, _thread.RLock),))


def _exception(error: BaseException) -> Recipe:
    return Recipe("exception", (type(error), error.args), vars(error))


def _make_exception(kind: Any, arguments: tuple[Any, ...]) -> Any:
    """Its `__init__` may want other arguments, and a `Timeout`'s would set a timer."""
    error = kind.__new__(kind, *arguments)
    error.args = arguments
    return error


def _reopen(path: str, mode: str, encoding: str | None, position: int | None) -> Any:
    def keeping(name: str, flags: int) -> int:
        return os.open(name, flags & ~(os.O_TRUNC | os.O_EXCL), 0o666)

    if position == -1:
        os.makedirs(os.path.dirname(path), exist_ok=True)
    file = open(path, mode, encoding=encoding, opener=keeping)  # noqa: SIM115
    if position is None:
        file.close()
    else:
        with suppress(OSError):
            file.seek(*((0, os.SEEK_END) if position == -1 else (position,)))
    return file


def _csv_writer(writer: Any) -> Recipe:
    [write] = [each for each in gc.get_referents(writer) if hasattr(each, "__self__")]
    options = {name: getattr(writer.dialect, name) for name in _CSV_FORMAT}
    return Recipe("csv", (write.__self__, options))


def _make_csv_writer(file: Any, options: dict[str, Any]) -> Any:
    return csv.writer(file, **options)


def _weak_reference(reference: Any) -> Recipe:
    target = reference()
    return Recipe("dead reference") if target is None else _call(type(reference), target)


def _view(view: Any) -> Recipe:
    [mapping] = gc.get_referents(view)
    return _call(getattr(mapping, _VIEWS[type(view)]))


def _generator(generator: Any) -> Recipe:
    raise UnkeptError("a generator cannot be kept; use a list, a counter or one of `itertools`")
