"""Small points, simulated and real, and the command that strings them together."""

import json
import subprocess
import sys
from pathlib import Path

import msgspec
import pytest

from ryu_bft.lab.bench.paper.costs import Costs
from ryu_bft.lab.bench.paper.design import Design, Point, Setup
from ryu_bft.lab.bench.paper.groups import assignment_of
from ryu_bft.lab.bench.paper.points import simulate
from ryu_bft.lab.bench.paper.results import Results
from ryu_bft.lab.bench.paper.verdicts import judge
from ryu_bft.lab.bench.paper.windows import Window
from tests.rig import ryu_bft

pytestmark = pytest.mark.slow

EXECUTE = dict.fromkeys(("fat-tree", "internet2", "linear:4"), 2e-4)
COSTS = Costs(2e-5, 2e-5, 3e-5, 5e-5, 1e-4, 2e-4, EXECUTE)
ONE_WINDOW = Design(repeats=1, seconds=2, warm_up=0)


def simulated(protocol="obft", topology="fat-tree", replicas=4, rate=3.0, costs=COSTS):
    point = Point(Setup(topology, replicas, 1, protocol), rate)
    (window,) = simulate(point, range(1), assignment_of(point.setup), ONE_WINDOW, costs)
    assert window.requests > 0
    assert window.unserved == 0
    return window


@pytest.mark.parametrize(
    ("protocol", "messages", "executions"),
    [("mpbft", 2 * 7 * 6, 7), ("sbft", 3 * 3 * 6, 3), ("obft", 3 * 6 + 7 * 6, 3)],
)
def test_at_low_load_the_counts_are_those_of_the_papers_table(protocol, messages, executions):
    window = simulated(protocol, replicas=7)
    assert (window.acceptance, window.executions) == (1, executions)
    assert window.replica_messages == window.round_messages == messages
    assert window.heartbeats_per_second > 0


def test_costs_delays_and_contention_show_in_the_simulator():
    plain = simulated()
    dearer = simulated(costs=msgspec.structs.replace(COSTS, sync=0.01))
    assert dearer.response_ms > plain.response_ms + 10
    assert dearer.cpu > plain.cpu
    wide = simulated(topology="internet2")
    assert wide.response_ms > wide.link_ms > plain.response_ms + 20
    assert 0 < simulated(rate=150).acceptance < 1


def test_the_worked_example_in_the_simulator():
    design, results = Design(repeats=3, seconds=1), Results()
    for point in design.points(5):
        results.add(simulate(point, range(3), assignment_of(point.setup), design, COSTS))
    assert judge(5, "simulated", design, results).verdict == "reproduced"


def test_the_command_resumes_and_refuses_other_settings(tmp_path):
    command = "bench", "paper", "--quick", "--simulated-only", "--only", 3, "--out", tmp_path
    first = ryu_bft(*command, "--seconds", 0.5, "--json")
    (verdict,) = (v for v in json.loads(first.stdout)["verdicts"] if v["experiment"] == 3)
    assert f"### Simulated: {verdict['verdict']}" in (tmp_path / "verdicts.md").read_text()
    assert (tmp_path / "3-acceptance.png").read_bytes().startswith(b"\x89PNG")
    assert "6 runs to make" in first.stderr

    path = tmp_path / "windows.csv"
    whole = path.read_text()
    path.write_text("".join(whole.splitlines(keepends=True)[:-4]))
    assert "2 runs to make" in ryu_bft(*command, "--seconds", 0.5).stderr
    assert path.read_text() == whole

    pbft = f"{Path(__file__).parents[3]}/examples/pbft.py:Pbft"
    second = ryu_bft(*command, "--seconds", 0.5, "--json", "--baseline", pbft)
    assert "2 runs to make" in second.stderr
    assert json.loads(second.stdout)["verdicts"] == json.loads(first.stdout)["verdicts"]
    assert "| simulated | Pbft on fat-tree, n = 4" in (tmp_path / "verdicts.md").read_text()
    whole = path.read_text()

    refused = ryu_bft(*command, "--seconds", 1, check=False)
    assert refused.returncode == 2
    assert "other settings" in refused.stderr
    assert path.read_text() == whole


def test_two_designs_at_once_are_refused(tmp_path):
    refused = ryu_bft("bench", "paper", "--short", "--quick", "--out", tmp_path, check=False)
    assert refused.returncode == 2
    assert "only one" in refused.stderr
    assert not any(tmp_path.iterdir())


_REAL_POINT = """
import msgspec
from ryu_bft.lab.bench.paper.design import Design, Point, Setup
from ryu_bft.lab.bench.paper.groups import assignment_of
from ryu_bft.lab.bench.paper.points import measure
from ryu_bft.lab.emulation.sandbox import enter_sandbox
from ryu_bft.lab.experiments.real import Emulator

enter_sandbox()
setup = Setup("linear:3", 4, 1, "sbft")
design = Design(seconds=1, warm_up=0.5, dilation=1.5)
emulator = Emulator()
point, groups = Point(setup, 8.0), assignment_of(setup)
windows = measure("real", emulator.observe, point, range(2), groups, design)
emulator.close()
print(msgspec.json.encode(windows).decode())
"""


@pytest.mark.switches
def test_a_real_point_in_band():
    done = subprocess.run([sys.executable, "-c", _REAL_POINT], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    windows = msgspec.json.decode(done.stdout, type=list[Window])
    assert [(each.source, each.unserved) for each in windows] == [("real", 0)] * 2
    assert sum(each.accepted for each in windows) > 0
    for window in windows:
        assert window.any_response_ms > 0
        assert 0 < window.cpu <= 1
        assert window.replica_cpu_ms > 0
    assert any(each.round_messages and each.switch_messages for each in windows)
    assert any(each.heartbeats_per_second for each in windows)
