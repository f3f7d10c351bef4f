"""Handing a `Model` to Gurobi or HiGHS."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from itertools import accumulate
from typing import Any

from ryu_bft.errors import RyuBftError
from ryu_bft.reassigner.model import Model

SOLVER_NAMES = ("gurobi", "highs")
# Below the cost of one move in the largest problem.
_ABSOLUTE_GAP = 1e-6


class UnavailableError(RyuBftError):
    """This solver is not installed, or its licence does not cover the model."""


@dataclass(frozen=True)
class Result:
    values: list[float] | None
    # No solution costs less. Infinite if there is none at all.
    bound: float
    solver: str


def run(model: Model, solver: str | None, deadline: float) -> tuple[Result, str]:
    """Also says why that solver was used."""
    if solver:
        return _SOLVERS[solver](model, deadline), "as asked"
    try:
        return _gurobi(model, deadline), "Gurobi is installed, and its licence covers the model"
    except UnavailableError as reason:
        return _highs(model, deadline), str(reason)


@cache
def _gurobi_environment() -> Any:
    try:
        import gurobipy
    except ImportError:
        raise UnavailableError("Gurobi is not installed (pip install gurobipy)") from None
    try:
        return gurobipy.Env(params={"OutputFlag": 0})
    except gurobipy.GurobiError as error:
        raise UnavailableError(f"Gurobi has no usable licence: {error}") from None


def _gurobi(model: Model, deadline: float) -> Result:
    environment = _gurobi_environment()
    import gurobipy

    with gurobipy.Model(env=environment) as ilp:
        kinds = ["B" if is_binary else "C" for is_binary in model.is_binary]
        variables = list(ilp.addVars(range(len(kinds)), obj=model.costs, vtype=kinds).values())
        ilp.setAttr("Start", variables, model.start)
        for row in model.rows:
            total = gurobipy.LinExpr([(factor, variables[i]) for i, factor in row.terms.items()])
            if row.low == row.high:
                ilp.addLConstr(total, "=", row.low)
            elif math.isinf(row.low):
                ilp.addLConstr(total, "<", row.high)
            else:
                ilp.addLConstr(total, ">", row.low)
        ilp.Params.MIPGap, ilp.Params.MIPGapAbs = 0, _ABSOLUTE_GAP
        ilp.Params.TimeLimit = max(0.0, deadline - time.monotonic())
        # The replicas may share this machine.
        ilp.Params.Threads = 1
        try:
            ilp.optimize()
        except gurobipy.GurobiError as error:
            if error.errno != gurobipy.GRB.Error.SIZE_LIMIT_EXCEEDED:
                raise RyuBftError(f"Gurobi failed: {error}") from None
            raise UnavailableError(
                f"Gurobi's licence does not cover {len(kinds)} variables and "
                f"{len(model.rows)} constraints; HiGHS has no limit"
            ) from None
        if ilp.Status in (gurobipy.GRB.INFEASIBLE, gurobipy.GRB.INF_OR_UNBD):
            return Result(None, math.inf, "gurobi")
        return Result(ilp.getAttr("X", variables) if ilp.SolCount else None, ilp.ObjBound, "gurobi")


def _highs(model: Model, deadline: float) -> Result:
    import highspy

    highs, count, rows = highspy.Highs(), len(model.costs), model.rows
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("mip_rel_gap", 0.0)
    highs.setOptionValue("mip_abs_gap", _ABSOLUTE_GAP)
    highs.addVars(count, [0] * count, [1 if each else math.inf for each in model.is_binary])
    highs.changeColsCost(count, range(count), model.costs)
    highs.changeColsIntegrality(count, range(count), list(map(int, model.is_binary)))
    indices = [index for row in rows for index in row.terms]
    highs.addRows(
        len(rows),
        [row.low for row in rows],
        [row.high for row in rows],
        len(indices),
        list(accumulate((len(row.terms) for row in rows[:-1]), initial=0)),
        indices,
        [factor for row in rows for factor in row.terms.values()],
    )
    start = highspy.HighsSolution()
    start.col_value = list(map(float, model.start))
    highs.setSolution(start)
    highs.setOptionValue("time_limit", max(0.0, deadline - time.monotonic()))
    highs.run()
    if highs.getModelStatus() == highspy.HighsModelStatus.kInfeasible:
        return Result(None, math.inf, "highs")
    info = highs.getInfo()
    is_found = info.primal_solution_status == highspy.kSolutionStatusFeasible
    values = list(highs.getSolution().col_value) if is_found else None
    return Result(values, info.mip_dual_bound, "highs")


_SOLVERS: dict[str, Callable[[Model, float], Result]] = {"gurobi": _gurobi, "highs": _highs}
