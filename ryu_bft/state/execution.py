"""Running the application on some requests, one at a time, for one outcome."""

import sys
from collections.abc import Callable, Sequence
from typing import Protocol, cast

from ryu_bft.common import levels, limits
from ryu_bft.common.messages.charter import Amendment, Charter
from ryu_bft.common.messages.network import NetworkChange
from ryu_bft.common.messages.service import (
    ClusterChange,
    Command,
    Enrol,
    Outcome,
    PacketIn,
    Request,
    Result,
    Role,
    Status,
    Upgrade,
)
from ryu_bft.consensus.machine import ExhaustedError
from ryu_bft.state import blueprint, charters, replanning, roster
from ryu_bft.state.application import Application
from ryu_bft.state.dispatch import dispatch
from ryu_bft.state.history.recorder import Recorder
from ryu_bft.state.partitions import Partitions
from ryu_bft.state.reads import Reads
from ryu_bft.state.transaction import Batch, Caller, Refusal

FAILURE = "the application failed with"
# Room to recurse twice for each byte of a command, however deep the caller stands.
_FRAMES = 2 * limits.COMMAND_BYTES + 2000


class BaseState(Protocol):
    """The state that an execution runs against."""

    application: Application
    builder: blueprint.Builder
    partitions: Partitions
    switches: frozenset[str]
    level: int
    charter: Charter

    @property
    def size(self) -> int: ...

    def on_failure(self, error: Exception, where: str) -> None: ...


class _Batch(Batch):
    def read_from(self, partitions: Partitions) -> None:
        self._partitions = partitions

    def growth(self) -> int:
        """At most how many bytes the current request adds. None are held against a removal."""
        values = [pending[key] for pending, key, _ in self._undo]
        return 0 if None in values else sum(map(len, values))


class Execution:
    def __init__(self, host: BaseState, requests: Sequence[Request], is_early: bool) -> None:
        self._host = host
        self._application = host.application
        self._requests = requests
        self._reads = Reads(host.partitions) if is_early else None
        self._tx = _Batch(cast(Partitions, self._reads or host.partitions), host.switches)
        self._results: list[Result] = []
        self._recorder = Recorder(self._tx)
        self._role: Role = "revoked"
        self._growth = 0
        self._has_met_the_limit = False

    @property
    def upcoming(self) -> Request | None:
        done = len(self._results)
        return self._requests[done] if done < len(self._requests) else None

    @property
    def is_stale(self) -> bool:
        if self._reads is None:
            return False
        is_full = self._has_met_the_limit or self._host.size + self._growth > limits.STATE_BYTES
        return is_full or self._reads.are_spoilt

    def step(self) -> None:
        request = self._requests[len(self._results)]
        status, payload = self._answer(request)
        if status == "refused":
            self._tx.roll_back()
        elif self._keeps_history(request):
            self._recorder.note(len(self._results), request, self._role, self._application)
        if isinstance(request.body, NetworkChange):
            self._application = self._host.builder.application_for(self._tx)
            self._tx.use_switches(replanning.switches_of(self._application.topology))
        switches = self._tx.claimed_switches() if status == "done" else ()
        result = Result(request.signer, request.counter, request.digest, status, payload, switches)
        self._results.append(result)

    def notice(self, applied: Outcome) -> None:
        if self._reads:
            self._reads.notice(applied)

    def outcome(self) -> Outcome:
        self._tx.read_from(self._host.partitions)
        changes = self._tx.changes()
        self._recorder.complete(self._results)
        return Outcome(tuple(self._results), changes)

    def _keeps_history(self, request: Request) -> bool:
        """It begins with the upgrade that brings it."""
        body = request.body
        return levels.HISTORY.at(body.level if isinstance(body, Upgrade) else self._host.level)

    def _answer(self, request: Request) -> tuple[Status, bytes]:
        is_bounded = levels.BOUNDED_EXECUTION.at(self._host.level)
        try:
            if not is_bounded:
                return "done", self._run(request)
            return "done", _on_deep_stack(self._run_within_limit, request)
        except Refusal as refusal:
            return "refused", str(refusal).encode(errors="replace")[: limits.ANSWER_BYTES]
        except Exception as error:
            is_recursion = isinstance(error, RecursionError) and is_bounded
            if is_recursion or isinstance(error, MemoryError):
                raise ExhaustedError(f"{type(error).__name__} on {request.id}") from None
            self._host.on_failure(error, f"a request from {request.signer}")
            # What an error is called may change with a library's version.
            kind = "an error, which the replicas log" if is_bounded else type(error).__name__
            return "refused", f"{FAILURE} {kind}".encode()

    def _run(self, request: Request) -> bytes:
        name, tx = request.signer, self._tx
        # An earlier request of this batch may have changed the role.
        member = roster.find(tx, name)
        self._role = member.role if member else "revoked"
        tx.begin(Caller(name, self._role == "admin", request.counter))
        if not roster.may_ask(member, request.body):
            raise Refusal(f"{name} may no longer ask for that")
        if request.is_ahead_of(self._host.level):
            raise Refusal(levels.too_low(request.level, self._host.level))
        payload = self._carry_out(request)
        for partition in (roster.PARTITION, levels.PARTITION, blueprint.PARTITION):
            if tx.has_claimed(partition) and not isinstance(request.body, ClusterChange):
                raise Refusal(f"the partition {partition} is closed to applications")
        if not isinstance(payload, bytes) or len(payload) > limits.ANSWER_BYTES:
            raise Refusal(f"the answer is not bytes, or exceeds {limits.ANSWER_BYTES} of them")
        return payload

    def _carry_out(self, request: Request) -> bytes:
        host, tx, body = self._host, self._tx, request.body
        if not isinstance(body, ClusterChange):
            return dispatch(self._application, tx, request)
        if isinstance(body, NetworkChange):
            return replanning.execute(self._application, host.builder, tx, body)
        if isinstance(body, Amendment):
            charters.amend(tx, host.charter, request, body)
        elif (
            isinstance(body, Enrol)
            and levels.CHARTERS.at(host.level)
            and body.member.name in host.charter.everyone
        ):
            charters.rekey(tx, host.charter, body.member)
        else:
            return dispatch(self._application, tx, request)
        return b""

    def _run_within_limit(self, request: Request) -> bytes:
        """A state too large to hand to a peer would leave it behind for good."""
        payload = self._run(request)
        if isinstance(request.body, Command | PacketIn) and (growth := self._tx.growth()):
            if self._host.size + self._growth + growth > limits.STATE_BYTES:
                self._has_met_the_limit = True
                limit = limits.STATE_BYTES // limits.MIB
                raise Refusal(f"the replicated state is full ({limit} MiB); release something")
            self._growth += growth
        return payload


def _on_deep_stack(run: Callable[[Request], bytes], request: Request) -> bytes:
    usual = sys.getrecursionlimit()
    sys.setrecursionlimit(max(usual, _FRAMES))
    try:
        return run(request)
    finally:
        sys.setrecursionlimit(usual)
