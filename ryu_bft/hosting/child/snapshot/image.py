"""Takes the snapshots of one copy, and restores it from one."""

import gc
import importlib
import logging
import random
import sqlite3
import sys
from contextlib import suppress
from typing import Any, NamedTuple, Protocol

from ryu_bft.common import limits
from ryu_bft.hosting.child import identity
from ryu_bft.hosting.child.hub import AgreedClock, Hub
from ryu_bft.hosting.child.outside.install import Outside
from ryu_bft.hosting.child.snapshot import forking, subscriptions
from ryu_bft.hosting.child.snapshot.decoding import ObjectDecoder
from ryu_bft.hosting.child.snapshot.encoding import ObjectEncoder
from ryu_bft.hosting.child.snapshot.frames import Frames
from ryu_bft.hosting.child.snapshot.loaded import Loaded, Namespace
from ryu_bft.hosting.child.snapshot.names import FRAMEWORKS, Names, package_of, readable
from ryu_bft.hosting.child.snapshot.packing import pack
from ryu_bft.hosting.child.snapshot.recipes import Recipes
from ryu_bft.hosting.child.snapshot.sources import Sources, digest, read
from ryu_bft.hosting.child.snapshot.threads import Threads
from ryu_bft.hosting.child.switches import Switches
from ryu_bft.hosting.entries import Memory
from ryu_bft.hosting.files.install import OwnFiles
from ryu_bft.hosting.spec import Spec

log = logging.getLogger("ryu-bft")

_NUMPY_DICE = "numpy.random"


class FirstLoad(NamedTuple):
    """How the app was first loaded. A restored copy loads alike, to get the same objects."""

    time: int
    skew: int
    seed: str


class Part(Protocol):
    """Of the app's world. Its state may hold whatever the app's may."""

    def state(self) -> Any: ...

    def restore(self, state: Any) -> None: ...


class Copy(NamedTuple):
    """What this process has made for the app."""

    spec: Spec
    origin: FirstLoad
    hub: Hub
    clock: AgreedClock
    switches: Switches
    files: OwnFiles
    dice: random.Random
    parts: dict[str, Part]
    outside: Outside


class Snapshotter:
    """It is made as soon as the apps have been started."""

    def __init__(self, copy: Copy, manager: Any) -> None:
        self._copy, self._manager, spec = copy, manager, copy.spec
        self._apps = _by_class(manager.applications.values())
        roots = {f"{name}()": app for name, app in self._apps.items()}
        others = {k: v for k, v in manager.contexts.items() if not hasattr(v, "_CONTEXTS")}
        roots |= {f"context:{key}": context for key, context in others.items()}
        self._names = Names(self._apps.values())
        self._sources = Sources(self._names)
        self._loaded = Loaded(self._names, roots)
        self._threads = Threads(copy.hub, self._loaded, Frames(self._sources))
        self._subscribed = {name: subscriptions.of(app) for name, app in self._apps.items()}
        self._routes = self._count_routes()
        named = [each.rpartition("=")[2] for each in spec.arguments]
        settings = [*spec.arguments, *(digest(read(each)) for each in named if _is_setting(each))]
        self._version = digest(repr((self._sources.digests, settings)).encode())

    def obstacles(self) -> list[str]:
        """They may pass, so it is worth asking again."""
        return self._threads.obstacles() + self._copy.outside.obstacles()

    def take(self) -> Memory:
        """In a process of its own, so that nothing which it does is seen by the app."""
        return forking.in_fork(self._write, self._copy.spec.hang_seconds)

    def restore(self, image: dict[str, Any]) -> None:
        is_new_version = image["version"] != self._version
        for name in self._names.match_apps(image["apps"], list(self._apps)):
            log.warning("%s no longer runs, so its memory is dropped", readable(name))
        self._threads.end_first(image["threads"])
        self._copy.clock.now, self._copy.clock.skew = image["clock"]
        for each in self._loaded.by_path.values():
            if type(each) is sqlite3.Connection:
                with suppress(sqlite3.Error):
                    each.rollback()
        self._copy.files.restore(image["files"])
        makers = self._recipes().makers
        decoder = ObjectDecoder(image["rows"], self._loaded, self._sources, makers, is_new_version)
        for path, (root, has_changed) in image["roots"].items():
            is_there = self._names.current(path) in self._loaded.by_path
            if is_there or (has_changed and self._is_needed(path, image)):
                decoder.get(root)
        for name, changes in image["subscriptions"].items():
            if app := self._apps.get(self._names.current(name)):
                subscriptions.apply(app, decoder.get(changes))
        self._threads.restore(image["threads"], decoder)
        for name, state in image["parts"].items():
            self._copy.parts[name].restore(decoder.get(state))
        system, shared, numpy = decoder.get(image["dice"])
        self._copy.dice.setstate(system)
        random.setstate(shared)
        if numpy:
            importlib.import_module(_NUMPY_DICE).set_state(numpy)
        for name, count in image["hashed"].items():
            identity.hashed[name] = max(count, identity.hashed[name])
        self._copy.clock.now = image["clock"][0]

    def _is_needed(self, path: str, image: dict[str, Any]) -> bool:
        """Of a root that has not been loaded: it is imported later, or this code must be told."""
        module = path.partition(":")[0]
        lost = [name for name in image["apps"] if self._names.current(name) not in self._apps]
        return "(" not in path and module not in ("context", *(n.partition(":")[0] for n in lost))

    def _write(self) -> Memory:
        gc.disable()
        clock, hashed = (self._copy.clock.now, self._copy.clock.skew), dict(identity.hashed)
        encoder = ObjectEncoder(self._loaded, self._recipes().recipe_for)
        own = {each.__name__ for each in self._names.own_modules()}
        add, numpy = encoder.add, sys.modules.get(_NUMPY_DICE)
        dice = self._copy.dice.getstate(), random.getstate(), numpy and numpy.get_state()
        image = {
            "origin": tuple(self._copy.origin),
            "loading": self._copy.outside.loading,
            "version": self._version,
            "apps": list(self._apps),
            "clock": clock,
            "roots": {
                path: (add(root, readable(path)), encoder.has_changed(root))
                for path, root in self._loaded.roots().items()
                if type(root) is not Namespace or root.__getstate__() or encoder.has_changed(root)
            },
            "subscriptions": {
                name: add(subscriptions.changes(self._subscribed[name], app), readable(name))
                for name, app in self._apps.items()
            },
            "parts": {name: add(part.state(), name) for name, part in self._copy.parts.items()},
            "dice": add(dice, "random"),
            "threads": self._threads.save(encoder),
            "files": self._copy.files.contents(),
            "hashed": {
                name: count
                for name, count in sorted(hashed.items())
                if name.rpartition(".")[0] in own or package_of(name) in FRAMEWORKS
            },
            "rows": encoder.rows,
        }
        if problems := (*encoder.problems, *self._changes_to_the_code()):
            return Memory(b"", tuple(dict.fromkeys(problems)))
        data = pack(image)
        if len(data) > limits.APP_SNAPSHOT_BYTES:
            most = limits.APP_SNAPSHOT_BYTES // limits.MIB
            remedy = "let it forget old entries, or leave a table out in `__getstate__`"
            return Memory(
                b"",
                (f"the app's memory, with the files it reads back, is over {most} MiB; {remedy}",),
            )
        return Memory(data)

    def _changes_to_the_code(self) -> list[str]:
        running = _by_class(self._manager.applications.values())
        found = [
            f"{readable(name)}: it was started or stopped after loading; name it as an app instead"
            for name in sorted(running.keys() ^ self._apps.keys())
        ]
        if self._count_routes() != self._routes:
            found.append("an HTTP route was added after loading; add it in the app's `__init__`")
        return found

    def _count_routes(self) -> int:
        mappers = (getattr(each, "mapper", None) for each in self._manager.contexts.values())
        return sum(len(getattr(each, "matchlist", ())) for each in mappers)

    def _recipes(self) -> Recipes:
        copy, outside = self._copy, self._copy.outside.objects
        return Recipes(copy.hub, copy.switches, copy.files, outside, self._loaded, self._sources)


def _is_setting(argument: str) -> bool:
    return argument.endswith((".conf", ".cfg", ".ini", ".yaml", ".yml", ".json", ".toml"))


def _by_class(apps: Any) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for app in apps:
        name = f"{type(app).__module__}:{type(app).__name__}"
        found[f"{name}.{app.name}" if name in found else name] = app
    return found
