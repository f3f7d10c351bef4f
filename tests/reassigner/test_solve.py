import json
import sys
import time
from itertools import combinations, product
from pathlib import Path

import msgspec
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ryu_bft.reassigner import solvers
from ryu_bft.reassigner.bounds import least_objective
from ryu_bft.reassigner.problem import Infeasible, Problem, ReplicaSpec, RequesterSpec
from ryu_bft.reassigner.ranking import best_ranking
from ryu_bft.reassigner.solve import nearest, solve
from tests.rig import ryu_bft

CASES = json.loads((Path(__file__).parent / "cases.json").read_text())
WORKED_EXAMPLE = CASES[0]["problem"]
each_solver = pytest.mark.parametrize("solver", solvers.SOLVER_NAMES)


def hamming(groups):
    return sum(len(set(a) ^ set(b)) for a in groups.values() for b in groups.values())


def is_feasible(problem, groups):
    for name, replica in problem.replicas.items():
        served = [problem.requesters[s] for s, group in groups.items() if name in group]
        if served and sum(s.load for s in served) > replica.capacity - problem.northbound_load:
            return False
        if problem.max_delay_ms and any(s.delay_ms[name] > problem.max_delay_ms for s in served):
            return False
    return all(len(set(groups[name])) == problem.group_size for name in problem.requesters)


@each_solver
@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_known_optima(case, solver):
    problem = msgspec.convert(case["problem"], Problem)
    if case["objective"] is None:
        with pytest.raises(Infeasible):
            solve(problem, solver=solver, time_limit=60)
        return
    solution = solve(problem, solver=solver, time_limit=60)
    assert (solution.objective, solution.optimal) == (case["objective"], True)
    assert solution.solver == solver
    assert hamming(solution.groups) == solution.objective
    assert is_feasible(problem, solution.groups)


def every_assignment(problem):
    columns = list(combinations(problem.replicas, problem.group_size))
    for groups in product(columns, repeat=len(problem.requesters)):
        yield dict(zip(problem.requesters, groups, strict=True))


@st.composite
def small_problems(draw):
    names = [f"c{i}" for i in range(draw(st.integers(2, 5)))]
    size = draw(st.integers(1, min(3, len(names))))
    requesters = {
        f"s{i}": RequesterSpec(
            draw(st.integers(1, 6)), {c: draw(st.integers(0, 11)) for c in names}
        )
        for i in range(draw(st.integers(1, 4)))
    }
    replicas = {name: ReplicaSpec(draw(st.integers(3, 14))) for name in names}
    current = {name: draw(st.permutations(names))[:size] for name in requesters}
    return Problem(size, replicas, requesters, 10, draw(st.integers(0, 2))), current


@each_solver
@settings(max_examples=120)
@given(small_problems())
def test_agrees_with_exhaustive_search_and_moves_fewest(solver, drawn):
    problem, current = drawn
    ranks = [
        (hamming(groups), sum(set(groups[s]) != set(current[s]) for s in groups))
        for groups in every_assignment(problem)
        if is_feasible(problem, groups)
    ]
    if not ranks:
        with pytest.raises(Infeasible):
            solve(problem, solver=solver, time_limit=60)
        return
    solution = solve(problem, solver=solver, time_limit=60, current=current)
    assert is_feasible(problem, solution.groups)
    assert (solution.objective, solution.moved) == min(ranks)
    assert solution.optimal
    assert least_objective(problem) <= solution.objective
    assert best_ranking(problem, time.monotonic() + 60).least <= solution.objective


@settings(max_examples=60)
@given(small_problems())
def test_the_nearest_assignment_agrees_with_exhaustive_search(drawn):
    problem, current = drawn

    def violation(groups):
        late = sum(
            max(0, problem.requesters[s].delay_ms[c] - 10) for s in groups for c in groups[s]
        )
        return late + sum(problem.overloads(groups).values())

    groups = nearest(problem, current, 60).groups
    assert {len(set(group)) for group in groups.values()} == {problem.group_size}
    assert violation(groups) == min(map(violation, every_assignment(problem)))


def plain(size, capacities, loads, **rest):
    replicas = {f"c{i + 1}": ReplicaSpec(capacity) for i, capacity in enumerate(capacities)}
    return Problem(size, replicas, {f"s{i + 1}": r for i, r in enumerate(loads)}, **rest)


@pytest.mark.parametrize(
    ("problem", "cause"),
    [
        (plain(3, [9, 9], [RequesterSpec(1)]), "need 3 replicas, and there are 2"),
        (
            plain(2, [9, 9], [RequesterSpec(1, {"c1": 1, "c2": 8})], max_delay_ms=5),
            "s1 needs 2 replicas, but has 1 within 5 ms",
        ),
        (plain(2, [9, 4], [RequesterSpec(6)]), "s1 needs 2 .* at least 2 more capacity"),
        (plain(1, [5, 5], [RequesterSpec(4)] * 3), "12 in all, .* at least 2 is missing"),
        (plain(1, [6, 6], [RequesterSpec(4)] * 3), "would do: 2 on c[12]$"),
    ],
)
def test_an_infeasible_problem_names_its_cause(problem, cause):
    with pytest.raises(Infeasible, match=cause):
        solve(problem)


def test_the_nearest_assignment_has_full_groups_and_the_least_overload():
    problem = plain(2, [6, 6, 6], [RequesterSpec(4)] * 3)
    groups = nearest(problem, {}, 60).groups
    assert [len(group) for group in groups.values()] == [2, 2, 2]
    assert sum(problem.overloads(groups).values()) == 6
    assert nearest(plain(3, [9, 9], [RequesterSpec(1)]), {}, 60).groups == {"s1": ["c1", "c2"]}


def test_gurobi_is_used_while_its_free_licence_covers_the_model():
    # With room for everyone on every replica, the model is at its largest and yet easy.
    assert solve(plain(3, [999] * 13, [RequesterSpec(1)] * 34), time_limit=60).solver == "gurobi"
    problem = plain(3, [999] * 13, [RequesterSpec(1)] * 80)
    large = solve(problem, time_limit=60)
    assert (large.solver, large.objective) == ("highs", 0)
    assert "licence does not cover" in large.why
    assert is_feasible(problem, large.groups)


def test_without_gurobi_highs_is_used(monkeypatch):
    monkeypatch.setitem(sys.modules, "gurobipy", None)
    solvers._gurobi_environment.cache_clear()
    solution = solve(msgspec.convert(WORKED_EXAMPLE, Problem))
    assert (solution.solver, solution.objective) == ("highs", 8)
    assert "not installed" in solution.why


def assign(tmp_path, problem, *flags):
    path = tmp_path / "problem.json"
    path.write_text(json.dumps(problem))
    return ryu_bft("assign", path, *flags, check=False)


def test_the_command_prints_one_document(tmp_path):
    answer = json.loads(assign(tmp_path, WORKED_EXAMPLE, "--json").stdout)
    assert (answer["objective"], answer["optimal"], answer["solver"]) == (8, True, "gurobi")
    assert set(answer["groups"]["client1"]) & set(answer["groups"]["client2"]) == {"c3"}


def test_the_command_tells_infeasible_from_wrong(tmp_path):
    done = assign(tmp_path, WORKED_EXAMPLE | {"group_size": 5}, "--json")
    assert done.returncode == 3
    assert "capacity" in json.loads(done.stdout)["reason"]
    done = assign(tmp_path, WORKED_EXAMPLE | {"group_size": "three"})
    assert done.returncode == 2
    assert "problem.json" in done.stderr
    assert "group_size" in done.stderr


def test_a_wrong_field_is_named_with_its_owner(tmp_path):
    replicas = WORKED_EXAMPLE["replicas"] | {"c4": {"capacity": -1}}
    done = assign(tmp_path, WORKED_EXAMPLE | {"replicas": replicas})
    assert done.returncode == 2
    assert "`replicas.c4.capacity`" in done.stderr


def test_a_name_given_twice_is_refused(tmp_path):
    path = tmp_path / "problem.json"
    path.write_text(json.dumps(WORKED_EXAMPLE).replace("client2", "client1"))
    done = ryu_bft("assign", path, check=False)
    assert done.returncode == 2
    assert "`client1` is given twice" in done.stderr


def test_the_command_takes_a_whole_case_and_keeps_current_groups(tmp_path):
    groups = {"client1": ["c2", "c3", "c5"], "client2": ["c1", "c3", "c4"]}
    (tmp_path / "now.json").write_text(json.dumps({"groups": groups}))
    done = assign(tmp_path, CASES[0], "--json", "--current", tmp_path / "now.json")
    assert json.loads(done.stdout)["groups"] == groups


def test_a_time_limit_must_be_a_number(tmp_path):
    done = assign(tmp_path, WORKED_EXAMPLE, "--time-limit", "nan")
    assert done.returncode == 2
    assert "--time-limit" in done.stderr
