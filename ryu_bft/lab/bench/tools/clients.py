"""Northbound load: many clients in one process, each with its own key and links."""

import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from random import Random

from ryu_bft.client.session import Session
from ryu_bft.common.errors import RyuBftError
from ryu_bft.common.messages.service import Answer, Command
from ryu_bft.deployment.bundle import Bundle
from ryu_bft.deployment.net.reactor import Reactor
from ryu_bft.lab.bench.tools.figures import Timings

DRAIN_SECONDS = 60.0

# Gives a client's next command, knowing the answer to its last.
Script = Callable[[Answer | None], bytes]


class Clients:
    def __init__(self, bundles: Iterable[Path]) -> None:
        self._reactor = Reactor()
        self._step_at = 0.0
        self._sessions = [Session(Bundle(path), self._reactor) for path in bundles]
        everyone = len(self._sessions[0].requester.replicas)
        if not self._spin(
            lambda: all(len(s.uplinks.answering) == everyone for s in self._sessions)
        ):
            raise RyuBftError(
                f"cannot reach every replica:\n{self._sessions[0].uplinks.problems()}"
            )

    def close(self) -> None:
        for session in self._sessions:
            session.close()
        self._reactor.close()

    def closed_loop(self, scripts: Sequence[Script], goes_on: Callable[[Timings], bool]) -> Timings:
        """Each script sends its next command on getting an answer. They share the clients."""
        run = Timings()

        def proceed(session: Session, script: Script, last: Answer | None) -> None:
            if not session.requester.has_room:
                self._reactor.later(0.01, lambda: proceed(session, script, last))
            elif goes_on(run):
                self._submit(session, script(last), run, lambda a: proceed(session, script, a))

        for number, script in enumerate(scripts):
            proceed(self._sessions[number % len(self._sessions)], script, None)
        while goes_on(run):
            self._spin(lambda: not goes_on(run))
        self._spin(lambda: not run.lost)
        return run

    def open_loop(self, script: Script, per_second: float, seconds: float) -> Timings:
        """Exponential arrivals. A client whose window is full drops the arrival, uncounted."""
        run, random, due = Timings(), Random(1), 0.0
        while due < seconds:
            self._wait_until(run.started + due)
            while run.started + due <= time.monotonic() and due < seconds:
                if (session := random.choice(self._sessions)).requester.has_room:
                    self._submit(session, script(None), run, lambda _: None)
                due += random.expovariate(per_second)
        self._spin(lambda: not run.lost)
        return run

    def _submit(
        self, session: Session, payload: bytes, run: Timings, then: Callable[[Answer], None]
    ) -> None:
        sent_at = time.monotonic()

        def on_answer(answer: Answer) -> None:
            run.spans.append((sent_at, time.monotonic()))
            run.refused += answer.status != "done"
            then(answer)

        run.sent += 1
        session.submit(Command(payload), on_answer)

    def _wait_until(self, moment: float) -> None:
        self._reactor.later(moment - time.monotonic(), lambda: None)
        self._spin(lambda: time.monotonic() >= moment, at_least_once=True)

    def _spin(self, is_done: Callable[[], bool], at_least_once: bool = False) -> bool:
        deadline = time.monotonic() + DRAIN_SECONDS
        while at_least_once or not is_done():
            at_least_once, now = False, time.monotonic()
            if now > deadline:
                return False
            if now >= self._step_at:
                self._step_at = now + 0.05
                for session in self._sessions:
                    session.step()
            self._reactor.poll(self._step_at)
        return True


def for_seconds(seconds: float) -> Callable[[Timings], bool]:
    return lambda run: time.monotonic() < run.started + seconds


def until_sent(requests: int) -> Callable[[Timings], bool]:
    return lambda run: run.sent < requests
