"""Spin finds no fault in the rules at n = 4, and finds one whenever a rule is broken."""

import os
import shutil
import subprocess
from pathlib import Path

import pytest

from ryu_bft.consensus.quorums import Quorums
from tests.conftest import need

pytestmark = pytest.mark.slow

MODEL = Path(__file__).with_name("epochs.pml")
MODELS = sorted(MODEL.parent.glob("*.pml"))
SCRIPT = Path(__file__).parents[3] / "scripts" / "model-check"


@pytest.fixture(autouse=True)
def _tools():
    need(shutil.which("spin") and shutil.which("gcc"), "Spin and gcc")


def model_check(arguments, **environment):
    command = [SCRIPT, *arguments.split()]
    return subprocess.run(command, capture_output=True, text=True, env=os.environ | environment)


def violated_property(flags, model=""):
    result = model_check(f"{model} 4 1 0 {flags}")
    assert result.returncode == 1, result.stdout + result.stderr
    verdict, *schedule = result.stdout.splitlines()
    assert schedule
    return verdict.partition(": violates ")[2]


@pytest.mark.parametrize(
    "arguments", ["4 1 0 NO_OUTLINES", *(f"{model.stem} 4 1 0" for model in MODELS)]
)
def test_every_property_holds(arguments):
    result = model_check(arguments)
    assert result.returncode == 0, result.stdout + result.stderr
    assert "holds in all" in result.stdout


@pytest.mark.parametrize(
    ("bug", "broken"),
    [
        ("BUG_DECIDE_ON_QUORUM", "decided_is_carried"),
        ("BUG_VOTE_AFTER_REPORT", "decided_is_carried"),
        ("BUG_CONFIRM_AFTER_REPORT", "decided_is_carried"),
        ("BUG_DROP_CERTIFICATES", "decided_is_carried"),
        ("BUG_DROP_MAJORITIES", "decided_is_carried"),
        ("BUG_CARRY_RIVAL_OF_CERTIFICATE", "no_conflicting_carried"),
        ("BUG_CARRY_RIVAL_MAJORITIES", "no_conflicting_carried"),
        ("BUG_BELIEVE_CLAIMED_CERTIFICATE", "at_most_once"),
        ("BUG_ACCEPT_STALE_CERTIFICATE", "at_most_once"),
        ("BUG_VOTE_FOR_SPENT", "at_most_once"),
        ("BUG_IGNORE_CLAIMS", "correct_report_is_valid"),
        ("BUG_IGNORE_CLAIMS NO_CLOSING", "no_conflicting_decisions"),
    ],
)
def test_a_planted_bug_is_caught(bug, broken):
    assert violated_property(bug) == broken


@pytest.mark.parametrize(
    "goal", ["FAST_PATH", "CONFIRM", "VOTING_AGAIN", "CARRYING_BY_MAJORITY", "SECOND_EPOCH"]
)
def test_the_search_reaches(goal):
    assert violated_property(f"REACH_{goal}") == "not_reached"


@pytest.mark.parametrize(
    ("model", "flag", "broken"),
    [
        ("segments", "BUG_TAKE_F_WORDS", "outcome_is_serial"),
        ("segments", "BUG_KEEP_SPOILT_EXECUTION", "outcome_is_serial"),
        ("segments", "BUG_EXECUTE_ON_RESTART", "outcome_is_serial"),
        ("segments", "REACH_APPLYING_BY_WORD", "not_reached"),
        ("segments", "REACH_EARLY_EXECUTION", "not_reached"),
        ("standby", "BUG_COUNT_A_VOTER_TWICE", "vote_is_for_an_execution"),
        ("standby", "BUG_NEVER_STEP_IN", "everyone_votes"),
        ("standby", "BUG_VOTE_IS_NO_PROPOSAL", "everyone_votes"),
        ("standby", "REACH_STANDING_BY", "not_reached"),
        ("outputs", "BUG_PASS_ON_F_OUTPUTS", "passed_was_written"),
        ("outputs", "BUG_SIGN_ON_A_WITNESS", "no_correct_replica_is_convicted"),
        ("outputs", "BUG_VOUCH_BEFORE_SYNC", "no_correct_replica_is_convicted"),
        ("outputs", "BUG_VOUCH_FOR_REPLAYED", "no_correct_replica_is_convicted"),
        ("outputs", "REACH_PASSING_BEFORE_SYNC", "not_reached"),
        ("outputs", "REACH_SIGNING_ANOTHER_OUTPUT", "not_reached"),
        ("versions", "BUG_CONFIRM_BEFORE_BARRIER", "confirmed_is_kept"),
        ("versions", "BUG_CONFIRM_BEFORE_SYNC", "confirmed_is_kept"),
        ("versions", "BUG_CREDIT_LATER_WRITES", "confirmed_is_kept"),
        ("versions", "BUG_TAKE_ANY_VERSION_ON_RESTART", "confirmed_is_kept"),
        ("versions", "BUG_PACKETS_BEFORE_SYNC", "packets_go_once"),
        ("versions", "REACH_CONFIRMING", "not_reached"),
        ("versions", "REACH_GOING_BACK", "not_reached"),
    ],
)
def test_each_smaller_model_can_fail(model, flag, broken):
    assert violated_property(flag, model) == broken


@pytest.mark.parametrize(("n", "f", "a"), [(4, 1, 0), (5, 1, 0), (6, 1, 1), (7, 2, 0), (10, 1, 2)])
def test_the_model_has_the_thresholds_of_the_code(n, f, a):
    defines = [f"-DN={n}", f"-DF={f}", f"-DA={a}"]
    expanded = subprocess.check_output(
        ["gcc", "-E", "-P", *defines, "-imacros", MODEL, "-"],
        input="QUORUM, FAST, REPORTS",
        text=True,
    )
    quorums = Quorums(n, f, a)
    assert eval(expanded.strip().replace("/", "//")) == (
        quorums.quorum,
        quorums.fast,
        quorums.reports,
    )


def test_an_unfinished_search_is_no_verdict():
    result = model_check("4 1 0 NO_SYMMETRY", MODEL_MEGABYTES="16")
    assert (result.returncode, result.stdout) == (2, "")
    assert "did not finish" in result.stderr


@pytest.mark.parametrize(
    ("arguments", "remedy"),
    [("4 1", "usage"), ("four 1 0", "usage"), ("5 1 1", "at least 6"), ("4 1 0 BUG", "use one of")],
)
def test_bad_arguments_are_refused(arguments, remedy):
    result = model_check(arguments)
    assert result.returncode == 2
    assert remedy in result.stderr
