"""An assignment problem, and what makes one answer better than another."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Annotated

from msgspec import Meta, Struct

from ryu_bft.common import limits
from ryu_bft.common.errors import InputError, RefusedError

Amount = Annotated[float, Meta(ge=0, le=1e12)]
Groups = Mapping[str, Sequence[str]]
# An overload this small is a rounding error.
TOLERANCE = 1e-6


class Infeasible(RefusedError):
    """No assignment meets the constraints; the message says why."""


class ReplicaSpec(Struct, frozen=True, forbid_unknown_fields=True):
    capacity: Amount


class RequesterSpec(Struct, frozen=True, forbid_unknown_fields=True):
    load: Amount
    delay_ms: dict[str, Amount] | None = None


class Problem(Struct, frozen=True, forbid_unknown_fields=True):
    group_size: Annotated[int, Meta(ge=1)]
    replicas: Annotated[dict[str, ReplicaSpec], Meta(min_length=1, max_length=4 * limits.REPLICAS)]
    requesters: Annotated[dict[str, RequesterSpec], Meta(min_length=1, max_length=limits.MEMBERS)]
    max_delay_ms: Amount | None = None
    # From clients without a group of their own; it is taken off every replica.
    northbound_load: Amount = 0

    def check_names(self) -> None:
        for name, requester in self.requesters.items():
            delays = requester.delay_ms
            for replica in sorted(set(delays or ()) - set(self.replicas)):
                raise InputError(f"`requesters.{name}.delay_ms` names {replica}, not a replica")
            if delays and self.max_delay_ms is not None:
                for replica in sorted(set(self.replicas) - set(delays)):
                    raise InputError(f"`requesters.{name}.delay_ms` lacks {replica}; add it")

    def room(self, replica: str) -> float:
        return max(0.0, self.replicas[replica].capacity - self.northbound_load)

    def excess_delay(self, replica: str, requester: str) -> float:
        delay = (self.requesters[requester].delay_ms or {}).get(replica, 0.0)
        return 0.0 if self.max_delay_ms is None else max(0.0, delay - self.max_delay_ms)

    def in_reach(self, requester: str) -> list[str]:
        delays, bound = self.requesters[requester].delay_ms, self.max_delay_ms
        if not delays or bound is None:
            return list(self.replicas)
        return [name for name in self.replicas if delays.get(name, 0.0) <= bound]

    def overloads(self, groups: Groups) -> dict[str, float]:
        loads = dict.fromkeys(self.replicas, 0.0)
        for requester, group in groups.items():
            for replica in group:
                loads[replica] += self.requesters[requester].load
        excess = {name: load - self.room(name) for name, load in loads.items()}
        return {name: amount for name, amount in excess.items() if amount > TOLERANCE}

    def violation(self, groups: Groups) -> float:
        """A request a second of overload counts as much as a millisecond of excess delay."""
        late = sum(self.excess_delay(c, name) for name, group in groups.items() for c in group)
        return late + sum(self.overloads(groups).values())

    def allows(self, groups: Groups) -> bool:
        is_full = all(len(set(groups[name])) == self.group_size for name in self.requesters)
        return is_full and not self.violation(groups)


def spread(serving: int, requesters: int) -> int:
    """One replica's share of the objective: the ordered pairs of which it serves just one."""
    return 2 * serving * (requesters - serving)


def objective(groups: Groups) -> int:
    """The paper's: the Hamming distance between groups, summed over ordered pairs."""
    serving = Counter(replica for group in groups.values() for replica in group)
    return sum(spread(count, len(groups)) for count in serving.values())


def moves(groups: Groups, current: Groups) -> int:
    return sum(
        name in current and set(group) != set(current[name]) for name, group in groups.items()
    )
