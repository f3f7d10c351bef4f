"""Whether replicas could serve given numbers of requesters, if each could be served in part."""

from collections.abc import Mapping

import highspy
import numpy as np
from numpy.typing import NDArray

from ryu_bft.reassigner.problem import TOLERANCE, Problem

Vector = NDArray[np.float64]
# A limit must be broken by more than rounding errors could explain.
_MARGIN = 1e-6


class Relaxation:
    """One linear program, solved again from its last basis. Replicas go by number.

    Each refusal yields a limit on a weighted sum of the counts, which spares most later solving.
    """

    def __init__(self, problem: Problem) -> None:
        self._group_size, replicas = problem.group_size, len(problem.replicas)
        self._numbers = range(replicas)
        loads = np.array([requester.load for requester in problem.requesters.values()])
        rooms = np.array([problem.room(replica) for replica in problem.replicas])
        # For each requester and replica: the share of the room that it takes, and if it may.
        self._shares = loads[:, None] / (rooms * (1 + 1e-9) + 2 * TOLERANCE)
        reaches = map(problem.in_reach, problem.requesters)
        in_reach = np.array([[name in near for name in problem.replicas] for near in reaches])
        self._may_serve = in_reach & (self._shares <= 1)
        self._weights, self._limits = np.zeros((0, replicas)), np.zeros(0)
        self._highs = self._program(len(loads), replicas)

    def may_allow(self, counts: Mapping[int, int], others_at_most: int) -> bool:
        """By the limits so far. They are worked out here, whatever the solver's precision."""
        low = np.array([counts.get(number, 0) for number in self._numbers])
        high = np.array([counts.get(number, others_at_most) for number in self._numbers])
        least = np.minimum(self._weights * low, self._weights * high).sum(axis=1)
        return not (least > self._limits + _MARGIN).any()

    def allows(self, counts: Mapping[int, int]) -> bool:
        """With the other replicas idle."""
        if not self.may_allow(counts, others_at_most=0):
            return False
        for number in self._numbers:
            self._highs.changeRowBounds(number, counts.get(number, 0), counts.get(number, 0))
        self._highs.run()
        if self._highs.getModelStatus() == highspy.HighsModelStatus.kInfeasible:
            _, has_ray, ray = self._highs.getDualRay()
            if has_ray:
                weights, prices = np.split(ray[: 2 * len(self._numbers)] / np.abs(ray).max(), 2)
                self._add_limit(weights, np.abs(prices))
        return self.may_allow(counts, others_at_most=0)

    def _add_limit(self, weights: Vector, prices: Vector) -> None:
        """At any prices for room, the sum is highest if each requester picks for itself."""
        gains = np.where(self._may_serve, weights - prices * self._shares, -np.inf)
        limit = prices.sum() + np.sort(gains)[:, -self._group_size :].sum()
        self._weights = np.vstack([self._weights, weights])
        self._limits = np.append(self._limits, limit)

    def _program(self, requesters: int, replicas: int) -> highspy.Highs:
        """Its rows are each replica's count, then each one's room, then each requester's group."""
        highs = highspy.Highs()
        highs.setOptionValue("output_flag", False)
        highs.setOptionValue("presolve", "off")
        highs.setOptionValue("threads", 1)
        groups = [(self._group_size, self._group_size)] * requesters
        for low, high in [(0, requesters)] * replicas + [(-np.inf, 1)] * replicas + groups:
            highs.addRow(low, high, 0, [], [])
        for requester, replica in np.argwhere(self._may_serve):
            rows = [replica, replicas + replica, 2 * replicas + requester]
            highs.addCol(0, 0, 1, len(rows), rows, [1, self._shares[requester, replica], 1])
        return highs
