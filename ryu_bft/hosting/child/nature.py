"""What the standard library would tell each child differently: time, chance and addresses."""

import builtins
import datetime
import errno
import logging
import os
import random
import socket
import sys
import time
import uuid
import weakref
from collections.abc import Callable
from itertools import count
from types import BuiltinFunctionType, ModuleType, SimpleNamespace
from typing import Any

from eventlet import patcher

from ryu_bft.hosting.child.hub import Clock
from ryu_bft.hosting.entries import MICROSECONDS

log = logging.getLogger("ryu-bft")

_CLOCKS = ("time", "monotonic", "perf_counter", "process_time", "thread_time")


def _replace(owner: object, **attributes: object) -> None:
    for name, value in attributes.items():
        setattr(owner, name, value)


def set_clocks(clock: Clock) -> None:
    def seconds() -> float:
        return clock.read() / MICROSECONDS

    def nanoseconds() -> int:
        return clock.read() * 1000

    def of_now(convert: Callable[[float], object]) -> Callable[..., object]:
        return lambda when=None: convert(seconds() if when is None else when)

    # The log keeps the real time, and how much is logged must not move the app's.
    _replace(logging, time=SimpleNamespace(**vars(time)))
    strftime, asctime, localtime = time.strftime, time.asctime, time.localtime
    agreed = {name + "_ns": nanoseconds for name in _CLOCKS} | dict.fromkeys(_CLOCKS, seconds)
    # `threading` and others have taken clocks for themselves already.
    for module in [each for each in sys.modules.values() if isinstance(each, ModuleType)]:
        for name, value in list(vars(module).items()):
            if isinstance(value, BuiltinFunctionType) and value.__module__ == "time":
                setattr(module, name, agreed.get(value.__name__, value))
    for module in (time, patcher.original("time")):
        _replace(module, **agreed)
        _replace(
            module,
            gmtime=of_now(module.gmtime),
            localtime=of_now(module.localtime),
            ctime=of_now(module.ctime),
            asctime=lambda when=None: asctime(when or localtime(seconds())),
            strftime=lambda form, when=None: strftime(form, when or localtime(seconds())),
        )
    _replace(datetime, datetime=_datetime_by(seconds))


def _datetime_by(seconds: Callable[[], float]) -> type:
    real = datetime.datetime

    class Kind(type):
        def __instancecheck__(cls, instance: object) -> bool:
            is_ours = cls.__bases__ == (real,)
            return isinstance(instance, real) if is_ours else super().__instancecheck__(instance)

    def now(cls: Any, tz: Any = None) -> Any:
        return cls.fromtimestamp(seconds(), tz)

    def utcnow(cls: Any) -> Any:
        return now(cls, datetime.timezone.utc).replace(tzinfo=None)

    members = {"now": classmethod(now), "utcnow": classmethod(utcnow), "__module__": "datetime"}
    return Kind("datetime", (real,), members)


def set_dice(seed: str) -> None:
    dice, reseed = random.Random(seed), random.Random.seed

    def seed_from_dice(self: random.Random, a: Any = None, version: int = 2) -> None:
        reseed(self, dice.getrandbits(256) if a is None else a, version)

    _replace(random.Random, seed=seed_from_dice)
    shared = random.random.__self__  # type: ignore[attr-defined]
    _replace(random, seed=shared.seed, _urandom=dice.randbytes)
    _replace(os, urandom=dice.randbytes)
    node = dice.getrandbits(48) | 1 << 40
    _replace(uuid, getnode=lambda: node, _generate_time_safe=None)
    random.seed()


def number_objects() -> None:
    """Objects of classes defined from now on hash by their turn, so sets of them keep one order."""
    numbers: dict[int, tuple[int, object]] = {}
    turns, build = count(1), builtins.__build_class__

    def by_turn(self: object) -> int:
        address = id(self)
        if address not in numbers:
            reference = weakref.ref(self, lambda _: numbers.pop(address, None))
            numbers[address] = next(turns), reference
        return numbers[address][0]

    def build_numbered(*args: Any, **kwargs: Any) -> Any:
        made = build(*args, **kwargs)
        is_plain = isinstance(made, type) and not issubclass(made, type)
        if is_plain and made.__hash__ is object.__hash__ and made.__weakrefoffset__:
            type.__setattr__(made, "__hash__", by_turn)
        return made

    _replace(builtins, __build_class__=build_numbered)


def close_network() -> None:
    """The world outside would answer each child differently, so to all it is out of reach."""
    told: set[str] = set()

    def tell(deed: str, address: object) -> None:
        if (line := f"{deed} {address}") not in told and len(told) < 64:
            told.add(line)
            log.warning("a hosted app has no network of its own, so it cannot %s", line)

    def connect(_: object, *arguments: object) -> None:
        tell("reach", arguments[-1])
        raise OSError(errno.ENETUNREACH, os.strerror(errno.ENETUNREACH))

    def connect_ex(_: object, address: object) -> int:
        tell("reach", address)
        return errno.ENETUNREACH

    def accept(_: object) -> None:
        tell("accept", "connections")
        raise BlockingIOError(errno.EAGAIN, os.strerror(errno.EAGAIN))

    for module in (socket, patcher.original("socket")):
        _replace(module.socket, connect=connect, connect_ex=connect_ex, sendto=connect)
        _replace(module.socket, accept=accept, bind=lambda *_: None, listen=lambda *_: None)
