"""Asking about a hosted app, and calling its HTTP routes."""

import dataclasses
import secrets
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from typing import TypeVar

import msgspec
from msgspec.structs import replace

from ryu_bft.client.connection import Connection
from ryu_bft.client.survey import believed
from ryu_bft.common import levels, limits
from ryu_bft.common.errors import InputError, RefusedError, RyuBftError
from ryu_bft.common.messages.base import Message, encode
from ryu_bft.common.messages.hosting import (
    BUSY,
    HEALTH_QUERY,
    INTERRUPT,
    NO_ROUTES,
    PROBE_PATH,
    RESPONSE_QUERY,
    VERSIONS_PATH,
    AppRun,
    Cause,
    Health,
    HttpCall,
    HttpResponse,
    HttpStep,
    MemoryHealth,
    Renewal,
    Step,
)
from ryu_bft.common.messages.service import Feed, Rows
from ryu_bft.common.text import printable
from ryu_bft.deployment.bundle import Deployment
from ryu_bft.hosting.entries import MICROSECONDS
from ryu_bft.hosting.failures.explain import describe_difference, describe_restore, describe_run
from ryu_bft.hosting.spec import FACTORY
from ryu_bft.hosting.status import AppStatus, ChildStatus

T = TypeVar("T")

_BUSY_SECONDS = 0.1
# What one step of an exchange carries.
STEP_BYTES = limits.FEED_BYTES - 128
_NEVER: tuple[int, int, Cause] = (0, 0, "first")


def is_hosting(deployment: Deployment) -> bool:
    return deployment.config.application.factory == FACTORY


def need_hosting(deployment: Deployment) -> None:
    if not is_hosting(deployment):
        raise InputError("this cluster hosts no Ryu app; make one with `--ryu-app APP`")


def read_app(connection: Connection) -> AppStatus | None:
    if not is_hosting(connection.bundle):
        return None
    requester, (said, memories) = connection.requester, ask_about_app(connection)
    is_witness = requester.evidence_pool.is_witness
    runs = believed({name: [health.run] for name, health in said.items()}, is_witness)
    run = max(runs, key=lambda each: each.number, default=AppRun())
    children = [_child(name, said.get(name), run) for name in requester.replicas]
    running = sum(child.state == "running" for child in children)
    status = AppStatus(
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
    return _with_memory(status, memories, is_witness) if is_witness(memories) else status


def ask_about_app(connection: Connection) -> tuple[dict[str, Health], dict[str, MemoryHealth]]:
    said, memories = {}, {}
    for name, rows in connection.rows_of_each(HEALTH_QUERY).items():
        with suppress(msgspec.DecodeError, UnicodeDecodeError, IndexError):
            said[name] = msgspec.msgpack.decode(rows[0], type=Health)
            memories[name] = msgspec.msgpack.decode(rows[1], type=MemoryHealth)
    return said, memories


def _with_memory(
    status: AppStatus, said: dict[str, MemoryHealth], is_witness: Callable[[Collection[str]], bool]
) -> AppStatus:
    def agreed(fact: Callable[[MemoryHealth], T], otherwise: T) -> T:
        facts = believed({name: [fact(each)] for name, each in said.items()}, is_witness)
        return facts[0] if facts else otherwise

    restores, restored, cause = agreed(lambda it: (it.restores, it.restored, it.cause), _NEVER)
    taken, size = agreed(lambda it: (it.snapshot_time, it.snapshot_bytes), (0, 0))
    renewal = agreed(lambda it: it.renewal, None)
    return dataclasses.replace(
        status,
        apps=list(agreed(lambda it: it.apps, tuple(status.apps))),
        code=agreed(lambda it: it.code, b"").hex(),
        restores=restores,
        restored=restored / MICROSECONDS or None,
        restore_summary=describe_restore(cause) if restores else "",
        snapshot_time=taken / MICROSECONDS or None,
        snapshot_bytes=size,
        unkept=list(map(printable, agreed(lambda it: it.unkept, tuple(status.unkept)))),
        refusal=problem_of(renewal) if renewal else "",
    )


def problem_of(renewal: Renewal) -> str:
    return "\n".join(map(printable, renewal.problem.splitlines()))


def _child(name: str, health: Health | None, run: AppRun) -> ChildStatus:
    if health is None:
        return ChildStatus(name, "unknown", None, [], None, None)
    difference = printable(describe_difference(health.difference)) if health.difference else None
    state = health.state if health.run.number >= run.number else "starting"
    dissenters = [printable(each) for each in health.dissenters]
    return ChildStatus(name, state, health.behind, dissenters, difference, printable(health.log))


def feed(connection: Connection, message: Message) -> int:
    """Returns its index in the journal, or the number of the renewal that it begins."""
    for _ in range(int(connection.timeout / _BUSY_SECONDS)):
        try:
            return int(connection.request(Feed(encode(message))).payload)
        except RefusedError as refusal:
            if str(refusal) != BUSY:
                raise
        connection.wait(lambda: False, _BUSY_SECONDS)
    raise RyuBftError(f"{BUSY}, and did not take the call; see `ryu-bft status`")


def call_http(connection: Connection, call: HttpCall, seconds: float = 0) -> HttpResponse:
    """The response that f + 1 replicas give. It waits `seconds`, or else the timeout."""
    session, is_witness = connection.session, connection.requester.evidence_pool.is_witness
    if len(encode(call)) > limits.FEED_BYTES:
        call = _upload(connection, call)
    session.ask(RESPONSE_QUERY + b"%d" % feed(connection, call))

    def agreed() -> HttpResponse | None:
        return agreed_response(session.replies, is_witness)

    everyone, seconds = len(connection.requester.replicas), seconds or connection.timeout
    connection.wait(lambda: agreed() or len(session.replies) == everyone, seconds)
    if response := agreed():
        return response
    problem = f"gave no response within {seconds:g} s; see `ryu-bft status`"
    if is_witness(session.replies):
        problem = "responds otherwise on each replica; see `ryu-bft check-app --get`"
    raise RyuBftError(f"the call was ordered and may have taken effect, but the app {problem}")


def agreed_response(
    replies: Mapping[str, Message], is_witness: Callable[[list[str]], bool]
) -> HttpResponse | None:
    said = {}
    for name, reply in replies.items():
        with suppress(msgspec.DecodeError, UnicodeDecodeError):
            rows = reply.rows[:1] if isinstance(reply, Rows) else ()
            said[name] = [msgspec.msgpack.decode(row, type=HttpResponse) for row in rows]
    undated = {name: [_undated(each) for each in its] for name, its in said.items()}
    return next(iter(believed(said, is_witness) or believed(undated, is_witness)), None)


def _undated(response: HttpResponse) -> HttpResponse:
    """A static file has another date on each machine, and servers make its tag of that."""
    kept = (each for each in response.headers if each[0].lower() not in ("last-modified", "etag"))
    return replace(response, headers=tuple(kept))


def _upload(connection: Connection, call: HttpCall) -> HttpStep:
    """Sends the body. Returns the call that ends the upload."""
    connection.require(levels.HTTP_STEPS)
    last = first_step(replace(call, body=b""), "last")
    for offset in range(0, len(call.body), STEP_BYTES):
        feed(connection, next_step(last, "part", call.body[offset : offset + STEP_BYTES], offset))
    return replace(last, offset=len(call.body))


def first_step(call: HttpCall, step: Step) -> HttpStep:
    return HttpStep(call.method, call.target, call.headers, call.body, step, secrets.randbits(62))


def next_step(first: HttpStep, step: Step, body: bytes = b"", offset: int = 0) -> HttpStep:
    return HttpStep("POST", PROBE_PATH, (), body, step, first.exchange, offset)


def read_openflow_versions(connection: Connection) -> frozenset[int]:
    return frozenset(call_http(connection, HttpCall("GET", VERSIONS_PATH, (), b"")).body)


def has_http_routes(connection: Connection) -> bool:
    return call_http(connection, HttpCall("HEAD", PROBE_PATH, (), b"")).status != NO_ROUTES


def interrupt_app(connection: Connection) -> None:
    """Returns once the app has closed, which ends its run for good."""
    call_http(connection, INTERRUPT)
