"""Runs an application against the replicated state, on behalf of consensus."""

import logging
from collections.abc import Callable, Iterable, Sequence

import msgspec

from ryu_bft.common import levels, limits
from ryu_bft.common.messages.base import Message, encode
from ryu_bft.common.messages.charter import Charter, Consent, Figure, LearnerReady, Succession
from ryu_bft.common.messages.service import (
    Assignment,
    Feed,
    Member,
    Outcome,
    Request,
    RequestId,
)
from ryu_bft.common.openflow.table import Table
from ryu_bft.consensus.machine import Effects
from ryu_bft.consensus.membership.committee import founding_charter, with_keys
from ryu_bft.consensus.settings import Settings
from ryu_bft.state import assignment, blueprint, cables, charters, figures, roster
from ryu_bft.state.application import Application, Fed
from ryu_bft.state.dispatch import set_level
from ryu_bft.state.execution import Execution
from ryu_bft.state.history.log import ChangeLog, FrozenShare
from ryu_bft.state.partitions import FrozenPartition, Partitions
from ryu_bft.state.receipts import FrozenWindow, Receipt, Window
from ryu_bft.state.replanning import switches_of
from ryu_bft.state.rows import bounded
from ryu_bft.state.transaction import Batch, Refusal, View

log = logging.getLogger(__name__)

_OF_REPLICAS = Consent, LearnerReady


class Snapshot(Message, frozen=True):
    level: int
    partitions: tuple[FrozenPartition, ...]
    windows: tuple[FrozenWindow, ...]
    # Level 1 ends here.
    state_hash: bytes = b""
    # Level 2 ends here.
    history: tuple[FrozenShare, ...] = ()


class Machine:
    def __init__(
        self,
        application: Application,
        founders: Iterable[Member],
        level: int = levels.HIGHEST,
        build: Callable[..., Application] | None = None,
        settings: Settings | None = None,
    ) -> None:
        """`level` and `settings` are those with which the deployment was made.

        After a change, `build` gets the topology and the options that were set. It defaults to the
        application's class.
        """
        self.application = application
        self.builder = blueprint.Builder(application, build)
        # That of the network, and the last one that changed its topology.
        self.revision = self.laid_at = 0
        self.partitions = Partitions()
        # Changed in place, as the keyring holds on to it.
        self.roster = {member.name: member for member in founders}
        self.switches = frozenset(m.name for m in self.roster.values() if m.role == "guard")
        self.charter = self._founding = founding_charter(
            settings or Settings(), self.roster.values()
        )
        self.windows: dict[str, Window] = {}
        self.history = ChangeLog()
        # The time of day, for the history's notes alone. No outcome may depend on it.
        self.wall = 0.0
        self.level = levels.LOWEST
        self.roster_number = 0
        self.state_hash = b""
        self.apply(self._first_outcome(level))

    def _first_outcome(self, level: int) -> Outcome:
        tx = Batch(self.partitions, self.switches)
        for member in self.roster.values():
            roster.write(tx, member)
        set_level(tx, level)
        self.application.start(tx)
        return Outcome((), tx.changes())

    # Reading

    @property
    def assignment(self) -> Assignment | None:
        return assignment.read(View(self.partitions))

    @property
    def is_reassigner_barred(self) -> bool:
        return assignment.is_barred(View(self.partitions))

    @property
    def only_orders(self) -> bool:
        return isinstance(self.application, Fed) and levels.ONE_ROUND.at(self.level)

    @property
    def proposed_charter(self) -> Charter | None:
        pending = charters.proposed(View(self.partitions))
        return pending.charter if pending else None

    @property
    def first_charter(self) -> Charter:
        return charters.first(View(self.partitions)) or self.charter

    def succession(self, number: int) -> Succession:
        return charters.succession(View(self.partitions), number)

    @property
    def figures(self) -> tuple[Figure, ...]:
        return figures.read(View(self.partitions))

    @property
    def size(self) -> int:
        """About that of a snapshot without its receipts. States with one digest have one size."""
        return self.partitions.size

    def permits(self, request: Request) -> bool:
        if request.is_ahead_of(self.level):
            return False
        if isinstance(request.body, Feed) and not isinstance(self.application, Fed):
            return False
        if self.is_far_ahead(request):
            return False
        if not roster.may_ask(self.roster.get(request.signer), request.body):
            return False
        if not isinstance(request.body, _OF_REPLICAS):
            return True
        # Counters outlast a key, so its thief must not skip to the last one.
        return request.counter <= self.next_counter(request.signer) and charters.is_due(
            View(self.partitions), self.charter, request.signer, request.body
        )

    def is_far_ahead(self, request: Request) -> bool:
        if request.counter <= limits.FREE_COUNTERS or not levels.BOUNDED_EXECUTION.at(self.level):
            return False
        return request.counter > self.next_counter(request.signer) + limits.COUNTER_LEAP

    def next_counter(self, requester: str) -> int:
        window = self.windows.get(requester)
        return min(max(window.receipts) + 1, 2**63 - 1) if window else 0

    def is_spent(self, request: RequestId) -> bool:
        window = self.windows.get(request[0])
        return window is not None and window.is_spent(request[1])

    def receipt(self, request: RequestId) -> Receipt | None:
        window = self.windows.get(request[0])
        return window.receipts.get(request[1]) if window else None

    def version(self, partition: str) -> int:
        return self.partitions[partition].version

    def table(self, switch: str) -> Table:
        return self.partitions[switch].table

    def digest(self) -> bytes:
        return self.partitions.digest()

    def query(self, payload: bytes) -> tuple[bytes, ...]:
        if payload == cables.QUERY and levels.CABLE_PROBES.at(self.level):
            return cables.rows(View(self.partitions), self.switches)
        if payload == blueprint.REVISION_QUERY and levels.NETWORK_CHANGES.at(self.level):
            return (encode(blueprint.revision(View(self.partitions))),)
        if payload == blueprint.QUERY and levels.NETWORK_CHANGES.at(self.level):
            return (encode(blueprint.read(View(self.partitions), self.application)),)
        try:
            rows = tuple(self.application.on_query(View(self.partitions), payload))
            if not all(isinstance(row, bytes) for row in rows):
                raise TypeError("on_query must return rows of bytes")
            return bounded(rows)
        except Refusal:
            return ()
        except Exception as error:
            self.on_failure(error, "a query")
            return ()

    # Executing

    def begin(self, requests: Sequence[Request], is_early: bool = False) -> Execution:
        return Execution(self, requests, is_early)

    def execute(self, requests: Sequence[Request]) -> Outcome:
        """All at once."""
        execution = self.begin(requests)
        while execution.upcoming:
            execution.step()
        return execution.outcome()

    def on_failure(self, error: Exception, where: str) -> None:
        """It fails alike on every replica; stopping here would stop them all."""
        log.error("the application failed on %s", where, exc_info=error)

    def fits(self, outcome: Outcome) -> bool:
        return all(self.version(change.partition) == change.version for change in outcome.changes)

    def apply(self, outcome: Outcome) -> Effects:
        updates = tuple(filter(None, map(self.partitions.apply, outcome.changes)))
        self.history.add_outcome(outcome.results, updates, int(self.wall * 1e9))
        for result in outcome.results:
            awaits = tuple([(switch, self.table(switch).version) for switch in result.switches])
            if result.requester not in self.windows:
                self.windows[result.requester] = Window()
            self.windows[result.requester].add(
                Receipt(result.counter, result.request, result.status, result.payload, awaits)
            )
        if self.state_hash:
            total = int.from_bytes(self.state_hash, "big") + int.from_bytes(outcome.digest, "big")
            self.state_hash = (total % 2**256).to_bytes(32, "big")
        if any(c.partition in (roster.PARTITION, levels.PARTITION) for c in outcome.changes):
            self._read_cluster()
        if any(change.partition == blueprint.PARTITION for change in outcome.changes):
            self._read_network()
        return Effects(outcome, updates)

    def _read_cluster(self) -> None:
        view = View(self.partitions)
        self.roster.update(roster.read(view))
        self.level, self.roster_number = view.level, self.version(roster.PARTITION)
        charter = charters.in_force(view) or with_keys(self._founding, self.roster.values())
        if charter != self.charter:
            self.charter = charter
        if levels.DIGEST_REPORTS.at(self.level) and not self.state_hash:
            self.state_hash = self.digest()

    def _read_network(self) -> None:
        view = View(self.partitions)
        self.revision, self.laid_at = blueprint.revision(view).number, blueprint.laid_at(view)
        self.application = self.builder.application_for(view)
        self.switches = switches_of(self.application.topology)

    # Checkpoints

    def snapshot(self) -> bytes:
        windows = tuple(self.windows[name].freeze(name) for name in sorted(self.windows))
        fields: list[object] = [Snapshot.__name__, self.level, self.partitions.freeze(), windows]
        if levels.DIGEST_REPORTS.at(self.level):
            fields.append(self.state_hash)
        if levels.HISTORY.at(self.level):
            fields.append(self.history.freeze())
        return encode(fields)

    def restore(self, snapshot: bytes) -> None:
        frozen = msgspec.msgpack.decode(snapshot, type=Snapshot)
        self.partitions, self.state_hash = Partitions(frozen.partitions), frozen.state_hash
        self.windows = {window.requester: Window(window) for window in frozen.windows}
        notes, self.history = self.history.misdated(), ChangeLog(frozen.history)
        self.history.recall(notes)
        self._read_cluster()
        self._read_network()
