"""An administrator who changes the replicas, f, a and the protocol, storm or no storm."""

from collections.abc import Callable, Iterable, Iterator
from random import Random

from msgspec.structs import replace

from ryu_bft.common import levels
from ryu_bft.common.messages.charter import AddReplica, Charter, Configure, RemoveReplica
from ryu_bft.common.messages.service import Answer
from ryu_bft.consensus.settings import PROTOCOL_NAMES
from ryu_bft.lab.simulation.actors.removed_replicas import RemovedReplicas
from ryu_bft.lab.simulation.history import Violation
from ryu_bft.lab.simulation.network import Process
from ryu_bft.lab.simulation.processes import ReplicaProcess
from ryu_bft.lab.simulation.world import World

_Change = AddReplica | RemoveReplica | Configure
_LOOK_SECONDS = 0.02
_MOST_REPLICAS = 7


class Amendments:
    """Within the fault model: no charter has more liars than its f, or faults than f + a."""

    def __init__(
        self,
        world: World,
        random: Random,
        unreliable: set[str],
        on_joining: Callable[[ReplicaProcess, bool], None],
    ) -> None:
        """`unreliable` names those that may be lost to the cluster without lying. `on_joining`
        gets each new replica, and whether it may be a liar."""
        self.left = random.choice((1, 2, 2, 3, 4))
        self._world = world
        self._random = random
        self._unreliable = unreliable
        self._on_joining = on_joining
        self._removed = RemovedReplicas(world, random)
        self._unanswered = 0
        self._bases: set[int] = set()
        self._leavers: dict[str, int] = {}
        # Some would rather shrink, so that the removed are enough to make a witness.
        self._would_shrink = random.random() < 0.5

    def begin(self, away: Iterable[Process]) -> None:
        """Those of `away` may miss all of it."""
        network, random = self._world.network, self._random
        self._world.unsettled_checks.append(self.what_is_left)
        network.at(random.uniform(0, 0.1), self.look)
        for process in away:
            if random.random() < 0.7:
                network.at(random.uniform(0, 0.2), self._keep_away, process)

    def what_is_left(self) -> str | None:
        return (
            "a change is not made" if self.left > 0 or self._unanswered or self._leavers else None
        )

    def look(self) -> None:
        world, random = self._world, self._random
        settled = max(replica.node.consensus.settled for replica in world.correct_replicas())
        for name in [name for name, number in self._leavers.items() if number <= settled]:
            self._let_go(name, self._leavers.pop(name))
        self._removed.maybe_attack_all()
        # An impatient administrator does not wait for the last change to take effect.
        is_at_rest = settled == world.committee.number or random.random() < 0.1
        if (
            self.left > 0
            and not self._unanswered
            and is_at_rest
            and levels.CHARTERS.at(world.clients["admin"].requester.level)
        ):
            for _ in range(random.choice((1, 1, 1, 2))):
                self._propose(world.committee.charter)
        if self.what_is_left() or self._removed.have_rounds_left:
            world.network.at(world.network.now + _LOOK_SECONDS, self.look)

    def _keep_away(self, process: Process) -> None:
        """Until every change is made. As soon as it knows of the removals, the removed try it."""
        network, process.is_up = self._world.network, self.left <= 0
        if process.is_up:
            self._world.reconnect(process)
            self._removed.lie_in_wait(process)
        else:
            network.at(network.now + 0.1, self._keep_away, process)

    def _propose(self, charter: Charter) -> None:
        """Two at once have the same basis, so at most one may take effect."""
        random = self._random
        kinds = ["add"] * 3 + ["remove"] * (12 if self._would_shrink else 3) + ["configure"] * 3
        options = {"remove": self._removals, "configure": self._configurations}
        for kind in random.sample(kinds, len(kinds)):
            if kind == "add" and len(charter.everyone) < _MOST_REPLICAS:
                self._add(charter)
                return
            if kind != "add" and (bodies := list(options[kind](charter))):
                self._submit(random.choice(bodies))
                return
        if charter.protocol == "plug-in":
            self._submit(Configure(charter.number, random.choice(PROTOCOL_NAMES)))

    def _add(self, charter: Charter) -> None:
        world = self._world
        joiner = world.prepare_replica()
        liars, faults = self._faults_in(charter)
        may_lie = liars < charter.max_byzantine and faults < self._bearable(charter)
        self._on_joining(joiner, may_lie)
        self._submit(AddReplica(charter.number, world.listing(joiner.name)))

    def _removals(self, charter: Charter) -> Iterator[_Change]:
        for name in charter.everyone:
            kept = tuple(each for each in charter.replicas if each.name != name)
            if self._is_sound(replace(charter, replicas=kept)):
                is_liar = not self._world.is_correct(name)
                yield from [RemoveReplica(charter.number, name)] * (3 if is_liar else 1)

    def _configurations(self, charter: Charter) -> Iterator[_Change]:
        # A plug-in is left only when no other change is possible, as that ends its test.
        for protocol in (None,) if charter.protocol == "plug-in" else PROTOCOL_NAMES:
            for f, a in ((f, a) for f in (1, 2) for a in (0, 1)):
                wanted = replace(
                    charter, protocol=protocol or charter.protocol, max_byzantine=f, max_crashed=a
                )
                if wanted != charter and self._is_sound(wanted):
                    yield Configure(charter.number, protocol, f, a, (("default_load", "7"),))

    def _is_sound(self, charter: Charter) -> bool:
        liars, faults = self._faults_in(charter)
        least = 3 * charter.max_byzantine + 2 * charter.max_crashed + 1
        is_bearable = liars <= charter.max_byzantine and faults <= self._bearable(charter)
        return is_bearable and len(charter.replicas) >= least

    def _faults_in(self, charter: Charter) -> tuple[int, int]:
        liars = {name for name in charter.everyone if not self._world.is_correct(name)}
        return len(liars), len(liars | self._unreliable.intersection(charter.everyone))

    @staticmethod
    def _bearable(charter: Charter) -> int:
        return charter.max_byzantine + charter.max_crashed

    def _submit(self, body: _Change) -> None:
        def on_answer(answer: Answer) -> None:
            self._unanswered -= 1
            if answer.status == "done":
                self.left -= 1
                if body.basis in self._bases:
                    raise Violation("charters", f"two changes to charter {body.basis} were made")
                self._bases.add(body.basis)
                if isinstance(body, RemoveReplica):
                    self._leavers[body.name] = body.basis + 1
            elif not (b"meanwhile" in answer.payload or b"under way" in answer.payload):
                raise Violation("charters", f"a sound change was refused: {answer.payload!r}")
            elif isinstance(body, AddReplica):
                self._world.replicas[body.replica.name].crash()

        self._world.network.log("admin", f"ASKS FOR {body}")
        self._unanswered += 1
        self._world.clients["admin"].submit(body, on_answer)

    def _let_go(self, name: str, number: int) -> None:
        """It is stopped, left running, or falls into the wrong hands."""
        fate = self._random.random()
        if fate < 0.8:
            self._world.replicas[name].crash()
        if fate < 0.6:
            self._removed.add(name, number)
