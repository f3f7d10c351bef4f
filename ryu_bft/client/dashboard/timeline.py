"""Faults and recoveries, found by comparing each reading of the cluster with the one before."""

from collections import deque
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, replace
from itertools import count
from typing import Literal

from ryu_bft.client.dashboard.conditions import PartLookup
from ryu_bft.client.proofs import describe
from ryu_bft.client.survey import Status
from ryu_bft.common import limits
from ryu_bft.common.messages.closing import Report
from ryu_bft.common.messages.evidence import Proof, Seal
from ryu_bft.common.messages.voting import Output
from ryu_bft.consensus.settings import title_of
from ryu_bft.deployment.observe.problems import HealthProblem
from ryu_bft.hosting.status import AppStatus

ENTRIES = 200
_SHOWN_BYTES = 6

Tone = Literal["bad", "warning", "good", "note"]


@dataclass(frozen=True)
class Statement:
    """One signed statement of a proof, with its digests cut short."""

    signer: str
    is_accused: bool
    says: str
    signature: str


@dataclass(frozen=True)
class TimelineEntry:
    tone: Tone
    title: str
    detail: str = ""
    evidence: tuple[Statement, ...] = ()
    number: int = 0
    # When the dashboard first saw it; None if it was already so at the first reading.
    time: float | None = None


@dataclass(frozen=True)
class Fault:
    """What to write when it begins, and the title for when it ends."""

    begun: TimelineEntry
    ended: str


def faults(status: Status, proofs: Mapping[str, Proof], parts: PartLookup) -> dict[Hashable, Fault]:
    """By the part that has each. A drain that has failed is thus never called drained."""
    found: dict[Hashable, Fault] = {
        ("drain", name): drained(name, parts.drain(name) == "done") for name in status.drained
    }
    # The newest entry is shown first, and so the worst is added last.
    problems = reversed(status.health.problems if status.health else [])
    found |= {(problem.part, problem.name): trouble(problem) for problem in problems}
    return found | {("replica", name): conviction(proof) for name, proof in proofs.items()}


def conviction(proof: Proof) -> Fault:
    charge = describe(proof)
    evidence = tuple(
        Statement(
            each.signer, each is proof.accused, _says(each), each.signature[:_SHOWN_BYTES].hex()
        )
        for each in (proof.accused, *proof.witnesses)
    )
    begun = TimelineEntry("bad", f"{charge.replica} convicted", f"{charge.summary}.", evidence)
    return Fault(begun, f"{charge.replica} has a new key")


def trouble(problem: HealthProblem) -> Fault:
    tone: Tone = "warning" if problem.severity == "risk" else "bad"
    # What is in brackets changes as more is learned, and makes it no other fault.
    title, _, finding = problem.summary.removesuffix(".").partition(" (")
    detail = f"{finding[:-1]}. {problem.effect}" if finding else problem.effect
    return Fault(TimelineEntry(tone, title, detail), f"Resolved: {title}")


def amended(status: Status) -> TimelineEntry:
    names = ", ".join(replica.name for replica in status.replicas)
    rules = f"{title_of(status.protocol)} with f = {status.max_byzantine}, a = {status.max_crashed}"
    joining = f" Catching up: {', '.join(status.learners)}." if status.learners else ""
    return TimelineEntry("note", "Cluster changed", f"{rules}, on {names}.{joining}")


def drained(name: str, is_done: bool) -> Fault:
    begun = TimelineEntry("note", f"{name} drained", "No flow passes through it.")
    if not is_done:
        begun = TimelineEntry("warning", f"{name} is to be drained", "Flows may still use it.")
    return Fault(begun, f"{name} is in use again")


def app_started(app: AppStatus) -> TimelineEntry:
    tone: Tone = "note" if app.cause == "asked" else "warning"
    return TimelineEntry(tone, f"Run {app.run} of the app", f"It was {app.summary}.")


def _says(statement: Output | Seal | Report) -> str:
    if isinstance(statement, Report):
        return f"votes {', '.join(run.digest[:_SHOWN_BYTES].hex() for run in statement.voted[:4])}"
    if isinstance(statement, Output):
        return f"outcome {statement.outcome[:_SHOWN_BYTES].hex()}"
    return f"update {statement.update[:_SHOWN_BYTES].hex()}"


class Timeline:
    def __init__(self) -> None:
        self._entries: deque[TimelineEntry] = deque(maxlen=ENTRIES)
        # Kept apart, so that a flapping link cannot push the evidence out.
        self._convictions: deque[TimelineEntry] = deque(maxlen=limits.REPLICAS)
        self._faults: Mapping[Hashable, Fault] | None = None
        self._numbers = count(1)

    def newest_first(self) -> list[TimelineEntry]:
        return sorted((*self._entries, *self._convictions), key=lambda entry: -entry.number)

    def add(self, entry: TimelineEntry, now: float | None) -> None:
        shelf = self._convictions if entry.evidence else self._entries
        shelf.append(replace(entry, number=next(self._numbers), time=now))

    def forget(self, keys: Iterable[Hashable]) -> None:
        """Faults of things that are gone, which thus never end."""
        if self._faults and (gone := set(keys)):
            self._faults = {key: fault for key, fault in self._faults.items() if key not in gone}

    def compare(self, faults: Mapping[Hashable, Fault], now: float) -> None:
        """`faults` are all that hold at present. One whose key stays may turn into another."""
        before = self._faults or {}
        for key, fault in before.items():
            if key not in faults:
                self.add(TimelineEntry("good", fault.ended), now)
        for key, fault in faults.items():
            if key not in before or before[key].begun.title != fault.begun.title:
                self.add(fault.begun, None if self._faults is None else now)
        self._faults = faults
