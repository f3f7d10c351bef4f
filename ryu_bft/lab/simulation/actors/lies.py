"""For each kind of process, a lie that does harm once a witness tells it."""

from collections.abc import Iterator
from functools import cached_property
from hashlib import sha256

from ryu_bft.common.keys import Keyring
from ryu_bft.common.messages.base import Message
from ryu_bft.common.messages.catchup import CheckpointId, Chunk, Progress
from ryu_bft.common.messages.evidence import Seal, SealedUpdate
from ryu_bft.common.messages.service import Answer, Change, Outcome, Update
from ryu_bft.common.openflow.rules import Match, Rule
from ryu_bft.consensus.membership.charter_history import CharterHistory
from ryu_bft.lab.simulation.processes import ClientProcess, GuardProcess, ReplicaProcess
from ryu_bft.lab.simulation.world import World

Target = ReplicaProcess | GuardProcess | ClientProcess
# As a version or an epoch, it is never overtaken.
_DISTANT = 10**6


class Lies:
    def __init__(self, world: World) -> None:
        self._world = world

    def to(self, target: Target, keys: Keyring) -> Iterator[Message]:
        """The same whoever tells it, and whenever."""
        if isinstance(target, GuardProcess):
            update = Update(target.name, _DISTANT, True, (Rule(1, Match()).add(),))
            yield SealedUpdate(keys.sign(Seal.of(update)), update)
        elif isinstance(target, ClientProcess):
            for counter, pending in list(target.requester.pending.items()):
                yield Answer(counter, pending.request.digest, "done", b"a lie")
        else:
            state = self._forged_state
            checkpoint = CheckpointId(_DISTANT, sha256(state).digest(), len(state))
            yield Progress(_DISTANT, 0, 0, checkpoint, _DISTANT, (), False)
            yield Chunk(checkpoint, 0, state)

    @cached_property
    def _forged_state(self) -> bytes:
        machine = self._world.new_machine()
        machine.apply(Outcome((), (Change("forged", 0, (("key", b"value"),), ()),)))
        return machine.snapshot()


def charter_history_of(target: Target) -> CharterHistory:
    core = target.node if isinstance(target, ReplicaProcess) else target.requester
    return core.charter_history
