"""Whether a guard's switch still answers."""

from ryu_bft.common.openflow import wire
from ryu_bft.common.openflow.wire import Type
from ryu_bft.deployment.net.link import SocketLink
from ryu_bft.guard.connector import LIVENESS

LOOK_SECONDS = 1.0
# Counted in looks: while the guard gets no CPU, the switch beside it may get none either.
_ASK_AFTER, _FROZEN_AFTER = 2, 5


class SwitchWatch:
    def __init__(self) -> None:
        self._link: SocketLink | None = None
        self._heard_at = 0.0
        self._quiet_looks = 0

    @property
    def is_frozen(self) -> bool:
        """It stays so if the guard hangs up on it, until it is heard again."""
        is_quiet = self._link is not None and self._link.heard_at == self._heard_at
        return is_quiet and self._quiet_looks >= _FROZEN_AFTER

    def look(self, link: SocketLink | None, version: int) -> None:
        if link is None:
            return
        if link is not self._link or link.heard_at != self._heard_at:
            self._link, self._heard_at, self._quiet_looks = link, link.heard_at, 0
        self._quiet_looks += 1
        if self._quiet_looks == _ASK_AFTER:
            link.send(wire.message(Type.ECHO_REQUEST, LIVENESS, version=version))
