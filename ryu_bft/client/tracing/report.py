"""What `ryu-bft explain` finds. These are also its JSON."""

from dataclasses import dataclass, field
from typing import Literal

TraceOutcome = Literal["reaches", "stops", "unknown"]


@dataclass(frozen=True)
class TraceEnd:
    """docs/reference.md lists the causes."""

    outcome: TraceOutcome
    cause: str | None
    reason: str
    switch: str | None = None
    rule: str | None = None


@dataclass(frozen=True)
class TraceStep:
    """`rules` are those that matched, one for each table. `action` is what came of them."""

    switch: str
    in_port: int
    rules: list[str]
    action: str


@dataclass(frozen=True)
class TraceLeg:
    """One packet from one host to the next. Of a flooded one, the copy that got nearest."""

    packet: str
    steps: list[TraceStep]
    end: TraceEnd


@dataclass(frozen=True)
class Explanation:
    outcome: TraceOutcome
    summary: str
    cause: str | None = None
    switch: str | None = None
    rule: str | None = None
    legs: list[TraceLeg] = field(default_factory=list)
    # What the verdict takes for granted.
    notes: list[str] = field(default_factory=list)
