"""All of a guard's decisions, without any I/O."""

from collections import deque
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Literal

from ryu_bft.common import levels, limits
from ryu_bft.common.messages.base import Message
from ryu_bft.common.messages.charter import Succession
from ryu_bft.common.messages.codec import MalformedError
from ryu_bft.common.messages.evidence import SealedUpdate
from ryu_bft.common.messages.network import NOWHERE, PortsAt, Surroundings
from ryu_bft.common.messages.notice import Topic
from ryu_bft.common.messages.service import (
    Cable,
    Cables,
    Installed,
    PortsUp,
    RulesIdle,
    Update,
)
from ryu_bft.common.openflow.actions import avoiding
from ryu_bft.common.openflow.table import Table, effect_of
from ryu_bft.consensus.clock import Clock
from ryu_bft.consensus.membership.committee import Cluster
from ryu_bft.consensus.requester import Requester
from ryu_bft.guard.cables import probe_frames
from ryu_bft.guard.cables.prober import Prober
from ryu_bft.guard.counter import UpdateCounter
from ryu_bft.guard.orientation import Orientation
from ryu_bft.guard.packet_ins import HeldPackets
from ryu_bft.guard.reminders import Reminders
from ryu_bft.guard.reports import Reports

Event = (
    Topic
    | Literal[
        "refused_update",
        "convicted",
        "packet_in",
        "packet_dropped",
        "packet_astray",
        "cable_changed",
        "topology_changed",
    ]
)
# Ethernet's header, and the largest packet that fits a packet-out.
_FRAME_BYTES = range(14, 65_000)
_NOTHING_YET = bytes(32)
_REMINDER_TIMEOUTS = 30


@dataclass(slots=True)
class Orders:
    """For the shell: apply each update atomically and `confirm` it; then send the packets.

    The last update's version goes to disk, and `on_synced` says when it is there.
    """

    updates: list[tuple[Update, Installed]] = field(default_factory=list)
    # Otherwise the switch need not wait for the disk.
    syncs_first: bool = False
    packet_outs: list[bytes] = field(default_factory=list)
    messages: list[tuple[tuple[str, ...], Message]] = field(default_factory=list)
    events: list[tuple[Event, str, object]] = field(default_factory=list)


class Guard:
    def __init__(
        self,
        cluster: Cluster,
        switch: str,
        seed: bytes,
        floor: int = 0,
        packet_rate: int = 500,
        near: Surroundings | None = None,
    ) -> None:
        """`floor` is the version on disk.

        Told what is `near` the switch, it probes its cables, from level 2.
        """
        self.switch = switch
        self.clock = Clock()
        self.requester = Requester(cluster, switch, seed, self.clock)
        self.requester.on_charter = self._on_charter
        self.reports = Reports(self.requester)
        # None until a witness has sent the whole configuration.
        self.table: Table | None = None
        self._floor = self._synced = floor
        # What the switch has taken, and the disk not yet.
        self._unsynced: deque[Installed] = deque()
        self._is_paper = cluster.settings.paper
        self._timeout = cluster.settings.timeout
        self._counter = UpdateCounter(self.requester.evidence_pool.is_witness)
        self._held = HeldPackets(self.requester, self.clock, packet_rate)
        self._reminders = Reminders(self.requester, self.clock)
        self._orders = Orders()
        self._installed = Installed(floor, _NOTHING_YET, wants_full=True)
        self._has_news = True
        self._told_at = self._look_at = 0.0
        self._stuck_since: float | None = None
        self._has_offers = False
        self.orientation = Orientation(self.requester, near or NOWHERE)
        self._prober = Prober(near, self.requester, seed, self.clock) if near else None
        self._up: tuple[int, ...] | None = None
        self._has_looked = False
        self._unusable: frozenset[int] = frozenset()
        self.faulty_cables: tuple[Cable, ...] = ()

    @property
    def surroundings(self) -> Surroundings:
        return self.orientation.known

    @property
    def prober(self) -> Prober | None:
        return self._prober if levels.CABLE_PROBES.at(self.requester.level) else None

    @property
    def own_entries_key(self) -> Hashable:
        """Changes whenever `own_entries` may have."""
        return self._unusable if self.prober else None

    def own_entries(self, bootstrap: Sequence[bytes]) -> Sequence[bytes]:
        """What the switch holds beside the replicas' rules. Control traffic avoids bad cables."""
        if not self.prober:
            return bootstrap
        steered = (avoiding(raw, self._unusable) for raw in bootstrap)
        return (*steered, *probe_frames.RULES)

    # From replicas

    def connected(self, replica: str) -> None:
        """Whoever held this name before may have had another key, so its offers are void."""
        self._counter.forget(replica)
        self._orders.messages.append(((replica,), self._installed))

    def receive(self, replica: str, message: Message, now: float) -> None:
        self.clock.now = now
        if isinstance(message, Succession):
            self.requester.receive(replica, message)
        elif isinstance(message, Surroundings):
            self.orientation.hear(replica, message)
            self._orient()
        elif replica not in self.requester.replicas:
            return
        elif isinstance(message, SealedUpdate):
            self._on_update(replica, message)
        elif answer := self.requester.receive(replica, message):
            self._orders.packet_outs += self._held.release(answer)
            if self._prober and (keys := self.reports.keys_in(answer)) is not None:
                self._prober.learn_keys(keys)

    def _on_charter(self, former: list[str]) -> None:
        for name in former:
            self._counter.forget(name)
        self._has_news = self._has_offers = True
        self._orient()

    def _orient(self) -> None:
        if not self.orientation.advance():
            return
        if self._prober:
            self._prober.orient(self.surroundings)
            self._unusable = self._prober.unusable()
        self._report_ports()
        self._orders.events.append(("topology_changed", self.switch, self.surroundings.revision))

    def _on_update(self, replica: str, sealed: SealedUpdate) -> None:
        if (sealed.seal.signer, sealed.update.switch) != (replica, self.switch):
            return
        for conviction in self.requester.evidence_pool.hear(sealed.seal):
            self._orders.events.append(("convicted", conviction.proof.accused.signer, None))
            self._orders.messages.append((self.requester.replicas, conviction.proof))
        wanted = self.table.version + 1 if self.table else self._floor
        is_resent = self.clock.now - self._told_at > self._timeout / 2
        if is_resent and sealed.update.version < wanted:
            self._orders.messages.append(((replica,), self._installed))
        self._counter.offer(replica, sealed.update, wanted)
        self._has_offers = True

    # From the switch. `serial` is the time, which `Requester.submit` makes a counter of.

    def on_packet(self, port: int, frame: bytes, serial: int, now: float) -> None:
        self.clock.now = now
        if prober := self.prober:
            if probe_frames.is_probe(frame):
                prober.on_frame(port, frame, serial)
                return
            if not prober.admits(port, frame):
                self._orders.events.append(("packet_astray", self.switch, port))
                return
        if len(frame) in _FRAME_BYTES:
            self._held.add(port, frame, serial)

    def on_ports(self, up: Iterable[int]) -> None:
        before, self._up = self._up, tuple(sorted(up))[: limits.PORTS_PER_SWITCH]
        # The first report waits for the probes. A change, or the loss of the switch, does not.
        self._has_looked |= not self._up or before not in (None, self._up)
        if self._prober:
            self._prober.on_ports(self._up)
            self._unusable = self._prober.unusable()
        self._report_ports()

    def on_idle(self, keys: Sequence[bytes], serial: int, now: float) -> None:
        """What does not fit now is still idle at the next look."""
        self.clock.now = now
        size, reminders = limits.IDLE_RULES_PER_REQUEST, self.table.reminders if self.table else {}
        # Reporting a reminder confirms the version that brought it.
        keys = [key for key in keys if reminders.get(key, 0) <= self._synced]
        for start in range(0, len(keys), size):
            if self.requester.has_room:
                self.requester.submit(RulesIdle(tuple(keys[start : start + size])), serial)

    def confirm(self, installed: Installed) -> None:
        """The switch has taken it. Replicas hear of that once no restart can go back behind it."""
        if len(self._unsynced) >= limits.UPDATES_AHEAD:
            self._unsynced.pop()
        self._unsynced.append(installed)
        self.on_synced(self._synced)

    def on_synced(self, version: int) -> None:
        self._synced = max(self._synced, version)
        while self._unsynced and self._unsynced[0].version <= self._synced:
            self._tell(self._unsynced.popleft())

    def _tell(self, installed: Installed) -> None:
        self._installed, self._has_news = installed, True

    # Stepping

    def step(self, serial: int, now: float) -> Orders:
        clock, requester = self.clock, self.requester
        clock.set(now)
        if self._has_offers:
            self._has_offers = False
            self._apply_agreed()
        if prober := self.prober:
            self._probe(prober, serial)
        self.reports.send(serial)
        if (
            self.table
            and levels.SECOND_ROUTER.at(requester.level)
            and self._installed.configuration != _NOTHING_YET
        ):
            self._reminders.send(self.table, self._installed.version, serial)
        self._serve_packets(serial)
        requester.advance()
        orders, self._orders = self._orders, Orders()
        if clock.passed(self._look_at):
            self._look_at = clock.after(self._timeout)
            self._ask_for_everything_if_stuck()
        # Silence is the norm: in band, every idle message costs each switch that it crosses.
        if self._has_news or now - self._told_at > _REMINDER_TIMEOUTS * self._timeout:
            self._has_news, self._told_at = False, now
            orders.messages.append((requester.replicas, self._installed))
        orders.messages += requester.take_outbox()
        return orders

    def _serve_packets(self, serial: int) -> None:
        held, events = self._held, self._orders.events
        held.advance(serial)
        if not (held.submitted or held.dropped or held.notices):
            return
        events += [("packet_in", self.switch, port) for port in held.submitted]
        events += [("packet_dropped", self.switch, port) for port in held.dropped]
        events += [(topic, self.switch, text) for topic, text in held.notices]
        held.submitted, held.dropped, held.notices = [], [], []

    def _probe(self, prober: Prober, serial: int) -> None:
        self._orders.packet_outs += prober.step(serial)
        if not self._has_looked and prober.has_looked():
            self._has_looked = prober.has_news = True
            self._report_ports()
        if not prober.has_news:
            return
        prober.has_news = False
        cables, unusable = prober.cables(), prober.unusable()
        if self._has_looked:
            self.reports.cables(Cables(cables, tuple(sorted(prober.strangers))))
        if unusable != self._unusable:
            self._unusable = unusable
            self._report_ports()
        faulty = tuple(cable for cable in cables if cable.state != "ok")
        if faulty != self.faulty_cables:
            self.faulty_cables = faulty
            self._orders.events.append(("cable_changed", self.switch, faulty))

    def _report_ports(self) -> None:
        if self._up is not None and (self._has_looked or not self.prober):
            up = tuple(port for port in self._up if port not in self._unusable)
            revision = self.surroundings.revision
            self.reports.ports(PortsAt(revision, up) if revision else PortsUp(up))

    def _apply_agreed(self) -> None:
        while update := self._next_agreed():
            try:
                effects = list(map(effect_of, update.openflow))
            except MalformedError as error:
                # More than f replicas lie. The bootstrap rules stay out of their reach even so.
                self._orders.events.append(("refused_update", self.switch, str(error)))
                self._counter.discard_through(update.version)
                return
            if update.full:
                self.table = Table(update.version, update.openflow)
            elif self.table:
                self.table.advance(update.openflow)
            assert self.table is not None
            assert self.table.version == update.version
            self._counter.discard_through(update.version)
            self._stuck_since = None
            installed = Installed(update.version, self.table.digest(), wants_full=False)
            self._orders.updates.append((update, installed))
            # Rules can be installed again after a power failure, but a packet must go only once.
            self._orders.syncs_first |= update.full or None in effects or not self._overlaps_sync

    @property
    def _overlaps_sync(self) -> bool:
        return levels.OVERLAPPED_SYNC.at(self.requester.level) and not self._is_paper

    def _next_agreed(self) -> Update | None:
        step = self._counter.agreed(self.table.version + 1) if self.table else None
        return step or self._counter.agreed_full()

    def _ask_for_everything_if_stuck(self) -> None:
        """Some replicas may have only steps to offer, and others only the whole."""
        now, installed = self.clock.now, self._installed
        if not self._counter.is_anyone_ahead():
            self._stuck_since = None
        elif self._stuck_since is None:
            self._stuck_since = now
        is_stuck = self._stuck_since is not None and now - self._stuck_since > self._timeout
        wants_full = is_stuck or installed.configuration == _NOTHING_YET
        if wants_full or installed.wants_full:
            self._tell(Installed(installed.version, installed.configuration, wants_full))
