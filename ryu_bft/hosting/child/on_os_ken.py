"""`ryu-manager` for os-ken, which has no launcher, and Ryu's names for os-ken's modules."""

import argparse
import importlib
import importlib.abc
import importlib.util
import inspect
import logging
import os
import sys
from collections.abc import Callable, Sequence
from importlib.machinery import ModuleSpec
from pathlib import Path
from types import ModuleType
from typing import Any


def load() -> Callable[[], None]:
    """Returns what starts the apps that `sys.argv` names."""
    sys.meta_path.insert(0, _RyuAsOsKen())
    hub = _module("lib.hub")
    # The first call patches all but threads, and the second only them.
    hub.patch(thread=False)
    hub.patch(thread=True)
    paths = ("cfg", "log", "base.app_manager", "exception", "flags", "topology.switches")
    cfg, log, apps, exception, *_ = map(_module, paths)
    apps.RyuApp, exception.RyuException = apps.OSKenApp, exception.OSKenException
    _find_services_by_either_name(apps)
    cfg.CONF.register_cli_opts(
        [
            cfg.MultiStrOpt("app", positional=True),
            cfg.BoolOpt("enable-debugger"),
            *map(cfg.StrOpt, ("pid-file", "user-flags", "wsapi-host", "wsapi-port")),
        ]
    )

    def start() -> None:
        log.early_init_log(logging.DEBUG)
        early = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
        early.add_argument("--user-flags")
        if flags := early.parse_known_args()[0].user_flags:
            _module("utils").import_module(flags)
        cfg.CONF(args=sys.argv[1:], project="os_ken")
        log.init_log()
        if cfg.CONF.pid_file:
            Path(cfg.CONF.pid_file).write_text(str(os.getpid()))
        apps.AppManager.run_apps(list(map(own_name, cfg.CONF.app)))

    return start


def own_name(module: str) -> str:
    """os-ken's name for one of Ryu's modules."""
    package, dot, rest = module.partition(".")
    return f"os_ken{dot}{rest}" if package == "ryu" else module


def _module(path: str) -> Any:
    return importlib.import_module(f"os_ken.{path}")


def _find_services_by_either_name(apps: Any) -> None:
    def require_app(app_name: str, api_style: bool = False) -> None:
        """The original counts frames to find who asks, and `_RyuAsOsKen` adds some."""
        frames = (each.frame.f_globals for each in inspect.stack(0))
        callers = [each for each in frames if each.get("__name__") not in importers]
        callers[api_style].setdefault("_REQUIRED_APP", []).append(app_name)

    importers = {__name__, "importlib", "importlib._bootstrap", "importlib._bootstrap_external"}
    services_of = apps.get_dependent_services
    apps.require_app = require_app
    apps.get_dependent_services = lambda app: list(map(own_name, services_of(app)))


class _RyuAsOsKen(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    """`import ryu.x` gives `os_ken.x`, so most of Ryu's apps run on its fork."""

    def find_spec(self, name: str, path: Sequence[str] | None, target: object = None) -> Any:
        if own_name(name) == name:
            return None
        if importlib.util.find_spec(own_name(name)) is None:
            raise ModuleNotFoundError(f"No module named {name!r}", name=name)
        return ModuleSpec(name, self)

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = importlib.import_module(own_name(module.__name__))
