"""From what a user would give `ryu-manager` to a `Spec` that is known to load."""

import argparse
import importlib.util
import os
import re
import shlex
import sys
import time
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from msgspec.structs import replace

from ryu_bft.common.errors import InputError
from ryu_bft.common.messages.hosting import VERSIONS_PATH, HttpCall
from ryu_bft.hosting.entries import Entry, StartedWithGateway
from ryu_bft.hosting.spec import Framework, Spec
from ryu_bft.hosting.starting.trial import Trial

_IMPORT = re.compile(rb"^\s*(?:from|import)\s+(ryu|os_ken)\b", re.MULTILINE)


def choose(apps: Sequence[str], arguments: Iterable[str], options: Mapping[str, object]) -> Spec:
    """As `specify`, and the apps are loaded once, as a trial."""
    spec = specify(apps, arguments, options)
    now = time.time_ns() // 1000
    with Trial(spec) as trial:
        # If it calls out while it loads, it waits there.
        trial.give(Entry(1, now, "", StartedWithGateway()))
        [told] = trial.give(Entry(2, now, "", HttpCall("GET", VERSIONS_PATH, (), b""))).responses
    return replace(spec, openflow_versions=tuple(told.response.body))


def specify(apps: Sequence[str], arguments: Iterable[str], options: Mapping[str, object]) -> Spec:
    """`options` are further fields of the spec."""
    try:
        words = [word for text in arguments for word in shlex.split(text)]
    except ValueError as error:
        raise InputError(f"--ryu-args: {error}; quote them as for a shell") from None
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    parser.add_argument("--app-lists", nargs="?", const="", default="")
    listed, words = parser.parse_known_args(words)
    given = (name for each in (listed.app_lists, *apps) for name in each.split(",") if name)
    names = tuple(map(_anchored, given))
    chosen = {"apps": names, "arguments": words, "directory": os.getcwd(), "time_zone": _zone()}
    try:
        return Spec.of({**chosen, "framework": _framework_for(names), **options})
    except ValueError as error:
        raise InputError(
            f"--option: {error}; a hosted app takes hang_seconds, journal_bytes, time_zone and "
            "framework, and its own options go in --ryu-args"
        ) from None


def source_of(name: str, directory: str = ".") -> Path | None:
    """Found without importing anything."""
    if name.endswith(".py") or os.path.isabs(name):
        return Path(directory, name)
    package, *rest = name.split(".")
    roots = [Path(root, package) for root in (directory, *filter(None, sys.path))]
    if package.isidentifier() and (found := importlib.util.find_spec(package)):
        roots += map(Path, found.submodule_search_locations or ())
    files = (Path(f"{root.joinpath(*rest)}.py") for root in roots)
    return next((file for file in files if os.path.isfile(file)), None)


def _zone() -> str:
    """This machine's time zone. The rule that ends its file means the same on every other."""
    with suppress(OSError):
        return os.environ.get("TZ") or Path("/etc/localtime").read_bytes().split()[-1].decode()
    return "UTC"


def _anchored(name: str) -> str:
    if not name.endswith(".py") and re.fullmatch(r"\w[\w.-]*", name):
        return name
    if not (os.path.isfile(name) and os.access(name, os.R_OK)):
        raise InputError(
            f"the app {name!r} is no file that can be read; give a FILE.py, or a module such "
            "as ryu.app.simple_switch_13"
        )
    return os.path.abspath(name)


def _framework_for(names: Sequence[str]) -> Framework:
    """os-ken can stand in for Ryu, but not the other way round."""
    wanted = {name.partition(".")[0] for name in names}
    for source in filter(None, map(source_of, names)):
        wanted |= {match.decode() for match in _IMPORT.findall(source.read_bytes())}
    is_forced = os.environ.get("RYU_BFT_FRAMEWORK", "").replace("-", "_") == "os_ken"
    if is_forced or not importlib.util.find_spec("ryu"):
        return "os_ken"
    is_stock = any(name.startswith("ryu.") for name in names)
    return "os_ken" if "os_ken" in wanted and not is_stock else "ryu"
