"""A guard passes on what f + 1 replicas sent, in order and once, and nothing else."""

from hashlib import sha256

import msgspec

from ryu_bft.common import limits
from ryu_bft.common.keys import ED25519
from ryu_bft.common.messages.evidence import Seal
from ryu_bft.common.messages.hosting import BUSY, Continuation, Following, Hangup, Traffic
from ryu_bft.common.messages.service import Answer, Member, Request
from ryu_bft.common.openflow import wire
from ryu_bft.common.openflow.wire import Type
from ryu_bft.consensus.clock import Clock
from ryu_bft.consensus.membership.committee import Cluster
from ryu_bft.consensus.requester import Requester
from ryu_bft.consensus.settings import Settings
from ryu_bft.guard.hosted.relay import Relay
from ryu_bft.hosting.entries import Written
from ryu_bft.hosting.output.streams import Streams, update_of

ROLES = {"c1": "replica", "c2": "replica", "c3": "replica", "c4": "replica", "s1": "guard"}
SEEDS = {name: sha256(name.encode()).digest() for name in ROLES}
MEMBERS = tuple(Member(n, role, ED25519.keypair(SEEDS[n])[0]) for n, role in ROLES.items())
CLUSTER = Cluster("test", Settings(), MEMBERS)
SESSION = 7


def update(index, previous, message, session=SESSION):
    return update_of(index, Written("s1", Continuation(session, previous), (message,)))


class Bed:
    def __init__(self):
        self.now, clock = 1.0, Clock()
        self.relay = Relay(Requester(CLUSTER, "s1", SEEDS["s1"], clock), clock, packet_rate=10)
        self.relay.open(SESSION)

    def step(self):
        self.now += 0.1
        return self.relay.step(1, self.now)

    def offer(self, names, index, previous, message, session=SESSION):
        for name in names.split():
            offered = update(index, previous, message, session)
            seal = CLUSTER.keyring(name, SEEDS[name], CLUSTER.roster()).sign(Seal.of(offered))
            for each in (offered, seal):
                self.relay.receive(name, each, self.now)
        return self.step()

    def sent(self, refusal=None):
        """The guard's next request, which is answered at once."""
        [request] = [each for _, each in self.step().messages if isinstance(each, Request)]
        verdict = ("refused", refusal.encode()) if refusal else ("done", b"1")
        for name in ("c1", "c2"):
            self.relay.receive(name, Answer(request.counter, request.digest, *verdict), self.now)
        return msgspec.msgpack.decode(request.body.payload, type=Traffic)


def test_in_order_once_and_on_two_voices():
    bed = Bed()
    assert bed.offer("c1 c2", 9, 5, b"second").to_switch == []
    assert bed.offer("c1 c1 c1", 5, 0, b"first").to_switch == []
    assert bed.offer("c3", 5, 0, b"first").to_switch == [b"first", b"second"]
    assert bed.offer("c1 c2 c3 c4", 5, 0, b"first").to_switch == []
    assert bed.offer("c1 c2", 12, 9, b"other session", session=8).to_switch == []


def test_what_a_switch_says_before_its_session_is_open_arrives_whole():
    bed, hello, packet = Bed(), wire.message(Type.HELLO), wire.packet_in(1, bytes(60), 0)
    bed.relay.open(SESSION + 1, hello)
    bed.relay.on_packet(1, packet, bed.now)
    assert [bed.sent().data for _ in range(2)] == [hello, packet]


def test_a_liar_changes_nothing_and_is_convicted():
    bed = Bed()
    assert bed.offer("c4", 5, 0, b"lie").to_switch == []
    orders = bed.offer("c1 c2", 5, 0, b"truth")
    assert (orders.to_switch, orders.convicted) == ([b"truth"], ["c4"])


def test_a_session_ends_on_two_voices_unless_the_gap_was_filled():
    bed = Bed()
    for name, hangup in (("c4", Hangup(SESSION)), ("c4", Hangup(SESSION)), ("c1", Hangup(8))):
        bed.relay.receive(name, hangup, bed.now)
    bed.offer("c1 c2", 5, 0, b"x")
    bed.relay.receive("c3", Hangup(SESSION, last=0), bed.now)
    assert bed.step().ending is None
    bed.relay.receive("c3", Hangup(SESSION, last=5), bed.now)
    assert bed.step().ending


def test_what_the_switch_says_arrives_whole_through_a_busy_spell():
    bed, said = Bed(), bytes(range(250)) * 260
    bed.relay.on_message(said)
    assert bed.sent(BUSY) == Traffic(SESSION, 0, b"")
    bed.now += 1
    assert bed.sent() == Traffic(SESSION, 0, b"")
    parts = [bed.sent(), bed.sent(BUSY), bed.sent(), bed.sent()]
    assert [part.number for part in parts] == [1, 2, 2, 3]
    assert b"".join(parts[n].data for n in (0, 2, 3)) == said


def test_a_flooding_port_leaves_room_for_the_others():
    relay, packet = Bed().relay, bytes(limits.KIB)
    assert sum(relay.on_packet(1, packet, 1.0) for _ in range(1000)) == 64
    assert relay.on_packet(2, packet, 1.0)


def test_large_replies_cost_no_packet_in_and_no_session_and_each_is_whole_or_refused():
    bed, packet = Bed(), wire.packet_in(1, bytes(60), 0)
    bed.sent()
    for xid in range(1, 301):
        for more in (1, 1, 0):
            part = bytes([0, 1, 0, more]) + bytes(60_000)
            bed.relay.on_message(wire.message(Type.MULTIPART_REPLY, part, xid))
        assert bed.relay.on_packet(1, packet, now=xid)
    assert bed.relay.on_message(wire.message(Type.MULTIPART_REPLY, bytes(500), 999))
    bed.relay.on_message(wire.message(Type.BARRIER_REPLY, b"", 301))
    stream, said = bytearray(), []
    while not said or said[-1][1] != Type.BARRIER_REPLY:
        stream += bed.sent().data
        while raw := wire.take_message(stream):
            said.append(raw)
    assert said[:302].count(packet) == 300
    replies = [(wire.xid_of(raw), raw[1]) for raw in said[:-2] if raw != packet]
    whole = [(xid, Type.MULTIPART_REPLY) for xid in range(1, 25) for _ in range(3)]
    assert replies == whole + [(xid, Type.ERROR) for xid in range(25, 301)]


def test_a_replica_resends_what_it_has_and_hangs_up_for_what_it_lacks():
    clock = Clock()
    has, lacks, is_alone = Streams(clock), Streams(clock), Streams(clock)
    opening, sent, hangup = Continuation(SESSION, 0), update(5, 0, b"x"), Hangup(SESSION, 0)
    for each in (has, is_alone):
        each.keep(opening, sent, sent)
    lacks.note(5, "s1", opening)
    is_alone.withdraw(5, "s1")
    for each, expected in ((has, sent), (lacks, hangup), (is_alone, hangup)):
        each.on_following("s1", Following(SESSION, 0))
        assert list(each.overdue(patience=1)) == []
        clock.set(clock.now + 1)
        assert list(each.overdue(patience=1)) == [("s1", expected)]
        each.on_following("s1", Following(SESSION, 5))
        clock.set(clock.now + 9)
        assert list(each.overdue(patience=1)) == []


def test_replicas_that_missed_how_far_the_guard_is_are_told_again_ever_more_rarely():
    bed = Bed()
    bed.offer("c1 c2", 5, 0, b"x")
    told = [bed.now for _ in range(600) for _, it in bed.step().messages if it == Following(7, 5)]
    assert 4 <= len(told) <= 8 and told[-1] > 30
