"""A session that blocks until it has an answer that can be believed."""

import math
import time
from collections.abc import Callable

from ryu_bft.client.session import Session
from ryu_bft.client.survey import Survey, believed
from ryu_bft.common import levels
from ryu_bft.common.errors import RefusedError, RyuBftError
from ryu_bft.common.messages.evidence import Standing
from ryu_bft.common.messages.service import Answer, Body, Rows, Upgrade
from ryu_bft.consensus.quorums import Quorums
from ryu_bft.deployment.bundle import Bundle
from ryu_bft.deployment.net.reactor import Reactor

CONNECT_SECONDS = 5.0
# Once enough replicas have answered a query, the rest get this long.
STRAGGLER_SECONDS = 0.05


class Connection:
    def __init__(self, bundle: Bundle, timeout: float, reactor: Reactor | None = None) -> None:
        self.bundle = bundle
        self.timeout = timeout
        self.reactor = reactor or Reactor()
        self.session = Session(bundle, self.reactor)
        self.requester = self.session.requester

    def __enter__(self) -> "Connection":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def quorums(self) -> Quorums:
        """They may change whenever it waits."""
        return self.requester.committee.quorums

    def close(self) -> None:
        self.session.close()
        self.reactor.close()

    def wait(self, is_done: Callable[[], object], seconds: float) -> bool:
        deadline = time.monotonic() + seconds
        while not is_done():
            if time.monotonic() >= deadline:
                return False
            self.reactor.poll(min(deadline, self.session.step()))
        return True

    def request(self, body: Body) -> Answer:
        """Raises unless the answer is "done"."""
        self._connect()
        self.wait(self.session.knows_its_counter, self.bundle.cluster.settings.timeout)
        if not isinstance(body, Upgrade):
            self.require(levels.Feature(body.since))
        answers: list[Answer] = []
        request = self.session.submit(body, answers.append)
        pending = self.requester.pending[request.counter]

        def is_turned_away() -> bool:
            return len(pending.busy) >= self.quorums.reports

        if not self.wait(lambda: answers or is_turned_away(), self.timeout) or not answers:
            self.session.abandon(request)
            problem = f"did not agree on an answer within {self.timeout:g} s"
            if is_turned_away():
                problem = f"are busy ({self.bundle.name} has {min(pending.busy.values())!r})"
            raise RyuBftError(
                f"the replicas {problem}; the request may still take effect, so look before "
                f"repeating it\n{self.session.uplinks.problems()}".rstrip()
            )
        if answers[0].status == "refused":
            raise RefusedError(answers[0].payload.decode(errors="replace"))
        if answers[0].status == "expired":
            raise RyuBftError(
                f"the replicas remember only newer requests of {self.bundle.name}, so this one may "
                "or may not have taken effect; look before repeating it"
            )
        return answers[0]

    def require(self, feature: levels.Feature) -> None:
        self._connect()
        self.wait(lambda: feature.at(self.requester.level), self.bundle.cluster.settings.timeout)
        feature.require(self.requester.level)

    def rows(self, payload: bytes, least: int | None = None) -> list[bytes]:
        """With `least`, it makes do with so many replies, or a witness if that is more."""
        replies = self._ask(payload, least)
        said = {name: reply.rows for name, reply in replies.items() if isinstance(reply, Rows)}
        return believed(said, self.requester.evidence_pool.is_witness)

    def rows_of_each(self, payload: bytes) -> dict[str, tuple[bytes, ...]]:
        """Each replica's own word. Like `survey`, it makes do with a witness."""
        replies = self._ask(payload, least=1)
        return {name: reply.rows for name, reply in replies.items() if isinstance(reply, Rows)}

    def rows_from(self, replica: str, payload: bytes, seconds: float) -> tuple[bytes, ...]:
        """All are asked, but only this one is waited for. Nothing if it does not answer."""
        session, deadline = self.session, time.monotonic() + seconds
        session.ask(payload)
        while not self.wait(lambda: replica in session.replies, seconds / 4):
            if time.monotonic() >= deadline:
                return ()
            session.ask_again()
        reply = session.replies[replica]
        return reply.rows if isinstance(reply, Rows) else ()

    def survey(self, seconds: float = math.inf) -> Survey:
        """Makes do with a witness, since it is needed most when the cluster is in trouble."""
        replies = self._ask(None, 1, seconds)
        standings = {name: reply for name, reply in replies.items() if isinstance(reply, Standing)}
        return Survey(standings, self.requester)

    def _connect(self) -> None:
        uplinks, is_witness = self.session.uplinks, self.requester.evidence_pool.is_witness
        # Links may have died while nobody was polling.
        self.reactor.poll(0)
        patience = min(self.timeout, CONNECT_SECONDS)
        if self.bundle.role == "reassigner":
            is_connected = self.wait(lambda: is_witness(uplinks.links), patience)
        else:
            is_connected = self.wait(lambda: is_witness(uplinks.answering), patience)
        if not is_connected:
            raise RyuBftError(
                f"fewer than {self.quorums.witness} replicas answer:\n{uplinks.problems()}"
            )

    def _ask(
        self, payload: bytes | None, least: int | None, seconds: float = math.inf
    ) -> dict[str, Rows | Standing]:
        """With `reports` replies, f + 1 are correct, so a liar cannot make a row disappear."""
        self._connect()
        session = self.session
        patience = self.bundle.cluster.settings.timeout
        session.ask(payload)
        seconds = min(seconds, self.timeout)
        deadline = time.monotonic() + seconds
        while not self.wait(self._has_enough_replies, patience):
            needed = max(least, self.quorums.witness) if least else self.quorums.reports
            will_do = len(session.replies) >= needed or self._are_alike(session.replies)
            if will_do and not self.requester.lacks_charters:
                break
            if time.monotonic() >= deadline:
                raise RyuBftError(
                    f"only {len(session.replies)} replicas answered within {seconds:g} s, "
                    f"and {needed} are needed\n{session.uplinks.problems()}".rstrip()
                )
            session.ask_again()
        self.wait(lambda: len(session.replies) == self.quorums.n, STRAGGLER_SECONDS)
        return session.replies

    def _has_enough_replies(self) -> bool:
        is_enough = len(self.session.replies) >= self.quorums.reports
        return is_enough and not self.requester.lacks_charters

    def _are_alike(self, replies: dict[str, Rows | Standing]) -> bool:
        return len(set(replies.values())) == 1 and self.requester.evidence_pool.is_witness(replies)
