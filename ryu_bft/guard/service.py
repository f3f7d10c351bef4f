"""A guard process: for each of its switches, the links that surround a `Guard`."""

import logging
import struct
import time
from collections import Counter
from collections.abc import Sequence
from functools import partial
from typing import get_args

from ryu_bft.common.errors import InputError, RyuBftError
from ryu_bft.common.messages.codec import MalformedError
from ryu_bft.common.messages.notice import Topic
from ryu_bft.common.openflow import channel, wire
from ryu_bft.common.openflow.wire import Type
from ryu_bft.common.topology.cabling import describe
from ryu_bft.deployment.bundle import BOOTSTRAP_FILE, Bundle
from ryu_bft.deployment.net.link import Link
from ryu_bft.deployment.net.reactor import Reactor
from ryu_bft.deployment.net.uplinks import Uplinks
from ryu_bft.deployment.observe import metrics
from ryu_bft.deployment.observe.http import serve_metrics
from ryu_bft.deployment.observe.lifecycle import Shutdown, settle_heap
from ryu_bft.deployment.observe.logs import Throttle
from ryu_bft.deployment.observe.metrics import Sample
from ryu_bft.deployment.surroundings import recall, remember
from ryu_bft.guard.core import Event, Guard, Orders
from ryu_bft.guard.hosted.service import run_relays
from ryu_bft.guard.marks import Marks, Syncer
from ryu_bft.guard.switch import SwitchConnection, serial
from ryu_bft.hosting.spec import FACTORY as HOSTING

log = logging.getLogger(__name__)

_NOT_PERMITTED = struct.pack("!HH", 1, 5)
_NAMES = {kind.value: kind.name for kind in Type}


class Post:
    """One switch's guard. To each replica it looks like an OpenFlow 1.3 switch."""

    def __init__(self, reactor: Reactor, bundle: Bundle, connect: type[SwitchConnection]) -> None:
        self.name = bundle.name
        self.alarm = 0.0
        self._reactor = reactor
        self._bundle = bundle
        self._marks = Marks(bundle.state)
        floor, rate = self._marks.version, bundle.member.packet_rate
        self.guard = Guard(bundle.cluster, self.name, bundle.seed, floor, rate, recall(bundle))
        self.guard.requester.counter = self._marks.counter
        self.switch = connect(reactor, bundle, self.guard, _read_bootstrap(bundle))
        self._readers: dict[str, channel.ReplicaReader] = {}
        self._events: Counter[Event] = Counter()
        self._throttle = Throttle()
        self._uplinks = Uplinks(reactor, bundle, self.guard.requester, self, channel.to_openflow)

    def greet(self, link: Link) -> None:
        link.framing = wire.take_message
        link.send(wire.message(Type.HELLO))
        self._readers[link.name] = channel.ReplicaReader(link.name, self.name)
        self.guard.connected(link.name)
        self.alarm = 0.0

    def received(self, link: Link, raw: bytes) -> None:
        message = self._readers[link.name].read(raw)
        if isinstance(message, channel.Unsealed):
            if (reply := self._reply_to_question(raw)) is not None:
                link.send(reply)
                return
            link.send(wire.reply_to(raw, Type.ERROR, _NOT_PERMITTED + raw[:64]))
        if message:
            self.guard.receive(link.name, message, self._reactor.now)
            self.alarm = 0.0

    def step(self) -> None:
        orders = self.decide()
        self.record(orders)
        self.carry_out(orders)

    def decide(self) -> Orders:
        self.switch.has_news = False
        orders = self.guard.step(serial(), self._reactor.now)
        self.alarm = self.guard.clock.alarm
        return orders

    def record(self, orders: Orders) -> None:
        """Waits for the disk if there is an update. It may run on another thread."""
        version = orders.updates[-1][0].version if orders.updates else self._marks.version
        self._marks.keep(version, self.guard.requester.counter)
        if any(event == "topology_changed" for event, _, _ in orders.events):
            remember(self._bundle, self.guard.surroundings)

    def carry_out(self, orders: Orders) -> None:
        self.switch.apply(orders.updates, orders.packet_outs)
        self._uplinks.send(orders.messages)
        for event, who, detail in orders.events:
            self._events[event] += 1
            self._log(event, who, detail)

    def why_not_ready(self) -> str | None:
        if self.switch.link is None:
            return f"{self.name}: {self.switch.problem}"
        if not self.guard.requester.jury.is_witness(self._uplinks.answering):
            return f"{self.name} reaches too few replicas:\n{self._uplinks.problems()}"
        if self.switch.strays:
            return self.switch.alarm
        return None if self.switch.is_ready else f"{self.name} is not up to date yet"

    def samples(self) -> list[Sample]:
        name, table = self.name, self.guard.table
        return [
            metrics.SWITCH_CONNECTED(self.switch.link is not None, name),
            metrics.SWITCH_VERSION(table.version if table else 0, name),
            metrics.SWITCH_RULES(len(table.entries) if table else 0, name),
            metrics.SWITCH_DRIFT(self.switch.drift, name),
            metrics.SWITCH_REFUSED(self.switch.refused, name),
            metrics.GUARD_EVENTS(self.switch.storms.dropped, name, "broadcast_dropped"),
            metrics.SWITCH_STRAYS(self.switch.strays, name),
            metrics.CABLES_FAULTY(len(self.guard.faulty_cables), name),
            metrics.REPLICAS_CONNECTED(len(self._uplinks.answering), name),
            *(metrics.GUARD_EVENTS(count, name, event) for event, count in self._events.items()),
        ]

    def _reply_to_question(self, raw: bytes) -> bytes | None:
        """None for anything that would change the switch or emit a packet."""
        kind = raw[1]
        if kind == Type.FEATURES_REQUEST:
            features = struct.pack("!QIBB2xII", self.guard.surroundings.dpid, 0, 1, 0, 0, 0)
            return wire.reply_to(raw, Type.FEATURES_REPLY, features)
        if kind == Type.ECHO_REQUEST:
            return wire.reply_to(raw, Type.ECHO_REPLY, raw[8:])
        if kind == Type.BARRIER_REQUEST:
            return wire.reply_to(raw, Type.BARRIER_REPLY)
        return b"" if kind in (Type.HELLO, Type.ERROR, Type.ECHO_REPLY) else None

    def _log(self, event: Event, who: str, detail: object) -> None:
        if event == "convicted":
            log.warning("%s: %s sent an update that f + 1 others contradict", self.name, who)
        elif event == "refused_update" and self._throttle.allows(event):
            log.critical("%s: f + 1 replicas agreed on %s", self.name, detail)
        elif event == "packet_dropped" and self._throttle.allows(event):
            log.warning("%s: port %s sends packet-ins too fast; dropping some", self.name, detail)
        elif event == "packet_astray" and self._throttle.allows(event):
            log.warning(
                "%s: dropping what comes over the faulty cable at port %s", self.name, detail
            )
        elif event in get_args(Topic) and self._throttle.allows(event):
            log.warning("%s: %s: %s", self.name, event.replace("_", " "), detail)
        elif event == "topology_changed":
            log.info("%s: the network is at revision %s", self.name, detail)
        elif event == "cable_changed":
            near = self.guard.surroundings
            faults = [describe(near, self.name, c) for c in self.guard.faulty_cables]
            if faults:
                log.warning("%s", "; ".join(faults))
            else:
                log.info("%s: no cable is faulty now", self.name)
        elif event == "refused_unsealed" and isinstance(detail, bytes):
            kind = _NAMES.get(detail[1], "message")
            if self._throttle.allows((who, kind)):
                log.warning("%s: refused a %s on the word of %s alone", self.name, kind, who)


def run_guards(
    bundles: Sequence[Bundle], connect: type[SwitchConnection] = SwitchConnection
) -> None:
    """Until SIGTERM. The switches keep their rules, and go on forwarding."""
    names = [bundle.name for bundle in bundles]
    if twice := [name for name in names if names.count(name) > 1]:
        raise InputError(f"the bundle of {twice[0]} is given twice; each switch has one guard")
    if hosting := [bundle.config.application.factory == HOSTING for bundle in bundles].count(True):
        if hosting < len(bundles):
            raise InputError(
                "some of these bundles host a Ryu app; give those a process of their own"
            )
        run_relays(bundles, [_read_bootstrap(bundle) for bundle in bundles])
        return
    shutdown, reactor = Shutdown(), Reactor()
    posts = [Post(reactor, bundle, connect) for bundle in bundles]
    serve_metrics(
        reactor,
        bundles[0],
        lambda: [sample for post in posts for sample in post.samples()],
        lambda: next(filter(None, (post.why_not_ready() for post in posts)), None),
    )
    disk = Syncer()
    settle_heap()
    while not shutdown.is_requested:
        reactor.poll(min(time.monotonic() + 0.25, *(post.alarm for post in posts)))
        _step([p for p in posts if p.alarm <= reactor.now or p.switch.has_news], disk)
        # A bridge that is being made again has another id for a moment, so only the first counts.
        if len(posts) == 1 and posts[0].switch.conflict and not posts[0].switch.was_connected:
            raise RyuBftError(posts[0].switch.conflict)
    log.info("the guard of %s has stopped", ", ".join(names))


def _step(posts: Sequence[Post], disk: Syncer) -> None:
    if len(posts) == 1:
        posts[0].step()
        return
    due = [(post, post.decide()) for post in posts]
    for post, orders in due:
        if not orders.updates:
            post.record(orders)
            post.carry_out(orders)
    updating = [(post, orders) for post, orders in due if orders.updates]
    disk.run([partial(post.record, orders) for post, orders in updating])
    for post, orders in updating:
        post.carry_out(orders)


def _read_bootstrap(bundle: Bundle) -> list[bytes]:
    path = bundle.directory / BOOTSTRAP_FILE
    buffer = bytearray(path.read_bytes() if path.exists() else b"")
    try:
        messages = list(iter(lambda: wire.take_message(buffer), None))
        if buffer or any(raw[1] not in (Type.FLOW_MOD, Type.GROUP_MOD) for raw in messages):
            raise MalformedError("it holds something other than whole flow-mods and group-mods")
    except MalformedError as error:
        raise InputError(f"{path} is damaged ({error}); copy the bundle again") from None
    return messages
