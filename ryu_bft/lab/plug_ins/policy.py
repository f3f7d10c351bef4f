"""What an assignment policy subclasses, and the check of its answers."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence

import msgspec

from ryu_bft.common.errors import InputError
from ryu_bft.reassigner.problem import Groups, Problem, moves, objective
from ryu_bft.reassigner.solve import Solution

_REMEDY = "return a list of replicas for each of `problem.requesters`"


class AssignmentPolicy(ABC):
    @abstractmethod
    def assign(
        self, problem: Problem, current: Mapping[str, Sequence[str]]
    ) -> Mapping[str, Sequence[str]]:
        """A group of `problem.replicas` for each of `problem.requesters`."""


def ask(name: str, policy: AssignmentPolicy, problem: Problem, current: Groups) -> Solution:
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
