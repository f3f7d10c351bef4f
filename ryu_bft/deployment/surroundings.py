"""What a guard has last learned of the topology, kept in its bundle."""

import logging

from ryu_bft.common.messages.network import NOWHERE, Surroundings
from ryu_bft.common.topology.surroundings import surroundings
from ryu_bft.deployment.bundle import Bundle
from ryu_bft.deployment.state_files import read_json, write_json

log = logging.getLogger(__name__)

SURROUNDINGS_FILE = "surroundings.json"


def recall(guard: Bundle) -> Surroundings:
    """A later switch's guard that has no such file knows nothing until the replicas tell it."""
    path = guard.state / SURROUNDINGS_FILE
    if not path.exists():
        return surroundings(guard.topology).get(guard.name, NOWHERE)
    return read_json(path, Surroundings, "delete it, and it is learned anew")


def remember(guard: Bundle, learned: Surroundings) -> None:
    path = guard.state / SURROUNDINGS_FILE
    try:
        write_json(path, learned)
    except OSError as error:
        log.warning("cannot write %s (%s): after a restart it is learned anew", path, error)
