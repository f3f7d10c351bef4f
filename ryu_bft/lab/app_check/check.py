"""Records a run of an app, and replays it in fresh processes."""

import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import cycle, permutations, zip_longest

from ryu_bft.common.messages.hosting import HttpCall
from ryu_bft.common.openflow import wire
from ryu_bft.common.openflow.describe import describe_message
from ryu_bft.hosting.child.snapshot.packing import unpack
from ryu_bft.hosting.child.snapshot.rows import first_difference
from ryu_bft.hosting.entries import (
    MICROSECONDS,
    AppOutput,
    Connected,
    Disconnected,
    Entry,
    Greeted,
    Input,
    Memory,
    Received,
    Restore,
    Started,
    TakeSnapshot,
    Tick,
)
from ryu_bft.hosting.spec import Spec
from ryu_bft.hosting.starting.trial import AppEndedError, Trial
from ryu_bft.lab.app_check import network
from ryu_bft.lab.app_check.suspects import suspects, unseen_state

Steps = list[tuple[Entry, AppOutput]]
_STEPS_PER_SECOND = 10
# An app that passes frames round the ring is cut short.
_REACTIONS_PER_INPUT = 64
_NOT_IN_A_SNAPSHOT = (
    "A restored set may have another order. Or the app keeps something where a snapshot does not "
    "look: in a library's globals, in a cache, or in what a `__getstate__` leaves out."
)
_DIFFERS = (
    "it differs between copies, as `id()` and `os.getpid()` do, so they agree on no snapshot; "
    "leave it out in `__getstate__`"
)
_NO_SUSPECT = (
    "nothing in its own source stands out. Look for a set whose order follows addresses: of "
    "functions, classes, objects with `__slots__`, or tuples that hold None; and at its libraries"
)


@dataclass(frozen=True)
class Divergence:
    replay: int
    input: str
    recorded: str
    replayed: str


@dataclass(frozen=True)
class MemoryVerdict:
    # Of the largest snapshot.
    size: int
    # Why the app cannot go on from a snapshot, each with its remedy.
    unkept: list[str]
    # Of a copy that was restored half way through the run.
    difference: Divergence | None = None
    # What the source keeps where no snapshot looks.
    unseen: list[str] = field(default_factory=list)

    @property
    def is_kept(self) -> bool:
        return not (self.unkept or self.difference)

    def report(self) -> list[str]:
        opening = ["A restore loses these:"] if self.unseen else []
        return [*self._outcome(), *opening, *(f"  {each}" for each in self.unseen)]

    def _outcome(self) -> list[str]:
        if self.unkept:
            opening = "Its memory CANNOT be kept, so it lasts only while its journal does:"
            return [opening, *(f"  {each}" for each in self.unkept)]
        if differs := self.difference:
            return [
                f"Restored from a snapshot, it DIFFERS on {differs.input}.",
                f"  recorded: {differs.recorded}",
                f"  restored: {differs.replayed}",
                f"  {_NOT_IN_A_SNAPSHOT}",
            ]
        return [
            f"Its memory is kept: restored from a snapshot ({self.size:,} bytes), it did the same."
        ]


@dataclass(frozen=True)
class Verdict:
    is_deterministic: bool
    inputs: int
    messages: int
    replays: int
    difference: Divergence | None
    # What the source does that can differ between processes or machines.
    suspects: list[str]
    # The app's errors during the run, by their last line.
    errors: list[str]
    memory: MemoryVerdict

    def report(self) -> str:
        if differs := self.difference:
            lines = [
                f"NOT deterministic: replay {differs.replay} differs on {differs.input}.",
                f"  recorded: {differs.recorded}",
                f"  replayed: {differs.replayed}",
                "The likely cause:",
                *(f"  {each}" for each in self.suspects or [_NO_SUSPECT]),
            ]
        else:
            lines = [
                f"Deterministic on this run: {self.replays} replays of {self.inputs} inputs each "
                f"gave the same {self.messages} messages. Code that the run missed is not checked."
            ]
            if self.suspects:
                lines += ["These could still differ between machines:"]
                lines += [f"  {each}" for each in self.suspects]
        if self.is_deterministic:
            lines += self.memory.report()
        if self.errors:
            lines += ["The app raised errors, and went on:", *(f"  {e}" for e in self.errors)]
        return "\n".join(lines)


class Recording:
    def __init__(self, trial: Trial, version: int = wire.VERSION) -> None:
        self._version = version
        self.steps: Steps = []
        self._trial = trial
        self.connected: set[str] = set()
        self.began = self.now = time.time_ns() // 1000

    def play(self, paths: Sequence[str], seconds: int) -> None:
        self.start()
        pairs = cycle(permutations(network.HOSTS, 2))
        for second in range(seconds):
            self.wait(1)
            if second in (seconds // 2, max(seconds // 2, seconds - 3)):
                self.give("", TakeSnapshot())
            self.hear(network.conversation(*next(pairs), self._version))
            if second in (seconds // 2, seconds * 2 // 3):
                self.hear([network.port_change("s1", 3, second > seconds // 2, self._version)])
            for path in paths if second in (seconds // 3, seconds * 5 // 6) else ():
                self.give("admin", HttpCall("GET", path, (), b""))
        self.reconnect("s3", session=4)

    def start(self) -> None:
        self.give("", Started())
        for switch, dpid in network.SWITCHES.items():
            self._connect(switch, session=dpid)

    def wait(self, seconds: int) -> None:
        for _ in range(seconds * _STEPS_PER_SECOND):
            self.now += MICROSECONDS // _STEPS_PER_SECOND
            if (due := self.steps[-1][1].due) is not None and due <= self.now:
                self.give("", Tick())

    def reconnect(self, switch: str, session: int) -> None:
        self.give(switch, Disconnected())
        self._connect(switch, session)

    def _connect(self, switch: str, session: int) -> None:
        dpid, version = network.SWITCHES[switch], self._version
        self.give(switch, Greeted(session, dpid, version, (version,)))

    def hear(self, said: Iterable[network.Said]) -> None:
        for switch, raw in said:
            self.give(switch, Received(raw))

    def give(self, sender: str, news: Input) -> None:
        waiting, second = deque([(sender, news)]), (self.now - self.began) // MICROSECONDS
        for _ in range(_REACTIONS_PER_INPUT):
            if not waiting:
                return
            entry = Entry(len(self.steps) + 1, self.now, *waiting.popleft())
            if isinstance(entry.input, Connected):
                self.connected.add(entry.sender)
            elif isinstance(entry.input, Disconnected):
                self.connected.discard(entry.sender)
            elif isinstance(entry.input, Received) and entry.sender not in self.connected:
                continue
            self.steps.append((entry, output := self._trial.give(entry)))
            for written in output.written:
                for raw in written.messages:
                    said = network.reactions(written.switch, raw, second)
                    waiting += ((switch, Received(data)) for switch, data in said)


def check(
    spec: Spec, paths: Sequence[str], seconds: int, replays: int, progress: Callable[[str], None]
) -> Verdict:
    progress(f"recording {seconds} s of the app's time")
    with Trial(spec) as trial:
        recording = Recording(trial, spec.lab_version)
        recording.play(paths, seconds)
        errors = _errors_in(trial.log)
    steps, difference, done = recording.steps, None, 0
    snapshots = {tuple(output.memory for _, output in steps if output.memory)}
    while done < replays and not difference:
        done += 1
        progress(f"replay {done} of {replays}")
        difference, taken = _replay(spec, steps, done)
        snapshots.add(taken)
    progress("restoring a snapshot")
    memory = replace(_check_memory(spec, steps, snapshots), unseen=unseen_state(spec))
    messages = sum(len(list(_deeds(output))) for _, output in steps)
    found = suspects(spec)
    return Verdict(not difference, len(steps), messages, done, difference, found, errors, memory)


def _check_memory(spec: Spec, steps: Steps, snapshots: set[tuple[Memory, ...]]) -> MemoryVerdict:
    taken = [(entry, output.memory) for entry, output in steps if output.memory]
    unkept = list(dict.fromkeys(why for _, memory in taken for why in memory.unkept))
    size = max((len(memory.data) for _, memory in taken), default=0)
    if not taken:
        return MemoryVerdict(0, ["it was too busy for a snapshot; give more --seconds"])
    if unkept or len(snapshots) > 1:
        return MemoryVerdict(size, unkept or [_where_they_differ(*list(snapshots)[:2])])
    entry, memory = taken[0]
    restore = Entry(entry.index, entry.time, "", Restore(memory.data, entry.index + 1))
    later = [(restore, AppOutput(entry.index, (), (), None)), *steps[entry.index :]]
    difference, _ = _replay(spec, later, 0)
    if difference and difference.input == _describe(restore):
        return MemoryVerdict(size, [difference.replayed])
    return MemoryVerdict(size, [], difference)


def _where_they_differ(ours: tuple[Memory, ...], theirs: tuple[Memory, ...]) -> str:
    pairs = (pair for pair in zip(ours, theirs, strict=False) if all(each.data for each in pair))
    paths = (first_difference(*(unpack(each.data)["rows"] for each in pair)) for pair in pairs)
    return f"{next(filter(None, paths), 'a variable of a thread, or a file')}: {_DIFFERS}"


def _replay(spec: Spec, steps: Steps, number: int) -> tuple[Divergence | None, tuple[Memory, ...]]:
    """With the snapshots that it took."""
    taken = []
    with Trial(spec) as trial:
        for entry, recorded in steps:
            try:
                replayed = trial.give(entry)
            except AppEndedError as error:
                return Divergence(number, _describe(entry), "the app goes on", str(error)), ()
            for before, now in zip_longest(_deeds(recorded), _deeds(replayed)):
                if before != now:
                    return Divergence(number, _describe(entry), *_contrast(before, now)), ()
            taken.append(replayed.memory)
    return None, tuple(filter(None, taken))


def _deeds(output: AppOutput) -> Iterator[tuple[str, bytes]]:
    """To whom, and what. The recipient of a response is empty."""
    for written in output.written:
        yield from ((written.switch, raw) for raw in written.messages)
        if written.continuation.closes:
            yield written.switch, b""
    for response in (each.response for each in output.responses):
        yield "", f"{response.status} {response.headers} ".encode() + response.body


def _contrast(*deeds: tuple[str, bytes] | None) -> list[str]:
    """Each in words, and if those are alike, the bytes where they part."""
    columns = enumerate(zip_longest(*(deed[1] if deed else b"" for deed in deeds)))
    at = next((place for place, column in columns if len(set(column)) > 1), 0)

    def words(deed: tuple[str, bytes] | None) -> str:
        if deed is None:
            return "nothing more"
        if not deed[0]:
            return f"an HTTP response, with {deed[1][max(0, at - 40) : at + 80]!r}"
        return f"to {deed[0]}: {describe_message(deed[1]) if deed[1] else 'it hangs up'}"

    texts = [words(deed) for deed in deeds]
    if len(set(texts)) > 1:
        return texts
    return [f"{texts[0]}; from byte {at}: {d[1][at : at + 16].hex()}" for d in deeds if d]


def _describe(entry: Entry) -> str:
    news = entry.input
    if isinstance(news, Received):
        what = f"{describe_message(news.data).split()[0]} from {entry.sender}"
    elif isinstance(news, HttpCall):
        what = f"{news.method} {news.target}"
    else:
        deed = "connected" if isinstance(news, Connected) else type(news).__name__.lower()
        what = "a timer" if isinstance(news, Tick) else f"{entry.sender} {deed}"
    return f"input {entry.index} ({what.strip()})"


def _errors_in(log: str) -> list[str]:
    tracebacks = log.split("Traceback (most recent call last):\n")[1:]
    endings = (next((n for n in each.splitlines() if n[:1] != " "), "") for each in tracebacks)
    return list(dict.fromkeys(filter(None, endings)))[:8]
