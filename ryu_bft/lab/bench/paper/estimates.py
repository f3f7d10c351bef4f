"""Means of a few repeats, with 95% confidence intervals from Student's t."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import fmean, variance

# The 97.5th percentile, for 1, 2, 3... degrees of freedom. Beyond the table, its last entry errs
# on the wide side, by at most 6%.
_T = (
    *(12.706, 4.303, 3.182, 2.776, 2.571, 2.447, 2.365, 2.306, 2.262, 2.228),
    *(2.201, 2.179, 2.160, 2.145, 2.131, 2.120, 2.110, 2.101, 2.093, 2.086),
)


@dataclass(frozen=True)
class Estimate:
    mean: float
    # Of the mean. Infinite for one sample, which says nothing of its own spread.
    variance: float
    freedom: int

    @classmethod
    def of(cls, samples: Sequence[float]) -> "Estimate":
        if len(samples) == 1:
            return cls(samples[0], math.inf, 1)
        return cls(fmean(samples), variance(samples) / len(samples), len(samples) - 1)

    @property
    def margin(self) -> float:
        return _T[min(self.freedom, len(_T)) - 1] * math.sqrt(self.variance)

    @property
    def low(self) -> float:
        return self.mean - self.margin

    @property
    def high(self) -> float:
        return self.mean + self.margin

    def __str__(self) -> str:
        digits = 2 if abs(self.mean) < 10 else 1 if abs(self.mean) < 100 else 0
        margin = f"{self.margin:.{digits}f}" if math.isfinite(self.margin) else "?"
        return f"{self.mean:.{digits}f} ± {margin}"
