"""What the rows say, in the simulator."""

import json
from pathlib import Path

import pytest

from ryu_bft import Experiment, FirstPackets, Reservations, TimedFault, run_experiments
from ryu_bft.lab.faults.kinds import FAULTS

EXAMPLES = Path(__file__).parents[3] / "examples"
BOTH = [Reservations(8), FirstPackets(8)]


@pytest.fixture
def run(tmp_path):
    def run(workload=BOTH, topology="ring:4", seconds=1.5, **rest):
        experiment = Experiment(topology=topology, workload=workload, seconds=seconds, **rest)
        return run_experiments(experiment, tmp_path / "out.csv")

    return run


@pytest.mark.parametrize(
    ("protocol", "messages", "executions"),
    [
        ("mpbft", 2 * 7 * 6, 7),
        ("sbft", 3 * 3 * 6, 3),
        ("obft", 3 * 6 + 7 * 6, 3),
        (f"{EXAMPLES}/pbft.py:Pbft", 6 + 6 * 6 + 7 * 6, 7),
    ],
)
def test_each_request_has_its_phases_and_the_messages_of_its_protocol(
    run, protocol, messages, executions
):
    workload = [Reservations(3), FirstPackets(3)]
    rows = run(workload, protocol=protocol, replicas=7, paper=True, seed=2)
    assert {row.kind for row in rows} == {"reservation", "packet"}
    for row in rows:
        assert (row.fate, row.replica_messages, row.executions) == ("done", messages, executions)
        assert 0 < row.received_ms < row.decided_ms < row.installed_ms < row.finished_ms
        assert (row.executed_ms < row.decided_ms) == (protocol == "obft")
        assert row.switch_messages in (2 * executions, 3 * executions)


def test_every_packet_between_two_hosts_sets_up_a_flow(run):
    rows = run([FirstPackets(40)], "linear:2")
    assert len(rows) > 40
    assert all(row.fate == "done" and row.switch_messages for row in rows)


def test_a_seed_fixes_the_run_and_every_protocol_meets_its_workload(run, tmp_path):
    def asked(rows):
        return [(row.sent_s, row.src, row.dst) for row in rows]

    first = run()
    next((tmp_path / "out.runs").glob("*.json")).unlink()
    assert run() == first
    assert asked(run(protocol="sbft")) == asked(first) != asked(run(seed=2))


def test_refusals_and_losses_are_rows(run):
    workload = [Reservations(10, [("h1", "h2")], "400M"), FirstPackets(10, [("h2", "h3")])]
    rows = run(workload, "linear:3", faults=[TimedFault(0.7, ("h3", "s3"), "down")])
    reserved = [row for row in rows if row.kind == "reservation"]
    assert [row.fate for row in reserved[:3]] == ["done", "done", "refused"]
    assert "room" in reserved[2].reason or "free" in reserved[2].reason
    fates = {(row.sent_s > 0.7, row.fate) for row in rows if row.kind == "packet"}
    assert fates == {(False, "done"), (True, "lost")}


def test_a_cut_link_lengthens_the_path_until_it_is_mended(run):
    faults = [TimedFault(0.5, ("s2", "s1"), "down"), TimedFault(1, ("s1", "s2"), "up")]
    rows = run([FirstPackets(10, [("h1", "h2")])], faults=faults)
    seen = {(0.5 < row.sent_s < 1, row.switch_messages) for row in rows}
    assert seen == {(False, 3 * 2), (True, 3 * 4)}


@pytest.mark.parametrize(
    ("stop", "resume"), [("kill", "restart"), ("freeze", "thaw"), ("silent", "none")]
)
def test_two_of_four_replicas_stop_the_cluster_until_one_is_back(run, tmp_path, stop, resume):
    faults = [
        TimedFault(1.5, "c2", resume),
        TimedFault(0.5, "c1", stop),
        TimedFault(0.5, "c2", stop),
    ]
    rows = run(faults=faults)
    assert {row.fate for row in rows} == {"done"}
    ends = [(row.sent_s, row.sent_s + row.finished_ms / 1000) for row in rows]
    assert {(sent > 0.5, ended > 1.5) for sent, ended in ends} == {(False, False), (True, True)}
    (about,) = json.loads((tmp_path / "out.meta.json").read_text())
    assert [fault["landed"] for fault in about["faults"]] == [1.5, 0.5, 0.5]


def test_the_cluster_bears_every_fault_and_a_wiped_replica(tmp_path):
    experiments = [
        Experiment(
            topology="ring:3", workload=BOTH, seconds=1, faults=[TimedFault(0.2, "c1", kind)]
        )
        for kind in (*FAULTS, "wipe", f"{EXAMPLES}/attack.py:Blackhole")
    ]
    assert {row.fate for row in run_experiments(experiments, tmp_path / "out.csv")} == {"done"}


def test_outstanding_requests_keep_a_slow_group_busy(run):
    workload = [Reservations(outstanding=2, pairs=[("h1", "h2")])]
    speeds, groups = dict.fromkeys(("c1", "c2", "c3"), 20), {"h1": ["c1", "c2", "c3"]}
    rows = run(workload, seconds=3, protocol="sbft", paper=True, speeds=speeds, groups=groups)
    assert sum(1 <= row.sent_s < 3 for row in rows) == pytest.approx(2 * 20, abs=3)


def test_placement_and_a_policy_decide_how_far_a_request_goes(run, tmp_path):
    topology = tmp_path / "far.yaml"
    topology.write_text("switches: [a, b]\nlinks: [{a: a, b: b, delay: 10ms}]\nhosts: {x: a, y: a}")
    policy = tmp_path / "policy.py"
    policy.write_text(
        "from ryu_bft.plug_ins import AssignmentPolicy\n"
        "class Last(AssignmentPolicy):\n"
        "    def assign(self, problem, current):\n"
        "        return dict.fromkeys(problem.requesters, ['c5', 'c6', 'c7'])\n"
    )
    for placement, far in (("bbbbaaa", False), ("aaaabbb", True)):
        rows = run(topology=topology, replicas=7, placement=[*placement], groups=f"{policy}:Last")
        assert {row.received_ms > 10 for row in rows} == {far}


def test_an_application_and_its_options_apply(run, tmp_path):
    (tmp_path / "app.py").write_text(
        "from ryu_bft import Router\n"
        "class Shun(Router):\n"
        "    def __init__(self, topology, host):\n"
        "        super().__init__(topology)\n"
        "        self.shunned = host\n"
        "    def permits(self, tx, src, dst):\n"
        "        return src.name != self.shunned\n"
    )
    workload = [Reservations(10, [("h1", "h2"), ("h3", "h4")])]
    rows = run(workload, application=f"{tmp_path}/app.py:Shun", options={"host": "h1"})
    assert {(row.src, row.fate) for row in rows} == {("h1", "refused"), ("h3", "done")}
