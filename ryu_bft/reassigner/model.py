"""The ILP, stated once, in a form that any solver can read."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

from ryu_bft.reassigner.bounds import most_that_fit
from ryu_bft.reassigner.deadline import before
from ryu_bft.reassigner.problem import Groups, Problem, spread


@dataclass(frozen=True)
class Row:
    terms: dict[int, float]
    low: float = -math.inf
    high: float = math.inf


@dataclass
class Model:
    """Minimise. Variables are numbered; each is binary, or else continuous and not negative."""

    # No solution costs less, so a solver may stop at one that costs this much.
    floor: float = 0
    # Only a good solution is wanted of it, and no bound.
    is_heuristic: bool = False
    costs: list[float] = field(default_factory=list)
    is_binary: list[bool] = field(default_factory=list)
    # Their values in the assignment to start from.
    start: list[float] = field(default_factory=list)
    rows: list[Row] = field(default_factory=list)
    # The paper's x[c, s].
    serves: dict[tuple[str, str], int] = field(default_factory=dict)

    def variable(self, cost: float, start: float, is_binary: bool = True) -> int:
        self.costs.append(cost)
        self.is_binary.append(is_binary)
        self.start.append(start)
        return len(self.costs) - 1

    def groups(self, values: list[float]) -> dict[str, list[str]]:
        groups: dict[str, list[str]] = {}
        for (replica, requester), variable in self.serves.items():
            if values[variable] > 0.5:
                groups.setdefault(requester, []).append(replica)
        return groups


def move_cost(problem: Problem) -> float:
    """All moves together cost less than 1, and the objective is whole, so they only break ties."""
    return 1 / (len(problem.requesters) + 1)


def best_assignment(problem: Problem, current: Groups, start: Groups, deadline: float) -> Model:
    """The objective depends only on how many requesters each replica serves. Giving each such
    count a variable keeps the model linear, and far smaller than a variable for each pair."""
    model = Model()
    _add_groups(model, problem, start, deadline, strict_delay=True)
    for replica in before(deadline, problem.replicas):
        loads = _loads_on(model, problem, replica)
        model.rows.append(Row(loads, high=problem.room(replica)))
        most = most_that_fit(loads.values(), problem.room(replica))
        serving = sum(replica in group for group in start.values())
        counts = {
            model.variable(spread(count, len(problem.requesters)), count == serving): count
            for count in range(most + 1)
        }
        model.rows.append(Row(dict.fromkeys(counts, 1), 1, 1))
        model.rows.append(Row(dict.fromkeys(loads, -1.0) | counts, 0, 0))
    _add_moves(model, problem, current, start, move_cost(problem))
    return model


def nearest_to(
    counts: Mapping[str, int], problem: Problem, start: Groups, deadline: float
) -> Model:
    """Minimises the objective's tangent at these counts, which a solver finds far easier."""
    # An assignment that reaches the tangent's value at these counts is as good as they are.
    model = Model(floor=-sum(count**2 for count in counts.values()), is_heuristic=True)
    _add_groups(model, problem, start, deadline, strict_delay=True)
    for replica in before(deadline, problem.replicas):
        loads = _loads_on(model, problem, replica)
        model.rows.append(Row(loads, high=problem.room(replica)))
        for variable in loads:
            model.costs[variable] = -counts[replica]
    return model


def least_violation(
    problem: Problem, current: Groups, start: Groups, deadline: float, strict_delay: bool
) -> Model:
    """Minimises `Problem.violation`."""
    model = Model()
    _add_groups(model, problem, start, deadline, strict_delay)
    overloads = problem.overloads(start)
    for replica in before(deadline, problem.replicas):
        overload = model.variable(1, overloads.get(replica, 0), is_binary=False)
        loads = _loads_on(model, problem, replica)
        model.rows.append(Row(loads | {overload: -1}, high=problem.room(replica)))
    _add_moves(model, problem, current, start, move_cost(problem) / 100)
    return model


def _add_groups(
    model: Model, problem: Problem, start: Groups, deadline: float, strict_delay: bool
) -> None:
    size = min(problem.group_size, len(problem.replicas))
    for requester in before(deadline, problem.requesters):
        column = {}
        for replica in problem.in_reach(requester) if strict_delay else problem.replicas:
            cost = problem.excess_delay(replica, requester)
            variable = model.variable(cost, replica in start[requester])
            model.serves[replica, requester] = variable
            column[variable] = 1.0
        model.rows.append(Row(column, size, size))


def _loads_on(model: Model, problem: Problem, replica: str) -> dict[int, float]:
    return {
        model.serves[replica, name]: requester.load
        for name, requester in problem.requesters.items()
        if (replica, name) in model.serves
    }


def _add_moves(model: Model, problem: Problem, current: Groups, start: Groups, cost: float) -> None:
    for requester in problem.requesters:
        group = set(current.get(requester, ()))
        kept = [model.serves.get((replica, requester)) for replica in sorted(group)]
        if len(group) == problem.group_size and None not in kept:
            moved = model.variable(cost, set(start[requester]) != group)
            model.rows += [Row({moved: 1, each: 1}, low=1) for each in kept if each is not None]
