"""Ryu if it is installed, and otherwise its fork os-ken. Nothing else knows which."""

import importlib
import importlib.util
import os
import sys
from typing import Any

VARIABLE = "RYU_BFT_FRAMEWORK"


def package() -> str:
    """The one that is already running, else the one named in $RYU_BFT_FRAMEWORK, else Ryu."""
    for name in ("ryu", "os_ken"):
        if f"{name}.base.app_manager" in sys.modules:
            return name
    wanted = os.environ.get(VARIABLE, "").replace("-", "_")
    if wanted in ("ryu", "os_ken"):
        return wanted
    return "ryu" if importlib.util.find_spec("ryu") else "os_ken"


def module(path: str) -> Any:
    os.environ.setdefault("OSKEN_HUB_TYPE", "eventlet")
    return importlib.import_module(f"{package()}.{path}")


def app_class() -> Any:
    manager = module("base.app_manager")
    return manager.RyuApp if package() == "ryu" else manager.OSKenApp


def close_plain_port() -> None:
    """The framework would listen on port 6653 for anyone at all. Guards connect over TLS."""
    module("controller.ofp_handler").OpenFlowController = lambda: lambda: None
