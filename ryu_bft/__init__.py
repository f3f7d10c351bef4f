"""An SDN control plane that keeps routing correctly while controllers lie or crash.

The names here are the whole public API. Everything in the submodules may change.
"""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from ryu_bft.application import Application as Application
    from ryu_bft.client.client import Client as Client
    from ryu_bft.client.client import UnconfirmedError as UnconfirmedError
    from ryu_bft.errors import InputError as InputError
    from ryu_bft.errors import RefusedError as RefusedError
    from ryu_bft.errors import RyuBftError as RyuBftError
    from ryu_bft.routing.router import Router as Router

# Loaded on first use: a replica must let eventlet patch the standard library before anything else.
_HOMES = {
    "Application": "application",
    "Client": "client.client",
    "InputError": "errors",
    "RefusedError": "errors",
    "Router": "routing.router",
    "RyuBftError": "errors",
    "UnconfirmedError": "client.client",
}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
