"""How many replicas it takes."""

from dataclasses import dataclass
from functools import cached_property

from ryu_bft.common import limits
from ryu_bft.common.errors import InputError


@dataclass(frozen=True)
class Quorums:
    """Thresholds for `n` replicas, of which `f` may lie and another `a` may crash."""

    n: int
    f: int
    a: int = 0

    def __post_init__(self) -> None:
        if self.f < 0 or self.a < 0:
            raise InputError("the numbers of Byzantine and crashed replicas cannot be negative")
        needed = 3 * self.f + 2 * self.a + 1
        if self.n < needed:
            raise InputError(
                f"{self.n} replicas cannot bear {self.f} Byzantine and {self.a} crashed: "
                f"use at least {needed} (3f + 2a + 1), or tolerate fewer faults"
            )
        if self.n > limits.REPLICAS:
            raise InputError(f"{self.n} replicas are too many: use at most {limits.REPLICAS}")

    @cached_property
    def witness(self) -> int:
        """At least one of these is correct."""
        return self.f + 1

    @cached_property
    def quorum(self) -> int:
        """Any two of these share a correct replica. The paper's M_glob."""
        return (self.n + self.f + 2) // 2

    @cached_property
    def fast(self) -> int:
        """The correct ones among these are a strict majority of any `reports` replicas."""
        return (self.n + 3 * self.f + self.a) // 2 + 1

    @cached_property
    def reports(self) -> int:
        """As many as can be waited for."""
        return self.n - self.f - self.a

    @cached_property
    def group(self) -> int:
        """Holds a witness of correct, live replicas. The paper's A."""
        return 2 * self.f + self.a + 1

    @cached_property
    def group_quorum(self) -> int:
        """The paper's M_agr."""
        return (self.group + self.f + 2) // 2

    @cached_property
    def rejoin(self) -> int:
        """Among these peers is a correct one from any quorum that included the asker."""
        return self.n - self.quorum + self.f + 1

    def shrunk_group(self, convicted: int, crashed: int) -> int:
        """The paper's Req(t)."""
        return self.group - 2 * min(convicted, self.f) - min(crashed, self.a)
