"""What libraries would tell each child differently: time, chance and its own use."""

import logging
import os
import random
import sys
import time
import uuid
from types import BuiltinFunctionType, ModuleType, SimpleNamespace
from typing import Any

from eventlet import patcher

from ryu_bft.hosting.child.hub import AgreedClock
from ryu_bft.hosting.child.imports import after_import

# time-machine sets the others, and those of `datetime`, without replacing a function or a class.
_CLOCKS = ("monotonic", "process_time", "thread_time")


def _replace(owner: object, **attributes: object) -> None:
    for name, value in attributes.items():
        setattr(owner, name, value)


def set_clocks(clock: AgreedClock) -> None:
    # It would load pytest, if that is installed, for a plug-in.
    sys.modules["pytest"] = None  # type: ignore[assignment]
    import time_machine

    del sys.modules["pytest"]
    _replace(time_machine.travel(0, tick=False).start(), time_ns=clock.wall_nanoseconds)
    # The log keeps the real time, and how much is logged must not move the app's.
    real = time_machine.escape_hatch.time
    real_clocks = {"time": real.time, "time_ns": real.time_ns}
    _replace(logging, time=SimpleNamespace(**vars(time) | real_clocks))
    agreed: dict[str, object] = dict.fromkeys(_CLOCKS, clock.seconds)
    agreed |= {name + "_ns": clock.nanoseconds for name in _CLOCKS}
    agreed |= {"perf_counter": clock.shifted_seconds, "perf_counter_ns": clock.shifted_nanoseconds}
    # `threading` and others have taken clocks for themselves already.
    for module in [each for each in sys.modules.values() if isinstance(each, ModuleType)]:
        for name, value in list(vars(module).items()):
            if isinstance(value, BuiltinFunctionType) and value.__module__ == "time":
                setattr(module, name, agreed.get(value.__name__, value))
    asctime, ctime = time.asctime, time.ctime
    for module in (time, patcher.original("time")):
        _replace(
            module,
            **agreed,
            asctime=lambda when=None: asctime(time.localtime() if when is None else when),
            ctime=lambda when=None: ctime(time.time() if when is None else when),
        )


def set_dice(seed: str) -> random.Random:
    """Returns what stands in for the system's randomness."""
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
    return dice


def hide_process_metrics() -> None:
    """prometheus_client adds those to the app's own, and each copy has other figures."""

    def silence(library: Any) -> None:
        for collector in (library.ProcessCollector, library.GCCollector, library.PlatformCollector):
            _replace(collector, collect=lambda _: [])

    after_import("prometheus_client", silence)
