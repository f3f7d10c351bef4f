"""What a protocol plug-in subclasses: it puts the requests of one epoch in order."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Set
from typing import ClassVar

from ryu_bft.common.messages.service import Request
from ryu_bft.common.messages.voting import Confirm, ProtocolMessage, Run, Vote
from ryu_bft.lab.plug_ins.adapter import Adapter


class OrderingProtocol(ABC):
    """Each replica makes one for each epoch, and again after a restart. All replicas execute."""

    messages: ClassVar[tuple[type[ProtocolMessage], ...]] = ()

    def __init__(self, adapter: Adapter) -> None:
        self.__adapter = adapter
        committee = adapter.membership.committee
        self.me: str = adapter.membership.me
        self.replicas: tuple[str, ...] = committee.replicas
        self.epoch: int = adapter.epoch
        # Those that the last closing found slow, silent or convicted. All replicas agree on it.
        self.benched: frozenset[str] = frozenset(adapter.benched)
        self.n, self.f, self.a = committee.quorums.n, committee.quorums.f, committee.quorums.a
        self.quorum: int = self.quorum_for(self.n, self.f, self.a)
        self.start()

    # To override

    @staticmethod
    def quorum_for(n: int, f: int, a: int) -> int:
        """How many votes make a certificate."""
        return (n + f + 2) // 2

    def start(self) -> None:  # noqa: B027
        """Set up this epoch's attributes."""

    @abstractmethod
    def on_waiting(self, request: Request, since: float) -> None:
        """At each step, for each request that this replica has neither proposed nor voted for."""

    @abstractmethod
    def on_message(self, sender: str, message: ProtocolMessage) -> None:
        """One of `messages`, of this epoch. The link vouches for the sender."""

    @abstractmethod
    def on_open(self, run: Run) -> None:
        """At each step, for each run that is known and neither decided nor dead."""

    # Messages

    def send(self, recipients: Iterable[str], message: ProtocolMessage) -> None:
        self.__adapter.send(tuple(recipients), message)

    def broadcast(self, message: ProtocolMessage) -> None:
        self.send(self.__adapter.membership.contacts, message)

    def hear(self, sender: str, *said: Run | Vote | Confirm) -> None:
        """Note that `sender` proposes a run, votes or confirms. Only its own ballots count."""
        for each in said:
            self.__adapter.hear(sender, each)

    def proposers(self, run: Run) -> Set[str]:
        return frozenset(self.__adapter.state_of(run).tally.proposers)

    def voters(self, run: Run) -> Set[str]:
        return frozenset(self.__adapter.state_of(run).tally.votes)

    def confirmers(self, run: Run) -> Set[str]:
        return frozenset(self.__adapter.state_of(run).tally.confirms)

    # The steps of a run

    def propose(self, request: Request) -> Run:
        """A run for a waiting request, at the lowest number that this replica has not used."""
        return self.__adapter.open_run(request)

    def vote(self, run: Run) -> Vote | None:
        """Stores a vote, once. None if the request is not genuine, or a rival has the vote."""
        return self.__adapter.vote(run)

    def confirm(self, run: Run) -> Confirm | None:
        """Stores a certificate, once. None until there are `quorum` well-signed votes."""
        return self.__adapter.voting.confirm(self.__adapter.state_of(run), self.quorum)

    def decide(self, run: Run) -> None:
        """Nothing checks this. It is safe only if the epoch's closing is sure to carry the run."""
        self.__adapter.voting.decide(self.__adapter.state_of(run))

    # Time and suspicion

    @property
    def timeout(self) -> float:
        return self.__adapter.timers.timeout

    def passed(self, deadline: float) -> bool:
        """If not, there will be a step then."""
        return self.__adapter.clock.passed(deadline)

    def suspects(self, replica: str) -> bool:
        """Whether this replica finds it slow, silent or convicted."""
        return replica in self.__adapter.trust.avoided()

    def complain(self, blamed: str | None = None) -> None:
        """Ask for the epoch to be closed. `blamed` owes a timeout, and so counts as slow."""
        self.__adapter.complain(blamed)
