"""The REPLY round: updates to guards until they confirm, and then answers to requesters."""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field

from ryu_bft import limits
from ryu_bft.consensus.context import Context
from ryu_bft.consensus.machine import Effects
from ryu_bft.messages.evidence import Proof, Seal, SealedUpdate
from ryu_bft.messages.records import Conviction
from ryu_bft.messages.service import Answer, Installed, Request, RequestId, Update
from ryu_bft.state.machine import Machine
from ryu_bft.state.receipts import Receipt

# In timeouts: how long an answer waits for a switch, and the longest pause between two resends.
PATIENCE = 6


@dataclass(slots=True)
class _Switch:
    confirmed: int = 0
    wants_full: bool = False
    # Since the guard was last heard.
    resends: int = 0
    # A whole configuration is dear, so a guard gets one at once only so often.
    may_hurry_at: float = 0.0
    unconfirmed: deque[Update] = field(default_factory=lambda: deque(maxlen=limits.UPDATES_AHEAD))


class Delivery:
    def __init__(self, ctx: Context, machine: Machine) -> None:
        self.latencies: deque[float] = deque(maxlen=64)
        self._ctx = ctx
        self._machine = machine
        self._switches = {name: _Switch() for name in sorted(machine.switches)}
        # Switches that are behind, and when to send them their updates again.
        self._resend_at: dict[str, float] = {}
        self._held: dict[RequestId, tuple[Receipt, float]] = {}
        self._asked_at: dict[RequestId, float] = {}
        self._has_news = False

    def switches_behind(self) -> tuple[str, ...]:
        return tuple(name for name in self._switches if self._is_behind(name))

    def unconfirmed_updates(self) -> list[Update]:
        return [update for name in self._resend_at for update in self._switches[name].unconfirmed]

    # From consensus

    def applied(self, effects: Effects) -> None:
        for update in effects.updates:
            self._switches[update.switch].unconfirmed.append(update)
            self._resend_at.setdefault(update.switch, self._ctx.clock.now + self._timeout)

    def reply(self, effects: Effects, served: Sequence[RequestId]) -> None:
        if served:
            for update in effects.updates:
                switch = self._switches[update.switch]
                if switch.wants_full:
                    self._send(self._full(update.switch))
                elif update.version > switch.confirmed:
                    self._send(update)
        for request in served:
            self._hold(request)

    def convicted(self, conviction: Conviction) -> None:
        self._ctx.outbox.store(conviction)
        self._ctx.outbox.note("convicted", conviction.proof.accused.signer)
        self.announce(conviction.proof, [n for n in self._machine.roster if n != self._ctx.me])

    def announce(self, proof: Proof, recipients: Sequence[str]) -> None:
        roster = self._machine.roster
        self._ctx.outbox.send((n for n in recipients if roster[n].role != "revoked"), proof)

    # From requesters

    def asked(self, request: Request) -> None:
        if len(self._asked_at) >= limits.ANSWERS_HELD:
            self._asked_at.clear()
        self._asked_at.setdefault(request.id, self._ctx.clock.now)

    def answer_again(self, request: Request) -> None:
        if self._machine.receipt(request.id):
            self._hold(request.id)
        else:
            answer = Answer(request.counter, request.digest, "expired", b"")
            self._ctx.outbox.send((request.signer,), answer)

    def on_installed(self, name: str, installed: Installed) -> None:
        switch, table, now = self._switches[name], self._machine.table(name), self._ctx.clock.now
        is_asking_anew = installed.wants_full and not switch.wants_full
        switch.wants_full, switch.resends = installed.wants_full, 0
        switch.confirmed = 0 if installed.wants_full else installed.version
        while switch.unconfirmed and switch.unconfirmed[0].version <= switch.confirmed:
            switch.unconfirmed.popleft()
        if switch.confirmed == table.version and installed.configuration != table.digest():
            self._ctx.outbox.note("switch_diverged", name)
        if not self._is_behind(name):
            self._resend_at.pop(name, None)
        elif is_asking_anew and now >= switch.may_hurry_at:
            self._resend_at[name], switch.may_hurry_at = now, now + self._timeout
        else:
            self._resend_at.setdefault(name, now + self._timeout)
        self._has_news = True

    def forget_guard(self, name: str) -> None:
        """Its connection is new, so what was sent before may not have arrived."""
        self._switches[name].wants_full = False
        self._resend_at[name] = self._ctx.clock.now + self._timeout

    def advance(self) -> None:
        clock = self._ctx.clock
        for name in [name for name, due in self._resend_at.items() if clock.passed(due)]:
            self._resend(name)
        oldest = next(iter(self._held.values()), None)
        if oldest and (self._has_news or clock.passed(oldest[1])):
            self._release_answers()
        self._has_news = False

    # Updates

    @property
    def _timeout(self) -> float:
        return self._ctx.settings.timeout

    def _is_behind(self, name: str) -> bool:
        switch = self._switches[name]
        return switch.wants_full or switch.confirmed < self._machine.table(name).version

    def _resend(self, name: str) -> None:
        """Every replica does this, in the group or not, so a group cannot withhold an update."""
        switch = self._switches[name]
        if not self._is_behind(name):
            del self._resend_at[name]
            return
        switch.resends += 1
        self._resend_at[name] = self._ctx.clock.after(min(switch.resends, PATIENCE) * self._timeout)
        missing = range(switch.confirmed + 1, self._machine.table(name).version + 1)
        updates = [update for update in switch.unconfirmed if update.version in missing]
        if switch.wants_full or len(updates) < len(missing):
            updates = [self._full(name)]
        for update in updates:
            self._send(update)

    def _full(self, name: str) -> Update:
        table = self._machine.table(name)
        return Update(name, table.version, True, table.contents())

    def _send(self, update: Update) -> None:
        sealed = SealedUpdate(self._ctx.keys.sign(Seal.of(update)), update)
        self._ctx.outbox.send((update.switch,), sealed)

    # Answers

    def _hold(self, request: RequestId) -> None:
        receipt = self._machine.receipt(request)
        if receipt is None or request in self._held:
            return
        if not self._unconfirmed(receipt):
            self._answer(request, receipt)
        elif len(self._held) < limits.ANSWERS_HELD:
            self._held[request] = receipt, self._ctx.clock.after(PATIENCE * self._timeout)

    def _release_answers(self) -> None:
        for request, (receipt, deadline) in list(self._held.items()):
            unconfirmed = self._unconfirmed(receipt)
            if not unconfirmed or self._ctx.clock.passed(deadline):
                del self._held[request]
                self._answer(request, receipt, unconfirmed)

    def _unconfirmed(self, receipt: Receipt) -> tuple[str, ...]:
        switches = self._switches
        return tuple([name for name, due in receipt.awaits if switches[name].confirmed < due])

    def _answer(self, request: RequestId, receipt: Receipt, late: tuple[str, ...] = ()) -> None:
        answer = Answer(receipt.counter, receipt.request, receipt.status, receipt.payload, late)
        self._ctx.outbox.send(request[:1], answer)
        if (asked_at := self._asked_at.pop(request, None)) is not None:
            self.latencies.append(self._ctx.clock.now - asked_at)
