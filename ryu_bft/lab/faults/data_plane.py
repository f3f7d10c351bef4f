"""Attacks on the switches. They are deterministic, so replicas with the same fault collude."""

from collections.abc import Iterable, Iterator
from random import Random

from msgspec.structs import replace

from ryu_bft.common.messages.base import Message, digest_of
from ryu_bft.common.messages.evidence import Proof
from ryu_bft.common.messages.service import Outcome, Request, Update
from ryu_bft.common.messages.voting import Commit, OptimisticCommit, Output, PreReply, Vote
from ryu_bft.common.openflow import rules, wire
from ryu_bft.common.openflow.channel import Unsealed, continuation_of
from ryu_bft.common.openflow.rules import Match, Rule
from ryu_bft.lab.faults.base import Envelope, Fault, update_in
from ryu_bft.replica.node import Node

# No emulated switch has this port, so a rule that got through is easy to find.
WRONG_PORT = 666
ROGUE_PRIORITY = 60_000
ROGUE_PACKET = b"\xff" * 6 + b"\x02\x00\x00\x00\x06\x66" + b"\x88\xb5" + b"rogue".ljust(46, b".")

_OUTPUT_ACTION = wire.output_action(1)[:4]


def _misdirect(raw: bytes) -> bytes:
    forwards = raw[1] == wire.Type.FLOW_MOD and raw[-16:-12] == _OUTPUT_ACTION
    if forwards and raw[-16:] != wire.output_action(wire.PORT_CONTROLLER):
        return raw[:-16] + wire.output_action(WRONG_PORT)
    return raw


def _misdirect_update(update: Update) -> Update:
    return replace(update, openflow=tuple(map(_misdirect, update.openflow)))


def _misdirect_outcome(outcome: Outcome) -> Outcome:
    changes = (replace(c, openflow=tuple(map(_misdirect, c.openflow))) for c in outcome.changes)
    return Outcome(outcome.results, tuple(changes))


class WrongPath(Fault):
    """Sends every flow out of the wrong port, in what it proposes and what it tells guards."""

    def __init__(self, node: Node, random: Random) -> None:
        super().__init__(node, random)
        self._told: dict[str, int] = {}
        self._early: list[Update] = []

    def overhear(self, sender: str, message: Message) -> None:
        """It does not wait for a decision, so that it gets to the guards before anyone else."""
        machine = self.node.machine
        if isinstance(message, Request) and machine.permits(message):
            changes = () if machine.is_spent(message.id) else machine.execute([message]).changes
            self._early += [
                Update(c.partition, machine.table(c.partition).version + 1, False, c.openflow)
                for c in changes
                if c.openflow
            ]

    def rewrite(self, recipients: tuple[str, ...], message: Message) -> Iterable[Envelope]:
        if isinstance(message, Proof):
            # Its honest core would denounce its accomplices.
            return ()
        if update := update_in(message):
            self._told[update.switch] = max(update.version, self._told.get(update.switch, 0))
            return (self.seal(_misdirect_update(update)),)
        if isinstance(message, OptimisticCommit) and message.run.outcome:
            outcome = _misdirect_outcome(message.run.outcome)
            run = replace(message.run, outcome=outcome)
            message = replace(message, run=run, output=self._attest(message.output, outcome))
            vote = self.ctx.keys.sign(Vote(run.epoch, run.digest))
            return (recipients, message), (recipients, PreReply(run.epoch, vote))
        if isinstance(message, Commit) and message.outcome:
            outcome = _misdirect_outcome(message.outcome)
            message = replace(
                message, outcome=outcome, output=self._attest(message.output, outcome)
            )
        elif isinstance(message, Commit) and self.ctx.committee.settings.has_groups:
            # Too large to be enclosed, so only its digest can be falsified.
            output = replace(message.output, outcome=digest_of(message.output.outcome))
            message = replace(message, output=self.ctx.keys.sign(output))
        return ((recipients, message),)

    def invent(self, now: float) -> Iterator[Envelope]:
        """An attacker does not wait to be put in a group."""
        early, self._early = self._early, []
        for update in (*early, *self.node.delivery.unconfirmed_updates()):
            if update.version > self._told.get(update.switch, 0):
                self._told[update.switch] = update.version
                yield self.seal(_misdirect_update(update))

    def _attest(self, output: Output, outcome: Outcome) -> Output:
        return self.ctx.keys.sign(replace(output, outcome=outcome.digest))


class RogueFlow(Fault):
    """Unasked: a rule that drops everything, a table wipe and a packet-out, to every switch."""

    def rewrite(self, recipients: tuple[str, ...], message: Message) -> Iterable[Envelope]:
        """Nobody knows the next version of a hosted app's switch, so it adds to the real one."""
        if (update := update_in(message)) and continuation_of(update):
            rogue = Rule(ROGUE_PRIORITY, Match()).add(), wire.packet_out(1, ROGUE_PACKET)
            return (self.seal(replace(update, openflow=(*update.openflow, *rogue))),)
        return ((recipients, message),)

    def invent(self, now: float) -> Iterator[Envelope]:
        if not self.is_due(now, self.ctx.committee.settings.timeout):
            return
        drop_all = Rule(ROGUE_PRIORITY, Match()).add()
        wipe = rules.flow_mod(rules.FLOW_DELETE, 0, Match().encode())
        packet_out = wire.packet_out(1, ROGUE_PACKET)
        for switch in sorted(self.node.machine.switches):
            for raw in (drop_all, wipe, packet_out):
                yield (switch,), Unsealed(raw)
            version = self.node.machine.table(switch).version + 1
            yield self.seal(Update(switch, version, False, (drop_all, packet_out)))
