"""What an application implements to run under any of the three protocols."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence

from ryu_bft.common.messages.base import Message
from ryu_bft.common.messages.service import Cable, ChangeKind, Verdict
from ryu_bft.common.openflow.rules import Rule
from ryu_bft.common.topology.model import Topology
from ryu_bft.state.beginnings import beginning, merge
from ryu_bft.state.transaction import Refusal, Transaction, View


class Application(ABC):  # noqa: B024 - every handler is optional
    """Each handler must be a pure function of its arguments.

    Keep all state in the transaction and none on `self`; use no clock, no randomness and no
    floats; never iterate over a set. Raising `Refusal` undoes the handler's writes.
    """

    def __init__(self, topology: Topology) -> None:
        self.topology = topology

    def start(self, tx: Transaction) -> None:  # noqa: B027
        """Write the initial state and rules."""

    def on_upgrade(self, tx: Transaction) -> None:  # noqa: B027
        """The cluster has just left release 1's level. No later step calls this; see `on_level`."""

    def on_level(self, tx: Transaction) -> None:  # noqa: B027
        """`tx.level` has just risen by one. Migrate state and rules, in the same transaction."""

    def on_reconfigure(self, tx: Transaction, previous: "Application") -> bytes | None:
        """The topology, the options or the drains have changed; `self` replaces `previous`.

        By default, whatever `start` would now write differently is brought up to date, unless a
        handler has changed it since. Removed switches are cleared afterwards. The result is for
        the administrator.
        """
        if previous is not self:
            old, new = (beginning(app.start, app.topology, tx.level) for app in (previous, self))
            merge(tx, old, new)
        return None

    def on_packet(self, tx: Transaction, switch: str, port: int, headers: bytes) -> Verdict:
        """A rule sent a packet to the controller. `headers` is its first 128 bytes."""
        return Verdict()

    def on_ports(self, tx: Transaction, switch: str, ports: Sequence[int]) -> None:  # noqa: B027
        """These ports are up and all others down. `tx.caller.counter` orders such reports.

        From level 2, a port whose cable is silent, miswired or stray counts as down.
        """

    def on_cables(self, tx: Transaction, switch: str, cables: Sequence[Cable]) -> None:  # noqa: B027
        """The guard's probes find something new. These are all ports that lead to a switch."""

    def on_idle(self, tx: Transaction, switch: str, rule: Rule) -> None:  # noqa: B027
        """A rule has gone unused for its `idle_seconds`. It stays until it is uninstalled."""

    def on_capacity(self, tx: Transaction, switch: str, rules: int, meters: int) -> None:  # noqa: B027
        """The switch has room for so many rules in all, and for meters 1 to `meters`."""

    def on_refused(self, tx: Transaction, switch: str, entry: Rule | int, reason: str) -> None:  # noqa: B027
        """The switch will not take this rule, or the meter of this number, and says why.

        The guard keeps trying until it is removed. Meanwhile rules go without a refused meter.
        """

    def on_command(self, tx: Transaction, payload: bytes) -> bytes:
        """A client called `Client.call`. The result is its answer."""
        raise Refusal("this application takes no commands")

    def on_query(self, view: View, payload: bytes) -> Iterable[bytes]:
        """A client called `Client.query`. It believes each row that f + 1 replicas return."""
        return ()


class Fed(Application):
    """An application that takes `Feed`s. Only the journal of a hosted Ryu app is one."""

    @abstractmethod
    def on_feed(self, tx: Transaction, role: str, payload: bytes) -> bytes: ...

    @abstractmethod
    def change_in(self, payload: bytes) -> tuple[ChangeKind, Message] | None:
        """What the history keeps of a client's feed that `on_feed` has accepted."""
