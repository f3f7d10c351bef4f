"""A closing's batch, cut into one segment for each group.

The segments take effect one after the other. A group does not wait for its turn, though: it
executes early, and the result stands if the segments before it wrote nothing that it read.
"""

from collections import Counter, deque
from collections.abc import Callable, Sequence

from ryu_bft.common.messages.base import digest_of
from ryu_bft.common.messages.service import ClusterChange, Request
from ryu_bft.consensus.execution.executor import Executor
from ryu_bft.consensus.execution.outcomes import Outcomes, Work
from ryu_bft.consensus.machine import StepwiseExecution
from ryu_bft.consensus.membership.groups import Groups

Cut = Callable[[Sequence[Request], Groups], list[Work]]


def segment(requests: Sequence[Request], group: tuple[str, ...]) -> Work:
    name = digest_of([request.digest for request in requests])
    return Work(name, name, requests, group, is_announced=False)


def cut(batch: Sequence[Request], groups: Groups) -> list[Work]:
    """The same on every replica. Changes to the cluster come last, and everyone executes them."""
    by_group: dict[tuple[str, ...], list[Request]] = {}
    changes = []
    for request in batch:
        group = groups.of(request.signer)
        if isinstance(request.body, ClusterChange):
            changes.append(request)
        elif group in by_group or len(by_group) < len(groups.everyone):
            by_group.setdefault(group, []).append(request)
        else:
            # Each segment costs a round, so no assignment may make more than so many.
            by_group.setdefault(groups.everyone, []).append(request)
    segments = [segment(requests, group) for group, requests in by_group.items()]
    return [*segments, segment(changes, groups.everyone)] if changes else segments


class Segments:
    def __init__(
        self, epoch: int, works: list[Work], replicas: int, outcomes: Outcomes, executor: Executor
    ) -> None:
        self.requests = [request for work in works for request in work.requests]
        self.requesters = Counter(request.signer for request in self.requests)
        self._replicas, self._executor = replicas, executor
        self._epoch = epoch
        self._outcomes = outcomes
        self._queue = deque(works)
        self._begun_early: dict[Work, StepwiseExecution] = {}

    def advance(self) -> bool:
        """Returns whether all are applied."""
        queue = self._queue
        while queue:
            work = queue[0]
            if (outcome := self._outcomes.of(work)) is None:
                self._work_ahead()
                return False
            queue.popleft()
            if work.execution and work.execution is self._begun_early.get(work):
                self._executor.backoff.succeed()
            self._executor.reply(*self._executor.apply(outcome))
            for later in queue:
                if later.execution:
                    later.execution.notice(outcome)
        return True

    def _work_ahead(self) -> None:
        for work in list(self._queue)[1:]:
            is_for_a_group = len(work.group) < self._replicas and self._outcomes.is_mine(work)
            if (
                is_for_a_group
                and work not in self._begun_early
                and self._executor.backoff.allows(self._epoch)
            ):
                work.execution = self._executor.begin(work.requests, is_early=True)
                self._begun_early[work] = work.execution
            if work.execution and not work.execution.is_stale and not self._outcomes.work_on(work):
                return
