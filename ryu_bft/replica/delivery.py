"""The REPLY round: updates to guards until they confirm, and then answers to requesters."""

from collections import OrderedDict, deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from ryu_bft.common import limits
from ryu_bft.common.keys import Keyring
from ryu_bft.common.messages.evidence import Proof, Seal, SealedUpdate
from ryu_bft.common.messages.network import Surroundings
from ryu_bft.common.messages.records import Conviction
from ryu_bft.common.messages.service import Answer, Installed, Request, RequestId, Update
from ryu_bft.common.topology.surroundings import surroundings
from ryu_bft.consensus.clock import Clock, Retransmission
from ryu_bft.consensus.machine import Effects
from ryu_bft.consensus.outbox import Outbox
from ryu_bft.consensus.timers import AdaptiveTimers
from ryu_bft.replica.repeater import Repeater
from ryu_bft.state.machine import Machine
from ryu_bft.state.receipts import Receipt

# In timeouts: how long an answer waits for a switch, and the longest pause between two resends.
PATIENCE = 6
# A guard that wants everything is sent about this many rules for each update.
_RULES_PER_UPDATE = 128


@dataclass(slots=True)
class _Switch:
    # Its attempts count from when the guard was last heard.
    retry: Retransmission
    confirmed: int = 0
    wants_full: bool = False
    # Resending is dear, so a guard can hurry it only so often.
    may_hurry_at: float = 0.0
    unconfirmed: deque[Update] = field(default_factory=deque)
    unconfirmed_bytes: int = 0
    # Held answers for which this is the first switch that has not confirmed.
    holds_up: dict[RequestId, None] = field(default_factory=dict)

    def keep(self, update: Update) -> None:
        """What no longer fits is made good by the whole configuration."""
        self.unconfirmed.append(update)
        self.unconfirmed_bytes += update.size
        while self.unconfirmed and (
            len(self.unconfirmed) > limits.UPDATES_AHEAD
            or self.unconfirmed_bytes > limits.UNCONFIRMED_BYTES_PER_SWITCH
        ):
            self.drop_oldest()

    def drop_oldest(self) -> None:
        self.unconfirmed_bytes -= self.unconfirmed.popleft().size


class Delivery:
    def __init__(
        self, machine: Machine, keys: Keyring, clock: Clock, timers: AdaptiveTimers, outbox: Outbox
    ) -> None:
        self.latencies: deque[float] = deque(maxlen=64)
        self._keys, self._clock, self._timers, self._outbox = keys, clock, timers, outbox
        self.send_answer: Callable[[str, Answer], None] = lambda to, it: outbox.send((to,), it)
        self._machine = machine
        self._switches = {name: self._new_switch() for name in sorted(machine.switches)}
        # Switches that are behind, and when to send them their updates again.
        self._resend_at: dict[str, float] = {}
        self._held: OrderedDict[RequestId, tuple[Receipt, float]] = OrderedDict()
        self._asked_at: dict[RequestId, float] = {}
        self._have_confirmed: dict[str, None] = {}
        self._laid_at = 0
        self._surroundings: dict[str, Surroundings] = {}
        self._repeater = Repeater(clock, timers, outbox)

    def switches_behind(self) -> tuple[str, ...]:
        return tuple(name for name in self._switches if self._is_behind(name))

    def unconfirmed_updates(self) -> list[Update]:
        return [update for name in self._resend_at for update in self._switches[name].unconfirmed]

    # From consensus

    def applied(self, effects: Effects) -> None:
        self._follow_network()
        for update in self._for_present_switches(effects):
            self._switches[update.switch].keep(update)
            self._resend_at.setdefault(update.switch, self._clock.now + self._timeout)

    def reply(self, effects: Effects, served: Sequence[RequestId]) -> None:
        for update in self._for_present_switches(effects) if served else ():
            switch, table = self._switches[update.switch], self._machine.table(update.switch)
            if switch.wants_full:
                # By version and not by the clock, so that a witness sends the same one.
                if table.version % (1 + len(table.entries) // _RULES_PER_UPDATE) == 0:
                    self._send(self._full(update.switch))
            elif update.version > switch.confirmed and update.size < limits.UPDATE_BYTES // 2:
                self._send(update)
        for request in served:
            self._hold(request)

    def replaced(self) -> None:
        """What was kept may stem from a wrong state."""
        self._follow_network()
        self._held.clear()
        for name, switch in self._switches.items():
            self._switches[name] = self._new_switch(switch.confirmed, switch.wants_full)
            self._resend_at[name] = self._clock.now + self._timeout

    def rekeyed(self, member: str) -> None:
        if switch := self._switches.get(member):
            switch.confirmed, switch.wants_full = 0, False

    def convicted(self, conviction: Conviction) -> None:
        self._outbox.store(conviction)
        self._outbox.note("convicted", conviction.proof.accused.signer)
        self.announce(conviction.proof, [n for n in self._machine.roster if n != self._keys.name])

    def announce(self, proof: Proof, recipients: Sequence[str]) -> None:
        roster = self._machine.roster
        self._outbox.send((n for n in recipients if roster[n].role != "revoked"), proof)

    # From requesters

    def asked(self, request: Request) -> bool:
        """Returns whether that is news."""
        if request.id in self._asked_at:
            return False
        if len(self._asked_at) >= limits.ANSWERS_HELD:
            self._asked_at.clear()
        self._asked_at[request.id] = self._clock.now
        return True

    def answer_again(self, request: Request) -> None:
        if self._machine.receipt(request.id):
            self._hold(request.id)
        else:
            answer = Answer(request.counter, request.digest, "expired", b"")
            self._outbox.send((request.signer,), answer)

    def on_installed(self, name: str, installed: Installed) -> bool:
        """Returns whether it confirms anything new."""
        self._follow_network()
        switch, table, now = self._switches[name], self._machine.table(name), self._clock.now
        is_asking_anew, before = installed.wants_full and not switch.wants_full, switch.confirmed
        switch.wants_full, switch.retry.attempts = installed.wants_full, 0
        switch.confirmed = 0 if installed.wants_full else installed.version
        while switch.unconfirmed and switch.unconfirmed[0].version <= switch.confirmed:
            switch.drop_oldest()
        if switch.confirmed == table.version and installed.configuration != table.digest():
            self._outbox.note("switch_diverged", name)
        if not self._is_behind(name):
            self._resend_at.pop(name, None)
        elif is_asking_anew and now >= switch.may_hurry_at:
            self._resend_at[name], switch.may_hurry_at = now, now + self._timeout
        elif switch.confirmed > before:
            # It is getting there, and what it lacks is most likely on its way.
            self._resend_at[name] = max(now + self._timeout, switch.may_hurry_at)
        else:
            self._resend_at.setdefault(name, max(now + self._timeout, switch.may_hurry_at))
        if switch.confirmed > before:
            self._have_confirmed[name] = None
        return before < switch.confirmed <= table.version + limits.UPDATES_AHEAD

    def forget_guard(self, name: str) -> None:
        """Its connection is new, so what was sent before may not have arrived."""
        self._follow_network()
        if name in self._surroundings:
            self._orient(name)
        switch = self._switches[name]
        switch.wants_full = False
        self._resend_at[name] = max(self._clock.now + self._timeout, switch.may_hurry_at)

    def advance(self) -> None:
        clock = self._clock
        self._follow_network()
        self._repeater.advance()
        for name in [name for name, due in self._resend_at.items() if clock.passed(due)]:
            self._resend(name)
        while self._have_confirmed:
            switch = self._switches[self._have_confirmed.popitem()[0]]
            held, switch.holds_up = switch.holds_up, {}
            for request in held:
                self._answer_if_confirmed(request)
        while self._held and clock.passed(next(iter(self._held.values()))[1]):
            self._give_up_on_oldest()

    # Changes to the network

    def _follow_network(self) -> None:
        machine = self._machine
        if self._laid_at == machine.laid_at:
            return
        self._laid_at = machine.laid_at
        self._surroundings = surroundings(machine.application.topology, machine.laid_at)
        old = self._switches
        self._switches = {name: old.pop(name, self._new_switch()) for name in self._surroundings}
        for name, removed in old.items():
            self._resend_at.pop(name, None)
            self._have_confirmed.pop(name, None)
            for request in removed.holds_up:
                self._answer_if_confirmed(request)
        for name in self._surroundings:
            self._orient(name)

    def _orient(self, guard: str) -> None:
        self._outbox.send((guard,), self._surroundings[guard])
        self._repeater.repeat(guard, self._surroundings[guard])

    def _for_present_switches(self, effects: Effects) -> list[Update]:
        """A removed switch is left as it is, so packets that are crossing it still arrive."""
        return [update for update in effects.updates if update.switch in self._switches]

    # Updates

    @property
    def _timeout(self) -> float:
        return self._timers.timeout

    def _new_switch(self, confirmed: int = 0, wants_full: bool = False) -> _Switch:
        return _Switch(Retransmission(self._clock, range(1, PATIENCE + 1)), confirmed, wants_full)

    def _is_behind(self, name: str) -> bool:
        switch = self._switches[name]
        return switch.wants_full or switch.confirmed < self._machine.table(name).version

    def _resend(self, name: str) -> None:
        """Every replica does this, in the group or not, so a group cannot withhold an update."""
        switch = self._switches[name]
        if not self._is_behind(name):
            del self._resend_at[name]
            return
        missing = range(switch.confirmed + 1, self._machine.table(name).version + 1)
        updates = [update for update in switch.unconfirmed if update.version in missing]
        if switch.wants_full or len(updates) < len(missing):
            updates = [self._full(name)]
        for update in updates:
            self._send(update)
        clock = self._clock
        rest = sum(update.size for update in updates) / limits.RESENT_BYTES_PER_SECOND
        switch.may_hurry_at = max(switch.may_hurry_at, clock.now + rest)
        switch.retry.sent(self._timeout, least_pause=rest)
        self._resend_at[name] = switch.retry.due_at

    def _full(self, name: str) -> Update:
        table = self._machine.table(name)
        return Update(name, table.version, True, table.contents())

    def _send(self, update: Update) -> None:
        sealed = SealedUpdate(self._keys.sign(Seal.of(update)), update)
        self._outbox.send((update.switch,), sealed)

    # Answers

    def _hold(self, request: RequestId) -> None:
        receipt = self._machine.receipt(request)
        if receipt is None or request in self._held:
            return
        if len(self._held) >= limits.ANSWERS_HELD:
            self._give_up_on_oldest()
        self._held[request] = receipt, self._clock.now + PATIENCE * self._timeout
        self._answer_if_confirmed(request)

    def _answer_if_confirmed(self, request: RequestId) -> None:
        receipt, _ = self._held[request]
        if unconfirmed := self._unconfirmed(receipt):
            self._switches[unconfirmed[0]].holds_up[request] = None
        else:
            del self._held[request]
            self._answer(request, receipt)

    def _give_up_on_oldest(self) -> None:
        request, (receipt, _) = self._held.popitem(last=False)
        for name, _version in receipt.awaits:
            if name in self._switches:
                self._switches[name].holds_up.pop(request, None)
        self._answer(request, receipt, self._unconfirmed(receipt))

    def _unconfirmed(self, receipt: Receipt) -> tuple[str, ...]:
        switches = self._switches
        return tuple(
            [n for n, due in receipt.awaits if n in switches and switches[n].confirmed < due]
        )

    def _answer(self, request: RequestId, receipt: Receipt, late: tuple[str, ...] = ()) -> None:
        answer = Answer(receipt.counter, receipt.request, receipt.status, receipt.payload, late)
        self.send_answer(request[0], answer)
        if (asked_at := self._asked_at.pop(request, None)) is not None:
            self.latencies.append(self._clock.now - asked_at)
