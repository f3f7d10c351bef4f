"""The schedules that random loss seldom finds: one replica gets a step ahead of all the others."""

from collections.abc import Iterable
from random import Random

from ryu_bft.common.messages.base import Message
from ryu_bft.common.messages.closing import Closed, Endorsement, Ratification
from ryu_bft.common.messages.voting import Commit, Confirming, Decision, Prepare, PreReply
from ryu_bft.lab.simulation.network import Network, Process
from ryu_bft.lab.simulation.processes import ReplicaProcess

_VOTING_ROUNDS: list[tuple[type, ...]] = [(Prepare, PreReply), (Confirming,)]
_CLOSING_ROUNDS: list[tuple[type, ...]] = [(Endorsement,), (Ratification,), (Ratification,)]
_NEWS = Decision, Commit, Closed


class Ambush:
    """For a while, one round reaches only the favourite, and nobody hears what came of it."""

    def __init__(self, network: Network, random: Random, favourite: ReplicaProcess) -> None:
        self._network = network
        self._favourite = favourite
        own = [(kind,) for kind in favourite.node.own_messages]
        self._round = random.choice([*(own or _VOTING_ROUNDS), *_CLOSING_ROUNDS])
        self._seconds = random.choice((0.1, 0.3, 0.5))

    def spring(self) -> None:
        network = self._network
        names = " and ".join(kind.__name__ for kind in self._round)
        network.log(self._favourite.label, f"ALONE HEARS {names} for {self._seconds} s")
        network.fate = self._fate
        network.at(network.now + self._seconds, self._lift)

    def _lift(self) -> None:
        if self._network.fate == self._fate:
            self._network.fate = self._network.by_weather

    def _fate(self, source: Process, target: Process, message: Message) -> Iterable[float]:
        if isinstance(message, self._round) and target is not self._favourite:
            return ()
        if isinstance(message, _NEWS) and source is self._favourite:
            return ()
        return self._network.by_weather(source, target, message)
