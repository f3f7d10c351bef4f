"""Asks each replica what it finds wrong, and believes what f + 1 of them say."""

import time
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace

import msgspec

from ryu_bft.client.cables import read_cables
from ryu_bft.client.connection import Connection
from ryu_bft.client.hosted import is_hosting, read_app
from ryu_bft.client.survey import Status, Survey, believed
from ryu_bft.common import levels
from ryu_bft.common.messages.health import CHECKUP_QUERY, Checkup, Symptom
from ryu_bft.common.messages.service import Rows
from ryu_bft.common.topology.differences import link_name
from ryu_bft.deployment.observe.problems import KINDS, ClusterHealth, judge
from ryu_bft.state.blueprint import Blueprint

# Longer than a replica waits for a guard to answer a ping.
_PATIENCE_SECONDS = 4.0
_STRAGGLER_SECONDS = 0.5
_FIRST_PAUSE_SECONDS, _LONGEST_PAUSE_SECONDS = 0.01, 0.25
_LOST = "replica_silent", "replica_convicted", "copy_stopped"
_NO_MARGIN = "no_quorum", "stalled", "app_stopped", "guard_half_linked"


def read_status(connection: Connection, survey: Survey, network: Blueprint) -> Status:
    health = read_health(connection, survey)
    status = survey.status(connection.bundle, read_app(connection))
    left = max(0, min(status.faults_left, _spare_replicas(connection, health)))
    if any(problem.kind in _NO_MARGIN for problem in health.problems):
        left = 0
    return replace(
        status,
        health=health,
        faults_left=left,
        byzantine_left=min(left, status.byzantine_left),
        cables=read_cables(connection, network),
        revision=network.revision.number,
        drained=[*network.drains.switches, *map(link_name, network.drains.links)],
    )


def read_health(connection: Connection, survey: Survey) -> ClusterHealth:
    is_witness, replicas = connection.requester.evidence_pool.is_witness, survey.committee.replicas
    symptoms = [
        *(Symptom("replica_convicted", name) for name in survey.proofs if name in replicas),
        *(Symptom("replica_silent", name) for name in survey.suspected),
        *(Symptom("replica_slow", name) for name in survey.slow),
    ]
    spoken, answering = survey.member_levels(), set(survey.standings)
    old = {name for name in answering if not levels.CHECKUPS.at(spoken.get(name) or levels.LOWEST)}
    if is_witness(old):
        symptoms.append(Symptom("old_replicas"))
    else:
        checkups = _ask(connection, set(replicas) - survey.suspected - survey.proofs.keys() - old)
        symptoms += tally({name: each.symptoms for name, each in checkups.items()}, is_witness)
        answering = old | checkups.keys()
    if len(answering) < connection.quorums.quorum:
        symptoms += [Symptom("no_quorum"), *_silent(connection, answering)]
    elif is_hosting(connection.bundle) and _spare_replicas(connection, judge(symptoms)) < 0:
        symptoms.append(Symptom("app_stopped"))
    return judge(symptoms)


def unreachable(connection: Connection) -> ClusterHealth:
    """The verdict when a reading has failed, on this client's own word."""
    session = connection.session
    answering = session.uplinks.answering
    if session.has_asked:
        answering &= session.replies.keys()
    return judge([Symptom("no_witness"), *_silent(connection, answering)])


def tally(
    said: Mapping[str, Iterable[Symptom]], is_witness: Callable[[Collection[str]], bool]
) -> list[Symptom]:
    """A part is believed to be broken even if its witnesses differ on how."""
    believable = []
    by_part = defaultdict[tuple[str, str], dict[str, Symptom]](dict)
    for replica, symptoms in said.items():
        for symptom in symptoms:
            if symptom.kind in KINDS:
                by_part[KINDS[symptom.kind].part, symptom.name].setdefault(replica, symptom)
    for (part, name), words in by_part.items():
        if part == "copy":
            # Only its own replica can know, and a liar could as well stop its copy.
            believable += [words[name]] if name in words else []
        elif is_witness(words):
            believable += _common_ground(words, is_witness)
    return believable


def _common_ground(
    words: Mapping[str, Symptom], is_witness: Callable[[Collection[str]], bool]
) -> list[Symptom]:
    """No liar's text gets through, nor a kind that is worse than a correct replica's."""
    if alike := believed({replica: [each] for replica, each in words.items()}, is_witness):
        return alike
    ranked = sorted(words, key=lambda replica: list(KINDS).index(words[replica].kind))
    last = next(replica for n, replica in enumerate(ranked, 1) if is_witness(ranked[:n]))
    return [Symptom(words[last].kind, words[last].name)]


def _ask(connection: Connection, expected: set[str]) -> dict[str, Checkup]:
    """Until so many checkups are complete that liars cannot hide a symptom."""
    session, deadline = connection.session, time.monotonic() + _PATIENCE_SECONDS
    pause = _FIRST_PAUSE_SECONDS
    while True:
        connection.rows_of_each(CHECKUP_QUERY)
        connection.wait(lambda: expected <= session.replies.keys(), _STRAGGLER_SECONDS)
        checkups = {}
        for name, reply in session.replies.items():
            with suppress(msgspec.DecodeError, UnicodeDecodeError, IndexError):
                if isinstance(reply, Rows):
                    checkups[name] = msgspec.msgpack.decode(reply.rows[0], type=Checkup)
        complete = {name for name, checkup in checkups.items() if checkup.is_complete}
        # Since the survey, a witness may have given up on those that do not answer.
        said = {name: checkup.symptoms for name, checkup in checkups.items()}
        found = believed(said, connection.requester.evidence_pool.is_witness)
        awaited = expected - {each.name for each in found if each.kind == "replica_silent"}
        is_enough = len(complete) >= connection.quorums.reports or awaited <= complete
        if is_enough or time.monotonic() > deadline:
            return checkups
        connection.wait(lambda: False, pause)
        pause = min(2 * pause, _LONGEST_PAUSE_SECONDS)


def _silent(connection: Connection, answering: Collection[str]) -> Iterator[Symptom]:
    replicas = connection.requester.replicas
    return (Symptom("replica_silent", name) for name in replicas if name not in answering)


def _spare_replicas(connection: Connection, health: ClusterHealth) -> int:
    """How many more may be lost with a quorum left."""
    lost = {problem.name for problem in health.problems if problem.kind in _LOST}
    return connection.quorums.n - len(lost) - connection.quorums.quorum
