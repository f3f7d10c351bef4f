"""Reading and changing the network's topology, drains and options."""

import time
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

import msgspec

from ryu_bft.client.connection import Connection
from ryu_bft.common import levels, limits
from ryu_bft.common.errors import InputError, RefusedError, RyuBftError
from ryu_bft.common.messages.network import Changed, NetworkChange, Replan, SetOptions
from ryu_bft.common.messages.routing import HANDOVERS_QUERY, Impact
from ryu_bft.common.messages.service import Answer
from ryu_bft.deployment.create import check_application
from ryu_bft.state.blueprint import QUERY, REVISION_QUERY, Blueprint, Revision

T = TypeVar("T")
_PAUSE_SECONDS = 0.1
_ANY_GUARD = "the guards"
_decode_progress = msgspec.msgpack.Decoder(tuple[int, list[str], int | None]).decode


@dataclass(frozen=True)
class ChangeResult:
    revision: int
    # None if the application is not the router.
    impact: Impact | None
    unconfirmed: tuple[str, ...]


def read_blueprint(connection: Connection, known: Blueprint | None = None) -> Blueprint:
    """With `known`, the whole is fetched only if there is a later one."""
    blueprint = known or Blueprint(Revision(), connection.bundle.topology)
    if not levels.NETWORK_CHANGES.at(connection.requester.level):
        # It may not have been told yet. At level 1 our queries would go to the application.
        connection.survey()
    if not levels.NETWORK_CHANGES.at(connection.requester.level):
        return blueprint
    revisions = _vouched_for(connection, REVISION_QUERY, Revision)
    if any(revision.number > blueprint.revision.number for revision in revisions):
        fetched = _vouched_for(connection, QUERY, Blueprint)
        blueprint = max((blueprint, *fetched), key=lambda each: each.revision.number)
    return blueprint


def change(connection: Connection, request: NetworkChange) -> ChangeResult:
    answer = connection.request(request)
    changed = msgspec.msgpack.decode(answer.payload, type=Changed)
    try:
        impact = msgspec.msgpack.decode(changed.remarks, type=Impact)
    except (msgspec.DecodeError, UnicodeDecodeError):
        impact = None
    return ChangeResult(changed.revision, impact, answer.unconfirmed)


def replan_without_waiting(connection: Connection, request: Replan) -> ChangeResult:
    """The answer waits for every switch, and a new one has no guard until this has returned."""
    answers: list[Answer] = []
    submitted = connection.session.submit(request, answers.append)
    deadline = time.monotonic() + connection.timeout
    try:
        while not connection.wait(lambda: answers, _PAUSE_SECONDS / 5):
            revisions = _vouched_for(connection, REVISION_QUERY, Revision)
            if any(revision.number > request.base for revision in revisions):
                break
            if time.monotonic() > deadline:
                raise RyuBftError("the replicas do not agree on a change to the network")
    finally:
        if not answers:
            connection.session.abandon(submitted)
    if answers and answers[0].status != "done":
        raise RefusedError(answers[0].payload.decode(errors="replace"))
    return ChangeResult(request.base + 1, None, ())


def set_options(connection: Connection, changes: Mapping[str, Any]) -> ChangeResult:
    """None brings back what `cluster.toml` has."""
    blueprint, chosen = read_blueprint(connection), connection.bundle.config.application
    connection.require(levels.NETWORK_CHANGES)
    overrides = {k: v for k, v in {**blueprint.options, **changes}.items() if v is not None}
    raw = msgspec.json.encode(changes)
    if len(raw) > limits.COMMAND_BYTES:
        raise InputError(f"one change may set {limits.COMMAND_BYTES} bytes of options; split it")
    try:
        return change(connection, SetOptions(raw))
    except RefusedError as refusal:
        # The replicas cannot agree on the application's own words, but we may be able to ask it.
        try:
            check_application(chosen.factory, chosen.options | overrides, blueprint.topology)
        except InputError as error:
            raise RefusedError(f"{refusal}: {error}") from None
        raise


def await_handovers(connection: Connection, revision: int, seconds: float) -> list[str]:
    """Until moving flows have left their old paths, or nothing has moved for so many seconds.

    Returns the switches that hold them up.
    """
    deadline, awaited, most_steps = time.monotonic() + seconds, [_ANY_GUARD], 0
    while time.monotonic() < deadline:
        for number, names, steps in map(_decode_progress, connection.rows(HANDOVERS_QUERY)):
            if number >= revision and not names and steps is None:
                return []
            awaited = names or [_ANY_GUARD]
            if (steps or 0) > most_steps:
                deadline, most_steps = time.monotonic() + seconds, steps or 0
        connection.wait(lambda: False, _PAUSE_SECONDS)
    return awaited


def _vouched_for(connection: Connection, query: bytes, kind: type[T]) -> list[T]:
    """Every replica gives one row. While a change spreads, none may have a witness for a moment."""
    deadline = time.monotonic() + connection.timeout
    while True:
        rows = connection.rows(query, connection.requester.committee.quorums.witness)
        if rows:
            return [msgspec.msgpack.decode(raw, type=kind) for raw in rows]
        if time.monotonic() > deadline:
            raise RyuBftError("the replicas that answer do not agree on the topology; try again")
        connection.wait(lambda: False, _PAUSE_SECONDS)
