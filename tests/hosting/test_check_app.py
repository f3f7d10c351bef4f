"""`check-app`, and what a user is told of an app that cannot be hosted."""

import json
import os
import struct
import time
from pathlib import Path

import pytest
from hypothesis import given, strategies

from ryu_bft.common.openflow import wire
from ryu_bft.common.openflow.describe import describe_message
from ryu_bft.hosting.entries import MICROSECONDS, Connected, Entry, Received, Started
from ryu_bft.hosting.spec import Spec
from ryu_bft.hosting.starting.trial import AppEndedError, Trial
from tests.hosting.rig import APPS, need_ryu
from tests.rig import ryu_bft

pytestmark = pytest.mark.slow

EXAMPLE = Path(__file__).parents[2] / "examples" / "learning_switch.py"
ONLY_OS_KEN = {**os.environ, "RYU_BFT_FRAMEWORK": "os_ken"}
BRIEFLY = "--seconds", "3", "--replays", "2"


def test_clocks_dice_sets_and_threads_replay_alike():
    verdict = json.loads(ryu_bft("check-app", APPS / "worldly.py", *BRIEFLY, "--json").stdout)
    assert verdict["is_deterministic"] and verdict["messages"] > 15 and not verdict["errors"]


def test_a_switch_that_has_left_hears_no_more_probes():
    need_ryu()
    arguments = "ryu.app.rest_topology", "--observe-links", "--seconds", "25", "--replays", "1"
    assert json.loads(ryu_bft("check-app", *arguments, "--json").stdout)["is_deterministic"]


def test_it_shows_the_first_message_that_differs_and_the_cause(tmp_path):
    """The app is written for Ryu, and runs on os-ken."""
    app = tmp_path / "my app.py"
    app.write_text(
        EXAMPLE.read_text().replace(
            "install(switch, 1,", "import os; install(switch, os.getpid() % 65536,"
        )
    )
    done = ryu_bft("check-app", app, *BRIEFLY, check=False, env=ONLY_OS_KEN)
    assert done.returncode == 1 and "NOT deterministic" in done.stdout
    assert done.stdout.count("in_port=2 eth_dst=02:00:00:00:00:01") == 2
    assert "my app.py, line" in done.stdout and "getpid() differs for each process" in done.stdout


@pytest.mark.parametrize(
    ("arguments", "env", "remedy"),
    [
        (["ryu.app.simple_switch,ryu.app.simple_switch_14"], None, "_14 speaks OpenFlow 1.4"),
        (["ryu.app.simple_switch_13"], ONLY_OS_KEN, "pip install --build-constraint"),
        (["no.such.module"], None, "give a FILE.py or a module that is installed"),
        (["missing.py"], None, "no file that can be read"),
        (["json"], None, "defines no subclass of RyuApp"),
        ([EXAMPLE, "--ryu-args=--no-such-flag"], None, "unrecognized arguments: --no-such-flag"),
        ([EXAMPLE, "--option", "colour=red"], None, "its own options go in --ryu-args"),
    ],
)
def test_an_app_that_cannot_be_hosted(tmp_path, arguments, env, remedy):
    need_ryu()
    done = ryu_bft("init", tmp_path / "new", "--ryu-app", *arguments, check=False, env=env)
    assert done.returncode == 2 and remedy in done.stderr
    assert not (tmp_path / "new").exists()


def test_a_replica_that_lacks_the_file_says_so(tmp_path):
    spec = Spec(apps=(str(tmp_path / "typo.py"),), framework="os_ken")
    with Trial(spec) as trial, pytest.raises(AppEndedError, match=r"there is no file .*typo\.py"):
        trial.give(Entry(1, MICROSECONDS, "", Started()))


def test_a_guard_cannot_speak_for_another_switch():
    now = int(time.time() * MICROSECONDS)
    with Trial(Spec(apps=(str(EXAMPLE),), framework="os_ken")) as trial:
        trial.give(Entry(1, now, "", Started()))
        said = {}
        for index, (switch, dpid) in enumerate((("s1", 1), ("s2", 2)), 1):
            trial.give(Entry(2 * index, now, switch, Connected(7, dpid)))
            features = wire.message(wire.Type.FEATURES_REPLY, struct.pack("!Q16x", 1))
            [said[switch]] = trial.give(
                Entry(2 * index + 1, now, switch, Received(features))
            ).written
    assert said["s1"].messages and not said["s1"].continuation.closes
    assert said["s2"].continuation.closes and not said["s2"].messages


@given(strategies.sampled_from([13, 14, 99]), strategies.binary(max_size=120))
def test_any_bytes_are_described_in_printable_words(kind, tail):
    match = bytes(40) + b"\0\1\0\4\0\0\0\0"
    for body in (tail, match + tail, match + b"\0\4\0\x80" + bytes(4) + tail):
        assert describe_message(bytes([4, kind]) + bytes(6) + body).isprintable()
