"""Quick assignments, which give the solver a start and a time limit something to return."""

import math
from collections.abc import Iterator
from contextlib import suppress
from itertools import product

from ryu_bft.reassigner.deadline import OutOfTimeError, before
from ryu_bft.reassigner.problem import Groups, Problem


def candidates(problem: Problem, current: Groups, deadline: float) -> Iterator[Groups]:
    """Full groups by several rules of thumb. The first is finished however late it is."""
    lightest = sorted(problem.requesters, key=lambda name: problem.requesters[name].load)
    heaviest = lightest[::-1]
    yield _fill(problem, lightest, current, True, math.inf)
    with suppress(OutOfTimeError):
        reach = {name: len(problem.in_reach(name)) for name in before(deadline, heaviest)}
        hardest = sorted(heaviest, key=reach.__getitem__)
        # Spreading the hardest first is the likeliest to fit, so it comes next.
        for order, crowd in product((hardest, heaviest, lightest), (False, True)):
            yield _fill(problem, order, {}, crowd, deadline)
            if current:
                yield _fill(problem, order, current, crowd, deadline)


def _fill(
    problem: Problem, order: list[str], current: Groups, crowd: bool, deadline: float
) -> Groups:
    """Each requester in turn takes replicas that are in reach and have room, where it can.

    Of those it prefers its current ones, then the busiest if `crowd`, then the roomiest.
    """
    room = {name: problem.room(name) for name in problem.replicas}
    serving = dict.fromkeys(problem.replicas, 0)
    groups = {}
    for requester in before(deadline, order):
        load, kept = problem.requesters[requester].load, current.get(requester, ())
        near = problem.in_reach(requester)
        if len(near) < problem.group_size:
            nearest_first = sorted((problem.excess_delay(c, requester), c) for c in room)
            near = [replica for _, replica in nearest_first[: problem.group_size]]
        ranked = sorted(
            (load - room[c] if load > room[c] else 0, c not in kept, -serving[c], -room[c], c)
            for c in near
        )
        groups[requester] = [rank[-1] for rank in ranked[: problem.group_size]]
        for replica in groups[requester]:
            room[replica] -= load
            serving[replica] += crowd
    return groups
