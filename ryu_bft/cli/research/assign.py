"""`ryu-bft assign`."""

import json
import math
from collections import Counter
from pathlib import Path
from typing import Any, TypeVar

import click
import msgspec

from ryu_bft.cli.output import json_option, print_json, print_table
from ryu_bft.common.errors import InputError
from ryu_bft.common.textfile import read_text
from ryu_bft.reassigner.problem import Infeasible, Problem, ReplicaSpec, RequesterSpec
from ryu_bft.reassigner.solve import solve
from ryu_bft.reassigner.solvers import SOLVER_NAMES

T = TypeVar("T")


@click.command()
@click.argument("file", type=click.Path(path_type=Path))
@click.option(
    "--solver",
    type=click.Choice(SOLVER_NAMES, case_sensitive=False),
    help="Default: Gurobi if it is installed and licensed for the model, else HiGHS.",
)
@click.option(
    "--time-limit", type=click.FloatRange(0.01, 86400), default=8.0, help="Seconds (default 8)."
)
@click.option(
    "--current",
    type=click.Path(path_type=Path),
    help="An earlier --json output. Among equal optima, the fewest requesters move.",
)
@json_option
def assign(
    file: Path, solver: str | None, time_limit: float, current: Path | None, as_json: bool
) -> None:
    """Group replicas by capacity and delay, for the problem in a JSON file."""
    if math.isnan(time_limit):
        raise InputError("--time-limit must be a number of seconds")
    problem = _read(file, "problem", Problem)
    try:
        problem.check_names()
    except InputError as error:
        raise InputError(f"{file}: {error}") from None
    groups = _read(current, "groups", dict[str, list[str]]) if current else None
    try:
        solution = solve(problem, solver=solver, time_limit=time_limit, current=groups)
    except Infeasible as cause:
        if as_json:
            nothing = {"groups": None, "objective": None, "optimal": False, "solver": solver}
            print_json(nothing | {"reason": str(cause)})
        raise Infeasible(f"{file} is infeasible: {cause}") from None
    if as_json:
        print_json(solution)
        return
    print_table(("requester", "group"), ((n, " ".join(g)) for n, g in solution.groups.items()))
    quality = "optimal" if solution.optimal else f"within {solution.gap:.1%} of the optimum"
    click.echo(
        f"\nobjective {solution.objective}, {quality}; by {solution.solver} ({solution.why})"
    )


def _read(path: Path, wrapper: str, kind: type[T]) -> T:
    """The document itself, or what it holds under the key `wrapper`."""
    text = read_text(path)
    try:
        document = json.loads(text, object_pairs_hook=_without_repeats)
        if isinstance(document, dict) and wrapper in document:
            document = document[wrapper]
        if kind is Problem and isinstance(document, dict):
            _check_members(document)
        return msgspec.convert(document, kind)
    except (ValueError, msgspec.ValidationError, RecursionError) as error:
        problem = str(error).replace("`$.", "`")
        raise InputError(f"{path}: {problem}; docs/reference.md shows the format") from None


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """A parser would keep the last, and a replica or requester would silently go missing."""
    for name, count in Counter(name for name, _ in pairs).items():
        if count > 1:
            raise ValueError(f"`{name}` is given twice")
        # Refuses half a surrogate pair, which JSON allows and nothing can print.
        name.encode()
    return dict(pairs)


def _check_members(document: dict[str, Any]) -> None:
    """One by one, because msgspec's own message leaves out which member is wrong."""
    for section, kind in (("replicas", ReplicaSpec), ("requesters", RequesterSpec)):
        members = document.get(section)
        for name, member in members.items() if isinstance(members, dict) else ():
            try:
                msgspec.convert(member, kind)
            except msgspec.ValidationError as error:
                message, _, field = str(error).partition(" - at `$")
                raise ValueError(f"{message} - at `{section}.{name}{field or '`'}") from None
