"""Loads an assignment policy, and checks its answers.

It is apart from `loading`, as the solver's libraries would cost each replica 17 MB.
"""

from functools import partial

import msgspec

from ryu_bft.common.errors import InputError
from ryu_bft.lab.plug_ins.loading import describe_error, load_class
from ryu_bft.lab.plug_ins.policy import AssignmentPolicy
from ryu_bft.reassigner.planner import Policy
from ryu_bft.reassigner.problem import Groups, Problem, moves, objective
from ryu_bft.reassigner.solve import Solution, solve

ILP = "ilp"
_REMEDY = "return a list of replicas for each of `problem.requesters`"


def load_policy(name: str) -> Policy:
    if name == ILP:
        return lambda problem, current: solve(problem, current=current)
    kind = load_class(name, AssignmentPolicy, "policy", [ILP])
    try:
        return partial(_ask, name, kind())
    except Exception as error:
        raise InputError(f"{name}: {kind.__name__}() raised {describe_error(error)}") from None


def _ask(name: str, policy: AssignmentPolicy, problem: Problem, current: Groups) -> Solution:
    """Groups may be of any size, and overload a replica: safety never rests on them."""
    answer = policy.assign(problem, current)
    try:
        groups = msgspec.convert(answer, dict[str, list[str]])
    except msgspec.ValidationError as error:
        raise InputError(f"{name} gave no groups ({error}); {_REMEDY}") from None
    for requester in sorted(groups.keys() - problem.requesters.keys()):
        raise InputError(f"{name} gave a group to {requester}, which is no requester; {_REMEDY}")
    for requester in problem.requesters:
        if not (group := groups.get(requester)):
            raise InputError(f"{name} gave {requester} no group; {_REMEDY}")
        if len(set(group) & problem.replicas.keys()) < len(group):
            raise InputError(
                f"{name} gave {requester} the group {', '.join(group)}; "
                f"take each of {', '.join(problem.replicas)} at most once"
            )
    return Solution(
        groups, objective(groups), False, name, None, moves(groups, current), "a plug-in"
    )
