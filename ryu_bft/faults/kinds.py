"""The faults by name."""

from ryu_bft.faults.agreement import BadCoordinator, Equivocate, FalseState
from ryu_bft.faults.base import Fault, Replay, Silent, Slow
from ryu_bft.faults.data_plane import RogueFlow, WrongPath
from ryu_bft.faults.garble import Garble

FAULTS: dict[str, type[Fault]] = {
    "none": Fault,
    "silent": Silent,
    "slow": Slow,
    "wrong-path": WrongPath,
    "equivocate": Equivocate,
    "rogue-flow": RogueFlow,
    "replay": Replay,
    "bad-coordinator": BadCoordinator,
    "false-state": FalseState,
    "garble": Garble,
}
