"""The lying replicas, with the keys of the REASSIGNER, a client and a guard, all in one hand."""

from itertools import count
from random import Random

from ryu_bft.common.messages.voting import Forward
from ryu_bft.lab.faults.base import Fault
from ryu_bft.lab.faults.checkpoints import Beggar
from ryu_bft.lab.faults.padding import Padding
from ryu_bft.lab.simulation.actors import extremes as edges
from ryu_bft.lab.simulation.actors.theft import Theft
from ryu_bft.lab.simulation.history import Violation
from ryu_bft.lab.simulation.processes import Outsider
from ryu_bft.lab.simulation.world import World

# Shorter than the pause that follows a checkpoint for a peer.
_IDLE_TIMEOUTS = 15


class Conspiracy:
    def __init__(self, world: World, random: Random) -> None:
        self._world, self._random = world, random
        self._counters = count(2000)
        self._liars = [
            replica
            for name, replica in world.replicas.items()
            if not (replica.is_correct or replica.has_slipped)
            and len(world.network.processes[name]) == 1
        ]
        self._is_begging = False

    def begin(self, seconds: float) -> None:
        """One liar may change its ways. The others keep theirs."""
        if not self._liars:
            return
        world, random, first = self._world, self._random, self._liars[0]
        plot = random.choice(("smuggling", "theft", "begging", "padding"))
        world.network.log(first.name, f"CONSPIRES: {plot}")
        if plot == "theft":
            first.turn(Fault)
            world.network.at(random.uniform(0, seconds / 2), Theft(world, first.name).begin)
            return
        if plot == "begging":
            first.turn(Beggar)
            self._is_begging = True
        elif plot == "padding":
            first.turn(Padding)
            world.use_real_bytes()
        accomplices = [
            (world.liar, edges.from_a_client),
            (Outsider(world, random.choice(world.topology.switches).name), edges.from_a_guard),
        ] * 2
        if plot == "smuggling":
            accomplices.append((world.reassigner, edges.from_the_reassigner))
        for accomplice, make in accomplices:
            request = make(accomplice.keys, next(self._counters), random)
            world.history.submitted(request)
            world.network.at(random.uniform(0, seconds), self._smuggle, Forward(request))

    def check(self) -> set[str]:
        """Call it once the world has settled. Returns what the seed has reached."""
        if self._is_begging:
            self._check_checkpoints()
        return {"conspired"} if self._liars else set()

    def _smuggle(self, forward: Forward) -> None:
        """Past the requester's own link and its limits, and to some replicas only."""
        random, replicas = self._random, self._world.committee.replicas
        liar = random.choice(self._liars)
        others = [name for name in replicas if name != liar.name]
        liar.send([(tuple(random.sample(others, random.randint(1, len(others)))), forward)])

    def _check_checkpoints(self) -> None:
        """With no work, the beggar may get one from each replica that has not yet charged it."""
        world = self._world
        replicas = [replica for replica in world.correct_replicas() if replica.is_up]
        before = replicas[0].events["checkpointed"]
        world.network.run(_IDLE_TIMEOUTS * world.cluster.settings.timeout)
        if (made := replicas[0].events["checkpointed"] - before) > len(replicas):
            raise Violation("checkpoints", f"{made} were made in {_IDLE_TIMEOUTS} idle timeouts")
