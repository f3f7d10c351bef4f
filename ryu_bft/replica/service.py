"""The replica's loop: read, step, sync, write."""

import logging
import secrets
import time
from collections.abc import Sequence

from ryu_bft.common import limits
from ryu_bft.common.messages.base import Message
from ryu_bft.common.messages.health import Checkup, GuardReport
from ryu_bft.common.messages.records import Checkpoint, Record
from ryu_bft.consensus.protocols.protocol import Protocol
from ryu_bft.consensus.settings import title_of
from ryu_bft.deployment.bundle import Bundle
from ryu_bft.deployment.net.reactor import Reactor
from ryu_bft.deployment.observe import metrics
from ryu_bft.deployment.observe.http import serve_metrics
from ryu_bft.deployment.observe.lifecycle import settle_heap
from ryu_bft.deployment.observe.metrics import Sample
from ryu_bft.deployment.observe.problems import STATES, judge
from ryu_bft.deployment.store import Store
from ryu_bft.replica.health.presence import Presence
from ryu_bft.replica.health.symptoms import check_up
from ryu_bft.replica.hosted.child import Child
from ryu_bft.replica.hosted.core import Hosting
from ryu_bft.replica.misdated import MisdatedFile
from ryu_bft.replica.node import Node
from ryu_bft.replica.ready import Ready
from ryu_bft.replica.transport import OpenFlowSide, Transport

log = logging.getLogger(__name__)

_LOG_PEERS_SECONDS = 0.1
_WORTH_LOGGING = {
    "convicted": (logging.WARNING, "%s is convicted; `ryu-bft evidence` shows the proof"),
    "state_fetched": (logging.INFO, "fetched the state at epoch %s from peers"),
    "state_refused": (logging.WARNING, "%s sent a state that f + 1 peers do not vouch for"),
    "outvoted": (logging.ERROR, "the application gave %s another outcome here than on a witness"),
    "diverged": (
        logging.ERROR,
        "in epoch %s this replica's state differs from a witness's, so it stops voting and repairs "
        "itself from its peers; is the application deterministic, and the same everywhere?",
    ),
    "repaired": (logging.WARNING, "repaired: it now has its peers' state of epoch %s"),
    "exhausted": (
        logging.ERROR,
        "the application ran out of stack or memory on %s; that is no outcome, so this replica "
        "waits for one from its peers",
    ),
    "upgraded": (logging.INFO, "the cluster is now at level %s"),
    "amended": (logging.INFO, "charter %s is in force"),
    "muted": (logging.WARNING, "%s sends too much that is of no use, and is not read for a while"),
    "rejoined": (logging.INFO, "will vote again from epoch %s"),
    "reassigned": (logging.DEBUG, "adopted assignment %s"),
    "checkpointed": (logging.DEBUG, "checkpoint at epoch %s"),
    "view_changed": (logging.DEBUG, "moved to view %s"),
    "switch_diverged": (logging.DEBUG, "%s confirms a configuration that was not agreed"),
}
_ABOUT_THE_APP = {
    "app_started": (logging.INFO, "{subject}; its log is {log}"),
    "app_restarted": (logging.WARNING, "{subject}; its log is {log}"),
    "app_restored": (logging.INFO, "{subject}; its log is {log}"),
    "input_skipped": (logging.WARNING, "the app failed on {subject}; it replays without that"),
    "copy_rebuilt": (logging.WARNING, "the app's process is being rebuilt"),
    "copy_stopped": (logging.ERROR, "this replica has stopped its app: {subject}; see {log}"),
    "copy_stalled": (
        logging.WARNING,
        "too few children agree with this one; it asks for new copies",
    ),
    "copies_differ": (logging.WARNING, "the app wrote otherwise on {subject}"),
}


class ReplicaService:
    def __init__(
        self,
        bundle: Bundle,
        reactor: Reactor,
        openflow: OpenFlowSide,
        plug_in: type[Protocol] | None = None,
    ) -> None:
        self._reactor = reactor
        self._store = Store(bundle.state)
        machine, nonce = bundle.machine(), secrets.randbits(62)
        self.node = Node(bundle.cluster, bundle.name, bundle.seed, machine, nonce, plug_in)
        records = self._store.load(bundle.name, bundle.fingerprint)
        self.node.restore(records, time.monotonic())
        self._misdated = MisdatedFile(bundle.state, machine)
        self._transport = Transport(reactor, bundle, self.node, openflow, self.deliver)
        self._presence = Presence(reactor, self._transport.links)
        self._solving_seconds = bundle.config.assignment.time_limit
        self.node.check_up = self._check_up
        self._child: Child | None = None
        if hosting := self.node.hosting:
            self._child = Child(reactor, bundle, hosting)
            hosting.log = str(self._child.log)
        self._alarm = 0.0
        self._budget = 1
        self._log_peers_at = 0.0
        self._was_removed = False
        self._silent: set[str] = set()
        self._slow: set[str] = set()
        serve_metrics(reactor, bundle, self._samples, self.node.why_not_ready)
        vitals = self.node.vitals()
        protocol = title_of(vitals.protocol)
        log.info("%s starts in epoch %d, running %s", bundle.name, vitals.epoch, protocol)
        if vitals.is_rejoining:
            log.warning("%s had no store: it votes only once its peers have moved on", bundle.name)
        del records
        settle_heap()

    def deliver(self, sender: str, message: Message) -> None:
        if isinstance(message, GuardReport):
            self._presence.on_report(sender, message)
        else:
            self.node.receive(sender, message, self._reactor.now)

    def turn(self, until: float) -> None:
        reactor = self._reactor
        reactor.poll(min(until, self._alarm))
        ready = self.node.step(reactor.now, self._budget, time.time())
        self._alarm = self.node.alarm
        # Nothing that rests on a record may leave before the record is safe.
        if ready.records:
            self._write(ready.records)
        self._log(ready)
        if reactor.now >= self._log_peers_at:
            self._log_peers_at = reactor.now + _LOG_PEERS_SECONDS
            self._log_peers()
            self._misdated.save_if_due(reactor.now)
        if self._child:
            self._child.obey(ready.orders)
        self._send(ready)
        reactor.flush()
        self._fit_budget(ready, time.monotonic() - reactor.now)

    def close(self) -> None:
        if self._child:
            self._child.stop()
        self._misdated.save()
        self._store.close()
        log.info("%s has stopped", self.node.name)

    def _write(self, records: Sequence[Record]) -> None:
        self._store.append(records, self.node.machine.level)
        if checkpoints := [record for record in records if isinstance(record, Checkpoint)]:
            stored = self._store.map_snapshot(checkpoints[-1])
            self.node.consensus.history.on_stored(checkpoints[-1], stored)

    def _send(self, ready: Ready) -> None:
        self._transport.send(ready.messages)
        self._transport.pause(ready.pauses)

    def _fit_budget(self, ready: Ready, seconds: float) -> None:
        """However slow the application, a turn ends in time for heartbeats and votes."""
        if executed := [event for event, _ in ready.events].count("executed"):
            fitting = int(limits.EXECUTION_SECONDS_PER_TURN * executed / seconds)
            if executed >= self._budget or seconds > limits.EXECUTION_SECONDS_PER_TURN:
                self._budget = max(1, min(fitting, 2 * self._budget, limits.EXECUTIONS_PER_TURN))

    def _log(self, ready: Ready) -> None:
        for event, subject in ready.events:
            if event in _WORTH_LOGGING:
                log.log(*_WORTH_LOGGING[event], subject)
            elif self._child and event in _ABOUT_THE_APP:
                level, text = _ABOUT_THE_APP[event]
                log.log(level, text.format(subject=subject, log=self._child.log))

    def _log_peers(self) -> None:
        if self.node.is_removed and not self._was_removed:
            self._was_removed = True
            log.warning("%s was removed; it now only shows members the way", self.node.name)
        silent = self.node.silent
        if silent != self._silent:
            log.info("peers that are silent or behind: %s", ", ".join(sorted(silent)) or "none")
            self._silent = set(silent)
        if (slow := self.node.slow) != self._slow:
            log.info("peers that keep this one waiting: %s", ", ".join(sorted(slow)) or "none")
            self._slow = set(slow)

    def _check_up(self) -> Checkup:
        why_stuck = self._child.why_stuck() if self._child else None
        return check_up(self.node, self._presence, self._solving_seconds, why_stuck)

    def _samples(self) -> list[Sample]:
        node, vitals, board = self.node, self.node.vitals(), self._transport
        roles = board.connections()
        latencies = sorted(node.delivery.latencies)
        health = judge(self._check_up().symptoms)
        return [
            metrics.HEALTH(STATES.index(health.state)),
            *(metrics.PROBLEM(1, p.part, p.name, p.kind, p.severity) for p in health.problems),
            metrics.EPOCH(vitals.epoch),
            metrics.LEVEL(node.machine.level),
            metrics.WITNESS(vitals.witness),
            metrics.TIMER_STRETCH(vitals.timer_stretch),
            metrics.STATE_BYTES(node.machine.size),
            metrics.WAITING(vitals.waiting),
            metrics.EXECUTED(sum(window.total for window in node.machine.windows.values())),
            metrics.FAULT_BUDGET(vitals.fault_budget),
            metrics.SWITCHES_BEHIND(len(node.delivery.switches_behind())),
            metrics.STORE_BYTES(self._store.size()),
            metrics.CONNECTIONS_REFUSED(board.refused),
            *(metrics.LATENCY(seconds) for seconds in latencies[len(latencies) // 2 :][:1]),
            *(metrics.EVENTS(count, event) for event, count in node.events.items()),
            *(metrics.CONVICTED(name in vitals.convicted, name) for name in vitals.replicas),
            *(metrics.SILENT(name in node.silent, name) for name in vitals.peers),
            *(metrics.SLOW(name in node.slow, name) for name in vitals.peers),
            *(metrics.CONNECTED(count, role) for role, count in roles.items()),
            *(metrics.MESSAGES_SENT(count, role) for role, count in board.sent.items()),
            *(_app_samples(node.hosting) if node.hosting else ()),
        ]


def _app_samples(hosting: Hosting) -> list[Sample]:
    health = hosting.health()
    return [
        metrics.APP_RUNNING(health.state == "running"),
        metrics.APP_RUNS(health.run.number),
        metrics.APP_BEHIND(health.behind),
        metrics.APP_DISSENTERS(len(health.dissenters)),
        metrics.APP_CAN_REBUILD(health.can_replay),
        metrics.APP_UNKEPT(len(hosting.memory_health().unkept)),
        metrics.APP_JOURNAL_BYTES(hosting.head.size),
    ]
