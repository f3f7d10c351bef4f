"""When a replica sends its pulse, and how that reaches consensus."""

import math
from collections.abc import Callable

from ryu_bft.common.messages.base import encode
from ryu_bft.common.messages.hosting import Pulse
from ryu_bft.common.messages.service import Feed, Request
from ryu_bft.common.messages.voting import Forward
from ryu_bft.consensus.context import Context
from ryu_bft.state.machine import Machine

# The replicas take turns to tell the time, one in each slot, so that their requests do not collide.
SLOT_SECONDS = 0.1
_IN_FLIGHT = 2


class PulseSender:
    def __init__(self, ctx: Context, machine: Machine, submit: Callable[[Request], None]) -> None:
        self._ctx, self._machine, self._submit = ctx, machine, submit
        self.slot_seconds = SLOT_SECONDS
        self._name = ctx.keys.name
        self._slot_at = 0.0
        self._in_flight: list[Request] = []
        self._counter = 0

    def is_due(self) -> bool:
        return self._ctx.clock.passed(self._slot_at)

    def send(self, pulse: Pulse, wall: float) -> None:
        """It reaches the peers as a forwarded request does."""
        ctx, machine = self._ctx, self._machine
        self._await_next_slot(wall)
        self._in_flight = [each for each in self._in_flight if ctx.pool.get(each.id)]
        if len(self._in_flight) < _IN_FLIGHT and ctx.membership.has_sound_state:
            window = machine.windows.get(self._name)
            spent = max(window.receipts, default=0) if window else 0
            # The next counter is for the replica's other requests.
            self._counter = max(self._counter + 2, spent + 2, int(wall * 1e9))
            request = ctx.keys.sign(Request(self._counter, Feed(encode(pulse))))
            if machine.permits(request):
                self._submit(request)
                self._in_flight.append(request)
        for request in self._in_flight:
            ctx.outbox.send(ctx.membership.peers, Forward(request))
        # Consensus has yet to step on it.
        ctx.clock.hurry()

    def _await_next_slot(self, wall: float) -> None:
        ctx, replicas = self._ctx, self._ctx.committee.replicas
        turn = replicas.index(self._name) if self._name in replicas else 0
        slot, count = self.slot_seconds * ctx.timers.stretch, len(replicas)
        rounds = math.floor((wall / slot - turn + 0.5) / count) + 1
        self._slot_at = ctx.clock.now + (rounds * count + turn) * slot - wall
