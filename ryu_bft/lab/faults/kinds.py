"""The faults by name."""

from ryu_bft.lab.faults.agreement import BadCoordinator, Equivocate, FalseState
from ryu_bft.lab.faults.base import Fault, Replay, Silent, Slow
from ryu_bft.lab.faults.data_plane import RogueFlow, WrongPath
from ryu_bft.lab.faults.delay import Cunning, Echo, MuteCoordinator, SpoilVote, Withhold
from ryu_bft.lab.faults.garble import Garble
from ryu_bft.lab.faults.outcomes import FalseWord, Phantom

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
    "withhold": Withhold,
    "spoil-vote": SpoilVote,
    "mute-coordinator": MuteCoordinator,
    "cunning": Cunning,
    "echo": Echo,
    "false-word": FalseWord,
    "phantom": Phantom,
}
