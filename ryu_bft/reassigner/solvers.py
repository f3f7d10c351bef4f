"""Handing a `Model` to Gurobi or HiGHS."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from itertools import accumulate
from typing import Any

from ryu_bft.common.errors import RyuBftError
from ryu_bft.reassigner.deadline import before, last_report, seconds_until
from ryu_bft.reassigner.model import Model

SOLVER_NAMES = ("gurobi", "highs")
# Below the cost of one move in the largest problem.
_ABSOLUTE_GAP = 1e-6
# Solvers look at the clock only now and then, so they are told to stop a little early.
_SHARE_OF_TIME = 0.85
# Gurobi's free licence covers this many variables.
_FREE_VARIABLES = 2000


class UnavailableError(RyuBftError):
    """This solver is not installed, or its licence does not cover the model."""


@dataclass(frozen=True)
class SolverResult:
    values: list[float] | None
    # No solution costs less. Infinite if there is none at all.
    bound: float
    solver: str


def run(model: Model, solver: str | None, deadline: float) -> tuple[SolverResult, str]:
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


@cache
def _is_gurobi_size_limited() -> bool:
    """Gurobi checks its licence only once a model is loaded, which for a large one takes long."""
    import gurobipy

    with gurobipy.Model(env=_gurobi_environment()) as probe:
        probe.addVars(_FREE_VARIABLES + 1)
        try:
            probe.optimize()
        except gurobipy.GurobiError as error:
            return bool(error.errno == gurobipy.GRB.Error.SIZE_LIMIT_EXCEEDED)
    return False


def _gurobi(model: Model, deadline: float) -> SolverResult:
    environment = _gurobi_environment()
    import gurobipy

    too_large = UnavailableError(
        f"Gurobi's licence does not cover {len(model.costs)} variables and "
        f"{len(model.rows)} constraints; HiGHS has no limit"
    )
    if len(model.costs) > _FREE_VARIABLES and _is_gurobi_size_limited():
        raise too_large
    with gurobipy.Model(env=environment) as ilp:
        kinds = ["B" if is_binary else "C" for is_binary in model.is_binary]
        variables = list(ilp.addVars(range(len(kinds)), obj=model.costs, vtype=kinds).values())
        ilp.setAttr("Start", variables, model.start)
        for row in before(deadline, model.rows):
            total = gurobipy.LinExpr([(factor, variables[i]) for i, factor in row.terms.items()])
            if row.low == row.high:
                ilp.addLConstr(total, "=", row.low)
            elif math.isinf(row.low):
                ilp.addLConstr(total, "<", row.high)
            else:
                ilp.addLConstr(total, ">", row.low)
        ilp.Params.MIPGap, ilp.Params.MIPGapAbs = 0, _ABSOLUTE_GAP
        ilp.Params.BestObjStop = model.floor + _ABSOLUTE_GAP
        ilp.Params.TimeLimit = _SHARE_OF_TIME * seconds_until(deadline)
        # The replicas may share this machine.
        ilp.Params.Threads = 1
        try:
            ilp.optimize()
        except gurobipy.GurobiError as error:
            if error.errno != gurobipy.GRB.Error.SIZE_LIMIT_EXCEEDED:
                raise RyuBftError(f"Gurobi failed: {error}") from None
            raise too_large from None
        if ilp.Status in (gurobipy.GRB.INFEASIBLE, gurobipy.GRB.INF_OR_UNBD):
            return SolverResult(None, math.inf, "gurobi")
        return SolverResult(
            ilp.getAttr("X", variables) if ilp.SolCount else None, ilp.ObjBound, "gurobi"
        )


def _highs(model: Model, deadline: float) -> SolverResult:
    """On large models HiGHS can overrun its time limit by seconds, so it runs in a child."""
    # Imported here, so that no child has to do it again.
    import highspy

    try:
        result = last_report(partial(_run_highs, highspy, model, deadline), deadline)
    except OSError as error:
        raise RyuBftError(f"HiGHS failed: {error}") from None
    return result or SolverResult(None, -math.inf, "highs")


def _run_highs(
    highspy: Any, model: Model, deadline: float, report: Callable[[SolverResult], None]
) -> None:
    def report_progress(event: Any) -> None:
        report(SolverResult(list(map(float, event.data_out.mip_solution)), -math.inf, "highs"))

    highs, count, rows = highspy.Highs(), len(model.costs), model.rows
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("mip_rel_gap", 0.0)
    highs.setOptionValue("mip_abs_gap", _ABSOLUTE_GAP)
    highs.setOptionValue("objective_target", model.floor + _ABSOLUTE_GAP)
    highs.setOptionValue("threads", 1)
    if model.is_heuristic:
        # Otherwise cuts take half a second before any search begins.
        highs.setOptionValue("mip_pool_soft_limit", 1)
    highs.cbMipImprovingSolution.subscribe(report_progress)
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
    highs.setOptionValue("time_limit", _SHARE_OF_TIME * seconds_until(deadline))
    highs.run()
    if highs.getModelStatus() == highspy.HighsModelStatus.kInfeasible:
        report(SolverResult(None, math.inf, "highs"))
        return
    info = highs.getInfo()
    is_found = info.primal_solution_status == highspy.kSolutionStatusFeasible
    values = list(highs.getSolution().col_value) if is_found else None
    report(SolverResult(values, info.mip_dual_bound, "highs"))


_SOLVERS: dict[str, Callable[[Model, float], SolverResult]] = {"gurobi": _gurobi, "highs": _highs}
