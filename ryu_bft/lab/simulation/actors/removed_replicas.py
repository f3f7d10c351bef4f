"""The keys of removed replicas, all in one hand. They try whoever knows of the removal."""

from random import Random

from msgspec.structs import replace

from ryu_bft.common.keys import Keyring
from ryu_bft.common.messages.charter import Charter, Consent, Succession
from ryu_bft.common.messages.service import Request
from ryu_bft.lab.simulation.actors.lies import Lies, Target, charter_history_of
from ryu_bft.lab.simulation.network import Process
from ryu_bft.lab.simulation.world import World

# How many times each removal makes them all try.
_ROUNDS = 4


class RemovedReplicas:
    def __init__(self, world: World, random: Random) -> None:
        self._world = world
        self._random = random
        # Each one's keys, and the charter that removed it.
        self._removed: list[tuple[Keyring, int]] = []
        self._rounds_left = 0
        self._lies = Lies(world)

    @property
    def have_rounds_left(self) -> bool:
        return self._rounds_left > 0

    def add(self, name: str, removed_by: int) -> None:
        world = self._world
        world.network.log(name, "IS NOW IN THE WRONG HANDS")
        self._removed.append((world.cluster.keyring(name, world.seed_of(name), {}), removed_by))
        self._rounds_left = _ROUNDS

    def maybe_attack_all(self) -> None:
        if self.have_rounds_left and self._random.random() < 0.5:
            self._rounds_left -= 1
            for target in (*self._world.requesters(), *self._world.correct_replicas()):
                self.attack(target)

    def lie_in_wait(self, target: Process) -> None:
        """For the moment at which it has learned of the latest charter, and has little else."""
        network = self._world.network
        assert isinstance(target, Target)
        if charter_history_of(target).number >= self._world.committee.number:
            for delay in (0, 0.05, 0.1, 0.15):
                network.at(network.now + delay, self.attack, target)
        elif self._removed and target.name not in (keys.name for keys, _ in self._removed):
            network.at(network.now + 0.01, self.lie_in_wait, target)

    def attack(self, target: Target) -> None:
        """At once, as a replica may lose what it knows before a message would arrive."""
        charter_history = charter_history_of(target)
        known = [keys for keys, removed_by in self._removed if removed_by <= charter_history.number]
        if not (known and target.is_up and target.is_correct):
            return
        takeover = self._takeover(charter_history.latest, known)
        for keys in known:
            for message in (takeover, *self._lies.to(target, keys)):
                target.receive(keys.name, message)
        target.wake(self._world.network.now)

    def _takeover(self, latest: Charter, removed: list[Keyring]) -> Succession:
        charter = replace(latest, number=latest.number + 1, max_byzantine=0)
        consents = (keys.sign(Request(0, Consent(charter.digest))) for keys in removed)
        return Succession(charter, tuple((c.signer, c.counter, c.signature) for c in consents))
