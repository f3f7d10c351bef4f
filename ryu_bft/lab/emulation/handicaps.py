"""What an emulation can do to a real replica: make it faulty, and make it slow."""

import logging
import os
import time
from contextlib import suppress
from random import Random

from ryu_bft.common.messages.base import Message
from ryu_bft.common.rate import TokenBucket
from ryu_bft.deployment.bundle import Bundle
from ryu_bft.deployment.net.reactor import Reactor
from ryu_bft.lab.faults.base import Fault
from ryu_bft.lab.plug_ins.loading import load_fault, load_pinned_protocol
from ryu_bft.replica.ready import Ready
from ryu_bft.replica.service import ReplicaService
from ryu_bft.replica.transport import OpenFlowSide

log = logging.getLogger(__name__)

# The emulation writes a fault's name into this file; the replica deletes it once that is in force.
ORDER_FILE = "fault"
_LOOK_EVERY = 0.04


class HandicappedService(ReplicaService):
    def __init__(self, bundle: Bundle, reactor: Reactor, openflow: OpenFlowSide) -> None:
        super().__init__(bundle, reactor, openflow, load_pinned_protocol(bundle))
        self.fault = Fault(self.node, Random())
        self._order = bundle.state / ORDER_FILE
        self._look_at = 0.0
        speed = bundle.member.emulation.executions_per_second
        self._speed = TokenBucket(speed) if speed else None

    def deliver(self, sender: str, message: Message) -> None:
        self.fault.overhear(sender, message)
        super().deliver(sender, message)

    def _send(self, ready: Ready) -> None:
        now = self._reactor.now
        if now >= self._look_at:
            self._look_at = now + _LOOK_EVERY
            self._take_order()
        if type(self.fault) is not Fault:
            ready.messages = self.fault.corrupt(ready.messages, now)
        if self._speed:
            self._speed.wait(now)
            self._speed.spend(sum(event == "executed" for event, _ in ready.events))
            # The whole process waits, as it would for a processor that is too slow.
            if debt := self._speed.wait(now):
                time.sleep(debt)
        self._alarm = min(self._alarm, self.fault.alarm)
        super()._send(ready)

    def _take_order(self) -> None:
        with suppress(FileNotFoundError):
            kind = os.fsdecode(self._order.read_bytes())
            self.fault = load_fault(kind)(self.node, Random())
            log.warning("emulated fault: %s", kind)
            self._order.unlink()
