"""A replica's key is stolen and then replaced. Its thief's lies wait for those of later liars."""

from ryu_bft.common.keys import Keyring
from ryu_bft.common.messages.base import Message
from ryu_bft.lab.simulation.actors.lies import Lies, Target, charter_history_of
from ryu_bft.lab.simulation.processes import ReplicaProcess
from ryu_bft.lab.simulation.world import World

_LOOK_SECONDS = 0.002
# Long enough for a replica's next heartbeat, at which it may begin to fetch a state.
_ECHO_DELAYS = (0, 0.05, 0.1, 0.15)


class Theft:
    """No process ever hears more than f liars of the charter that it knows."""

    def __init__(self, world: World, victim: str) -> None:
        self._world, self._lies = world, Lies(world)
        self._victim = victim
        self._stolen = self._keys_of(victim)
        self._unaware: list[Target] = []

    def begin(self) -> None:
        world = self._world
        world.network.log(self._victim, "HAS ITS KEY STOLEN")
        self._unaware = [*world.requesters(), *world.correct_replicas()]
        for target in self._unaware:
            self._tell(target, self._stolen)
        world.replace_key(self._victim)
        self._look()

    def _look(self) -> None:
        """The thief is the first to pass on its own replacement, with lies right behind it."""
        network = self._world.network
        aware = [target for target in self._unaware if not self._is_heard_by(target)]
        for target in self._unaware if aware else ():
            known = charter_history_of(target).number
            self._tell(target, self._stolen, *charter_history_of(aware[0]).successions[known:])
            for delay in _ECHO_DELAYS:
                network.at(network.now + delay, self._echo, target)
        if not aware:
            network.at(network.now + _LOOK_SECONDS, self._look)

    def _echo(self, target: Target) -> None:
        """Those who lie under the new charter: the other liars, and one that has just turned."""
        if not self._is_heard_by(target):
            committee = self._world.committee
            others = (name for name in committee.replicas if name != self._victim)
            for name in sorted(others, key=self._world.is_correct)[: committee.quorums.f]:
                self._tell(target, self._keys_of(name))

    def _tell(self, target: Target, keys: Keyring, *first: Message) -> None:
        """In one write. As on a real link, each message is read only while its key counts."""
        for message in (*first, *self._lies.to(target, keys)):
            is_heard = keys is not self._stolen or self._is_heard_by(target)
            if is_heard and target.is_up and target.name != keys.name:
                target.receive(keys.name, message)
        target.wake(self._world.network.now)

    def _is_heard_by(self, target: Target) -> bool:
        if isinstance(target, ReplicaProcess):
            member = target.node.find(self._victim)
            return member is not None and member.key == self._stolen.public
        return target.requester.key_of(self._victim) == self._stolen.public

    def _keys_of(self, name: str) -> Keyring:
        return self._world.cluster.keyring(name, self._world.seed_of(name), {})
