"""What a guard has last learned of the topology, kept in its bundle."""

import logging

import msgspec

from ryu_bft.common.disk import replace_file
from ryu_bft.common.errors import InputError
from ryu_bft.common.messages.network import NOWHERE, Surroundings
from ryu_bft.common.textfile import read_text
from ryu_bft.common.topology.surroundings import surroundings
from ryu_bft.deployment.bundle import Bundle

log = logging.getLogger(__name__)

SURROUNDINGS_FILE = "surroundings.json"


def recall(guard: Bundle) -> Surroundings:
    """A later switch's guard that has no such file knows nothing until the replicas tell it."""
    path = guard.state / SURROUNDINGS_FILE
    if not path.exists():
        return surroundings(guard.topology).get(guard.name, NOWHERE)
    try:
        return msgspec.json.decode(read_text(path), type=Surroundings)
    except (msgspec.DecodeError, RecursionError) as error:
        raise InputError(
            f"{path} is damaged ({error}); delete it, and it is learned anew"
        ) from None


def remember(guard: Bundle, learned: Surroundings) -> None:
    path = guard.state / SURROUNDINGS_FILE
    try:
        replace_file(path, msgspec.json.encode(learned))
    except OSError as error:
        log.warning("cannot write %s (%s): after a restart it is learned anew", path, error)
