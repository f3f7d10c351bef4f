"""The application that consensus runs for a hosted app: it only puts the inputs in order.

The app itself cannot be rolled back or run early, so it stays outside. Each replica's child follows
the journal once that is decided.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence

import msgspec

from ryu_bft.common import levels, limits
from ryu_bft.common.messages.hosting import (
    BUSY,
    NO_SESSION,
    WHOLE_SENDER,
    AppRun,
    DetailedPulse,
    HttpCall,
    HttpStep,
    Pulse,
    Reload,
    Restart,
    SnapshotPart,
    Stage,
    Traffic,
)
from ryu_bft.common.openflow import versions
from ryu_bft.common.topology.model import Topology
from ryu_bft.hosting import dormancy, history, ledger
from ryu_bft.hosting.entries import (
    MICROSECONDS,
    Connected,
    Disconnected,
    GatewayConnected,
    Greeted,
    Input,
    Received,
    Resumed,
    Screened,
    Started,
    StartedWithGateway,
    TakeSnapshot,
    Tick,
)
from ryu_bft.hosting.failures import bars
from ryu_bft.hosting.failures.recovery import Recovery
from ryu_bft.hosting.ledger import Head, Sender
from ryu_bft.hosting.memory import records, renewals
from ryu_bft.hosting.memory.records import MemoryRecord, Relaunch
from ryu_bft.hosting.memory.snapshots import SnapshotPolicy, awaits_open_calls
from ryu_bft.hosting.spec import Spec
from ryu_bft.state import charters, roster
from ryu_bft.state.application import Application, Fed
from ryu_bft.state.transaction import Refusal, Transaction, View

# The date is set only when it is out by this much.
_SKEW_TOLERANCE = MICROSECONDS
# What an entry costs a child beyond its bytes.
_ENTRY_OVERHEAD = 256
_DROPS_PER_ENTRY = 256
# A snapshot that would wake the journal this soon is taken before it sleeps.
_SNAPSHOT_LEAD = 60 * MICROSECONDS
_READS = ("GET", "HEAD")
_NO_INPUT = "that is no input for a hosted app"

_decode = msgspec.msgpack.Decoder(
    Traffic | HttpCall | HttpStep | Pulse | DetailedPulse | Restart | Reload | SnapshotPart
).decode


class HostingApplication(Fed):
    # `ryu_bft.applications` supplies it, for the levels below `levels.APP_RECOVERY`.
    _judge_before_recovery: Callable[[Transaction, Head, Spec, Sequence[Pulse], int], AppRun | None]

    def __init__(self, topology: Topology, **options: object) -> None:
        super().__init__(topology)
        self.spec = Spec.of(options)
        self._dpids = {switch.name: switch.dpid for switch in topology.switches}

    def on_feed(self, tx: Transaction, role: str, payload: bytes) -> bytes:
        """The answer is the index of the newest entry, or the number of the renewal begun."""
        tx.claim(ledger.PARTITION)
        try:
            message = _decode(payload)
        except (msgspec.DecodeError, UnicodeDecodeError):
            raise Refusal(_NO_INPUT) from None
        if isinstance(message, DetailedPulse) and not levels.DETAILED_PULSES.at(tx.level):
            raise Refusal(_NO_INPUT)
        has_snapshots = levels.APP_SNAPSHOTS.at(tx.level)
        if isinstance(message, Reload | SnapshotPart) and not has_snapshots:
            raise Refusal(_NO_INPUT)
        head = ledger.head(tx)
        if isinstance(message, Traffic) and role in ("guard", "gateway"):
            self._on_traffic(tx, head, message, role)
        elif isinstance(message, Pulse) and role == "replica":
            self._on_pulse(tx, head, ledger.detailed(message))
        elif isinstance(message, HttpCall) and role in ("client", "admin"):
            if isinstance(message, HttpStep) and not levels.HTTP_STEPS.at(tx.level):
                raise Refusal(_NO_INPUT)
            if isinstance(message, HttpStep) and role == "client":
                raise Refusal("only an administrator may open a WebSocket, or upload")
            if role == "client" and message.method not in _READS:
                raise Refusal(f"only an administrator may {message.method}; a client may GET")
            if not isinstance(message, HttpStep) and awaits_open_calls(records.read(tx), head):
                raise Refusal(BUSY)
            sender = ledger.sender(tx, tx.caller.name)
            self._admit(tx, head, sender, message, len(payload))
        elif isinstance(message, SnapshotPart) and role == "replica":
            record = records.read(tx)
            SnapshotPolicy(tx, head, record, self.spec.journal_bytes).on_part(message)
            records.keep(tx, record)
        elif isinstance(message, Restart | Reload) and role == "admin" and has_snapshots:
            return b"%d" % _renew_as_asked(tx, head, isinstance(message, Reload))
        elif isinstance(message, Restart) and role == "admin":
            self._start_as_asked(tx, head)
        else:
            raise Refusal(f"a {role} may not ask that")
        ledger.keep_head(tx, head)
        dormancy.wake_if_needed(tx, head)
        return b"%d" % head.last

    change_in = staticmethod(history.change_in)

    def on_command(self, tx: Transaction, payload: bytes) -> bytes:
        raise Refusal("this cluster hosts a Ryu app; `ryu-bft rest` serves that app's own routes")

    def on_level(self, tx: Transaction) -> None:
        if tx.level == levels.DETAILED_PULSES.since:
            # Nothing tells which keys signed them. New ones come within a second.
            ledger.drop_pulses(tx)

    def on_reconfigure(self, tx: Transaction, previous: Application) -> None:
        """A child reads its spec once, at its start."""
        assert isinstance(previous, HostingApplication)
        head = ledger.head(tx)
        if previous.spec.runs_like(self.spec) or not head.run.number:
            return
        if not levels.APP_SNAPSHOTS.at(tx.level):
            self._start_as_asked(tx, head)
            ledger.keep_head(tx, head)
        elif not (running := records.running_spec(tx, previous.spec)).runs_like(self.spec):
            records.hold_spec(tx, running)
            _renew_as_asked(tx, head, keeps_memory=False)
        else:
            record = records.read(tx)
            renewals.withdraw(record, head)
            records.keep(tx, record)
            records.release_spec(tx)

    # Guards and clients

    def _on_traffic(self, tx: Transaction, head: Head, traffic: Traffic, role: str) -> None:
        name = tx.caller.name
        sender = ledger.sender(tx, name)
        news: Input = Received(traffic.data)
        if levels.APP_RECOVERY.at(tx.level):
            news = Screened(traffic.data, bars.in_force(tx, name, head.now))
        if traffic.number == 0:
            if not traffic.session:
                news = Disconnected()
            elif role == "gateway":
                news = GatewayConnected(traffic.session)
            else:
                news = _opening(tx, traffic, self._dpids[name])
            sender.session, sender.run = traffic.session, head.run.number
        elif not sender.is_open_in(head.run) or (
            (traffic.session, traffic.number) != (sender.session, sender.number + 1)
        ):
            raise Refusal(NO_SESSION)
        sender.number = traffic.number
        self._admit(tx, head, sender, news, len(traffic.data))

    def _admit(self, tx: Transaction, head: Head, sender: Sender, news: Input, size: int) -> None:
        """No sender gets further ahead of the children than a window."""
        _refuse_if_barred(tx, head, sender)
        if head.settled >= sender.mark:
            is_all_settled = head.settled >= head.last
            sender.older, sender.newer = 0 if is_all_settled else sender.newer, 0
            sender.mark = head.last
        if not head.run.number or sender.older + sender.newer >= limits.UNSETTLED_BYTES_PER_SENDER:
            raise Refusal(BUSY)
        sender.newer += size + _ENTRY_OVERHEAD
        ledger.keep_sender(tx, tx.caller.name, sender)
        self._append(tx, head, tx.caller.name, news)

    def _append(self, tx: Transaction, head: Head, sender: str, news: Input) -> None:
        head.last += 1
        ledger.keep_entry(tx, head, ledger.timed(tx, head, head.last, sender, news))
        if not levels.APP_SNAPSHOTS.at(tx.level):
            self._trim_without_snapshots(tx, head)

    def _trim_without_snapshots(self, tx: Transaction, head: Head) -> None:
        for _ in range(_DROPS_PER_ENTRY):
            is_full = head.size > self.spec.journal_bytes or (
                head.last - head.first >= limits.JOURNAL_ENTRIES
            )
            is_spare = head.first <= head.settled - limits.ENTRIES_FOR_STRAGGLERS
            if head.first >= head.run.start and not (is_full and is_spare):
                break
            ledger.drop_oldest(tx, head)

    # Replicas

    def _on_pulse(self, tx: Transaction, head: Head, pulse: DetailedPulse) -> None:
        """Whatever follows from pulses takes f + 1 of them, so a correct replica stands by it."""
        latest = ledger.pulses(tx) | {tx.caller.name: pulse}
        ledger.keep_pulses(tx, latest)
        charter, before = charters.in_force(tx), head.now
        f = charter.max_byzantine if charter else self.spec.max_byzantine
        # The agreed time begins as the date.
        times = (each.time if head.run.number else each.wall for each in latest.values())
        head.now = max(before, _reached_by(f + 1, times))
        dormant = dormancy.read(tx)
        if dormant and not dormancy.try_to_end(tx, head, dormant, latest, f):
            return
        if levels.DETAILED_PULSES.at(tx.level):
            self._follow_wall_clocks(tx, head, latest.values(), f)
        if dormant:
            dormancy.give_time(tx, head, dormant)
        current = [each for each in latest.values() if each.run == head.run.number]
        settled = _reached_by(f + 1, (each.settled for each in current))
        head.settled = max(head.settled, min(settled, head.last))
        run = head.run
        if not run.number:
            if head.now:
                self._start(tx, head, AppRun())
        elif levels.APP_RECOVERY.at(tx.level):
            self._tend_copies(tx, head, latest, f)
        elif len(troubled := [each for each in current if each.trouble]) > f:
            if why := self._judge_before_recovery(tx, head, self.spec, troubled, f):
                self._start(tx, head, why)
            return
        if run.number and head.run == run:
            self._close_sessions(tx, head, current, 2 * f + 1)
            if head.now == before:
                # Nor may a dormancy begin: its time names it, so no two may have the same.
                return
            if sum(each.due is not None and each.due <= head.now for each in current) > f:
                self._append(tx, head, "", Tick())
            elif levels.DORMANCY.at(tx.level) and not dormant:
                self._sleep_if_idle(tx, head, current, f)

    def _sleep_if_idle(
        self, tx: Transaction, head: Head, pulses: list[DetailedPulse], f: int
    ) -> None:
        if not dormancy.is_quiet(tx, head, pulses, f):
            return
        record = records.read(tx)
        if not dormancy.is_calm(tx, head, record):
            return
        snapshots = SnapshotPolicy(tx, head, record, self.spec.journal_bytes)
        due = snapshots.due_at()
        if due is None or due > head.now + _SNAPSHOT_LEAD:
            dormancy.begin(tx, head, until=due)
        else:
            self._ask_for_snapshot(tx, head, snapshots)
            records.keep(tx, record)

    def _ask_for_snapshot(self, tx: Transaction, head: Head, snapshots: SnapshotPolicy) -> None:
        self._append(tx, head, "", TakeSnapshot())
        snapshots.note_asked()

    def _tend_copies(
        self, tx: Transaction, head: Head, latest: dict[str, DetailedPulse], f: int
    ) -> None:
        record = records.read(tx)
        snapshots = SnapshotPolicy(tx, head, record, self.spec.journal_bytes)
        current = [each for each in latest.values() if record.is_current(each, head)]
        troubled = [each for each in current if each.trouble]
        relaunch = Recovery(tx, head, record, self.spec, f).judge(troubled)
        if not relaunch and record.awaits_replicas:
            quorums, skips = ledger.quorums(tx, f), ledger.skip(tx).number
            renewals.agree_on_code(record, current, quorums)
            snapshots.weigh_offers([each for each in current if each.skips == skips], quorums)
            relaunch = renewals.advance(record, head, latest, quorums)
        if relaunch:
            self._relaunch(tx, head, record, relaunch)
        elif snapshots.is_due():
            self._ask_for_snapshot(tx, head, snapshots)
        snapshots.trim(latest.values())
        records.keep(tx, record)

    def _relaunch(self, tx: Transaction, head: Head, record: MemoryRecord, why: Relaunch) -> None:
        if why.cause == "asked":
            records.release_spec(tx)
            record.favours = 0
            _pardon_all(tx, head, keeps_sessions=why.keeps_memory)
        if why.keeps_memory:
            self._append(tx, head, "", Resumed())
            head.undecided_since = 0
        else:
            self._start(tx, head, AppRun(cause=why.cause, culprit=why.culprit))
        renewals.note_relaunch(record, head, why)

    def _follow_wall_clocks(
        self, tx: Transaction, head: Head, pulses: Iterable[DetailedPulse], f: int
    ) -> None:
        """Among 2f + 1, the value that f + 1 reach lies between those of two correct replicas."""
        skews = [each.wall - each.time for each in pulses if ledger.is_fresh(each, head)]
        skew = _reached_by(f + 1, skews)
        if len(skews) > 2 * f and abs(skew - ledger.skew(tx)) > _SKEW_TOLERANCE:
            ledger.keep_skew(tx, skew)

    def _close_sessions(
        self, tx: Transaction, head: Head, pulses: list[DetailedPulse], votes: int
    ) -> None:
        """Most correct replicas must miss the guard, as one alone may be cut off from it."""
        missed = Counter(name for pulse in pulses for name in dict.fromkeys(pulse.absent))
        gone = {name for name, count in missed.items() if count >= votes}
        skip = ledger.skip(tx)
        if skip.is_replaying and WHOLE_SENDER in bars.in_force(tx, skip.sender, head.now):
            gone.add(skip.sender)
        for name in sorted(gone):
            if (sender := ledger.sender(tx, name)).is_open_in(head.run):
                sender.run = 0
                ledger.keep_sender(tx, name, sender)
                self._append(tx, head, name, Disconnected())

    def _start_as_asked(self, tx: Transaction, head: Head) -> None:
        if not head.run.number:
            return
        _pardon_all(tx, head, keeps_sessions=False)
        self._start(tx, head, AppRun(cause="asked"))

    def _start(self, tx: Transaction, head: Head, why: AppRun) -> None:
        """What the last run has not dealt with is skipped, and its sessions are over."""
        head.run = AppRun(head.run.number + 1, head.last + 1, head.now, why.cause, why.culprit)
        head.settled, head.undecided_since = head.last, 0
        ledger.drop_skip(tx)
        bars.set_ends(tx, head.now)
        self._append(tx, head, "", first_input(tx))


def first_input(view: View) -> Started:
    members = roster.read(view).values() if levels.GATEWAY.at(view.level) else ()
    return StartedWithGateway() if any(each.role == "gateway" for each in members) else Started()


def _opening(tx: Transaction, traffic: Traffic, dpid: int) -> Connected:
    if not (traffic.data and levels.OPENFLOW_VERSIONS.at(tx.level)):
        return Connected(traffic.session, dpid)
    offered = tuple(sorted(versions.offered_by(traffic.data)))
    return Greeted(traffic.session, dpid, traffic.data[0], offered)


def _renew_as_asked(tx: Transaction, head: Head, keeps_memory: bool) -> int:
    if not head.run.number:
        raise Refusal(BUSY)
    record = records.read(tx)
    stage: Stage = "snapshot" if keeps_memory else "trial"
    number = renewals.begin(record, head, "asked", keeps_memory, stage)
    records.keep(tx, record)
    dormancy.wake_if_needed(tx, head)
    return number


def _pardon_all(tx: Transaction, head: Head, keeps_sessions: bool) -> None:
    """An administrator has seen to the app, so its failures are held against nobody."""
    head.failures = 0
    for name in ledger.names(tx):
        if not keeps_sessions:
            ledger.keep_sender(tx, name, Sender(ledger.sender(tx, name).session))
        bars.lift(tx, name)


def _refuse_if_barred(tx: Transaction, head: Head, sender: Sender) -> None:
    name = tx.caller.name
    ends = [bar.until for bar in bars.of(tx, name) if bar.origin == WHOLE_SENDER]
    if None in ends:
        raise Refusal(f"the app failed on an input of {name}; wait until it is back")
    if head.now < (until := max((sender.barred_until, *filter(None, ends)))):
        seconds = (until - head.now) // MICROSECONDS + 1
        raise Refusal(f"the app failed on an input of {name}; wait {seconds} s")


def _reached_by(count: int, values: Iterable[int]) -> int:
    """The highest value that so many reach. The others can neither raise it nor hold it down."""
    ranked = sorted(values, reverse=True)
    return ranked[count - 1] if len(ranked) >= count else 0
