"""Which points each experiment needs. A point that several need is measured once."""

from collections.abc import Iterable
from dataclasses import dataclass

from ryu_bft.consensus.settings import PROTOCOL_NAMES, title_of
from ryu_bft.lab.experiments.description import Source as Source

SOURCES: tuple[Source, ...] = ("real", "simulated")
EXPERIMENTS = (1, 2, 3, 4, 5)
FAT_TREE, INTERNET2 = "fat-tree", "internet2"
# Requests a second, over all clients. The paper states it for its fourth experiment.
RATE = 16.0

# The worked example, at a fiftieth of the paper's rates. It ignores conflicts, so requests must
# seldom overlap: every replica executes the batch that settles a conflict.
EXAMPLE_TOPOLOGY = "linear:4"
EXAMPLE_SPEEDS = {"c1": 10.0, "c2": 16.0, "c3": 18.0, "c4": 10.0, "c5": 10.0}
EXAMPLE_LOADS = (10.0, 8.0)
# Those loads fill replicas to exactly 100%, where no queue with random arrivals settles.
EXAMPLE_RATE = 0.8 * sum(EXAMPLE_LOADS)


@dataclass(frozen=True, order=True)
class Setup:
    """One start of a cluster."""

    topology: str
    replicas: int
    f: int
    protocol: str

    @property
    def is_example(self) -> bool:
        return self.topology == EXAMPLE_TOPOLOGY

    def __str__(self) -> str:
        return f"{title_of(self.protocol)} on {self.topology}, n = {self.replicas}, f = {self.f}"


@dataclass(frozen=True, order=True)
class Point:
    setup: Setup
    rate: float


@dataclass(frozen=True)
class Design:
    """It is fixed before anything is measured. Seconds are those of the slowed clock."""

    form: str = "full"
    # Windows for each point.
    repeats: int = 12
    seconds: float = 8.0
    warm_up: float = 1.0
    # Whether each window has a start of the cluster to itself, and so is independent of the others.
    restarts: bool = True
    # Real points take this many times as long as their clocks say.
    dilation: float = 8.0
    topologies: tuple[str, ...] = (FAT_TREE, INTERNET2)
    sizes: tuple[int, ...] = (4, 7, 10, 13)
    # Experiment 1 varies f in a cluster of one size.
    fault_size: int = 10
    faults: tuple[int, ...] = (1, 2, 3)
    # The paper states no load for experiments 1 and 2. At this one, few requests overlap.
    light_rate: float = 3.0
    rates: tuple[float, ...] = (16.0, 32.0, 64.0)
    # Simulated only: more replicas on the paper's fat tree, then larger trees under the most.
    projected_sizes: tuple[int, ...] = (19, 31)
    projected_trees: tuple[str, ...] = ("fat-tree:14", "fat-tree:28")
    # Plug-in protocols that run beside the paper's three. No verdict rests on them.
    baselines: tuple[str, ...] = ()

    def __str__(self) -> str:
        windows = "independent runs" if self.restarts else "successive windows"
        return (
            f"{self.form} form, {self.repeats} {windows} of {self.seconds:g} s "
            f"after {self.warm_up:g} s of warm-up, with time slowed {self.dilation:g} times"
        )

    @property
    def protocols(self) -> tuple[str, ...]:
        return (*PROTOCOL_NAMES, *self.baselines)

    def dilation_of(self, setup: Setup) -> float:
        """The worked example slows its replicas itself, and so leaves the cores idle."""
        return 1.0 if setup.is_example else self.dilation

    def runs(self) -> list[range]:
        """For each start of a cluster, the numbers of its windows."""
        numbers = range(1, self.repeats + 1)
        return [range(each, each + 1) for each in numbers] if self.restarts else [numbers]

    def points(self, experiment: int) -> list[Point]:
        trees, smallest = self.topologies, self.sizes[0]
        shapes = {
            1: [(t, self.fault_size, f, self.light_rate) for t in trees for f in self.faults],
            2: [(t, n, 1, self.light_rate) for t in trees for n in self.sizes],
            3: [(FAT_TREE, smallest, 1, rate) for rate in self.rates],
            4: [(FAT_TREE, n, 1, RATE) for n in self.sizes],
            5: [(EXAMPLE_TOPOLOGY, len(EXAMPLE_SPEEDS), 1, EXAMPLE_RATE)],
        }
        return self._under_each_protocol(shapes[experiment])

    def projection(self) -> list[Point]:
        shapes = [(FAT_TREE, n, 1, RATE) for n in self.projected_sizes]
        shapes += [(t, self.projected_sizes[-1], 1, RATE) for t in self.projected_trees]
        return self._under_each_protocol(shapes)

    def wanted(self, experiments: Iterable[int], source: Source) -> list[Point]:
        """The projection extends experiment 4, and runs with it."""
        experiments = list(experiments)
        points = {point for number in experiments for point in self.points(number)}
        if source == "simulated" and 4 in experiments:
            points.update(self.projection())
        return sorted(points)

    def _under_each_protocol(self, shapes: Iterable[tuple[str, int, int, float]]) -> list[Point]:
        return [
            Point(Setup(topology, replicas, f, protocol), rate)
            for topology, replicas, f, rate in shapes
            for protocol in self.protocols
        ]


# Every claim on both networks, in independent runs, at two values of whatever it varies.
SHORT = Design(
    form="short",
    repeats=6,
    seconds=3.0,
    dilation=6.0,
    sizes=(4, 10),
    faults=(1, 3),
    rates=(16.0, 64.0),
    projected_sizes=(19,),
    projected_trees=("fat-tree:14",),
)
QUICK = Design(
    form="quick",
    repeats=3,
    seconds=1.0,
    restarts=False,
    dilation=2.0,
    topologies=(FAT_TREE,),
    sizes=(4, 7),
    fault_size=7,
    faults=(1,),
    light_rate=RATE,
    rates=(16.0, 64.0),
    projected_sizes=(13,),
    projected_trees=("fat-tree:8",),
)
