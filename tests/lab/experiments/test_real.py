"""Plug-ins, Ryu apps, and failing guards and switches."""

import json
from pathlib import Path

import pytest

from ryu_bft import Experiment, FirstPackets, Reservations, TimedFault, run_experiments

EXAMPLES = Path(__file__).parents[3] / "examples"


def run(tmp_path, **fields):
    rows = run_experiments(Experiment(**fields), tmp_path / "out.csv")
    (about,) = json.loads((tmp_path / "out.meta.json").read_text())
    assert all(fault["landed"] >= fault["at"] for fault in about["faults"])
    return rows


def marking(tmp_path, example, method):
    """The example's class, which leaves a file named after it once `method` has been called."""
    file, name = example.split(":")
    (tmp_path / file).write_text(
        f"{(EXAMPLES / file).read_text()}\n"
        f"class Marking({name}):\n"
        f"    def {method}(self, *arguments):\n"
        f"        open({str(tmp_path / name)!r}, 'w').close()\n"
        f"        return super().{method}(*arguments)\n"
    )
    return f"{tmp_path / file}:Marking"


@pytest.mark.parametrize("source", ["simulated", pytest.param("real", marks=pytest.mark.switches)])
def test_a_plug_in_protocol_bears_a_plug_in_attack(tmp_path, source):
    rows = run(
        tmp_path,
        topology="linear:2",
        workload=[Reservations(8)],
        seconds=1,
        source=source,
        protocol=marking(tmp_path, "pbft.py:Pbft", "on_waiting"),
        faults=[TimedFault(0, "c2", marking(tmp_path, "attack.py:Blackhole", "on_send"))],
    )
    assert {row.fate for row in rows} == {"done"}
    assert (tmp_path / "Pbft").exists() and (tmp_path / "Blackhole").exists()


def test_a_plug_in_policy_chooses_the_groups_in_the_simulator(tmp_path):
    policy = marking(tmp_path, "nearest.py:Nearest", "assign")
    rows = run(tmp_path, topology="linear:2", workload=[Reservations(8)], seconds=1, groups=policy)
    assert {row.fate for row in rows} == {"done"} and (tmp_path / "Nearest").exists()


@pytest.mark.switches
def test_a_ryu_app_with_a_plug_in_policy_while_a_replica_a_guard_and_a_switch_fail(tmp_path):
    rows = run(
        tmp_path,
        topology="linear:3",
        workload=[FirstPackets(6, [("h1", "h2")])],
        seconds=2,
        source="real",
        application=EXAMPLES / "learning_switch.py",
        groups=marking(tmp_path, "nearest.py:Nearest", "assign"),
        faults=[
            TimedFault(0, "s3", "kill"),
            TimedFault(0.5, "s3", "down"),
            TimedFault(1, "c2", "kill"),
        ],
    )
    assert {row.fate for row in rows} == {"done"} and (tmp_path / "Nearest").exists()
    for row in rows:
        assert 0 < row.received_ms < row.decided_ms < row.finished_ms
        assert row.executed_ms is row.installed_ms is None


@pytest.mark.long
@pytest.mark.switches
@pytest.mark.parametrize("in_band", [False, True])
@pytest.mark.parametrize(("stop", "resume"), [("kill", "restart"), ("down", "up")])
def test_a_path_waits_for_its_guard_or_switch(tmp_path, stop, resume, in_band):
    rows = run(
        tmp_path,
        topology="linear:3",
        workload=[Reservations(5, [("h1", "h3")])],
        seconds=8,
        source="real",
        placement=["s1"] * 4,
        in_band=in_band,
        faults=[TimedFault(1, "s3", stop), TimedFault(3, "s3", resume)],
    )
    meanwhile = [row for row in rows if 1.5 < row.sent_s < 2.5]
    assert meanwhile
    assert all(row.fate != "done" or row.sent_s + row.finished_ms / 1000 > 3 for row in meanwhile)
    assert rows[0].fate == rows[-1].fate == "done"
