"""Asking about a hosted app, and calling its HTTP routes."""

from contextlib import suppress

import msgspec

from ryu_bft.client.connection import Connection
from ryu_bft.client.survey import believed
from ryu_bft.common.errors import InputError, RefusedError, RyuBftError
from ryu_bft.common.messages.base import Message, encode
from ryu_bft.common.messages.hosting import (
    BUSY,
    HEALTH_QUERY,
    NO_ROUTES,
    PROBE_PATH,
    RESPONSE_QUERY,
    AppRun,
    Health,
    HttpCall,
    HttpResponse,
)
from ryu_bft.common.messages.service import Feed, Rows
from ryu_bft.deployment.bundle import Deployment
from ryu_bft.hosting.entries import MICROSECONDS
from ryu_bft.hosting.failures.explain import describe_difference, describe_run
from ryu_bft.hosting.spec import FACTORY
from ryu_bft.hosting.status import AppStatus, ChildStatus

_BUSY_SECONDS = 0.1


def is_hosting(deployment: Deployment) -> bool:
    return deployment.config.application.factory == FACTORY


def need_hosting(deployment: Deployment) -> None:
    if not is_hosting(deployment):
        raise InputError("this cluster hosts no Ryu app; make one with `--ryu-app APP`")


def read_app(connection: Connection) -> AppStatus | None:
    if not is_hosting(connection.bundle):
        return None
    requester, said = connection.requester, {}
    for name, rows in connection.rows_of_each(HEALTH_QUERY).items():
        with suppress(msgspec.DecodeError, UnicodeDecodeError, IndexError):
            said[name] = msgspec.msgpack.decode(rows[0], type=Health)
    is_witness = requester.evidence_pool.is_witness
    runs = believed({name: [health.run] for name, health in said.items()}, is_witness)
    run = max(runs, key=lambda each: each.number, default=AppRun())
    children = [_child(name, said.get(name), run) for name in requester.replicas]
    running = sum(child.state == "running" for child in children)
    return AppStatus(
        apps=list(connection.bundle.config.application.options["apps"]),
        is_running=running >= requester.committee.quorums.quorum,
        run=run.number,
        started=run.time / MICROSECONDS,
        cause=run.cause,
        summary=describe_run(run),
        can_replay=is_witness([name for name, health in said.items() if health.can_replay]),
        switches=sorted(believed({name: each.sessions for name, each in said.items()}, is_witness)),
        barred=sorted(believed({name: each.barred for name, each in said.items()}, is_witness)),
        replicas=children,
    )


def _child(name: str, health: Health | None, run: AppRun) -> ChildStatus:
    if health is None:
        return ChildStatus(name, "unknown", None, [], None, None)
    difference = _printable(describe_difference(health.difference)) if health.difference else None
    state = health.state if health.run.number >= run.number else "starting"
    dissenters = [_printable(each) for each in health.dissenters]
    return ChildStatus(name, state, health.behind, dissenters, difference, _printable(health.log))


def _printable(text: str) -> str:
    return "".join(each if each.isprintable() else "?" for each in text)


def feed(connection: Connection, message: Message) -> int:
    """Returns its index in the journal."""
    for _ in range(int(connection.timeout / _BUSY_SECONDS)):
        try:
            return int(connection.request(Feed(encode(message))).payload)
        except RefusedError as refusal:
            if str(refusal) != BUSY:
                raise
        connection.wait(lambda: False, _BUSY_SECONDS)
    raise RyuBftError(f"{BUSY}, and did not take the call; see `ryu-bft status`")


def call_http(connection: Connection, call: HttpCall) -> HttpResponse:
    """The response that f + 1 replicas give."""
    session, evidence_pool = connection.session, connection.requester.evidence_pool
    session.ask(RESPONSE_QUERY + b"%d" % feed(connection, call))

    def agreed() -> list[bytes]:
        said = {n: each.rows for n, each in session.replies.items() if isinstance(each, Rows)}
        return believed(said, evidence_pool.is_witness)

    everyone = len(connection.requester.replicas)
    connection.wait(lambda: agreed() or len(session.replies) == everyone, connection.timeout)
    if rows := agreed():
        return msgspec.msgpack.decode(rows[0], type=HttpResponse)
    problem = f"gave no response within {connection.timeout:g} s; see `ryu-bft status`"
    if evidence_pool.is_witness(session.replies):
        problem = "responds otherwise on each replica; see `ryu-bft check-app --get`"
    raise RyuBftError(f"the call was ordered and may have taken effect, but the app {problem}")


def has_http_routes(connection: Connection) -> bool:
    return call_http(connection, HttpCall("HEAD", PROBE_PATH, (), b"")).status != NO_ROUTES
