"""Statistics, windows, CSV files and verdicts, on figures made up for the purpose."""

import csv
from itertools import pairwise
from random import Random

import pytest
from msgspec.structs import replace

from ryu_bft.common.errors import InputError
from ryu_bft.common.messages.service import Assignment
from ryu_bft.consensus.settings import PROTOCOL_NAMES
from ryu_bft.lab.bench.paper import workload
from ryu_bft.lab.bench.paper.design import EXPERIMENTS, SHORT, Design, Point, Setup
from ryu_bft.lab.bench.paper.estimates import Estimate
from ryu_bft.lab.bench.paper.groups import assignment_of, problem_of
from ryu_bft.lab.bench.paper.report import Report, as_markdown
from ryu_bft.lab.bench.paper.results import Results, load_results
from ryu_bft.lab.bench.paper.verdicts import judge
from ryu_bft.lab.bench.paper.windows import Window, cut_into_windows
from ryu_bft.lab.experiments.journal import Journal
from ryu_bft.lab.experiments.rows import observations
from ryu_bft.lab.experiments.workload import Arrival, Load

DESIGN, RUN = Design(), range(1, 2)
POINT = Point(Setup("fat-tree", 4, 1, "obft"), 16.0)


def test_an_interval_matches_one_worked_by_hand():
    estimate = Estimate.of([9, 10, 11, 14])
    assert estimate.mean == 11
    assert estimate.margin == pytest.approx(3.182 * (14 / 3 / 4) ** 0.5)
    assert str(Estimate.of([5])) == "5.00 ± ?"


def test_intervals_hold_the_truth_95_times_in_100():
    random = Random(1)

    def sample(mean, spread):
        return Estimate.of([random.gauss(mean, spread) for _ in range(4)])

    means = [sample(10, 2) for _ in range(1500)]
    assert 0.935 < sum(each.low < 10 < each.high for each in means) / 1500 < 0.965


def trial_of(point=POINT, run=RUN):
    return workload.trial_of("real", point, run, Assignment(1, ()), Design(seconds=299))


def test_arrivals_are_exponential_and_the_same_for_every_protocol():
    arrivals = Load(trial_of()).arrivals
    gaps = [b.at - a.at for a, b in pairwise(arrivals)]
    assert len(arrivals) == pytest.approx(16 * 300, rel=0.05)
    assert sum(gap > 1 / 16 for gap in gaps) / len(gaps) == pytest.approx(0.368, abs=0.03)
    assert arrivals == Load(trial_of(Point(Setup("fat-tree", 7, 2, "sbft"), 16.0))).arrivals
    assert arrivals != Load(trial_of(run=range(2, 3))).arrivals


def test_groups_differ_and_those_of_the_example_share_one_replica():
    groups = dict(assignment_of(Setup("fat-tree", 7, 1, "sbft")).groups)
    assert len(set(groups.values())) > 1
    assert {len(group) for group in groups.values()} == {3}
    first, second = dict(assignment_of(DESIGN.points(5)[0].setup).groups).values()
    assert set(first) & set(second) == {"c3"}


def test_groups_keep_to_unequal_capacities_and_a_delay_bound():
    setup = Setup("internet2", 7, 1, "obft")
    problem, groups = problem_of(setup), dict(assignment_of(setup).groups)
    assert len({replica.capacity for replica in problem.replicas.values()}) == 3
    assert not problem.overloads(groups)
    delays = {name: each.delay_ms for name, each in problem.requesters.items()}
    farthest = max(delays[name][replica] for name, group in groups.items() for replica in group)
    assert farthest < 0.8 * max(max(row.values()) for row in delays.values())


def test_a_window_times_accepting_runs_to_the_last_confirmation():
    trial = trial_of()

    def arrival(counter, at, ended_at, was_resent=False):
        src, dst = trial.topology.hosts[:2]
        return Arrival(
            at, src, dst, trial.experiment.workload[0], None, counter, ended_at, None, was_resent
        )

    arrivals = [
        arrival(1, 0.5, None),  # in the warm-up, and lost
        arrival(2, 1.1, 1.9),  # one replica's run lost to another of the same request
        arrival(3, 1.2, 1.9),
        arrival(4, 1.3, 1.9, was_resent=True),
        arrival(5, 1.4, None),
    ]
    journal = Journal(
        counts=[
            (0.9, "round", 99),
            (1.5, "round", 30),
            (1.5, "recovery", 6),
            (1.5, "heartbeat", 7),
        ],
        confirmations=[(1.0, "s1", 1), (1.11, "s1", 2), (1.13, "s2", 3), (1.8, "s2", 3)],
        answers=[(("client1", 2), (("s1", 2), ("s2", 2)))],
        events=[
            (1.2, "rejected", ("client1", 2)),
            (1.6, "batched", ("client1", 3)),
            (1.4, "rejected", ("client1", 4)),
        ],
    )
    journal.confirmations.append((1.7, "s1", 3))
    journal.answers += [(("client1", counter), (("s1", 3),)) for counter in (3, 4)]
    observed = observations(trial, arrivals, journal, 0, [0.5], {})
    (window,) = cut_into_windows("real", POINT, RUN, [1, 2], observed)
    assert (window.requests, window.accepted, window.unserved) == (4, 1, 2)
    assert (window.retried, window.batched) == (0.25, 0.25)
    assert (window.response_ms, window.any_response_ms) == (30, 400)
    assert (window.replica_messages, window.round_messages) == (12, 10)
    assert (window.heartbeats_per_second, window.timely) == (7, 0.75)


def as_the_paper_says(point, protocol):
    n, is_wide = point.setup.replicas, point.setup.topology == "internet2"
    slower = {"obft": 0, "sbft": 2 if is_wide else 6, "mpbft": 12}[protocol]
    return {
        "response_ms": 10 + (0 if n == 4 else slower),
        "acceptance": 0.9 if protocol == "sbft" else 0.6,
        "replica_messages": {"sbft": 3 * n, "obft": n * n, "mpbft": 2 * n * n}[protocol],
        "switch_messages": 5 * (n if protocol == "mpbft" else 3),
        "timely": 0.7 if protocol == "mpbft" else 1.0,
    }


def luck(point):
    """Differs between the points that are compared, so that pairing cannot cancel it."""
    return (1, -1, 0.2)[PROTOCOL_NAMES.index(point.setup.protocol)] * (-1) ** point.setup.replicas


def made_up(figures_of, noise=0.01, cpu=0.5):
    blank = Window("real", "", 0, 0, "obft", 0.0, 0, 30, 20, 0, *[None] * 9, 60.0, cpu)
    return Results(
        replace(
            blank,
            **vars(point.setup),
            rate=point.rate,
            window=number,
            **{
                name: value * (1 + noise * error * luck(point))
                for name, value in figures_of(point).items()
            },
        )
        for point in DESIGN.wanted(EXPERIMENTS, "real")
        for number, error in enumerate((-1, 1, -1, 1), 1)
    )


def faithful(point):
    return as_the_paper_says(point, point.setup.protocol)


def rotated(point):
    other = {"mpbft": "sbft", "sbft": "obft", "obft": "mpbft"}[point.setup.protocol]
    return as_the_paper_says(point, other)


@pytest.mark.parametrize("experiment", EXPERIMENTS)
@pytest.mark.parametrize("design", [DESIGN, SHORT], ids=["full", "short"])
def test_every_verdict_can_come_out_every_way(design, experiment):
    def verdict(results, source="real"):
        return judge(experiment, source, design, results).verdict

    assert verdict(made_up(faithful)) == "reproduced"
    assert verdict(made_up(rotated)) == "not reproduced"
    assert verdict(made_up(faithful, noise=0.8)) == "inconclusive"
    assert verdict(made_up(faithful), "simulated") == "inconclusive"


@pytest.mark.parametrize(
    ("experiment", "figure", "is_changed", "statement"),
    [
        (2, "response_ms", lambda s: (s.replicas, s.protocol) == (4, "sbft"), "within 25%"),
        (2, "response_ms", lambda s: (s.topology, s.protocol) == ("internet2", "sbft"), "gap"),
        (4, "switch_messages", lambda s: s.replicas == 13, "constant"),
        (4, "replica_messages", lambda s: s.replicas == 4, "quadratic"),
    ],
)
def test_one_contrary_part_is_named(experiment, figure, is_changed, statement):
    def figures_of(point):
        figures = faithful(point)
        figures[figure] *= 3 if is_changed(point.setup) else 1
        return figures

    checks = judge(experiment, "real", DESIGN, made_up(figures_of)).checks
    assert {each.outcome for each in checks if statement in each.statement} == {"not reproduced"}


def test_figures_that_are_surely_equal_refute_that_one_is_lower():
    alike = made_up(lambda point: {"response_ms": 10.0, "link_ms": 7.0})
    for check in judge(1, "real", DESIGN, alike).checks:
        assert check.outcome == "not reproduced"
        assert "equal within 5%" in check.cause
    noisy = made_up(lambda point: {"response_ms": 10.0}, noise=0.2)
    assert judge(1, "real", DESIGN, noisy).verdict == "inconclusive"


def test_saturation_is_flagged():
    for cpu in (0.45, 0.55):
        checks = judge(1, "real", DESIGN, made_up(faithful, cpu=cpu)).checks
        assert {check.saturated for check in checks} == {cpu > 0.5}


@pytest.mark.parametrize(
    ("real_cpu_ms", "cells"),
    [(20, "| no: 1.50 times | 18.0 | yes: 1.00 times |"), (5, "| 12.0 | no: 1.50 times |")],
)
def test_only_dearer_cpu_explains_why_real_times_are_longer(real_cpu_ms, cells):
    results = made_up(lambda _: {"response_ms": 18, "replica_cpu_ms": real_cpu_ms}, noise=0)
    results.add(
        replace(window, source="simulated", response_ms=12, link_ms=10, replica_cpu_ms=5)
        for key in results.points()
        for window in results.windows(*key)
    )
    assert cells in as_markdown(Report("", [], {}, [], None, []), DESIGN, results)


def test_the_csv_file_keeps_every_figure_and_runs_no_formula(tmp_path):
    results, settings = made_up(faithful), '=cmd|"x", y'
    results.save(tmp_path, settings)
    with (tmp_path / "windows.csv").open(newline="") as file:
        assert {row["settings"] for row in csv.DictReader(file)} == {f"'{settings}"}
    loaded = load_results(tmp_path, settings)
    assert loaded.points() == results.points()
    assert all(loaded.windows(*key) == results.windows(*key) for key in results.points())


@pytest.mark.parametrize(
    ("old", "new", "complaint"),
    [
        ("source,", "origin,", "lacks the columns"),
        (",30,20,", ",many,20,", "line 2: .*`requests`"),
        (",30,20,", ",20,", "line 2: it has 25 fields"),
        (",same", ",other", "other settings"),
    ],
)
def test_a_file_that_cannot_be_resumed_is_refused(tmp_path, old, new, complaint):
    made_up(faithful).save(tmp_path, "same")
    path = tmp_path / "windows.csv"
    path.write_text(path.read_text().replace(old, new, 1))
    with pytest.raises(InputError, match=f"windows.csv.*{complaint}.*--out"):
        load_results(tmp_path, "same")
