"""Finding the bundle that a command should act as."""

import os
from pathlib import Path

from ryu_bft.common.errors import InputError
from ryu_bft.deployment.bundle import CLUSTER_FILE, MEMBER_FILE, Deployment
from ryu_bft.deployment.emulations import DIRECTORY_VARIABLE, find_emulation

# Where an emulation keeps its bundles.
DEPLOYMENT = "deployment"


def find_bundle(directory: Path | None = None, identity: str = "admin") -> Path:
    """`directory` is a bundle, a directory of bundles, or an emulation's directory."""
    named = directory or os.environ.get(DIRECTORY_VARIABLE)
    root = Path(named) if named else find_emulation()
    try:
        for candidate in (root, root / identity, root / DEPLOYMENT / identity):
            if (candidate / MEMBER_FILE).exists():
                return candidate
    except OSError as error:
        raise InputError(f"cannot read {root}: {error.strerror}; emulations need sudo") from None
    raise InputError(
        f"there is no bundle for {identity} in {root}; "
        "give --dir a bundle, the output of `ryu-bft init`, or a running emulation's directory"
    )


def find_deployment(directory: Path | None = None) -> Deployment:
    """Needs no private key."""
    if directory and (directory / CLUSTER_FILE).exists():
        return Deployment(directory)
    return Deployment(find_bundle(directory))
