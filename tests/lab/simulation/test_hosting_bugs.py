"""Bugs planted in hosting. Random seeds find each, and pass without it."""

from types import SimpleNamespace

import pytest
from msgspec.structs import replace

from ryu_bft.common.messages.hosting import WHOLE_SENDER
from ryu_bft.common.messages.records import Voted
from ryu_bft.consensus.protocols.one_round import OneRound
from ryu_bft.consensus.quorums import Quorums
from ryu_bft.guard.hosted.relay import Relay
from ryu_bft.hosting import application, dormancy, ledger, round_trips
from ryu_bft.hosting.failures import bars
from ryu_bft.hosting.failures.recovery import Recovery
from ryu_bft.hosting.memory import parts, renewals, takeover
from ryu_bft.hosting.memory.snapshots import SnapshotPolicy
from ryu_bft.hosting.output import sender
from ryu_bft.hosting.output.sender import OutputSender
from ryu_bft.lab.simulation.scenario import Options, run_seed
from ryu_bft.replica.hosted.core import Hosting
from ryu_bft.replica.hosted.elapsed import ElapsedClock
from ryu_bft.replica.hosted.outputs import CopyOutputs
from ryu_bft.replica.hosted.pulses import PulseSender
from ryu_bft.replica.node import Node
from tests.lab.simulation.bugs import wrap
from tests.lab.simulation.test_planted_bugs import first_seed_to_violate

pytestmark = pytest.mark.slow

FOUR, SEVEN = Options("obft", 4, hosted=True), Options("obft", 7, 1, hosted=True)


def taking_the_floor_before_the_open_epoch_is_applied(patch):
    def restore(original, node, *arguments):
        original(node, *arguments)
        outputs = node.hosting._outputs
        outputs.vouching.floor, outputs._could_vouch = node.hosting.head.last, True

    wrap(patch, Node, "restore", restore)


def keeping_an_old_keys_offer(patch):
    patch.setattr(Relay, "_follow_charter", lambda relay: None)


def keeping_an_old_keys_pulse(patch):
    patch.setattr(ledger, "_is_present_key", lambda view, name, key: True)


def never_skipping_an_input(patch):
    patch.setattr(Recovery, "_can_skip", staticmethod(lambda *_: False))


def barring_the_whole_switch(patch):
    def strike(original, tx, name, _origin, since, *_):
        original(tx, name, WHOLE_SENDER, since)

    wrap(patch, bars, "strike", strike)


def starting_afresh_on_the_word_of_f_plus_one(patch):
    patch.setattr(Recovery, "_is_quorum_left", lambda it, troubled: troubled <= it._f)


def timers_that_follow_the_wall_clock(patch):
    patch.setattr(ElapsedClock, "read", lambda clock, monotonic, agreed, wall: wall)


def timers_that_stop_when_the_wall_clock_steps_back(patch):
    wrap(patch, ElapsedClock, "read", lambda read, *its: min(read(*its), its[-1]))


def believing_the_foremost_clock(patch):
    wrap(patch, application, "_reached_by", lambda reached_by, count, values: reached_by(1, values))


def believing_a_guards_clock(patch):
    patch.setattr(round_trips, "WINDOW", 2**64)


def signing_without_a_quorum(patch):
    def on_written(original, sender, output):
        original(sender, output)
        sender.on_compared(output, is_vouched=True)

    wrap(patch, OutputSender, "on_written", on_written)


def passing_on_one_replicas_output(patch):
    def agreed(relay, session):
        offered = (each for its in session.offers.values() for each in its.following(session.last))
        return next(offered, None)

    patch.setattr(Relay, "_agreed", agreed)


def vouching_for_what_is_not_stored(patch):
    def vouch(original, outputs, repeat):
        deferral = outputs._consensus.deferral
        held, deferral.held = deferral.held, []
        original(outputs, repeat)
        deferral.held = held

    wrap(patch, CopyOutputs, "vouch", vouch)


def leaving_out_a_message(patch):
    def update_of(original, index, written):
        return original(index, replace(written, messages=written.messages[index % 2 :]))

    wrap(patch, sender, "update_of", update_of)


def keeping_the_time_of_before_the_dormancy(patch):
    patch.setattr(dormancy, "give_time", lambda *_: None)


def waking_on_any_f_plus_one_pulses(patch):
    patch.setattr(dormancy, "_tell_the_present", lambda times, f: len(times) > f)


def believing_a_restarted_clock(patch):
    patch.setattr(PulseSender, "_is_clock_new", lambda pulses: False)


def deferring_a_vote(patch):
    patch.setattr(OneRound, "deferred_records", (*OneRound.deferred_records, Voted))


def sleeping_through_an_input(patch):
    patch.setattr(dormancy, "wake_if_needed", lambda *_: None)


def sending_the_switchs_bytes_twice(patch):
    def on_packet(original, relay, *arguments):
        return original(relay, *arguments) and original(relay, *arguments)

    wrap(patch, Relay, "on_packet", on_packet)


def believing_the_first_offer(patch):
    def weigh(original, snapshots, pulses, quorums):
        original(snapshots, pulses, Quorums(quorums.n, 0))

    wrap(patch, SnapshotPolicy, "weigh_offers", weigh)


def storing_parts_unchecked(patch):
    def store(original, tx, digest, part):
        if is_new := not parts.is_stored(tx, part.index, part.number):
            tx.put(ledger.PARTITION, parts._key(part.index, part.number), part.data)
        return is_new

    wrap(patch, parts, "store", store)


def waiting_for_every_replicas_offer(patch):
    def weigh(original, snapshots, pulses, quorums):
        original(snapshots, pulses, SimpleNamespace(n=quorums.n, quorum=99, witness=quorums.n))

    wrap(patch, SnapshotPolicy, "weigh_offers", weigh)


def restoring_whenever_a_replica_asks(patch):
    patch.setattr(renewals, "_PAUSES", (0,))


def never_restoring_for_one_replica(patch):
    patch.setattr(renewals, "grant_favour", lambda record, head: None)


def cutting_the_journal_past_its_snapshot(patch):
    patch.setattr(
        SnapshotPolicy, "_is_oldest_spare", lambda it, _: it._head.first < it._head.settled
    )


def passing_on_all_that_was_replayed(patch):
    def resumption(original, replayed):
        written = original(replayed)
        return replace(written, continuation=replace(written.continuation, pieces=()))

    wrap(patch, takeover._Replayed, "resumption", resumption)


def passing_on_nothing_that_was_replayed(patch):
    def add(original, replayed, index, written):
        original(replayed, index, replace(written, messages=()))

    wrap(patch, takeover._Replayed, "add", add)


def ignoring_a_failed_trial(patch):
    wrap(patch, Hosting, "on_trial", lambda on_trial, it, code, _: on_trial(it, code, ""))


# The bug, a cluster, the checker that must catch it, and a seed that does so.
PLANTED = [
    (taking_the_floor_before_the_open_epoch_is_applied, FOUR, "vouches", 7),
    (keeping_an_old_keys_offer, FOUR, "app output", 133),
    (keeping_an_old_keys_pulse, FOUR, "app time", 121),
    (never_skipping_an_input, FOUR, "app memory", 4),
    (barring_the_whole_switch, FOUR, "bars", 4),
    (starting_afresh_on_the_word_of_f_plus_one, SEVEN, "app memory", 22),
    (timers_that_follow_the_wall_clock, FOUR, "app time", 5),
    (timers_that_stop_when_the_wall_clock_steps_back, FOUR, "app time", 15),
    (believing_the_foremost_clock, FOUR, "app time", 5),
    (believing_a_guards_clock, FOUR, "app time", 23),
    (signing_without_a_quorum, FOUR, "convictions", 22),
    (passing_on_one_replicas_output, FOUR, "app output", 0),
    (vouching_for_what_is_not_stored, FOUR, "vouches", 12),
    (keeping_the_time_of_before_the_dormancy, FOUR, "app time", 16),
    (waking_on_any_f_plus_one_pulses, FOUR, "app time", 156),
    (believing_a_restarted_clock, FOUR, "app time", 180),
    (deferring_a_vote, FOUR, "promise", 4),
    (sleeping_through_an_input, FOUR, "liveness", 16),
    (leaving_out_a_message, FOUR, "app output", 0),
    (sending_the_switchs_bytes_twice, FOUR, "app input", 0),
    (believing_the_first_offer, FOUR, "snapshots", 408),
    (storing_parts_unchecked, FOUR, "snapshots", 20),
    (waiting_for_every_replicas_offer, FOUR, "snapshots", 3),
    (restoring_whenever_a_replica_asks, FOUR, "restores", 164),
    (never_restoring_for_one_replica, FOUR, "liveness", 0),
    (cutting_the_journal_past_its_snapshot, FOUR, "app memory", 4),
    (passing_on_all_that_was_replayed, FOUR, "app output", 1),
    (passing_on_nothing_that_was_replayed, FOUR, "app output", 4),
    (ignoring_a_failed_trial, FOUR, "app memory", 88),
]


@pytest.mark.parametrize(
    ("plant", "options", "check", "hint"), PLANTED, ids=[row[0].__name__ for row in PLANTED]
)
def test_the_simulator_catches(plant, options, check, hint, monkeypatch):
    with monkeypatch.context() as patch:
        plant(patch)
        seed = first_seed_to_violate(check, options, hint)
    assert run_seed(options, seed).violation is None
