"""What an assignment policy subclasses."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence

from ryu_bft.reassigner.problem import Problem


class AssignmentPolicy(ABC):
    @abstractmethod
    def assign(
        self, problem: Problem, current: Mapping[str, Sequence[str]]
    ) -> Mapping[str, Sequence[str]]:
        """A group of `problem.replicas` for each of `problem.requesters`."""
