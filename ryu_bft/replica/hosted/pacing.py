"""A guard sends more once its last request is answered. So the answer waits for the copy.

Ordering inputs faster than the copies take them would only make more and smaller requests.
"""

from collections import deque

from ryu_bft.common import limits
from ryu_bft.common.messages.service import Answer
from ryu_bft.consensus.context import Context

# The longest wait, in timeouts.
_PATIENCE = 0.2


class AnswerPacer:
    def __init__(self, ctx: Context) -> None:
        self._ctx = ctx
        # Each with its entry's index, and when it goes at the latest.
        self._held: deque[tuple[int, float, str, Answer]] = deque()

    def send(self, requester: str, answer: Answer) -> None:
        ctx = self._ctx
        member = ctx.machine.roster.get(requester)
        is_input = member is not None and member.role == "guard" and answer.payload.isdigit()
        if is_input and not ctx.committee.settings.paper and len(self._held) < limits.ANSWERS_HELD:
            deadline = ctx.clock.now + _PATIENCE * ctx.timers.timeout
            self._held.append((int(answer.payload), deadline, requester, answer))
        else:
            ctx.outbox.send((requester,), answer)

    def release(self, position: float) -> None:
        """The copy has dealt with the entries up to `position`."""
        held = self._held
        while held and (held[0][0] <= position or self._ctx.clock.passed(held[0][1])):
            _, _, requester, answer = held.popleft()
            self._ctx.outbox.send((requester,), answer)
