"""Simulated replicas, whose copies of a toy app restart, differ and hang at chosen moments."""

from collections import Counter
from functools import partial
from random import Random

import pytest

from ryu_bft.applications import Journal
from ryu_bft.common import levels
from ryu_bft.common.messages.base import encode
from ryu_bft.common.messages.evidence import Seal, SealedUpdate
from ryu_bft.common.messages.hosting import (
    RESPONSE_QUERY,
    Continuation,
    HttpCall,
    HttpResponse,
    Suspect,
    Vouch,
)
from ryu_bft.common.messages.service import Enrol, Feed, Member, Query, Update
from ryu_bft.hosting.entries import MICROSECONDS, AppOutput, Responded, Written, decode_entry
from ryu_bft.replica.ready import GiveEntry, StartCopy
from tests.consensus.harness import DEFAULT_TIMERS, Stage, every_protocol

hosting_levels = pytest.mark.parametrize("level", [2, levels.HIGHEST])


class Cluster(Stage):
    """The app writes each call's target to s1, followed by the version of its copy."""

    def __init__(self, protocol="obft", **options):
        journal = partial(Journal, apps=["toy"], framework="ryu", hang_seconds=1)
        super().__init__(protocol, application=journal, **DEFAULT_TIMERS | options)
        self.wall_offset, self.versions = 10**9, dict.fromkeys(self.replicas, b"1")
        self.vouched, self.signed, self.entries, self.paused = Counter(), [], [], set()
        self.due, self.written = None, {}
        for guard in self.guards.values():
            guard.is_up = False
        self.restart(*self.replicas)
        self.run(1)
        assert self.head().run.number == 1

    def restart(self, *names):
        for name in names:
            self.replicas[name].restart()
            node = self.node(name)
            node.step = partial(self._step, name, node.step, [])

    def _step(self, name, step, given, now, budget, *_, **__):
        ready, hosting = step(now, budget, now + self.wall_offset), self.node(name).hosting
        for _, message in ready.messages:
            if isinstance(message, SealedUpdate):
                self.signed.append((name, message.update.openflow[1]))
            elif isinstance(message, Update):
                self.written[message.digest] = message.openflow[1]
            elif isinstance(message, Seal):
                self.signed.append((name, self.written[message.update]))
            elif isinstance(message, Vouch):
                output_hashes = (
                    each for each in message.output_hashes if each.index > message.since
                )
                self.vouched.update((name, each.index, each.chain) for each in output_hashes)
        for order in ready.orders:
            if isinstance(order, GiveEntry):
                given.append(decode_entry(order.entry))
            else:
                given.clear()
                if isinstance(order, StartCopy):
                    self.paused.discard(name)
        while given and name not in self.paused:
            self.entries.append(entry := given.pop(0))
            self.replicas[name].wake(now + 0.001)
            target = entry.input.target if isinstance(entry.input, HttpCall) else ""
            if target == "/hang":
                self.paused.add(name)
                hosting.on_exit("hung", Suspect(entry.index))
            else:
                raw = target.encode() + self.versions[name]
                written = (Written("s1", Continuation(1, 0), (raw,)),) if target else ()
                hosting.on_output(AppOutput(entry.index, written, (), self.due))
        return ready

    def head(self):
        return self.node("c1").hosting.head

    def call(self, target="/", seconds=1, client="client1"):
        self.clients[client].submit(Feed(encode(HttpCall("GET", target, (), b""))))
        self.run(seconds)

    def signers(self, raw):
        return sorted(name for name, signed in self.signed if signed == raw)

    def states(self):
        return [self.node(name).hosting.health().state for name in self.replicas]


@every_protocol
@hosting_levels
def test_no_restart_makes_a_replica_vouch_for_two_things(protocol, level):
    """Each life of a replica has a copy that writes something new."""
    cluster, random = Cluster(protocol, level=level), Random(1)
    cluster.budget = 1
    for life in range(6):
        for _ in range(3):
            cluster.call(seconds=random.choice((0.004, 0.01, 0.3)))
        cluster.versions = dict.fromkeys(cluster.replicas, b"life %d" % life)
        cluster.restart(*cluster.replicas)
        cluster.run(1.5)
    chains = Counter((name, index) for name, index, _ in cluster.vouched)
    assert len(chains) > 30 and max(chains.values()) == 1


def test_nor_does_a_lost_disk():
    cluster = Cluster()
    cluster.call()
    cluster.replicas["c4"].lose_disk()
    cluster.versions["c4"] = b"2"
    cluster.restart("c4")
    for _ in range(4):
        cluster.call()
    assert max(Counter((name, index) for name, index, _ in cluster.vouched).values()) == 1
    assert cluster.node("c4").hosting.health().state == "differs"


@hosting_levels
def test_copies_that_have_only_replayed_an_input_let_the_others_go_on(level):
    cluster = Cluster(n=6, a=1, level=level)
    for name in ("c5", "c6"):
        cluster.replicas[name].crash()
    cluster.call()
    cluster.close_epoch(["c1", "c2", "c3", "c4"])
    cluster.restart(*cluster.replicas)
    cluster.run(33)
    assert cluster.head().run.number == 1 and set(cluster.states()) == {"running"}


def test_five_of_seven_go_on_when_two_copies_differ():
    cluster = Cluster(n=7)
    cluster.versions |= {"c6": b"odd", "c7": b"odd"}
    cluster.call(seconds=2)
    cluster.call("/next", seconds=2)
    assert cluster.states() == ["running"] * 5 + ["differs"] * 2
    assert (cluster.head().run.number, len(cluster.signers(b"/next1"))) == (1, 5)


@every_protocol
def test_what_came_before_and_after_a_skipped_input_is_written_once(protocol):
    """The first is still waiting for its quorum when the copies are rebuilt."""
    cluster = Cluster(protocol)
    cluster.paused = {"c3", "c4"}
    cluster.call("/before", 0.1)
    cluster.call("/hang", 0.1)
    cluster.call("/after", 3, client="client2")
    assert cluster.head().run.number == 1
    assert cluster.signers(b"/before1") == cluster.signers(b"/after1") == list(cluster.replicas)


def test_a_question_under_a_replaced_key_diverts_no_response():
    cluster = Cluster()
    hosting, call = cluster.node("c1").hosting, cluster.head().last + 1
    hosting.receive("client2", Query(666, RESPONSE_QUERY + b"%d" % call))
    cluster.clients["admin"].submit(Enrol(Member("client2", "client", b"new".ljust(32))))
    cluster.run(1)
    response = Responded("client2", call, HttpResponse("200 OK", (), b""))
    assert hosting._outputs.responses.add(response) is None
    assert hosting._outputs.responses.ask("client2", call, nonce=1).nonce == 1


@hosting_levels
def test_timers_follow_elapsed_time_when_the_wall_clocks_step_back(level):
    cluster = Cluster(level=level)
    cluster.due, start = 0, cluster.head().now
    cluster.wall_offset -= 3600
    cluster.call(seconds=2)
    for name in cluster.replicas:
        cluster.restart(name)
        cluster.run(2)
    tick = cluster.entries[-1]
    assert 8 < (tick.time - start) / MICROSECONDS < 10.5
    date = cluster.network.now + cluster.wall_offset + (3600 if level == 2 else 0)
    assert abs(tick.wall / MICROSECONDS - date) < 2.5


def test_a_step_forward_moves_the_date_and_no_timer():
    cluster = Cluster()
    cluster.due, start = 0, cluster.head().now
    cluster.wall_offset += 3600
    cluster.call(seconds=2)
    tick = cluster.entries[-1]
    assert (tick.time - start) // MICROSECONDS in (1, 2)
    assert abs(tick.wall / MICROSECONDS - cluster.network.now - cluster.wall_offset) < 1
