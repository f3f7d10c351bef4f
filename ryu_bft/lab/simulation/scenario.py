"""One seed: a cluster, its faults and a storm; then calm, in which everything must finish."""

import traceback
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from random import Random

from ryu_bft.applications import Router
from ryu_bft.common import levels
from ryu_bft.common.keys import ED25519
from ryu_bft.common.messages.service import Command, Upgrade
from ryu_bft.consensus.claims import SafetyError
from ryu_bft.consensus.settings import Settings
from ryu_bft.lab.faults.kinds import FAULTS
from ryu_bft.lab.plug_ins.loading import load_fault
from ryu_bft.lab.simulation.actors.ambush import Ambush
from ryu_bft.lab.simulation.actors.amendments import Amendments
from ryu_bft.lab.simulation.actors.conspiracy import Conspiracy
from ryu_bft.lab.simulation.actors.hostile import HostileClient, HostileGuard
from ryu_bft.lab.simulation.actors.remodelling import Remodelling
from ryu_bft.lab.simulation.actors.storm import CALM, Storm
from ryu_bft.lab.simulation.actors.wiring import Wiring
from ryu_bft.lab.simulation.actors.workload import Workload
from ryu_bft.lab.simulation.checks.audit import settle
from ryu_bft.lab.simulation.checks.endurance import check_answer_time, check_memory
from ryu_bft.lab.simulation.history import Violation
from ryu_bft.lab.simulation.hosted.scenario import HostedScenario
from ryu_bft.lab.simulation.network import Costs, Process
from ryu_bft.lab.simulation.options import Options, ring
from ryu_bft.lab.simulation.processes import ReplicaProcess
from ryu_bft.lab.simulation.world import World
from ryu_bft.state.execution import FAILURE

STORM_SECONDS = 0.8
# In these seeds the guards probe, and cables go wrong. They take several times as long.
WIRED_SHARE = 0.05
# In these the topology, the drains and the options change.
REMODELLED_SHARE = 0.2
# In these the replicas, f, a or the protocol change.
AMENDED_SHARE = 0.1
# In these, of the seeds that keep their replicas, the liars work with other members' keys.
CONSPIRING_SHARE = 0.12
_AMENDED_SIZES = {4: 5, 5: 3, 6: 3, 7: 1}
# Small clusters are the likeliest to show a flaw, and by far the cheapest to run.
_SIZES = {4: 30, 5: 8, 6: 10, 7: 12, 8: 3, 9: 3, 10: 3, 11: 1, 12: 1, 13: 1}
_KINDS = [
    *FAULTS,
    "twins",
    "twins",
    "twins",
    "slip",
    "slip",
    "equivocate",
    "equivocate",
    "bad-coordinator",
]


@dataclass
class Finding:
    seed: int
    replicas: int
    requests: int = 0
    completed: int = 0
    # One for each event that happened on a correct replica.
    reached: Counter[str] = field(default_factory=Counter)
    violation: tuple[str, str] | None = None


def run_seed(options: Options, seed: int, trace: Callable[[str], None] | None = None) -> Finding:
    kind = HostedScenario if _is_hosted(options, seed) else Scenario
    scenario = kind(options, Random(seed), trace)
    world = scenario.world
    finding = Finding(seed, len(world.replicas))
    try:
        scenario.play()
    except Violation as violation:
        finding.violation = violation.check, violation.detail
    except SafetyError as error:
        finding.violation = "agreement", str(error)
    except Exception as error:
        place = traceback.extract_tb(error.__traceback__)[-1]
        where = f"{Path(place.filename).name}, line {place.lineno}"
        finding.violation = "crash", f"{type(error).__name__}: {error} ({where})"
        world.network.log("", traceback.format_exc())
    asked = {r.id for r in world.history.requests.values() if world.is_correct(r.signer)}
    requesters = world.requesters()
    unanswered = sum(len(e.requester.pending) for e in requesters if world.is_correct(e.name))
    finding.requests, finding.completed = len(asked), len(asked) - unanswered
    finding.reached.update({event for r in world.correct_replicas() for event in r.events})
    finding.reached.update(scenario.reached)
    finding.reached["repaired"] = int(any(r.events["repaired"] for r in world.replicas.values()))
    return finding


def _is_hosted(options: Options, seed: int) -> bool:
    """Every fourth seed, unless the options fix more than the cluster."""
    if options.hosted is not None:
        return options.hosted
    cluster = options.replicas, options.max_byzantine, options.max_crashed, options.paper
    return seed % 4 == 3 and options == Options(options.protocol, *cluster, options.real_signatures)


def _founding_level(draw: float) -> int:
    """Each older level gets a quarter of the seeds."""
    return min(levels.LOWEST + int(draw * 4), levels.HIGHEST)


class Scenario:
    def __init__(
        self, options: Options, random: Random, trace: Callable[[str], None] | None
    ) -> None:
        self._random = random
        # From a generator of its own, so that the other seeds do not depend on it.
        self._amending = Random(random.getstate()[1][2])
        self._remodelling = Random(random.getstate()[1][3])
        self._upgrading = Random(random.getstate()[1][4])
        self._is_calm = random.random() < 0.03 if options.calm is None else options.calm
        level = options.level or (
            levels.HIGHEST if self._is_calm else _founding_level(random.random())
        )
        if Settings(options.protocol).is_plug_in:
            level = levels.HIGHEST
        is_amended = self._amending.random() < AMENDED_SHARE and options.liars is None
        self._is_amended = is_amended if options.amended is None else options.amended
        self._is_amended &= not self._is_calm
        is_remodelled = self._remodelling.random() < REMODELLED_SHARE and options.liars is None
        is_remodelled = is_remodelled if options.remodelled is None else options.remodelled
        self._is_remodelled = is_remodelled and options.application is Router and not self._is_calm
        self._plotting = Random(random.getstate()[1][5])
        is_conspiring = self._plotting.random() < CONSPIRING_SHARE and options.liars is None
        is_conspiring = is_conspiring if options.conspiring is None else options.conspiring
        self._is_conspiring = is_conspiring and not self._is_amended
        self.reached: set[str] = set()
        n, settings = self._choose_cluster(options)
        self.world = World(
            ring(3 if random.random() < 0.5 else 4),
            settings,
            replicas=n,
            random=random,
            application=options.application,
            scheme=ED25519 if options.real_signatures else None,
            trace=trace,
            level=level,
        )
        self._network = self.world.network
        self._network.log("", f"n = {n}, level {level}, {settings}")
        self._storm = Storm(self.world, random, options.policy)
        self._liars = options.liars
        # Those that may be lost to the cluster without lying.
        self._unreliable: set[str] = set()

    def _choose_cluster(self, options: Options) -> tuple[int, Settings]:
        random = self._random
        least = 3 * (options.max_byzantine or 0) + 2 * (options.max_crashed or 0) + 1
        sizes = _AMENDED_SIZES if self._is_amended else _SIZES
        sizes = {n: weight for n, weight in sizes.items() if n >= least} or {least: 1}
        n = options.replicas or random.choices(list(sizes), list(sizes.values()))[0]
        f, a = options.max_byzantine, options.max_crashed
        if f is None:
            most = max(0, (n - 1 - 2 * (a or 0)) // 3)
            f = most if random.random() < 0.7 else random.randint(min(1, most), most)
        if a is None:
            most = max(0, (n - 1 - 3 * f) // 2)
            # With the most, no replica could be removed.
            a = (
                most
                if random.random() < (0.2 if self._is_amended else 0.7)
                else random.randint(0, most)
            )
        paper = random.random() < 0.2 and not self._is_calm
        return n, Settings(
            options.protocol,
            max_byzantine=f,
            max_crashed=a,
            paper=paper if options.paper is None else options.paper,
            shrink=random.random() < 0.3,
            # Waiting must stand out from the time that messages take.
            grace=0.1 if self._is_calm else 0.01,
            timeout=0.5 if self._is_calm else 0.15,
            heartbeat=0.2 if self._is_calm else 0.1,
            silence=1.0 if self._is_calm else 0.4,
            batch_threshold=random.choice((3, 6) if self._is_calm else (3, 6, 100)),
            checkpoint_bytes=random.choice((1, 1, 10**6)),
        )

    def play(self) -> None:
        random, network = self._random, self._network
        # The more peers a replica has, the more it reads in one turn.
        network.gathering = 0.0003 * len(self.world.replicas)
        # From a generator of its own, so that the other seeds' storms do not depend on it.
        cabling = Random(random.getstate()[1][1])
        founded_at = self.world.cluster.founding_level
        is_wired = cabling.random() < WIRED_SHARE and levels.CABLE_PROBES.at(founded_at)
        remodelling = Remodelling(self.world, self._remodelling) if self._is_remodelled else None
        wiring = Wiring(self.world) if is_wired and not remodelling else None
        for _ in range(cabling.randint(1, 3) if wiring else 0):
            network.at(cabling.uniform(0, STORM_SECONDS), Wiring.mishap, wiring, cabling)
        self.world.use_real_bytes(only_for_liars=random.random() > 0.2)
        self._corrupt_replicas()
        if self._storm.policy:
            self._storm.reassign()
        if self._is_calm:
            self._endure()
            return
        self._set_costs()
        self._schedule_work()
        has_hostile_guard = self._schedule_hostility()
        must_upgrade = self._is_amended or self._is_remodelled
        self._schedule_upgrades(must_upgrade)
        if random.random() < 0.15:
            network.at(random.uniform(0, STORM_SECONDS), self._storm.cut_power)
        for _ in range(random.randint(1, 4)):
            network.at(random.uniform(0, STORM_SECONDS), self._storm.change_weather)
        for _ in range(random.choice((0, 0, 2, 5)) + 3 * bool(self._storm.twins)):
            network.at(random.uniform(0, STORM_SECONDS), self._storm.partition)
        for _ in range(random.choice((0, 0, 2, 6))):
            network.at(random.uniform(0, STORM_SECONDS), self._storm.crash_briefly)
        for _ in range(random.choice((0, 1, 3))):
            network.at(random.uniform(0, STORM_SECONDS), self._storm.reassign)
        for _ in range(random.choice((0, 1, 2))):
            ambush = Ambush(network, random, random.choice(self._storm.mortal))
            network.at(random.uniform(0, 0.7 * STORM_SECONDS), ambush.spring)
        if random.random() < 0.2:
            guard = random.choice(list(self.world.guards.values()))
            restart_at = random.uniform(0, STORM_SECONDS)
            network.at(restart_at * 0.8, guard.stall_disk)
            network.at(restart_at, guard.restart)
        if self._is_amended:
            self._schedule_amendments(wiring is not None)
        conspiracy = Conspiracy(self.world, self._plotting) if self._is_conspiring else None
        if conspiracy:
            conspiracy.begin(STORM_SECONDS)
        self._storm.change_weather()
        if self._storm.twins:
            self._storm.partition()
        network.run(STORM_SECONDS)
        if has_hostile_guard:
            check_memory(self.world)
            for guard in self.world.guards.values():
                guard.is_up = True
                self.world.reconnect(guard)
        self._calm_down()
        settle(self.world)
        for error in self.world.history.failures:
            raise AssertionError(f"{FAILURE} {type(error).__name__}") from error
        if wiring:
            wiring.settle()
        if remodelling:
            self.reached = remodelling.check()
        if conspiracy:
            self.reached |= conspiracy.check()

    def _schedule_amendments(self, is_wired: bool) -> None:
        """They start at once, and what the storm does not let through is finished after it."""
        world, quorums = self.world, self.world.cluster.quorums
        amendments = Amendments(world, self._amending, self._unreliable, self._on_joining)
        # A probing guard that is frozen takes its switch to be slow, and probes too seldom.
        guards = () if is_wired else world.guards.values()
        away: list[Process] = [self._amending.choice([*guards, world.clients["client2"]])]
        faults = sum(not world.is_correct(name) for name in world.replicas) + len(self._unreliable)
        if faults < quorums.f + quorums.a:
            away.append(self._storm.mortal.pop(self._amending.randrange(len(self._storm.mortal))))
            self._unreliable.add(away[-1].name)
        amendments.begin(away)

    def _on_joining(self, joiner: ReplicaProcess, may_lie: bool) -> None:
        if may_lie and self._amending.random() < 0.7:
            self._corrupt(joiner, self._amending.choice([k for k in _KINDS if k != "twins"]))
        else:
            self._storm.mortal.append(joiner)

    def _corrupt(self, replica: ReplicaProcess, kind: str) -> None:
        self._network.log(replica.name, f"IS FAULTY: {kind}")
        if kind == "twins":
            self._storm.twins.append(self.world.twin(replica.name))
        elif kind == "slip":
            replica.slip()
        else:
            replica.turn(load_fault(kind))

    def _endure(self) -> None:
        network = self._network
        network.weather = CALM
        network.run(STORM_SECONDS)
        hop = CALM.delay + CALM.jitter + network.gathering
        check_answer_time(self.world, hop, burst=self._random.choice((1, 8)))
        settle(self.world)

    def _set_costs(self) -> None:
        random, world = self._random, self.world
        if random.random() < 0.5:
            execution = random.choice((0.0003, 0.01))
            self._network.costs = Costs(message=2e-5, byte=5e-8, execution=execution)
            world.budget = random.choice((1, 2, world.budget))

    def _schedule_upgrades(self, must_upgrade: bool) -> None:
        """The first from the lowest level may skip levels. Any others go step by step."""
        admin, level = self.world.clients["admin"], self.world.cluster.founding_level
        at, steps = 0.0, self._upgrading
        if level == levels.LOWEST:
            if self._random.random() >= 0.8 and not must_upgrade:
                return
            at = self._random.uniform(0, STORM_SECONDS)
            level = steps.randint(level + 1, levels.HIGHEST)
            self._network.at(at, admin.submit, Upgrade(level))
        while level < levels.HIGHEST and steps.random() < 0.8:
            at, level = steps.uniform(at, STORM_SECONDS), level + 1
            self._network.at(at, admin.submit, Upgrade(level))

    def _schedule_hostility(self) -> bool:
        """Returns whether a guard lies."""
        random, liars = self._random, list[HostileClient | HostileGuard]()
        if random.random() < 0.1:
            liars.append(HostileClient(self.world, random))
        if has_guard := random.random() < 0.05 and levels.CABLE_PROBES.at(
            self.world.cluster.founding_level
        ):
            liars.append(HostileGuard(self.world, random))
        for liar in liars:
            for _ in range(random.randint(1, 3)):
                self._network.at(random.uniform(0, 0.8 * STORM_SECONDS), liar.act)
        return has_guard

    def _corrupt_replicas(self) -> None:
        """Up to f lie and up to a stop for good. If some of that is left, one loses its disk,
        and perhaps its key."""
        random, world = self._random, self.world
        quorums = world.cluster.quorums
        replicas = random.sample(list(world.replicas.values()), quorums.n)
        liars = quorums.f if random.random() < 0.75 else random.randint(0, quorums.f)
        shared_kind = random.choice(_KINDS) if random.random() < 0.5 else None
        if self._liars is not None:
            liars = len(self._liars)
        for kind in self._liars or (shared_kind or random.choice(_KINDS) for _ in range(liars)):
            self._corrupt(replicas.pop(), kind)
        self._doomed = [replicas.pop() for _ in range(random.randint(0, quorums.a))]
        for replica in self._doomed:
            self._network.at(random.uniform(0, STORM_SECONDS), replica.crash)
        self._unreliable.update(replica.name for replica in self._doomed)
        self._storm.mortal = replicas
        has_room = liars + len(self._doomed) < quorums.f + quorums.a and not self._is_calm
        if has_room and random.random() < 0.7:
            unlucky, when = replicas[0], random.uniform(0, STORM_SECONDS)
            self._unreliable.add(unlucky.name)
            if random.random() < 0.7:
                if random.random() < 0.5:
                    when = random.uniform(0.8, 1) * STORM_SECONDS
                    self._network.at(when, self._storm.cut_power)
                self._network.at(when, unlucky.lose_disk)
            else:
                self._storm.mortal = replicas[1:]
                self._network.at(when, world.replace_key, unlucky.name)

    def _schedule_work(self) -> None:
        random = self._random
        workload = Workload(self.world, random)
        for _ in range(random.randint(2, 5)):
            burst = random.uniform(0, 0.9 * STORM_SECONDS)
            for _ in range(random.choice((1, 1, 2, 3, 4))):
                self._network.at(burst + random.uniform(0, 0.003), workload.act)

    def _calm_down(self) -> None:
        self._storm.calm_down()
        # A cluster that is wedged but idle would otherwise pass.
        self.world.clients["client1"].submit(Command(b""))
