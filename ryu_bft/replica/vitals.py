"""What a replica's core says of itself, for its metrics."""

from collections.abc import Collection
from typing import NamedTuple


class Vitals(NamedTuple):
    epoch: int
    protocol: str
    is_rejoining: bool
    replicas: Collection[str]
    peers: Collection[str]
    convicted: Collection[str]
    witness: int
    quorum: int
    # How many more faults the cluster can bear.
    fault_budget: int
    timer_stretch: float
    waiting: int
    # For how long a request has waited, in an epoch that does not close.
    stalled_seconds: float
