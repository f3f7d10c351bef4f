"""Correct replicas never sign different things, whatever their children and the liars do."""

from random import Random

import pytest

from ryu_bft.common.messages.hosting import Continuation, Vouch
from ryu_bft.consensus.quorums import Quorums
from ryu_bft.hosting.entries import AppOutput, Written
from ryu_bft.hosting.output.vouching import Vouching

NAMES, CORRECT = ("c1", "c2", "c3", "liar"), ("c1", "c2", "c3")
QUORUMS = Quorums(4, 1, 0)


def output(index, *messages):
    return AppOutput(index, (Written("s1", Continuation(1, index - 1), messages),), (), None)


def started(floor=0):
    vouching = Vouching(floor)
    vouching.begin(1)
    return vouching


def decided(vouching, name, now=0):
    return vouching.decided([each for each in NAMES if each != name], QUORUMS, now)


def exchange(tallies):
    for name, vouching in tallies.items():
        for vouch in vouching.vouches(repeat=True):
            for other in tallies.values():
                other.hear(name, vouch)


@pytest.mark.parametrize("first_seed", range(0, 600, 200))
def test_one_thing_at_most_is_signed_for_each_entry(first_seed):
    """The app tosses coins, replicas restart, and the liar tells each what it wants to hear."""
    signatures = 0
    for seed in range(first_seed, first_seed + 200):
        dice, signed = Random(seed), {}
        tallies = {name: started() for name in CORRECT}
        positions, stored = dict.fromkeys(CORRECT, 0), dict.fromkeys(CORRECT, 0)
        for now in range(60):
            vouching = tallies[name := dice.choice(CORRECT)]
            if dice.random() < 0.2:
                tallies[name], positions[name] = started(stored[name]), 0
                continue
            positions[name] += 1
            stored[name] = max(stored[name], positions[name])
            vouching.add(output(positions[name], dice.choice([b"heads"] * 3 + [b"tails"])), now)
            for vouch in vouching.vouches(repeat=True):
                vouching.hear("liar", Vouch(0, vouch.output_hashes))
                for other in set(CORRECT) - {name}:
                    tallies[other].hear(name, vouch)
            for each in CORRECT:
                for done, is_vouched in decided(tallies[each], each, now):
                    signatures += is_vouched
                    assert not is_vouched or signed.setdefault(done.index, done) == done, seed
    assert signatures > 200


def test_a_dissenter_delays_nobody_and_each_keeps_its_side_of_the_difference():
    tallies = {name: started() for name in NAMES}
    for name, vouching in tallies.items():
        vouching.add(output(1, b"same", b"odd" if name == "liar" else b"usual", b"same"), 0)
    exchange(tallies)
    assert [is_vouched for _, is_vouched in decided(tallies["c1"], "c1")] == [True]
    assert decided(tallies["liar"], "liar", now=99) == []
    assert list(tallies["c1"].dissenters) == ["liar"]
    assert tuple(tallies["liar"].dissenters) == CORRECT
    assert [tallies[name].difference.message for name in ("c1", "liar")] == [b"usual", b"odd"]


def test_an_entry_that_too_few_can_vouch_for_holds_up_no_later_one():
    tallies = {"c1": started(), "c2": started(), "c3": started(floor=1)}
    for vouching in tallies.values():
        for index in (1, 2):
            vouching.add(output(index, b"x"), 0)
    exchange(tallies)
    assert decided(tallies["c1"], "c1", now=9) == []
    assert [is_vouched for _, is_vouched in decided(tallies["c1"], "c1", now=10)] == [False, True]


def test_a_copy_that_a_quorum_is_level_with_has_not_stalled_and_awaits_none_that_is_gone():
    tallies = {"c1": started(), "c2": started(), "c3": started(floor=1)}
    for vouching in tallies.values():
        vouching.add(output(1, b"x"), 0)
    ours = tallies["c1"]
    assert decided(ours, "c1") == [] and ours.waiting_since == 0
    exchange(tallies)
    assert decided(ours, "c1") == [] and ours.waiting_since is None
    assert ours.decided(NAMES[1:], QUORUMS, 0, gone={"liar"}) == [(output(1, b"x"), False)]


def test_what_was_said_under_a_replaced_key_is_forgotten():
    tallies = {name: started() for name in NAMES}
    ours, keys = tallies["c1"], dict.fromkeys(NAMES, b"old")
    ours.follow_keys(keys)
    for name, vouching in tallies.items():
        vouching.add(output(1, b"other" if name == "liar" else b"same"), 0)
    exchange(tallies)
    assert decided(ours, "c1") and list(ours.dissenters) == ["liar"]
    ours.follow_keys(keys | {"c2": b"new"})
    assert list(ours.dissenters) == ["liar"]
    ours.follow_keys(keys | {"liar": b"new"})
    assert not ours.dissenters
