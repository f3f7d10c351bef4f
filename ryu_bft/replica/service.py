"""The replica's loop: read, step, sync, write."""

import logging
import secrets
import time

from ryu_bft.common import limits
from ryu_bft.common.messages.base import Message
from ryu_bft.consensus.outbox import Outbox
from ryu_bft.deployment.bundle import Bundle
from ryu_bft.deployment.net.reactor import Reactor
from ryu_bft.deployment.observe import metrics
from ryu_bft.deployment.observe.http import serve_metrics
from ryu_bft.deployment.observe.lifecycle import settle_heap
from ryu_bft.deployment.observe.metrics import Sample
from ryu_bft.deployment.store import Store
from ryu_bft.replica.hosted.host import Host
from ryu_bft.replica.node import Node
from ryu_bft.replica.switchboard import OpenFlowSide, Switchboard
from ryu_bft.state.application import Fed

log = logging.getLogger(__name__)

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


class ReplicaService:
    def __init__(self, bundle: Bundle, reactor: Reactor, openflow: OpenFlowSide) -> None:
        self._reactor = reactor
        self._store = Store(bundle.state)
        records = self._store.load(bundle.name, bundle.fingerprint)
        machine = bundle.machine()
        self.node = Node(bundle.cluster, bundle.name, bundle.seed, machine, secrets.randbits(62))
        self.node.restore(records, time.monotonic())
        self._switchboard = Switchboard(reactor, bundle, self.node, openflow, self.deliver)
        is_hosting = isinstance(machine.application, Fed)
        self._host = (
            Host(bundle, reactor, self.node, self._switchboard.links) if is_hosting else None
        )
        self._alarm = 0.0
        self._budget = 1
        self._was_removed = False
        self._silent: set[str] = set()
        self._slow: set[str] = set()
        serve_metrics(reactor, bundle, self._samples, self._why_not_ready)
        epoch = self.node.consensus.epoch.number
        log.info("%s starts in epoch %d, running %s", bundle.name, epoch, self._protocol)
        if self.node.ctx.seat.first_voting_epoch is None:
            log.warning("%s had no store: it votes only once its peers have moved on", bundle.name)
        del records
        settle_heap()

    def deliver(self, sender: str, message: Message) -> None:
        if not (self._host and self._host.receive(sender, message, self._reactor.now)):
            self.node.receive(sender, message, self._reactor.now)

    def turn(self, until: float) -> None:
        reactor = self._reactor
        reactor.poll(min(until, self._alarm))
        outbox = self.node.step(reactor.now, self._budget)
        self._alarm = self.node.alarm
        if self._host and self._host.is_about_to_vouch:
            outbox.records += self.node.consensus.deferral.release()
        # Nothing that rests on a record may leave before the record is safe.
        if outbox.records:
            self._store.append(outbox.records, self.node.machine.level)
        if self._host:
            outbox.messages += self._host.step(reactor.now)
            self._alarm = min(self._alarm, self._host.alarm)
        self._send(outbox)
        reactor.flush()
        self._fit_budget(outbox, time.monotonic() - reactor.now)
        self._log(outbox)

    def close(self) -> None:
        if self._host:
            self._host.close()
        self._store.close()
        log.info("%s has stopped", self.node.name)

    @property
    def _protocol(self) -> str:
        return self.node.ctx.committee.settings.protocol.upper()

    def _send(self, outbox: Outbox) -> None:
        self._switchboard.send(outbox.messages)
        self._switchboard.pause(outbox.pauses)

    def _fit_budget(self, outbox: Outbox, seconds: float) -> None:
        """However slow the application, a turn ends in time for heartbeats and votes."""
        if executed := sum(event == "executed" for event, _ in outbox.events):
            fitting = int(limits.EXECUTION_SECONDS_PER_TURN * executed / seconds)
            if executed >= self._budget or seconds > limits.EXECUTION_SECONDS_PER_TURN:
                self._budget = max(1, min(fitting, 2 * self._budget, limits.EXECUTIONS_PER_TURN))

    def _log(self, outbox: Outbox) -> None:
        for event, subject in outbox.events:
            if event in _WORTH_LOGGING:
                log.log(*_WORTH_LOGGING[event], subject)
        if self.node.is_removed and not self._was_removed:
            self._was_removed = True
            log.warning("%s was removed; it now only shows members the way", self.node.name)
        silent = self.node.ctx.suspicion.silent
        if silent != self._silent:
            log.info("peers that are silent or behind: %s", ", ".join(sorted(silent)) or "none")
            self._silent = set(silent)
        if (slow := self.node.ctx.lateness.slow) != self._slow:
            log.info("peers that keep this one waiting: %s", ", ".join(sorted(slow)) or "none")
            self._slow = set(slow)

    def _why_not_ready(self) -> str | None:
        ctx, consensus = self.node.ctx, self.node.consensus
        epoch = consensus.epoch.number
        heard = [
            p
            for name, p in consensus.catch_up.progress.items()
            if name in ctx.seat.peers and name not in self._silent
        ]
        if ctx.seat.has_diverged:
            return "its state differs from a witness's, and it is repairing itself"
        if reason := self.node.why_not_serving():
            return reason
        if ctx.seat.is_learner:
            return "it is catching up, and does not count yet"
        if not ctx.seat.may_vote_in(epoch):
            return "it may not vote: it lost its disk and is rejoining, or its key was replaced"
        if len(heard) + 1 < ctx.committee.quorums.quorum:
            return f"it hears {len(heard)} peers, and needs {ctx.committee.quorums.quorum - 1}"
        if sum(progress.epoch > epoch + 1 for progress in heard) >= ctx.committee.quorums.witness:
            return "it is catching up"
        return None

    def _samples(self) -> list[Sample]:
        node, ctx, board = self.node, self.node.ctx, self._switchboard
        convicted, silent = ctx.jury.convictions, ctx.suspicion.silent
        roles = board.connections()
        latencies = sorted(node.delivery.latencies)
        return [
            metrics.EPOCH(node.consensus.epoch.number),
            metrics.LEVEL(node.machine.level),
            metrics.WITNESS(ctx.committee.quorums.witness),
            metrics.TIMER_STRETCH(ctx.pace.stretch),
            metrics.STATE_BYTES(node.machine.size),
            metrics.WAITING(len(ctx.pool)),
            metrics.EXECUTED(sum(window.total for window in node.machine.windows.values())),
            metrics.FAULT_BUDGET(
                ctx.committee.quorums.f + ctx.committee.quorums.a - len(ctx.trust.distrusted())
            ),
            metrics.SWITCHES_BEHIND(len(node.delivery.switches_behind())),
            metrics.STORE_BYTES(self._store.size()),
            metrics.CONNECTIONS_REFUSED(board.refused),
            *(metrics.LATENCY(seconds) for seconds in latencies[len(latencies) // 2 :][:1]),
            *(metrics.EVENTS(count, event) for event, count in node.events.items()),
            *(metrics.CONVICTED(name in convicted, name) for name in ctx.committee.replicas),
            *(metrics.SILENT(name in silent, name) for name in ctx.seat.peers),
            *(metrics.SLOW(name in ctx.lateness.slow, name) for name in ctx.seat.peers),
            *(metrics.CONNECTED(count, role) for role, count in roles.items()),
            *(metrics.MESSAGES_SENT(count, role) for role, count in board.sent.items()),
            *(self._host.samples() if self._host else ()),
        ]
