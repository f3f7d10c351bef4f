"""Two things that eventlet replaces in a replica's process, as they were before.

Its resolver keeps each answer for as long as the name server allows, which under Docker is ten
minutes after the peer has moved. The system's resolver blocks, and so needs a real thread.
"""

import importlib
import sys
from typing import Any


def _original(module: str) -> Any:
    patcher = sys.modules.get("eventlet.patcher")
    return patcher.original(module) if patcher else importlib.import_module(module)


getaddrinfo = _original("socket").getaddrinfo
start_new_thread = _original("_thread").start_new_thread
