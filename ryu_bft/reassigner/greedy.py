"""Quick assignments, which give the solver a start and a time limit something to return."""

from collections import Counter
from collections.abc import Callable, Iterator

from ryu_bft.reassigner.problem import Groups, Problem


def candidates(problem: Problem, current: Groups) -> Iterator[Groups]:
    """Full groups by several rules of thumb. Each breaks a constraint only where it must."""
    room: dict[str, float] = {}
    serving: Counter[str] = Counter()

    def build(order: list[str], preference: Callable[[str, str], tuple[float, ...]]) -> Groups:
        room.update({name: problem.room(name) for name in problem.replicas})
        serving.clear()
        groups = {}
        for requester in order:
            load = problem.requesters[requester].load
            ranked = sorted(
                (
                    problem.excess_delay(c, requester),
                    max(0, load - room[c]),
                    preference(c, requester),
                    c,
                )
                for c in problem.replicas
            )
            groups[requester] = [replica for *_, replica in ranked[: problem.group_size]]
            for replica in groups[requester]:
                room[replica] -= load
                serving[replica] += 1
        return groups

    def staying(replica: str, requester: str) -> tuple[float, ...]:
        return replica not in current.get(requester, ()), -serving[replica], -room[replica]

    def overlapping(replica: str, requester: str) -> tuple[float, ...]:
        return -serving[replica], -room[replica]

    def balancing(replica: str, requester: str) -> tuple[float, ...]:
        return (-room[replica],)

    lightest = sorted(problem.requesters, key=lambda name: problem.requesters[name].load)
    heaviest = lightest[::-1]
    hardest = sorted(heaviest, key=lambda name: len(problem.in_reach(name)))
    for order in (lightest, heaviest, hardest):
        for preference in (staying, overlapping, balancing):
            yield build(order, preference)
