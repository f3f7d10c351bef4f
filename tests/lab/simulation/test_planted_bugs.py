"""The simulator finds each planted bug, on a seed that passes without it."""

from dataclasses import replace

import pytest

from ryu_bft.lab.simulation.scenario import Options, run_seed
from tests.consensus.applications import Shouter
from tests.lab.simulation import bugs

pytestmark = pytest.mark.slow

MPBFT, SBFT, OBFT = (
    Options(protocol, replicas=4, hosted=False) for protocol in ("mpbft", "sbft", "obft")
)


def against(*liars, protocol="sbft", **options):
    return Options(protocol, replicas=4, liars=liars, level=2, **options)


def changing(replicas, **options):
    return Options(
        "obft", replicas, 1, 0, level=2, calm=False, amended=True, remodelled=False, **options
    )


CONSPIRING = replace(OBFT, calm=False, amended=False, conspiring=True)
LATEST = replace(OBFT, level=3, paper=False)
WRONG_PATH = replace(LATEST, liars=("wrong-path",))

# The bug, a cluster, the checker that must catch it, and a seed that does so.
PLANTED = [
    (bugs.deciding_on_a_plain_quorum, MPBFT, "agreement", 7),
    (bugs.no_obft_lock, OBFT, "promise", 6),
    (bugs.no_stored_vote, MPBFT, "promise", 1),
    (bugs.no_stored_report, SBFT, "promise", 1),
    (bugs.a_guard_that_takes_f_replies, SBFT, "decided updates", 11),
    (bugs.voting_after_reporting, OBFT, "promise", 4),
    (bugs.not_carrying_certificates, OBFT, "agreement", 6),
    (bugs.not_carrying_majorities, SBFT, "agreement", 6),
    (bugs.executing_spent_ids_again, MPBFT, "at most once", 0),
    (bugs.ignoring_view_change_locks, MPBFT, "agreement", 26),
    (bugs.taking_state_on_one_peers_word, OBFT, "agreement", 129),
    (bugs.a_client_that_believes_one_answer, SBFT, "answers", 13),
    (bugs.voting_at_once_after_a_lost_disk, OBFT, "promise", 14),
    # These two need one kind of liar, and would take hundreds of seeds to meet it by chance.
    (
        bugs.taking_one_proposer_for_the_group,
        Options("obft", 7, 1, liars=("wrong-path",)),
        "validity",
        18,
    ),
    (
        bugs.counting_one_report_twice,
        Options("obft", 4, liars=("bad-coordinator",)),
        "agreement",
        54,
    ),
    (bugs.convicting_across_different_states, OBFT, "convictions", 6),
    (bugs.confirming_before_the_sync, LATEST, "promise", 11),
    (bugs.sending_packets_before_the_sync, replace(LATEST, application=Shouter), "promise", 62),
    (bugs.forgetting_the_synced_version, LATEST, "causality", 239),
    (bugs.counting_a_proposers_vote_as_another_proposal, WRONG_PATH, "validity", 2),
    (bugs.never_resending_updates, SBFT, "liveness", 5),
    (bugs.applying_an_outcome_on_one_replicas_word, against("false-word"), "validity", 1),
    (bugs.keeping_a_spoilt_early_execution, against(), "at most once", 4),
    (bugs.executing_again_on_restart, SBFT, "restart", 2),
    (bugs.not_storing_what_reports_name, OBFT, "crash", 0),
    (bugs.endorsing_without_the_parts, against("phantom"), "crash", 0),
    (
        bugs.believing_a_claim_to_a_certificate,
        Options("obft", 7, 2, liars=("phantom", "wrong-path"), level=2),
        "agreement",
        40,
    ),
    (bugs.waiting_for_the_group_for_ever, SBFT, "liveness", 0),
    (bugs.never_comparing_states, against("slip"), "liveness", 0),
    (bugs.forgetting_the_level_in_a_snapshot, replace(SBFT, level=1), "serial order", 13),
    (bugs.waiting_for_whoever_is_heard, against("withhold", calm=True), "answer time", 0),
    (bugs.waiting_for_whoever_is_heard, against("mute-coordinator", calm=True), "answer time", 2),
    (
        bugs.trusting_unchecked_votes,
        against("spoil-vote", protocol="obft", calm=True),
        "answer time",
        0,
    ),
    (bugs.keeping_every_unconfirmed_update, against(application=Shouter), "memory", 97),
    (bugs.heeding_removed_replicas, changing(6, liars=()), "decided updates", 3),
    (bugs.taking_a_charter_from_any_former_replicas, changing(6, liars=()), "charters", 8),
    (bugs.taking_state_from_ones_own_old_committee, changing(6, liars=()), "agreement", 42),
    (bugs.keeping_the_founders_quorums, changing(5), "liveness", 13),
    (bugs.passing_on_only_the_latest_charter, changing(4), "liveness", 1),
    (bugs.letting_two_changes_overlap, changing(4), "charters", 2),
    (bugs.checking_a_requests_size_late, CONSPIRING, "liveness", 7),
    (bugs.charging_only_those_who_still_ask, CONSPIRING, "checkpoints", 6),
    (bugs.judging_links_only_between_turns, CONSPIRING, "answers", 11),
    (bugs.keeping_a_replaced_keys_offers, CONSPIRING, "decided updates", 11),
    (bugs.keeping_a_replaced_keys_answers, CONSPIRING, "answers", 27),
    (bugs.keeping_a_replaced_keys_heartbeat, CONSPIRING, "agreement", 27),
    (bugs.announcing_a_level_once, CONSPIRING, "liveness", 55),
]


def first_seed_to_violate(check, options, hint):
    """The hint only saves time. Any change to the protocols may move a bug to other seeds."""
    for seed in (hint, *range(1000)):
        violation = run_seed(options, seed).violation
        if violation and violation[0] == check:
            return seed
    raise AssertionError(f"no seed violates {check}")


@pytest.mark.parametrize(
    ("plant", "options", "check", "hint"), PLANTED, ids=[row[0].__name__ for row in PLANTED]
)
def test_the_simulator_catches(plant, options, check, hint, monkeypatch):
    with monkeypatch.context() as patch:
        plant(patch)
        seed = first_seed_to_violate(check, options, hint)
    assert run_seed(options, seed).violation is None


@pytest.mark.parametrize(("protocol", "hint"), [("mpbft", 20), ("sbft", 9), ("obft", 11)])
def test_f_plus_one_twins_fork_the_system_and_f_do_not(protocol, hint):
    seed = first_seed_to_violate(
        "agreement", Options(protocol, replicas=4, liars=("twins",) * 2), hint
    )
    assert run_seed(Options(protocol, replicas=4, liars=("twins",)), seed).violation is None
