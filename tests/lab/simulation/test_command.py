"""`ryu-bft simulate`."""

import json
import os
import shlex
import subprocess
import sys

import pytest
from click.testing import CliRunner

from ryu_bft.cli.main import cli
from ryu_bft.consensus.settings import PROTOCOL_NAMES
from tests.lab.simulation import bugs

pytestmark = pytest.mark.slow


def simulate(arguments):
    return CliRunner().invoke(cli, ["simulate", *shlex.split(arguments)], catch_exceptions=False)


def test_json_is_alone_on_standard_output_and_the_same_for_any_number_of_jobs():
    one, two = (simulate(f"--replicas 4 --seeds 3:7 --json --jobs {jobs}") for jobs in (1, 2))
    summary = json.loads(one.stdout)
    assert (one.exit_code, summary["seeds"], summary["violations"]) == (0, 4, [])
    assert summary["requests"] == summary["completed"] > 0
    assert summary["reached"]["epoch_closed"] > 0
    assert "simulating" in one.stderr
    assert one.stdout == two.stdout


def test_a_failing_seed_prints_the_command_that_replays_it(monkeypatch):
    bugs.not_carrying_majorities(monkeypatch)
    result = simulate("--protocol mpbft --replicas 4 --no-paper --seeds 0:20 --jobs 1 --json")
    failure = json.loads(result.stdout)["violations"][0]
    assert result.exit_code == 1
    assert failure["replay"] in result.stderr
    replayed = simulate(failure["replay"].removeprefix("ryu-bft simulate"))
    assert replayed.exit_code == 1
    assert failure["detail"] in replayed.stderr
    assert "Prepare epoch 0 run" in replayed.stdout


@pytest.mark.parametrize("protocol", PROTOCOL_NAMES)
def test_traces_do_not_depend_on_the_hash_seed(protocol):
    script = (
        "from ryu_bft.lab.simulation.scenario import Options, run_seed\n"
        f"for seed in range(6): run_seed(Options({protocol!r}), seed, print)"
    )
    first, second = (
        subprocess.check_output(
            [sys.executable, "-c", script], env=os.environ | {"PYTHONHASHSEED": hash_seed}
        )
        for hash_seed in ("1", "2")
    )
    assert first.count(b"CALM") == 6
    assert first == second


def test_another_application_runs():
    result = simulate("--application ryu_bft.state.application:Application --seeds 0:3 --jobs 1")
    assert result.exit_code == 0
    assert "0 violations" in result.stdout


@pytest.mark.parametrize(
    ("arguments", "remedy"),
    [
        ("--seeds 5:5", "A below B"),
        ("--seeds many", "0:100"),
        ("--trace", "--seeds 0"),
        ("--replicas 4 --max-byzantine 2", "at least 7"),
        ("--hosted --application a:B", "leave out"),
        ("--max-byzantine 20", "at most 40"),
        ("--application nowhere:Nothing", "module:Class"),
    ],
)
def test_bad_input_is_told_the_remedy(arguments, remedy):
    result = simulate(arguments)
    assert result.exit_code == 2
    assert remedy in result.stderr
