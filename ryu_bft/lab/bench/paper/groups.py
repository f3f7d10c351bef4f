"""Who serves whom: the paper's ILP, with capacities that differ and a bound on the delay."""

import math
from itertools import cycle
from pathlib import Path

import msgspec

from ryu_bft.common.errors import RyuBftError
from ryu_bft.common.messages.service import Assignment
from ryu_bft.common.topology.paths import delays_ms
from ryu_bft.lab.bench.paper import workload
from ryu_bft.lab.bench.paper.design import EXAMPLE_SPEEDS, Setup
from ryu_bft.lab.bench.paper.results import read_saved
from ryu_bft.lab.experiments.files import write_whole
from ryu_bft.reassigner.problem import Problem, ReplicaSpec, RequesterSpec
from ryu_bft.reassigner.solve import solve

GROUPS_FILE = "groups.json"
# The groups fill this share of the capacity. The paper gives neither this nor its delay bound.
FILL = 0.7
_BOUND_STEP = 1.1
_SOLVER_SECONDS = 2.0


def assignment_of(setup: Setup) -> Assignment:
    """Under the tightest delay bound that can be met, to within a tenth."""
    problem = problem_of(setup)
    longest = max(max((r.delay_ms or {"": 0}).values()) for r in problem.requesters.values())
    while True:
        bound = problem.max_delay_ms or 0
        try:
            groups = solve(problem, time_limit=_SOLVER_SECONDS).groups
            return Assignment(1, tuple((name, tuple(group)) for name, group in groups.items()))
        except RyuBftError:
            if bound >= longest:
                raise
        problem = msgspec.structs.replace(problem, max_delay_ms=bound * _BOUND_STEP or longest)


def problem_of(setup: Setup) -> Problem:
    """Capacities are in the proportions of the worked example. Only there are replicas slowed."""
    clients, size = workload.clients_of(setup), 2 * setup.f + 1
    places = workload.placement(setup.topology, setup.replicas)
    shares = dict(zip(places, cycle(EXAMPLE_SPEEDS.values()), strict=False))
    scale = size * len(clients) / FILL / sum(shares.values())
    capacities = workload.speeds_of(setup) or {c: math.ceil(scale * s) for c, s in shares.items()}
    replicas = {name: ReplicaSpec(capacity) for name, capacity in capacities.items()}
    topology = workload.topology_named(setup.topology)
    if not any(link.delay_ms for link in topology.links):
        return Problem(size, replicas, {each.name: RequesterSpec(each.weight) for each in clients})
    delays = delays_ms(topology)
    reach = {c: {name: delays[c.host.switch][at] for name, at in places.items()} for c in clients}
    bound = max(sorted(row.values())[size - 1] for row in reach.values())
    return Problem(
        size, replicas, {c.name: RequesterSpec(c.weight, reach[c]) for c in clients}, bound
    )


def kept_assignment(setup: Setup, directory: Path) -> Assignment:
    """A solver that runs out of time may answer differently, and all runs must have one answer."""
    path, key = directory / GROUPS_FILE, f"{setup.topology}, n = {setup.replicas}, f = {setup.f}"
    kept = read_saved(path, dict[str, dict[str, tuple[str, ...]]]) or {}
    if key not in kept:
        kept[key] = dict(assignment_of(setup).groups)
        write_whole(path, msgspec.json.encode(kept).decode() + "\n")
    return Assignment(1, tuple(kept[key].items()))
