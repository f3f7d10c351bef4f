"""A fixed slice of the campaign. scripts/campaign runs the whole."""

from collections import Counter

import pytest

from ryu_bft.consensus.settings import PROTOCOL_NAMES
from ryu_bft.lab.simulation.campaign import REACH
from ryu_bft.lab.simulation.scenario import Options, run_seed

pytestmark = pytest.mark.slow

every_protocol = pytest.mark.parametrize("protocol", PROTOCOL_NAMES)


def passing(options, seeds):
    findings = [run_seed(options, seed) for seed in seeds]
    assert [(each.seed, each.violation) for each in findings if each.violation] == []
    assert all(0 < each.requests == each.completed for each in findings)
    return findings


@every_protocol
def test_the_first_seeds_pass_and_reach_every_path(protocol):
    reached = sum((each.reached for each in passing(Options(protocol), range(64))), Counter())
    # These are too rare to count on here. tests/consensus scripts them.
    unreached = {"state_fetched", "repaired", "app_restarted", "gateway"}
    if protocol == "mpbft":
        unreached |= {"took_over", "stepped_in", "executed_in_vain"}  # it has no groups
    assert REACH.keys() - reached.keys() <= unreached


@every_protocol
def test_with_real_signatures(protocol):
    passing(Options(protocol, replicas=4, real_signatures=True), range(100, 104))


@every_protocol
@pytest.mark.parametrize(("n", "f", "a"), [(13, 4, 0), (12, 3, 1), (3, 0, 1)])
def test_the_most_faults_that_a_cluster_bears(protocol, n, f, a):
    passing(Options(protocol, n, f, a), [200])


def test_two_bad_coordinators_do_not_hide_behind_the_blame_of_a_correct_one():
    passing(Options("mpbft"), [1604])


def test_two_reservations_of_one_pair_are_drained_off_paths_that_part():
    passing(Options("obft"), [9765])


def test_a_run_decided_by_ones_own_vote_in_a_write_that_is_lost_never_happened():
    passing(Options("mpbft"), [4420])


def test_a_copy_that_has_replayed_is_heard_in_time_however_its_replicas_timers_are_stretched():
    passing(Options("obft", hosted=True), [278])


def test_an_app_that_a_liar_and_an_edited_file_have_stopped_goes_on_once_that_is_mended():
    passing(Options("mpbft"), [4899])


def test_an_edit_keeps_a_restarted_replica_from_being_restored_and_the_others_go_on():
    passing(Options("sbft"), [5979])


def test_timers_that_fire_later_in_a_restored_copy_reach_the_switch_once():
    passing(Options("sbft"), [8687])


def test_a_replica_whose_pulses_were_rejected_in_paper_mode_sends_new_ones():
    passing(Options("obft"), [9599])
