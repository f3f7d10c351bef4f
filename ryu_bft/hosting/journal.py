"""The application that consensus runs for a hosted app: it only puts the inputs in order.

The app itself cannot be rolled back or run early, so it stays outside. Each replica's child follows
the journal once that is decided.
"""

from collections import Counter
from collections.abc import Iterable

import msgspec
from msgspec.structs import replace

from ryu_bft.common import limits
from ryu_bft.common.messages.base import encode
from ryu_bft.common.messages.hosting import (
    BUSY,
    NO_SESSION,
    HttpCall,
    Pulse,
    Restart,
    Run,
    Traffic,
)
from ryu_bft.common.topology.model import Topology
from ryu_bft.hosting import ledger
from ryu_bft.hosting.entries import (
    MICROSECONDS,
    Connected,
    Disconnected,
    Entry,
    Input,
    Received,
    Started,
    Tick,
)
from ryu_bft.hosting.ledger import Head, Sender
from ryu_bft.hosting.spec import Spec
from ryu_bft.state import charters, roster
from ryu_bft.state.application import Application, Fed
from ryu_bft.state.transaction import Refusal, Transaction

# Each doubles with every repeat, up to the second figure. Repeats are forgotten after the third.
_PAUSE_SECONDS, _LONGEST_PAUSE, _SHORT_RUN = 1, 60, 300
_BAR_SECONDS, _LONGEST_BAR, _STRIKES_LAPSE = 4, 600, 3600
# What an entry costs a child beyond its bytes.
_ENTRY_OVERHEAD = 256
_DROPS_PER_ENTRY = 256
_READS = ("GET", "HEAD")

_decode = msgspec.msgpack.Decoder(Traffic | HttpCall | Pulse | Restart).decode


class Journal(Fed):
    def __init__(self, topology: Topology, **options: object) -> None:
        super().__init__(topology)
        self.spec = Spec.of(options)
        self._dpids = {switch.name: switch.dpid for switch in topology.switches}

    def on_feed(self, tx: Transaction, role: str, payload: bytes) -> bytes:
        """The answer is the index of the newest entry."""
        tx.claim(ledger.PARTITION)
        try:
            message = _decode(payload)
        except (msgspec.DecodeError, UnicodeDecodeError):
            raise Refusal("that is no input for a hosted app") from None
        head = ledger.head(tx)
        if isinstance(message, Traffic) and role == "guard":
            self._on_traffic(tx, head, message)
        elif isinstance(message, Pulse) and role == "replica":
            self._on_pulse(tx, head, message)
        elif isinstance(message, HttpCall) and role in ("client", "admin"):
            if role == "client" and message.method not in _READS:
                raise Refusal(f"only an administrator may {message.method}; a client may GET")
            sender = ledger.sender(tx, tx.caller.name)
            self._admit(tx, head, sender, message, len(payload))
        elif isinstance(message, Restart) and role == "admin":
            self._start_as_asked(tx, head)
        else:
            raise Refusal(f"a {role} may not ask that")
        ledger.keep_head(tx, head)
        return b"%d" % head.last

    def on_command(self, tx: Transaction, payload: bytes) -> bytes:
        raise Refusal("this cluster hosts a Ryu app; `ryu-bft rest` serves that app's own routes")

    def on_reconfigure(self, tx: Transaction, previous: Application) -> None:
        """A child reads its spec once, at its start."""
        assert isinstance(previous, Journal)
        if replace(previous.spec, journal_bytes=self.spec.journal_bytes) != self.spec:
            head = ledger.head(tx)
            self._start_as_asked(tx, head)
            ledger.keep_head(tx, head)

    # Guards and clients

    def _on_traffic(self, tx: Transaction, head: Head, traffic: Traffic) -> None:
        name = tx.caller.name
        sender = ledger.sender(tx, name)
        news: Input = Received(traffic.data)
        if traffic.number == 0:
            news = (
                Connected(traffic.session, self._dpids[name]) if traffic.session else Disconnected()
            )
            sender.session, sender.run = traffic.session, head.run.number
        elif not sender.is_open_in(head.run) or (
            (traffic.session, traffic.number) != (sender.session, sender.number + 1)
        ):
            raise Refusal(NO_SESSION)
        sender.number = traffic.number
        self._admit(tx, head, sender, news, len(traffic.data))

    def _admit(self, tx: Transaction, head: Head, sender: Sender, news: Input, size: int) -> None:
        """No sender gets further ahead of the children than a window."""
        if head.now < sender.barred_until:
            seconds = (sender.barred_until - head.now) // MICROSECONDS + 1
            raise Refusal(f"the app failed on an input of {tx.caller.name}; wait {seconds} s")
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
        raw = encode(Entry(head.last, head.now, sender, news))
        ledger.keep_entry(tx, head.last, raw)
        head.size += len(raw)
        for _ in range(_DROPS_PER_ENTRY):
            is_full = head.size > self.spec.journal_bytes or (
                head.last - head.first >= limits.JOURNAL_ENTRIES
            )
            is_spare = head.first <= head.settled - limits.ENTRIES_FOR_STRAGGLERS
            if head.first >= head.run.start and not (is_full and is_spare):
                break
            head.size -= len(ledger.entry(tx, head.first) or b"")
            ledger.drop_entry(tx, head.first)
            head.first += 1

    # Replicas

    def _on_pulse(self, tx: Transaction, head: Head, pulse: Pulse) -> None:
        """Whatever follows from pulses takes f + 1 of them, so a correct replica stands by it."""
        latest = {name: each for name, each in ledger.pulses(tx).items() if _is_replica(tx, name)}
        latest[tx.caller.name] = pulse
        ledger.keep_pulses(tx, latest)
        charter, before = charters.in_force(tx), head.now
        f = charter.max_byzantine if charter else self.spec.max_byzantine
        head.now = max(before, _reached_by(f + 1, (each.time for each in latest.values())))
        current = [each for each in latest.values() if each.run == head.run.number]
        settled = _reached_by(f + 1, (each.settled for each in current))
        head.settled = max(head.settled, min(settled, head.last))
        if not head.run.number:
            if head.now:
                self._start(tx, head, Run())
        elif len(troubled := [each for each in current if each.trouble]) > f:
            self._start_after_trouble(tx, head, troubled, f)
        else:
            self._close_sessions(tx, head, current, 2 * f + 1)
            is_due = sum(each.due is not None and each.due <= head.now for each in current) > f
            if is_due and head.now > before:
                self._append(tx, head, "", Tick())

    def _close_sessions(self, tx: Transaction, head: Head, pulses: list[Pulse], votes: int) -> None:
        """Most correct replicas must miss the guard, as one alone may be cut off from it."""
        missed = Counter(name for pulse in pulses for name in dict.fromkeys(pulse.absent))
        for name in sorted(name for name, count in missed.items() if count >= votes):
            if (sender := ledger.sender(tx, name)).is_open_in(head.run):
                sender.run = 0
                ledger.keep_sender(tx, name, sender)
                self._append(tx, head, name, Disconnected())

    def _start_after_trouble(
        self, tx: Transaction, head: Head, troubled: list[Pulse], f: int
    ) -> None:
        blamed = Counter(each.culprit for each in troubled if each.culprit)
        culprit = min((name for name, count in blamed.items() if count > f), default="")
        # The others may be about to fail on the same input, and name its sender.
        is_undecided = bool(blamed) and not culprit and len(troubled) <= 2 * f
        age = (head.now - head.run.time) // MICROSECONDS
        failures = head.failures if age < _SHORT_RUN else 0
        pause = min(_PAUSE_SECONDS * 2**failures, _LONGEST_PAUSE) if failures else 0
        if is_undecided and not head.undecided_since:
            head.undecided_since = head.now
        patience = int(self.spec.hang_seconds * MICROSECONDS)
        if is_undecided and head.now < head.undecided_since + patience:
            return
        if culprit:
            self._bar(tx, head, culprit)
        elif age < pause:
            return
        else:
            head.failures = min(failures + 1, 16)
        causes = Counter(each.trouble for each in troubled if each.trouble)
        cause = max(sorted(causes), key=lambda each: (each != "stalled", causes[each]))
        self._start(tx, head, Run(cause=cause, culprit=culprit))

    def _bar(self, tx: Transaction, head: Head, name: str) -> None:
        sender = ledger.sender(tx, name)
        if head.now > sender.barred_until + _STRIKES_LAPSE * MICROSECONDS:
            sender.strikes = 0
        seconds = min(_BAR_SECONDS * 2**sender.strikes, _LONGEST_BAR)
        sender.barred_until = head.now + seconds * MICROSECONDS
        sender.strikes = min(sender.strikes + 1, 16)
        ledger.keep_sender(tx, name, sender)

    def _start_as_asked(self, tx: Transaction, head: Head) -> None:
        if not head.run.number:
            return
        for name in ledger.names(tx):
            ledger.keep_sender(tx, name, Sender(ledger.sender(tx, name).session))
        head.failures = 0
        self._start(tx, head, Run(cause="asked"))

    def _start(self, tx: Transaction, head: Head, why: Run) -> None:
        """What the last run has not dealt with is skipped, and its sessions are over."""
        head.run = Run(head.run.number + 1, head.last + 1, head.now, why.cause, why.culprit)
        head.settled, head.undecided_since = head.last, 0
        self._append(tx, head, "", Started())


def _is_replica(tx: Transaction, name: str) -> bool:
    member = roster.find(tx, name)
    return member is not None and member.role == "replica"


def _reached_by(count: int, values: Iterable[int]) -> int:
    """The highest value that so many reach. The others can neither raise it nor hold it down."""
    ranked = sorted(values, reverse=True)
    return ranked[count - 1] if len(ranked) >= count else 0
