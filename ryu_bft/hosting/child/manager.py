"""Starts the apps as `ryu-manager` would, on Ryu or on os-ken."""

import importlib
import importlib.abc
import importlib.util
import os
import runpy
import sys
from collections.abc import Callable, Sequence
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

import eventlet.wsgi
from packaging.version import Version

from ryu_bft.common.openflow import wire
from ryu_bft.hosting.launch import UNFIT
from ryu_bft.hosting.spec import Spec

GET_RYU = (
    "echo setuptools==67.5.1 > old.txt && pip install 'pip>=25.3' && "
    "pip install --build-constraint old.txt ryu==4.34"
)
_VERSIONS = {1: "1.0", 2: "1.1", 3: "1.2", 4: "1.3", 5: "1.4", 6: "1.5"}
_RENAMED = {"OSKenApp": "RyuApp", "OSKenException": "RyuException"}


class UnfitError(SystemExit):
    """The app cannot be hosted. The text becomes the last line of its log."""

    def __init__(self, text: str) -> None:
        super().__init__(UNFIT + " ".join(text.splitlines()))


def manage(spec: Spec, accept: Callable[[], Any]) -> None:
    """`accept` waits for the next switch, and gives its socket."""
    if importlib.util.find_spec(spec.framework) is None:
        remedy = GET_RYU if spec.framework == "ryu" else "pip install 'os-ken<5'"
        raise UnfitError(f"{spec.framework} is not installed on this machine; run: {remedy}")
    if spec.framework == "os_ken":
        sys.meta_path.insert(0, _RyuAsOsKen())
    # Or the framework would read files that each machine may have its own of.
    sys.argv = ["ryu-manager", "--config-file", os.devnull, *spec.arguments, *spec.apps]
    start = _load_ryu() if spec.framework == "ryu" else _load_os_ken()

    def module(path: str) -> Any:
        return importlib.import_module(f"{spec.framework}.{path}")

    def serve_switches() -> None:
        while True:
            socket = accept()
            serve = module("controller.controller").datapath_connection_factory
            module("lib.hub").spawn(serve, socket, socket.getpeername())

    module("controller.ofp_handler").OpenFlowController = lambda: serve_switches
    _check_apps_as_they_load(module("base.app_manager").AppManager, spec)
    start()
    raise UnfitError("the app has ended: it handles no OpenFlow event, and has no thread left")


def _load_ryu() -> Callable[[], None]:
    """Ryu 4.34 imports two names that are gone."""
    vars(eventlet.wsgi).setdefault("ALREADY_HANDLED", object())
    stand_in = sys.modules.setdefault("distutils.version", ModuleType("distutils.version"))
    vars(stand_in).setdefault("LooseVersion", Version)
    main = importlib.import_module("ryu.cmd.manager").main
    return lambda: main(prog="ryu-manager")


def _load_os_ken() -> Callable[[], None]:
    """os-ken has no launcher of its own."""
    importlib.import_module("os_ken.lib.hub").patch(thread=True)
    paths = ("cfg", "log", "base.app_manager", "flags", "topology.switches")
    cfg, log, apps, *_ = (importlib.import_module(f"os_ken.{path}") for path in paths)
    cfg.CONF.register_cli_opts(
        [cfg.MultiStrOpt("app", positional=True), cfg.StrOpt("user-flags", default=None)]
    )

    def start() -> None:
        if "--user-flags" in sys.argv[:-1]:
            flags = sys.argv[sys.argv.index("--user-flags") + 1]
            importlib.import_module("os_ken.utils").import_module(flags)
        cfg.CONF(args=sys.argv[1:], project="os_ken")
        log.init_log()
        apps.AppManager.run_apps(cfg.CONF.app)

    return start


def _check_apps_as_they_load(manager: Any, spec: Spec) -> None:
    load = manager.load_app

    def checked(self: object, name: str) -> Any:
        try:
            app = load(self, name)
        except ImportError as error:
            raise UnfitError(_why_not_imported(name, error, spec)) from None
        if app is None and name in spec.apps:
            raise UnfitError(f"{name} defines no subclass of RyuApp or OSKenApp; name the app")
        if (versions := getattr(app, "OFP_VERSIONS", None)) and wire.VERSION not in versions:
            spoken = ", ".join(_VERSIONS.get(each, str(each)) for each in versions)
            raise UnfitError(
                f"{name} speaks OpenFlow {spoken}, and only 1.3 can be hosted; use the app's 1.3 "
                "edition (Ryu's own end in _13), or port it and add 1.3 to its OFP_VERSIONS"
            )
        return app

    manager.load_app = checked


def _why_not_imported(name: str, error: ImportError, spec: Spec) -> str:
    if name.endswith(".py"):
        # The framework hides what went wrong with a file, and then looks for a module.
        sys.path.append(os.path.dirname(name))
        try:
            runpy.run_path(name)
        except ImportError as cause:
            error = cause
        except Exception as cause:
            return f"{name} fails to load ({type(cause).__name__}: {cause}); is it for Python 3?"
    missing = (error.name or "").replace("os_ken", "ryu", 1)
    if spec.framework == "os_ken" and missing.split(".")[0] == "ryu":
        return (
            f"{name} needs a part of Ryu that os-ken lacks ({error}). Install Ryu beside "
            f"ryu-bft: {GET_RYU}"
        )
    return (
        f"cannot import {name} ({error}); give a FILE.py or a module that is installed, and "
        "install what it imports beside ryu-bft"
    )


class _RyuAsOsKen(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    """`import ryu.x` gives `os_ken.x`, so most of Ryu's apps run on its fork."""

    def find_spec(self, name: str, path: Sequence[str] | None, target: object = None) -> Any:
        package, dot, rest = name.partition(".")
        if package != "ryu":
            return None
        if importlib.util.find_spec(f"os_ken{dot}{rest}") is None:
            raise ModuleNotFoundError(f"No module named {name!r}", name=name)
        return ModuleSpec(name, self)

    def exec_module(self, module: ModuleType) -> None:
        real = importlib.import_module(module.__name__.replace("ryu", "os_ken", 1))
        sys.modules[module.__name__] = real
        for new, old in _RENAMED.items():
            for name in ("os_ken.base.app_manager", "os_ken.exception"):
                if hasattr(home := importlib.import_module(name), new):
                    setattr(home, old, getattr(home, new))
