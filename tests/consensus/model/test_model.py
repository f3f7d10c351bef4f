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


@pytest.mark.parametrize("arguments", ["4 1 0", "4 1 0 NO_OUTLINES", "segments 4 1 0"])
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
    ("flag", "broken"),
    [
        ("BUG_TAKE_F_WORDS", "outcome_is_serial"),
        ("BUG_KEEP_SPOILT_EXECUTION", "outcome_is_serial"),
        ("BUG_EXECUTE_ON_RESTART", "outcome_is_serial"),
        ("REACH_APPLYING_BY_WORD", "not_reached"),
        ("REACH_EARLY_EXECUTION", "not_reached"),
    ],
)
def test_the_model_of_segments_can_fail(flag, broken):
    assert violated_property(flag, "segments") == broken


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
