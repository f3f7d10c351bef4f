"""One seed with a hosted app: its faults and a storm; then quiet; then the app must answer."""

from collections.abc import Callable
from copy import copy
from random import Random

from ryu_bft.common import levels, limits
from ryu_bft.common.keys import ED25519
from ryu_bft.common.messages.base import encode
from ryu_bft.common.messages.hosting import HttpCall, Pulse, Reload, Restart, Traffic
from ryu_bft.common.messages.service import Feed, Request, Upgrade
from ryu_bft.consensus.settings import Settings
from ryu_bft.lab.faults.base import Fault
from ryu_bft.lab.faults.hosting import HostingLiar, choose_tactics, hosting_liar
from ryu_bft.lab.faults.kinds import FAULTS
from ryu_bft.lab.plug_ins.loading import load_fault
from ryu_bft.lab.simulation.actors.ambush import Ambush
from ryu_bft.lab.simulation.actors.storm import CALM, Storm
from ryu_bft.lab.simulation.hosted.aftermath import (
    check_aftermath,
    check_lies_about_time,
    check_waking,
)
from ryu_bft.lab.simulation.hosted.checks import CLOCK_ERROR
from ryu_bft.lab.simulation.hosted.gateway import add_gateway, schedule_gateway
from ryu_bft.lab.simulation.hosted.processes import HostingReplica
from ryu_bft.lab.simulation.hosted.theft import KeyTheft
from ryu_bft.lab.simulation.hosted.world import HostedWorld
from ryu_bft.lab.simulation.options import Options, ring

_STORM_SECONDS, _WARM_UP_SECONDS, _PESTERED_SECONDS, _CHAT_SECONDS = 1.0, 1.5, 15.0, 0.3
# n, f and a. With seven replicas and f = 1, more copies may be missed than there are liars.
_CLUSTERS = {(4, 1, 0): 28, (5, 1, 0): 1, (6, 1, 1): 3, (7, 1, 0): 6, (7, 2, 0): 2}
# Longer than a real one, as every pulse is a round of consensus.
_SLOT_SECONDS = 0.15
# The paper's requesters retry on a fixed timer. Simulated timers never drift, so with slots of that
# same length a request that has lost to one pulse would lose to one for ever.
_PAPER_SLOT_SECONDS = 0.157
_VERBS = {"echo": 8, "later": 2, "flood": 2, "close": 0.3}
_HARMFUL_PORT = 9
_MENDED_AT, _IDLE_SECONDS = 70.0, 12.0


class HostedScenario:
    def __init__(
        self, options: Options, random: Random, trace: Callable[[str], None] | None
    ) -> None:
        self._random = random
        self.reached = {"hosted"}
        n, settings = self._choose_cluster(options)
        level = options.level or (levels.HOSTING.since if random.random() < 0.1 else levels.HIGHEST)
        level = levels.HIGHEST if settings.is_plug_in else level
        # Without snapshots it takes so many inputs to cut the journal that few seeds can afford to.
        self._is_flooded = random.random() < 0.01
        self._is_tiny = self._is_flooded or random.random() < 0.5
        self.world = world = HostedWorld(
            ring(3),
            settings,
            n,
            random,
            ED25519 if options.real_signatures else None,
            trace,
            level,
            _PAPER_SLOT_SECONDS if settings.paper else _SLOT_SECONDS,
            journal_bytes=limits.KIB if self._is_tiny else limits.MIB,
        )
        if random.random() < (0.7 if self._is_flooded else 0.05):
            world.stop_keeping()
        elif random.random() < 0.05:
            # Its snapshots have several parts.
            world.ballast = random.randbytes(2 * limits.FEED_BYTES)
        self._is_pestered = False
        self._network, self._storm = world.network, Storm(world, random, options.policy)
        self._network.log("", f"HOSTING, n = {n}, level {level}, {settings}")
        self._liars = options.liars
        self._mortal: list[HostingReplica] = []
        self._is_latest = level == levels.HIGHEST

    def _choose_cluster(self, options: Options) -> tuple[int, Settings]:
        random = self._random
        fixed = options.replicas, options.max_byzantine, options.max_crashed
        fitting = [
            each
            for each in _CLUSTERS
            if all(x in (None, y) for x, y in zip(fixed, each, strict=True))
        ]
        if fitting:
            n, f, a = random.choices(fitting, [_CLUSTERS[each] for each in fitting])[0]
        else:
            a = options.max_crashed or 0
            n = options.replicas or 3 * (options.max_byzantine or 0) + 2 * a + 4
            f = (n - 1 - 2 * a) // 3 if options.max_byzantine is None else options.max_byzantine
        return n, Settings(
            options.protocol,
            max_byzantine=f,
            max_crashed=a,
            paper=random.random() < 0.1 if options.paper is None else options.paper,
            grace=0.01,
            timeout=0.15,
            heartbeat=0.2,
            silence=0.6,
            batch_threshold=random.choice((3, 6, 6, 100)),
            checkpoint_bytes=random.choice((1, 10**6)),
        )

    def play(self) -> None:
        random, world, network = self._random, self.world, self._network
        network.gathering, network.weather = 0.0003 * len(world.replicas), CALM
        world.use_real_bytes(only_for_liars=random.random() > 0.1)
        for replica in world.hosting_replicas.values():
            replica.clock_error = random.choice((0, 0, random.uniform(-CLOCK_ERROR, CLOCK_ERROR)))
        # It draws no number, so a seed without a gateway stays as the tests know it.
        if self._is_latest and Random(copy(random).random()).random() < 0.3:
            self.reached.add("gateway")
            add_gateway(world)
        spare = self._corrupt_replicas()
        while not world.app_history.run.number and network.now < 10:
            network.run(0.05)
        if self._is_tiny:
            self._chat(_WARM_UP_SECONDS)
        self._schedule_inputs()
        if "gateway" in self.reached:
            schedule_gateway(world, random, self._soon)
        self._schedule_storm()
        self._schedule_copy_faults(spare)
        if self._is_latest and random.random() < 0.2:
            self._schedule_clock_steps()
        network.run(_STORM_SECONDS)
        self._storm.calm_down()
        for replica in world.hosting_replicas.values():
            replica.data_file = self._mortal[0].data_file
        if self._is_tiny and self._is_pestered and random.random() < 0.3:
            self._chat(_PESTERED_SECONDS)
        check_aftermath(world)
        if self._is_latest and random.random() < 0.1:
            check_lies_about_time(world, *random.sample((0, 10**6, 10**7, 2**64 - 1), 2))
        if self._is_latest and random.random() < 0.15:
            self._idle()
        if self._is_latest and random.random() < 0.1:
            self._cut_power_behind_a_vouch()

    def _idle(self) -> None:
        """Long enough for the journal to be dormant, and its time to be stale."""
        random, world, network = self._random, self.world, self._network
        verb, restart_after = random.choice(("echo", "later")), random.choice((6, _IDLE_SECONDS))
        if random.random() < 0.5:
            network.at(network.now + restart_after - 0.001, random.choice(self._mortal).restart)
        for replica in world.hosting_replicas.values() if random.random() < 0.7 else ():
            # Most lies keep the journal awake.
            if replica.is_up and isinstance(replica.fault, HostingLiar):
                replica.turn(hosting_liar(["old-time"]))
                replica.restart()
        check_waking(world, _IDLE_SECONDS, verb)
        check_aftermath(world)

    def _cut_power_behind_a_vouch(self) -> None:
        """That covers an input whose record could wait. The next copies write something else."""
        world, network = self.world, self._network
        guard = self._random.choice(list(world.relays.values()))
        network.run(_CHAT_SECONDS)
        vouches, deadline = len(world.app_history.vouched), network.now + 0.4
        while len(world.app_history.vouched) == vouches and network.now < deadline:
            guard.packet()
            network.run(0.04)
        for replica in world.hosting_replicas.values():
            replica.data_file = b"edited again"
        self._storm.cut_power()
        network.run(0.1)
        check_aftermath(world)

    def _chat(self, seconds: float) -> None:
        """So that snapshots are taken, and the journal is cut."""
        guards = list(self.world.relays.values())
        for _ in range(round(seconds / _CHAT_SECONDS)):
            self._random.choice(guards).packet(self._random.choice(("echo", "later")), padding=200)
            self._network.run(_CHAT_SECONDS)

    def _soon(self, action: Callable[..., object], *arguments: object) -> float:
        at = self._network.now + self._random.uniform(0, _STORM_SECONDS)
        self._network.at(at, action, *arguments)
        return at

    def _corrupt_replicas(self) -> int:
        """Returns how many further copies may be lost, with a quorum left."""
        random, world, quorums = self._random, self.world, self.world.cluster.quorums
        replicas = random.sample(list(world.hosting_replicas.values()), quorums.n)
        tactics = choose_tactics(random)
        kind = random.choice((*FAULTS, "twins", "twins")) if random.random() < 0.3 else "none"
        kinds = (kind,) * (quorums.f if random.random() < 0.65 else 0)
        liars = [(replicas.pop(), each) for each in (kinds if self._liars is None else self._liars)]
        self._is_pestered = bool(liars) and "cry-forgotten" in tactics
        for replica, each in liars:
            self._network.log(replica.name, f"IS FAULTY: {each}, {', '.join(sorted(tactics))}")
            if each == "twins":
                self._storm.twins.append(world.twin(replica.name))
            else:
                replica.turn(hosting_liar(tactics, Fault if each == "slip" else load_fault(each)))
        doomed = [replicas.pop() for _ in range(random.randint(0, quorums.a))]
        for replica in doomed:
            world.app_history.lost(replica.name)
            self._soon(replica.crash)
        if liars and kind == "none" and self._is_latest and random.random() < 0.25:
            KeyTheft(world, random, liars[0][0], replicas.pop(), tactics).begin(self._soon)
        elif not liars and quorums.f and random.random() < 0.3:
            self._network.at(random.uniform(0.3, 1.3), replicas[0].lose_disk)
        self._mortal = replicas
        self._storm.mortal = list(replicas)
        return quorums.n - quorums.quorum - len(liars) - len(doomed)

    def _schedule_inputs(self) -> None:
        random, world = self._random, self.world
        guards, client = list(world.relays.values()), world.http_clients["client1"]
        for _ in range(random.randint(3, 8)):
            guard, verb = (
                random.choice(guards),
                random.choices(*zip(*_VERBS.items(), strict=True))[0],
            )
            # The largest spans two requests.
            padding = random.choice((0,) * 30 + (limits.FEED_BYTES,))
            self._soon(guard.packet, verb, random.randint(1, 3), padding)
        if random.random() < 0.3:
            self._soon(client.call, random.choice(("echo", "flood")))
        if random.random() < 0.15:
            guard = random.choice(guards)
            at = self._soon(guard.packet, random.choice(("hang", "crash")), _HARMFUL_PORT)
            for port in random.choices((1, _HARMFUL_PORT), k=random.randint(0, 3)):
                self._network.at(at + random.choice((0, 0.05)), guard.packet, "echo", port)
        elif random.random() < 0.04:
            self._soon(client.call, random.choice(("hang", "crash")))
        if random.random() < 0.12:
            self._soon(self._deploy)
        if random.random() < 0.1:
            self._soon(self._overstep)
        if self._is_flooded:
            self._flood(3 * limits.ENTRIES_FOR_STRAGGLERS // 2)
        if not self._is_latest and random.random() < 0.7:
            self._soon(world.clients["admin"].submit, Upgrade(levels.HIGHEST))

    def _deploy(self) -> None:
        """New code comes to all machines. It may not load, and is then taken back."""
        random, is_unfit = self._random, self._is_latest and self._random.random() < 0.3
        self._network.log("", f"NEW CODE{', WHICH IS UNFIT' * is_unfit}")
        step = random.choice((0, 10)) if self._is_latest and not is_unfit else 0
        for replica in self.world.hosting_replicas.values():
            replica.has_unfit_code, replica.code = is_unfit, replica.code + step
        self.world.restart_app(keeps_memory=self._is_latest and random.random() < 0.6)

    def _flood(self, left: int) -> None:
        client = self.world.http_clients["admin"]
        # In bursts, so that no request is overtaken by more than the replicas keep answers for.
        burst = 0 if client.requester.pending else min(left, limits.REQUESTS_IN_FLIGHT // 2)
        for _ in range(burst):
            client.submit(Feed(encode(HttpCall("GET", "/echo", (), b""))))
        if left > burst:
            self._network.at(self._network.now + 0.02, self._flood, left - burst)

    def _overstep(self) -> None:
        """A client plays the other roles' parts, and fills a request to its limit and beyond."""
        liar, counter = self.world.liar, round(self._network.now * 1e6)
        empty = len(encode(HttpCall("GET", "/echo", (), bytes(256)))) - 256
        sizes = (limits.COMMAND_BYTES - empty + extra for extra in (0, 1))
        calls = [HttpCall("GET", "/echo", (), bytes(size)) for size in sizes]
        for body in (
            *calls,
            Restart(),
            Reload(),
            Pulse(2**62, 1, trouble="hung"),
            Traffic(0, 0, b""),
        ):
            counter += 1
            request = liar.keys.sign(Request(counter, Feed(encode(body))))
            liar.send([(self.world.committee.replicas, request)])

    def _schedule_storm(self) -> None:
        random, storm = self._random, self._storm
        for _ in range(random.choice((0, 1, 2))):
            self._soon(storm.change_weather)
        for _ in range(random.choice((0, 0, 0, 2)) + bool(storm.twins)):
            self._soon(storm.partition)
        for _ in range(random.choice((0, 0, 1, 3))):
            self._soon(storm.crash_briefly)
        if random.random() < 0.25:
            self._soon(self._cut_power)
        if random.random() < 0.1:
            self._soon(Ambush(self._network, random, random.choice(self._mortal)).spring)
        if random.random() < 0.1:
            self._soon(storm.reassign)
        if random.random() < 0.15:
            guard = random.choice(list(self.world.relays.values()))
            self._soon(random.choice((guard.restart, guard.lose_switch)))

    def _cut_power(self) -> None:
        """Some may have gone down a while before. The app's data file may be edited meanwhile."""
        random, network = self._random, self._network
        for replica in random.sample(self._mortal, random.randint(0, len(self._mortal) // 2)):
            replica.crash()
        for guard in self.world.relays.values() if random.random() < 0.5 else ():
            guard.packet()
        data_file = random.choice((self._mortal[0].data_file, b"edited"))
        network.at(network.now + random.choice((0.001, 0.03, 0.15)), self._restart_all, data_file)

    def _restart_all(self, data_file: bytes) -> None:
        for replica in self._mortal:
            replica.data_file = data_file
        self._storm.cut_power()

    def _schedule_copy_faults(self, spare: int) -> None:
        """Most seeds leave a quorum of copies, and the app must then keep its memory."""
        random = self._random
        for _ in range(random.choice((0, 0, 1, 2))):
            self._soon(random.choice(self._mortal).delay_copy, random.choice((0.05, 0.3, 1.0)))
        if random.random() < (0.5 if self._is_tiny else 0.25):
            self._soon(random.choice(self._mortal).kill_copy)
        count = spare + 1 if random.random() < 0.05 else spare if random.random() < 0.7 else 0
        for replica in random.sample(self._mortal, max(0, min(count, len(self._mortal)))):
            if self._is_flooded:
                self._network.at(self._network.now + _STORM_SECONDS, replica.restart)
            elif fault := random.choice((replica.spoil_copy, replica.hang_copy, None)):
                self._soon(fault)
            else:
                self._soon(self._edit_code, replica)
                if count > spare:
                    self._network.at(_MENDED_AT, self._mend_code, replica)

    def _edit_code(self, replica: HostingReplica) -> None:
        self._network.log(replica.name, "ITS APP IS EDITED")
        replica.code += 1
        replica.restart()

    def _mend_code(self, replica: HostingReplica) -> None:
        """With a liar beside it, too few copies are left until the administrator does this."""
        others = [each for each in self._mortal if each is not replica and each.is_up]
        is_down = all(each.hosting.health().behind for each in others)
        if others and is_down and replica.code != others[0].code:
            self._network.log(replica.name, "ITS APP IS MENDED")
            replica.code = others[0].code
            replica.restart()

    def _schedule_clock_steps(self) -> None:
        """On one machine, or on all."""
        random = self._random
        seconds = random.choice((-3600, -100, 100, 10**7))
        replicas = list(self.world.hosting_replicas.values())
        for replica in replicas if random.random() < 0.7 else [random.choice(replicas)]:
            self._soon(replica.step_clock, seconds)
        self.reached.add("clock_stepped")
