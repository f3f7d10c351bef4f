"""A stolen key is replaced. Its thief goes on using it, and then finds one accomplice."""

from collections.abc import Callable
from hashlib import sha256
from random import Random

from ryu_bft.common.messages.service import Answer, Enrol, Member
from ryu_bft.lab.faults.hosting import hosting_liar
from ryu_bft.lab.simulation.history import Violation
from ryu_bft.lab.simulation.hosted.processes import HostingReplica
from ryu_bft.lab.simulation.hosted.world import HostedWorld

_LOOK_SECONDS = 0.02


class KeyTheft:
    """Within the fault model: the accomplice is correct until all know that the key is old."""

    def __init__(
        self,
        world: HostedWorld,
        random: Random,
        thief: HostingReplica,
        accomplice: HostingReplica,
        tactics: frozenset[str],
    ) -> None:
        self._world, self._random = world, random
        self._thief, self._accomplice, self._tactics = thief, accomplice, tactics
        self._seed = sha256(world.seed_of(thief.name)).digest()
        self._is_over = False

    def begin(self, schedule: Callable[[Callable[[], None]], object]) -> None:
        self._world.unsettled_checks.append(
            lambda: None if self._is_over else "a key is not replaced"
        )
        self._world.app_history.lost(self._thief.name)
        schedule(self._enrol)

    def _enrol(self) -> None:
        world = self._world
        member = Member(self._thief.name, "replica", world.cluster.scheme.keypair(self._seed)[0])
        world.clients["admin"].submit(Enrol(member), self._on_answer)

    def _on_answer(self, answer: Answer) -> None:
        if answer.status != "done":
            raise Violation("charters", f"a new key was refused: {answer.payload!r}")
        self._look()

    def _look(self) -> None:
        world, network = self._world, self._world.network
        known = [each.requester.charter_history.number for each in world.requesters()]
        known += [each.node.consensus.settled for each in world.correct_replicas() if each.is_up]
        if min(known) == 0 or not all(
            each.is_up or world.app_history.has_lost(each.name, 0)
            for each in world.correct_replicas()
        ):
            network.at(network.now + _LOOK_SECONDS, self._look)
            return
        network.log(self._accomplice.name, f"JOINS THE THIEF of {self._thief.name}'s old key")
        self._accomplice.turn(hosting_liar(self._tactics))
        delay = self._random.choice((0, len(world.replicas) * world.slot_seconds))
        network.at(network.now + delay, self._start_owner)

    def _start_owner(self) -> None:
        self._world.start_with_new_key(self._thief, self._seed)
        self._is_over = True
