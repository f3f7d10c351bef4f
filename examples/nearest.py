"""An assignment policy: `ryu-bft emulate --policy examples/nearest.py:Nearest`."""

from collections import Counter
from collections.abc import Mapping, Sequence

from ryu_bft.plug_ins import AssignmentPolicy, Problem


class Nearest(AssignmentPolicy):
    """Each requester gets the nearest replicas. A tie goes to the one in fewer groups."""

    def assign(
        self, problem: Problem, current: Mapping[str, Sequence[str]]
    ) -> Mapping[str, Sequence[str]]:
        groups, seats = {}, Counter[str]()
        for name, requester in problem.requesters.items():
            delays = requester.delay_ms or {}
            ranked = sorted(problem.replicas, key=lambda each: (delays.get(each, 0), seats[each]))
            groups[name] = ranked[: problem.group_size]
            seats.update(groups[name])
        return groups
