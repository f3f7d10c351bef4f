"""Telling whether the app's files on this machine are still those that its run uses.

Edited code would make other sense of the old inputs, and miss what it never sent.
"""

import logging
from collections.abc import Iterable
from contextlib import suppress
from hashlib import sha256
from pathlib import Path

from ryu_bft.common.errors import InputError
from ryu_bft.deployment.state_files import read_code_hash, write_code_hash
from ryu_bft.hosting.spec import Spec
from ryu_bft.hosting.starting.own_modules import own_sources
from ryu_bft.replica.ready import CodeInUse

log = logging.getLogger(__name__)


def hash_of_code(spec: Spec) -> bytes:
    """Of the apps' files and their own modules, which must be the same on all machines."""
    return sha256(b"".join(own_sources(spec).values())).digest()


def is_unchanged(state: Path, spec: Spec, in_use: CodeInUse) -> bool:
    """Configuration may differ between machines, so each remembers what it began with."""
    if in_use.digest and in_use.digest != hash_of_code(spec):
        return False
    names = (*spec.apps, *(each.rpartition("=")[2] for each in spec.arguments))
    paths = (Path(spec.directory, name) for name in names)
    found = _hash_of(path for path in paths if path.suffix in (".py", ".conf")).hex()
    label = f"{in_use.run}.{in_use.version}" if in_use.version else str(in_use.run)
    try:
        if last_found := read_code_hash(state).get(label):
            return last_found == found
    except InputError as error:
        log.warning("%s", error)
    with suppress(OSError):
        write_code_hash(state, label, found)
    return True


def _hash_of(paths: Iterable[Path]) -> bytes:
    digest = sha256()
    for path in paths:
        with suppress(OSError):
            digest.update(path.read_bytes())
    return digest.digest()
