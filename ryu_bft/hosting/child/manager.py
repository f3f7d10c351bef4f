"""Starts the apps as `ryu-manager` would, on Ryu or on os-ken."""

import importlib
import importlib.util
import os
import runpy
import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any

import eventlet.wsgi
from packaging.version import Version

from ryu_bft.common.openflow import versions
from ryu_bft.hosting.child import on_os_ken
from ryu_bft.hosting.child.address_cache import cache_addresses
from ryu_bft.hosting.child.ending import Ending
from ryu_bft.hosting.spec import Spec
from ryu_bft.hosting.starting.launch import UNFIT

GET_RYU = (
    "echo setuptools==67.5.1 > old.txt && pip install 'pip>=25.3' && "
    "pip install --build-constraint old.txt ryu==4.34"
)


class UnfitError(SystemExit):
    """The app cannot be hosted. The text becomes the last line of its log."""

    def __init__(self, text: str) -> None:
        super().__init__(UNFIT + " ".join(text.splitlines()))


def manage(
    spec: Spec,
    accept: Callable[[], Any],
    adapt: Callable[[Callable[[str], Any]], None],
    on_started: Callable[[Any], None],
    ending: Ending,
) -> None:
    """`accept` waits for the next switch, and gives its socket. `adapt` gets its importer.

    `on_started` is given the framework's manager as soon as that has started the apps.
    """
    if importlib.util.find_spec(spec.framework) is None:
        remedy = GET_RYU if spec.framework == "ryu" else "pip install 'os-ken<5'"
        raise UnfitError(f"{spec.framework} is not installed on this machine; run: {remedy}")
    # Or the framework would read files that each machine may have its own of.
    sys.argv = ["ryu-manager", "--config-file", os.devnull, *spec.arguments, *spec.apps]
    cache_addresses(spec.framework)
    start = _load_ryu() if spec.framework == "ryu" else on_os_ken.load()

    def module(path: str) -> Any:
        return importlib.import_module(f"{spec.framework}.{path}")

    def serve_switches() -> None:
        while True:
            socket = accept()
            if socket.negotiate(spoken_versions(spec)):
                serve = module("controller.controller").datapath_connection_factory
                module("lib.hub").spawn(serve, socket, socket.getpeername())

    module("controller.ofp_handler").OpenFlowController = lambda: serve_switches
    _check_apps_as_they_load(module("base.app_manager").AppManager, spec)
    adapt(module)
    _tell_when_started(module("base.app_manager").AppManager, on_started)
    ending.run(start)
    raise UnfitError("the app has ended: it handles no OpenFlow event, and has no thread left")


def spoken_versions(spec: Spec) -> set[int]:
    """Those of OpenFlow that all apps have in common, once they are loaded."""
    protocol = importlib.import_module(f"{spec.framework}.ofproto.ofproto_protocol")
    return set(protocol.ProtocolDesc().supported_ofp_version)


def _load_ryu() -> Callable[[], None]:
    """Ryu 4.34 imports two names that are gone."""
    vars(eventlet.wsgi).setdefault("ALREADY_HANDLED", object())
    stand_in = sys.modules.setdefault("distutils.version", ModuleType("distutils.version"))
    vars(stand_in).setdefault("LooseVersion", Version)
    main = importlib.import_module("ryu.cmd.manager").main
    return lambda: main(prog="ryu-manager")


def _tell_when_started(manager: Any, on_started: Callable[[Any], None]) -> None:
    instantiate = manager.instantiate_apps

    def instantiate_and_tell(self: object, *arguments: object, **contexts: object) -> Any:
        manager.instantiate_apps = instantiate
        threads = instantiate(self, *arguments, **contexts)
        on_started(self)
        return threads

    manager.instantiate_apps = instantiate_and_tell


def _check_apps_as_they_load(manager: Any, spec: Spec) -> None:
    load, load_all = manager.load_app, manager.load_apps
    speakers: dict[str, set[int]] = {}

    def all_checked(self: Any, names: list[str]) -> None:
        load_all(self, names)
        if not self.applications_cls:
            named = ", ".join(spec.apps)
            raise UnfitError(f"{named} defines no subclass of RyuApp or OSKenApp; name the app")

    def checked(self: object, name: str) -> Any:
        try:
            app = load(self, name)
        except ImportError as error:
            raise UnfitError(_why_not_imported(name, error, spec)) from None
        if spoken := getattr(app, "OFP_VERSIONS", None):
            speakers[name] = set(spoken)
            if not versions.ALL.intersection(*speakers.values()):
                each = (f"{app} speaks {versions.in_words(its)}" for app, its in speakers.items())
                raise UnfitError(
                    f"no version of OpenFlow suits {spec.framework} and all apps: "
                    f"{'; '.join(each)}. Choose editions for one version"
                )
        return app

    manager.load_app, manager.load_apps = checked, all_checked


def _why_not_imported(name: str, error: ImportError, spec: Spec) -> str:
    if name.endswith(".py"):
        if not os.path.exists(name):
            return f"there is no file {name}; put it at that path on every replica's machine"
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
