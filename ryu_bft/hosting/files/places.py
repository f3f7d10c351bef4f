"""Where a copy keeps its files."""

import os
from pathlib import Path

from msgspec import Struct

# Tells a child its `Places`, as JSON.
VARIABLE = "RYU_BFT_APP_FILES"
_OVERLAY, _HISTORY = "app-files", ".app-history"


class Places(Struct, frozen=True):
    overlay: str
    history: str
    is_published: bool


def of_trial(scratch: Path) -> Places:
    return Places(str(scratch / _OVERLAY), str(scratch / _HISTORY), is_published=False)


def of_replica(state: Path, fingerprint: str) -> Places:
    """Replicas whose bundles lie side by side see the same files, so they share the history.

    A restored cluster has another fingerprint. The old one's history would lie in its future.
    """
    beside = state.absolute().parent.parent
    is_shared = os.access(beside, os.W_OK) and len(list(beside.glob("*/member.toml"))) > 1
    history = (beside if is_shared else state) / _HISTORY / fingerprint
    return Places(str(state / _OVERLAY), str(history), is_published=True)
