"""Runs an application against the replicated state, on behalf of consensus."""

import logging
from collections.abc import Iterable, Sequence

import msgspec

from ryu_bft import levels, limits
from ryu_bft.application import Application
from ryu_bft.consensus.machine import Effects
from ryu_bft.messages.base import Message, encode
from ryu_bft.messages.service import (
    Enrol,
    Member,
    Outcome,
    Request,
    RequestId,
    Result,
    Status,
)
from ryu_bft.openflow.table import Table
from ryu_bft.state import cables, roster
from ryu_bft.state.dispatch import dispatch, set_level
from ryu_bft.state.partitions import FrozenPartition, Partitions
from ryu_bft.state.receipts import FrozenWindow, Receipt, Window
from ryu_bft.state.transaction import Batch, Caller, Refusal, View

log = logging.getLogger(__name__)

SNAPSHOT_VERSION = 1
FAILURE = "the application failed with"


class Snapshot(Message, frozen=True):
    version: int
    partitions: tuple[FrozenPartition, ...]
    windows: tuple[FrozenWindow, ...]


class Machine:
    def __init__(
        self, application: Application, founders: Iterable[Member], level: int = levels.HIGHEST
    ) -> None:
        """`level` is the one at which the deployment was made."""
        self.application = application
        self.partitions = Partitions()
        # Changed in place, as the keyring holds on to it.
        self.roster = {member.name: member for member in founders}
        self.switches = frozenset(m.name for m in self.roster.values() if m.role == "guard")
        self.windows: dict[str, Window] = {}
        tx = Batch(self.partitions, self.switches)
        for member in self.roster.values():
            roster.write(tx, member)
        set_level(tx, level)
        application.start(tx)
        self.apply(Outcome((), tx.changes()))

    # Reading

    @property
    def level(self) -> int:
        return View(self.partitions).level

    def permits(self, request: Request) -> bool:
        return roster.may_ask(self.roster.get(request.signer), request.body)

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
        if payload == cables.QUERY and self.level > 1:
            return cables.rows(View(self.partitions), self.switches)
        try:
            rows = tuple(self.application.on_query(View(self.partitions), payload))
            if not all(isinstance(row, bytes) for row in rows):
                raise TypeError("on_query must return rows of bytes")
            return rows
        except Refusal:
            return ()
        except Exception as error:
            self.on_failure(error, "a query")
            return ()

    # Executing

    def execute(self, requests: Sequence[Request]) -> Outcome:
        tx = Batch(self.partitions, self.switches)
        results = tuple(self._execute(tx, request) for request in requests)
        return Outcome(results, tx.changes())

    def _execute(self, tx: Batch, request: Request) -> Result:
        name = request.signer
        # Not from `self.roster`: an earlier request of this batch may have changed the role.
        member = roster.find(tx, name)
        tx.begin(Caller(name, member is not None and member.role == "admin", request.counter))
        status: Status = "refused"
        try:
            if not roster.may_ask(member, request.body):
                raise Refusal(f"{name} may no longer ask for that")
            payload = dispatch(self.application, tx, request)
            if tx.has_claimed(roster.PARTITION) and not isinstance(request.body, Enrol):
                raise Refusal(f"the partition {roster.PARTITION} is closed to applications")
            if not isinstance(payload, bytes) or len(payload) > limits.ANSWER_BYTES:
                raise Refusal(f"the answer is not bytes, or exceeds {limits.ANSWER_BYTES} of them")
            status = "done"
        except Refusal as refusal:
            payload = str(refusal).encode(errors="replace")[: limits.ANSWER_BYTES]
        except MemoryError:
            raise
        except Exception as error:
            self.on_failure(error, f"a request from {name}")
            payload = f"{FAILURE} {type(error).__name__}".encode()
        if status == "refused":
            tx.roll_back()
        switches = tx.claimed_switches() if status == "done" else ()
        return Result(name, request.counter, request.digest, status, payload, switches)

    def on_failure(self, error: Exception, where: str) -> None:
        """It fails alike on every replica; stopping here would stop them all."""
        log.error("the application failed on %s", where, exc_info=error)

    def apply(self, outcome: Outcome) -> Effects:
        updates = [self.partitions.apply(change) for change in outcome.changes]
        for result in outcome.results:
            awaits = tuple([(switch, self.table(switch).version) for switch in result.switches])
            if result.requester not in self.windows:
                self.windows[result.requester] = Window()
            self.windows[result.requester].add(
                Receipt(result.counter, result.request, result.status, result.payload, awaits)
            )
        if any(change.partition == roster.PARTITION for change in outcome.changes):
            self.roster.update(roster.read(View(self.partitions)))
        return Effects(outcome, tuple(filter(None, updates)))

    # Checkpoints

    def snapshot(self) -> bytes:
        windows = tuple(self.windows[name].freeze(name) for name in sorted(self.windows))
        return encode(Snapshot(SNAPSHOT_VERSION, self.partitions.freeze(), windows))

    def restore(self, snapshot: bytes) -> None:
        frozen = msgspec.msgpack.decode(snapshot, type=Snapshot)
        assert frozen.version == SNAPSHOT_VERSION
        self.partitions = Partitions(frozen.partitions)
        self.windows = {window.requester: Window(window) for window in frozen.windows}
        self.roster.update(roster.read(View(self.partitions)))
