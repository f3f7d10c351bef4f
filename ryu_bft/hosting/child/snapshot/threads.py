"""The app's threads and timers. In a new copy each waits where the old one did, for as long."""

import functools
import logging
import threading
import traceback
from collections import Counter
from collections.abc import Callable
from types import FrameType
from typing import Any, NamedTuple

import eventlet
from eventlet.greenthread import GreenThread
from eventlet.support.greenlets import greenlet
from eventlet.timeout import Timeout

from ryu_bft.hosting.child.hub import Hub
from ryu_bft.hosting.child.outside.keeping import is_an_effect
from ryu_bft.hosting.child.snapshot.decoding import ObjectDecoder
from ryu_bft.hosting.child.snapshot.encoding import ObjectEncoder
from ryu_bft.hosting.child.snapshot.errors import UnkeptError
from ryu_bft.hosting.child.snapshot.frames import Frames, SavedCall, arguments_of
from ryu_bft.hosting.child.snapshot.loaded import Loaded
from ryu_bft.hosting.child.snapshot.names import FRAMEWORKS, package_of, readable
from ryu_bft.hosting.child.snapshot.positions import REMEDY
from ryu_bft.hosting.child.snapshot.rows import Encoded

log = logging.getLogger("ryu-bft")

# A call into these is simply made again, and only waits for the rest of its time.
_WAITING = ("eventlet", "threading", "queue", "selectors", "socket", "subprocess", "ryu_bft")
_HUBS = tuple(f"{each}.lib.hub" for each in FRAMEWORKS)
_STARTING = ("main", "__thread_body", "wrap_bootstrap_inner", "_bootstrap", "_bootstrap_inner")
# The framework's hub runs each thread's function in this one.
_LAUNCH = "_launch"
_LOOSE_TIMEOUT = "a thread has a `Timeout` that nothing holds; use it in a `with`"


class Stack(NamedTuple):
    """Outermost first. `handle` is its `threading.Thread`, if it has one."""

    calls: list[FrameType]
    wait: FrameType
    handle: threading.Thread | None
    is_called_back: bool

    def with_callees(self) -> list[tuple[FrameType, str]]:
        inner = [each.f_code.co_name for each in (*self.calls[1:], self.wait)]
        return list(zip(self.calls, inner, strict=False))


class SavedThread(NamedTuple):
    # Only if it was spawned as the app loaded.
    name: str | None
    thread: Encoded
    handle: Encoded = None
    calls: tuple[Any, ...] = ()
    wait: Encoded = None
    # The due time and the rank of the timer that ends its wait.
    alarm: tuple[int, int] | None = None
    # The timer that starts it, if it has not started yet.
    start: Encoded = None


class Threads:
    def __init__(self, hub: Hub, loaded: Loaded, frames: Frames) -> None:
        self._hub, self._loaded, self._frames = hub, loaded, frames
        self._first: dict[str, greenlet] = {}
        counts: Counter[str] = Counter()
        for thread, owner, function in self._as_spawned():
            name = f"{loaded.path_of(owner) or ':'}.{function}"
            counts[name] += 1
            self._first[f"{name}#{counts[name]}"] = thread

    def obstacles(self) -> list[str]:
        """Why it is a bad moment for a snapshot."""
        found = []
        for _, stack in self._stacks():
            where = stack.calls[-1] if stack.calls else stack.wait
            try:
                _waiting_function(stack)
                for where, callee in stack.with_callees():
                    self._frames.locate(where, callee)
            except UnkeptError as error:
                file = where.f_code.co_filename.rpartition("/")[2]
                found.append(f"a thread in {where.f_code.co_name} ({file}): {error}")
        return list(dict.fromkeys(found))

    def save(self, encoder: ObjectEncoder) -> dict[str, Any]:
        """It comes last, as a timer that nothing else holds belongs to its thread's wait."""
        names = {id(thread): name for name, thread in self._first.items()}
        saved: dict[int, SavedThread] = {}
        first = dict(self._first)
        for thread, stack in self._stacks():
            is_first_server = id(thread) in names and _is_serving(stack.wait)
            if is_first_server and not encoder.has(stack.wait.f_locals["self"]):
                # Nothing else holds its server, so the one that a new copy starts will do.
                del first[names[id(thread)]]
                continue
            calls = tuple(self._frames.save(*each, encoder) for each in stack.with_callees())
            function = _waiting_function(stack)
            # A queue has made a `Timeout` of its argument.
            held = stack.wait.f_locals.items()
            values = {k: v.seconds if isinstance(v, Timeout) else v for k, v in held}
            arguments, options = arguments_of(stack.wait.f_code, values)
            label = f"an argument of {function.__qualname__}, in which a thread waits"
            own, handle = encoder.add((thread, stack.handle), "a thread")
            wait = encoder.add((function, arguments, options), label)
            saved[id(thread)] = SavedThread(names.get(id(thread)), own, handle, calls, wait)
        others = []
        for due, rank, timer in self._hub.pending():
            target = getattr(timer.tpl[0], "__self__", None)
            is_selects = getattr(timer.tpl[0], "__module__", "") == "eventlet.green.select"
            if encoder.has(timer) or is_selects or _is_eventlets_own(target):
                continue
            if id(target) in saved:
                if saved[id(target)].alarm:
                    encoder.problems.append(_LOOSE_TIMEOUT)
                alarm = None if due is None else (due, rank)
                saved[id(target)] = saved[id(target)]._replace(alarm=alarm)
            elif not isinstance(target, greenlet):
                others.append(encoder.add(timer, "a timer"))
            elif not (target or target.dead):
                thread, start = (encoder.add(each, "a new thread") for each in (target, timer))
                saved[id(target)] = SavedThread(names.get(id(target)), thread, start=start)
        threads = [tuple(each) for each in saved.values()]
        return {"first": list(first), "threads": threads, "timers": others}

    def end_first(self, saved: dict[str, Any]) -> None:
        """Those that the old copy had too. The others are new, and stay."""
        names = map(self._loaded.names.current, saved["first"])
        ended = [self._first[name] for name in names if name in self._first]
        self._hub.forget([thread for thread in ended if not thread])
        for thread in filter(None, ended):
            # The only error that `threading` does not print.
            has_handle = (stack := _stack_of(thread)) and stack.handle
            eventlet.kill(thread, *([SystemExit] if has_handle else []))
        # A bare `except` survives that.
        self._hub.forget(ended)

    def restore(self, saved: dict[str, Any], decoder: ObjectDecoder) -> None:
        for each in (SavedThread(*each) for each in saved["threads"]):
            name = each.name and self._loaded.names.current(each.name)
            if name and name not in self._first:
                log.warning("this code does not start %s, so that thread ends", readable(name))
                continue
            thread = decoder.get(each.thread)
            if name:
                self._first[name] = thread
            if each.start:
                decoder.get(each.start)
                continue
            thread.handle, go_on = decoder.get(each.handle), self._load(each, 0, decoder)
            self._hub.start(thread, functools.partial(_run, thread, go_on), each.alarm)
        for timer in saved["timers"]:
            decoder.get(timer)

    def _load(self, saved: SavedThread, depth: int, decoder: ObjectDecoder) -> Callable[[], Any]:
        if depth == len(saved.calls):
            function, arguments, options = decoder.get(saved.wait)
            return functools.partial(_wait_again, function, arguments, options)
        inner = functools.partial(self._load, saved, depth + 1, decoder)
        return self._frames.load(SavedCall(*saved.calls[depth]), decoder, inner)

    def _stacks(self) -> list[tuple[greenlet, Stack]]:
        """In the order in which they began to wait."""
        found = [(thread, _stack_of(thread)) for thread in self._hub.waiting.values()]
        return [(thread, stack) for thread, stack in found if stack]

    def _as_spawned(self) -> list[tuple[greenlet, object, str]]:
        """With the name of each one's function, and the object whose method that is."""
        found: list[tuple[greenlet, object, str]] = []
        for thread, stack in self._stacks():
            first = next(f for f in (*stack.calls, stack.wait) if f.f_code.co_name != _LAUNCH)
            found.append((thread, first.f_locals.get("self"), first.f_code.co_name))
        for _, _, timer in self._hub.pending():
            target, arguments = getattr(timer.tpl[0], "__self__", None), timer.tpl[1]
            if isinstance(target, greenlet) and not (target or target.dead):
                function = arguments[0] if isinstance(target, GreenThread) else target.run
                if getattr(function, "__name__", "") == _LAUNCH:
                    function = arguments[1][0]
                if package_of(getattr(function, "__module__", None) or "") != "ryu_bft":
                    name = getattr(function, "__name__", "")
                    found.append((target, getattr(function, "__self__", None), name))
        return found


def _stack_of(thread: greenlet) -> Stack | None:
    """None for a thread that every copy has, such as the one that accepts switches."""
    if thread.parent is None or thread.gr_frame is None:
        return None
    frames = [frame for frame, _ in traceback.walk_stack(thread.gr_frame)][::-1]
    frames = [each for each in frames if not _module(each).startswith(__package__ or "")]
    handle = getattr(thread, "handle", None)
    while _is_wait(frames[0]) and (
        frames[0].f_code.co_name in _STARTING
        or (
            frames[0].f_code.co_name == "run"
            and (_is_serving(frames[1]) or not _is_wait(frames[1]))
        )
    ):
        if isinstance(owner := frames.pop(0).f_locals.get("self"), threading.Thread):
            handle = owner
    first = _module(next(each for each in frames if each.f_code.co_name != _LAUNCH))
    if package_of(first) == "ryu_bft" or first.endswith(".app.wsgi"):
        return None
    if handle is not None and "run" in vars(handle) and not hasattr(thread, "handle"):
        # It only keeps a restored `threading.Thread` alive.
        return None
    depth = next(at for at, each in enumerate(frames) if _is_wait(each))
    return Stack(frames[:depth], frames[depth], handle, not all(map(_is_wait, frames[depth:])))


def _module(frame: FrameType) -> str:
    return str(frame.f_globals.get("__name__"))


def _is_wait(frame: FrameType) -> bool:
    module = _module(frame)
    is_hubs = module in _HUBS and frame.f_code.co_name != _LAUNCH
    return package_of(module) in _WAITING or is_hubs or _is_serving(frame)


def _is_serving(frame: FrameType) -> bool:
    return (_module(frame), frame.f_code.co_name) == ("socketserver", "serve_forever")


def _waiting_function(stack: Stack) -> Any:
    """Raises `UnkeptError` if calling it again would do more than wait."""
    frame, code = stack.wait, stack.wait.f_code
    owners = type(frame.f_locals.get("self")).__mro__
    candidates = [each.get(code.co_name) for each in (*map(vars, owners), frame.f_globals)]
    found = [each for each in candidates if getattr(each, "__code__", None) is code]
    if is_an_effect(_module(frame), code.co_name):
        remedy = "wait for a long one in `recv` or in `Popen.wait`"
        raise UnkeptError(f"it is in {code.co_name}, which must not be called twice; {remedy}")
    if not found or stack.is_called_back:
        raise UnkeptError(f"it waits in {_module(frame)}.{code.co_name}; {REMEDY}")
    return found[0]


def _is_eventlets_own(target: object) -> bool:
    """A queue, lock or event is about to wake a thread, which will see that for itself."""
    is_waker = package_of(type(target).__module__) in ("eventlet", "ryu_bft")
    return is_waker and not isinstance(target, greenlet)


def _run(thread: Any, go_on: Callable[[], Any]) -> Any:
    if thread.handle is None:
        return go_on()
    active = threading._active  # type: ignore[attr-defined]
    active[threading.get_ident()] = thread.handle
    thread.handle.run.adopt()
    try:
        return go_on()
    finally:
        del active[threading.get_ident()]
        thread.handle.run.ended.send()


def _wait_again(function: Any, arguments: tuple[Any, ...], options: dict[str, Any]) -> Any:
    if function is threading.Condition.wait:
        arguments[0].acquire()
    return function(*arguments, **options)
