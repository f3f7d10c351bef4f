"""What befalls the network and the correct replicas, whatever the application."""

from random import Random

from ryu_bft.lab.plug_ins.policy_loading import load_policy
from ryu_bft.lab.simulation.network import Weather
from ryu_bft.lab.simulation.processes import ReplicaProcess
from ryu_bft.lab.simulation.world import World

CALM = Weather(jitter=0.001)


class Storm:
    def __init__(self, world: World, random: Random, policy: str | None = None) -> None:
        self.policy = load_policy(policy) if policy else None
        self._world, self._network, self._random = world, world.network, random
        # The correct replicas that may crash and restart; and the second copies of twins.
        self.mortal: list[ReplicaProcess] = []
        self.twins: list[ReplicaProcess] = []

    def change_weather(self) -> None:
        choice = self._random.choice
        self._network.weather = Weather(
            drop=choice((0, 0, 0.02, 0.1, 0.3)),
            duplicate=choice((0, 0.05)),
            straggle=choice((0, 0.05, 0.3)),
            jitter=choice((0.001, 0.005, 0.03)),
        )
        self._network.log("", str(self._network.weather))

    def partition(self) -> None:
        random, world = self._random, self._world
        is_split = random.random() < 0.8
        for replica in world.replicas.values():
            replica.side = random.randint(0, 1) if is_split else None
        for twin in self.twins:
            side = world.replicas[twin.name].side
            twin.side = None if side is None else 1 - side
        for process in world.requesters():
            process.side = random.choice((None, None, 0, 1))
        sides = {replica.label: replica.side for replica in (*world.replicas.values(), *self.twins)}
        self._network.log("", f"PARTITION {sides}")

    def crash_briefly(self) -> None:
        random = self._random
        replica = random.choice(self.mortal)
        if random.random() < 0.6:
            replica.crash_while_writing()
        else:
            replica.crash()
        self._network.at(self._network.now + random.choice((0.002, 0.02, 0.2)), replica.restart)

    def cut_power(self) -> None:
        """Nothing is left but the disks, so whoever is far behind needs a checkpoint."""
        for replica in self.mortal:
            replica.crash()
            self._network.at(self._network.now + self._random.uniform(0, 0.05), replica.restart)

    def reassign(self) -> None:
        """Honest, shrunk or lying: any groups at all, told to any replicas. Or the policy's."""
        random, world = self._random, self._world
        if self.policy:
            loads = {name: random.choice((1, 10, 100)) for name in (*world.clients, *world.guards)}
            world.assign_by(self.policy, loads)
            return
        replicas, full = world.committee.replicas, world.committee.quorums.group
        size = random.choice((full, full, max(1, full - 2), random.randint(1, len(replicas))))
        groups = {name: random.sample(replicas, size) for name in (*world.clients, *world.guards)}
        world.assign(groups, told=random.sample(replicas, random.randint(1, len(replicas))))

    def calm_down(self) -> None:
        """The liars go on lying, and the doomed stay down."""
        self._network.log("", "CALM")
        self._network.weather = CALM
        self._network.fate = self._network.by_weather
        for processes in self._network.processes.values():
            for process in processes:
                process.side = None
        # Restarts that are still due happen first.
        self._network.run(0.21)
