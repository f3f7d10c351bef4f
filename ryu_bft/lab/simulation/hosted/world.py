"""A simulated deployment that hosts an app."""

from collections.abc import Callable, Sequence
from itertools import count
from random import Random

from ryu_bft.applications import Journal
from ryu_bft.common import levels
from ryu_bft.common.keys import Scheme
from ryu_bft.common.messages.base import Message, encode
from ryu_bft.common.messages.charter import Knows, Succession
from ryu_bft.common.messages.hosting import Reload, Restart
from ryu_bft.common.messages.service import Feed
from ryu_bft.common.topology.model import Topology
from ryu_bft.consensus.quorums import Quorums
from ryu_bft.consensus.settings import Settings
from ryu_bft.hosting.memory import records
from ryu_bft.lab.simulation.history import Violation
from ryu_bft.lab.simulation.hosted.checks import AppHistory
from ryu_bft.lab.simulation.hosted.processes import (
    HANG_SECONDS,
    HostingReplica,
    HttpClient,
    RelayProcess,
)
from ryu_bft.lab.simulation.network import Process
from ryu_bft.lab.simulation.processes import ClientProcess, GuardProcess, ReplicaProcess
from ryu_bft.lab.simulation.world import World
from ryu_bft.replica.hosted.pulses import SLOT_SECONDS
from ryu_bft.state.transaction import View


class HostedWorld(World):
    """Its guards are in `relays`. A link carries only what its far end's present key sends."""

    def __init__(
        self,
        topology: Topology,
        settings: Settings,
        replicas: int = 4,
        random: Random | None = None,
        scheme: Scheme | None = None,
        trace: Callable[[str], None] | None = None,
        level: int = levels.HIGHEST,
        slot_seconds: float = SLOT_SECONDS,
        **options: object,
    ) -> None:
        """`options` are the journal's, as `--option` gives them."""
        f = settings.max_byzantine
        self.app_history = AppHistory(Quorums(replicas, f, settings.max_crashed), self.is_correct)
        self.slot_seconds = slot_seconds
        # What new copies of the app begin with.
        self.ballast: bytes | None = b""
        self.hosting_replicas: dict[str, HostingReplica] = {}
        self.http_clients: dict[str, HttpClient] = {}
        self._serials = count(1)
        spec = {"apps": ["digest"], "framework": "ryu", "hang_seconds": HANG_SECONDS, **options}

        def journal(topology: Topology) -> Journal:
            return Journal(topology, max_byzantine=f, **spec)

        super().__init__(topology, settings, replicas, 1, random, journal, scheme, trace, level)
        self.relays = {each.name: RelayProcess(self, each.name) for each in topology.switches}
        self._wire = self.network.codec
        self.network.codec = self._carry
        for replica in self.replicas.values():
            self.reconnect(replica)

    def new_serial(self) -> int:
        return next(self._serials)

    def requesters(self) -> list[ClientProcess | GuardProcess]:
        return [*self.clients.values(), *self.relays.values()]

    def use_real_bytes(self, only_for_liars: bool = False) -> None:
        super().use_real_bytes(only_for_liars)
        self._wire, self.network.codec = self.network.codec, self._carry

    def reconnect(self, process: Process) -> None:
        super().reconnect(process)
        for guard in self.relays.values():
            for name in self.replicas:
                if process is guard or process.name == name:
                    guard.relay.connected(name)
                    guard.wake(self.network.now)

    def restart_app(self, keeps_memory: bool = False) -> None:
        is_fit = not all(each.has_unfit_code for each in self.hosting_replicas.values())
        self.app_history.restarts_asked += is_fit and not keeps_memory
        self.clients["admin"].submit(Feed(encode(Reload() if keeps_memory else Restart())))

    def stop_keeping(self) -> None:
        """The app comes to hold something that no snapshot can keep."""
        self.ballast, self.app_history.can_be_kept = None, False

    def start_with_new_key(self, thief: HostingReplica, seed: bytes) -> None:
        """On a new machine. The old process runs on, and no longer counts as that replica."""
        name = thief.name
        self._seeds[name], thief.label = seed, f"old {name}"
        del self.hosting_replicas[name]
        self.network.processes[name].remove(thief)
        self.replicas[name] = self._new_replica(
            name, self.clients["admin"].requester.charter_history.successions
        )
        new = self.hosting_replicas[name]
        new.data_file, new.code = thief.data_file, thief.code
        self.replicas[name].lose_disk()

    def check_head(self, replica: HostingReplica) -> None:
        """After each step of a correct replica."""
        history, head, quorums = self.app_history, replica.hosting.head, self.cluster.quorums
        history.told_time(head.now, self.network.now)
        recovers = levels.APP_RECOVERY.at(replica.node.machine.level)
        record = records.read(View(replica.node.machine.partitions))
        # Without snapshots, a journal that is cut is an excuse.
        is_cut = not head.can_replay and not (self._recovers_throughout and history.can_be_kept)
        if is_cut or not recovers:
            history.cannot_skip(head.run.number)
        if replica.copy is None:
            history.lacks_a_copy()
            if is_cut:
                history.lost(replica.name, head.run.number)
        if record.latest:
            history.stored_a_snapshot(head.run.number)
        if head.run.number > history.run.number:
            # Several may have begun in one step.
            ended = range(history.run.number, head.run.number)
            spare = quorums.n - quorums.quorum if self._recovers_throughout else quorums.f
            history.began(head.run, any(history.may_end(n, self.replicas, spare) for n in ended))
        if head.run == history.run and (new := record.generation).number > history.generation:
            if new.cause == "asked" and replica.has_unfit_code:
                raise Violation("app memory", "it was handed to code that cannot load")
            history.restored(new.number, new.cause != "forgotten", self.network.now)

    @property
    def _recovers_throughout(self) -> bool:
        return levels.APP_RECOVERY.at(self.cluster.founding_level)

    def _new_replica(self, name: str, charters: Sequence[Succession] = ()) -> ReplicaProcess:
        replica = HostingReplica(self, name, charters)
        self.hosting_replicas.setdefault(name, replica)
        return replica

    def _new_guards(self) -> dict[str, GuardProcess]:
        return {}

    def _new_client(self, name: str) -> ClientProcess:
        client = self.http_clients[name] = HttpClient(self, name)
        return client

    def _carry(self, source: Process, target: Process, sent: Message) -> tuple[Message | None, int]:
        is_checked = isinstance(source, HostingReplica) and not isinstance(sent, Succession | Knows)
        if is_checked and _key_known_to(target, source.name) != getattr(source, "key", None):
            return None, 0
        return self._wire(source, target, sent) if self._wire else (sent, 0)


def _key_known_to(target: Process, replica: str) -> bytes | None:
    if isinstance(target, ReplicaProcess):
        member = target.node.find(replica)
        return member.key if member else None
    return target.requester.key_of(replica) if isinstance(target, ClientProcess) else None
