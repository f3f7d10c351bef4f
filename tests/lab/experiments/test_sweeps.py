"""Bad descriptions, the files, and resuming."""

import json

import numpy
import pandas
import pytest

from ryu_bft import (
    Experiment,
    FirstPackets,
    InputError,
    Reservations,
    RyuBftError,
    TimedFault,
    run_experiments,
)
from ryu_bft.lab.experiments import sweep

REAL = {"source": "real"}


def small(**fields):
    usual = {"topology": "linear:2", "workload": [Reservations(20)], "seconds": 0.3}
    return Experiment(**usual | fields)


def faults(*each):
    return {"faults": [TimedFault(*fields) for fields in each]}


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"topology": "nowhere.yaml"}, "nowhere.yaml: no such file"),
        ({"topology": "linear:1"}, "needs two hosts"),
        ({"seconds": "10"}, "seconds: Expected `float`, got `str`"),
        ({"seconds": float("nan")}, "seconds: .*NaN"),
        ({"source": "mininet"}, "source: .*mininet.*real"),
        ({"replicas": 3}, "use at least 4"),
        ({"protocol": "raft"}, "no protocol 'raft'; choose from mpbft"),
        ({"options": {"colour": 1}}, "rejects its options"),
        ({"name": object()}, "cannot be part of it"),
        ({"workload": Reservations(5)}, "workload: Expected a list"),
        ({"workload": [FirstPackets(-1)]}, r"workload\[0\].per_second: Expected `float` > 0"),
        ({"workload": [Reservations()]}, "either per_second or outstanding"),
        ({"workload": [Reservations(5, bandwidth="5MB")]}, "bytes or bits"),
        ({"workload": [Reservations(5, [("h1", "H2")])]}, "no host 'H2'; did you mean 'h2'"),
        ({"workload": [FirstPackets(5, [("h1", "h1")])]}, "to itself"),
        ({"workload": [FirstPackets(1e5)], "seconds": 11}, "over 1,000,000 requests"),
        ({"placement": ["s1"]}, "placement: name a switch for each of the 4"),
        ({"speeds": {"c9": 5}}, "speeds: there is no replica 'c9'"),
        ({"groups": {"h1": ["c1", "c1"]}}, "at least 2 replicas"),
        ({"groups": "best"}, "no policy 'best'"),
        (faults((5, "c1", "kill")), r"faults\[0\]: 5 s is after the end"),
        (faults((0, "c1", "lie")), "no fault 'lie'; choose from .*kill.*silent"),
        (faults((0, "h1", "kill")), "no replica or switch 'h1'"),
        (faults((0, "s1", "kill")), 'no switch or guard; use source="real"'),
        (faults((0, "s1", "slow")) | REAL, "its guard 'slow'; choose from down, up, kill"),
        (faults((0, "s1", "kill"), (0.1, "s1", "freeze")) | REAL, "first give it 'restart'"),
        ({"application": "ryu.app.simple_switch_13"}, 'no Ryu app; use source="real"'),
        ({"application": "ryu.app.simple_switch_13"} | REAL, "use only FirstPackets"),
        ({"application": "no.py", "workload": [FirstPackets(5)]} | REAL, "'no.py' is no file"),
        ({"application": "pathlib:Path"}, "a Ryu app is named without a class"),
        (faults((0.2, "c1", "slow"), (0, "c1", "kill")), r"faults\[0\].*first give it 'restart'"),
        (faults((0, "c1", "thaw")), "not frozen"),
        (faults((0, ("s1", "h2"), "down")), "no link from s1 to 'h2'"),
        (faults((0, ("s1", "s2"), "kill")), "'down' or 'up'"),
        ({}, "is there 2 times"),
    ],
)
def test_a_bad_description_stops_the_sweep_before_it_starts(tmp_path, fields, words):
    with pytest.raises(InputError, match=f"^experiment [12].*{words}"):
        run_experiments([small(), small(**fields)], tmp_path / "out.csv")
    assert not any(tmp_path.iterdir())


def test_without_root_it_says_what_to_do(tmp_path, monkeypatch):
    monkeypatch.setattr("os.geteuid", lambda: 1000)
    with pytest.raises(RyuBftError, match=r'root \(use sudo\).*source="simulated"'):
        run_experiments([small(), small(source="real")], tmp_path / "out.csv")
    assert not any(tmp_path.iterdir())


def test_pandas_reads_the_rows_and_text_stays_text(tmp_path):
    names = ["=1+1", " @x", 'a, "b"\r\nc', "Zürich \N{SNOWMAN}", "\x1b[2J"]
    seeds = numpy.arange(-1, 4)
    experiments = (small(name=name, seed=seed) for name, seed in zip(names, seeds, strict=True))
    rows = run_experiments(experiments, tmp_path / "new" / "out.csv")
    table = pandas.read_csv(tmp_path / "new" / "out.csv")
    assert list(table.name.unique()) == ["'=1+1", "' @x", *names[2:]]
    assert list(table.seed.unique()) == list(seeds)
    assert list(table.finished_ms) == list(pandas.DataFrame(rows).finished_ms)
    assert table.batched.dtype == bool
    about = json.loads((tmp_path / "new" / "out.meta.json").read_text())
    assert [each["description"]["name"] for each in about] == names
    assert "ryu-bft" in about[0]["versions"] and "cores" in about[0]["machine"]


def test_it_says_who_was_convicted(tmp_path):
    lying = [TimedFault(0.1, "c2", "wrong-path")]
    load = {"protocol": "mpbft", "workload": [FirstPackets(30)], "seconds": 1}
    run_experiments([small(**load), small(**load, faults=lying)], tmp_path / "out.csv")
    honest, attacked = json.loads((tmp_path / "out.meta.json").read_text())
    assert honest["convicted"] == {} and list(attacked["convicted"]) == ["c2"]
    assert 0.1 < attacked["convicted"]["c2"] < 1


def test_it_warns_of_saturation(tmp_path, capsys):
    heavy = small(workload=[Reservations(outstanding=8)], seconds=0.1)
    run_experiments([small(), heavy], tmp_path / "out.csv")
    *_, first, second = capsys.readouterr().err.splitlines()
    assert "saturated" not in first and "saturated" in second


def test_an_interrupted_sweep_keeps_what_it_has_and_resumes(tmp_path, monkeypatch, capsys):
    out, experiments, run = tmp_path / "out.csv", [small(seed=n) for n in range(3)], sweep._run
    whole = run_experiments(experiments, tmp_path / "whole.csv", quiet=True)
    assert capsys.readouterr().err == ""

    def interrupted(trial, emulator):
        if trial.experiment.seed == 0:
            raise RyuBftError("c1 ended")
        if trial.experiment.seed == 2:
            raise KeyboardInterrupt
        return run(trial, emulator)

    with monkeypatch.context() as patch:
        patch.setattr(sweep, "_run", interrupted)
        with pytest.raises(RyuBftError, match="experiment 1 failed: c1 ended"):
            run_experiments(experiments[:2], out)
        with pytest.raises(KeyboardInterrupt):
            run_experiments(experiments, out)
    assert set(pandas.read_csv(out).experiment) == {2}
    capsys.readouterr()
    assert run_experiments(experiments, out) == whole
    assert out.read_bytes() == (tmp_path / "whole.csv").read_bytes()
    said = capsys.readouterr().err
    assert "2 to run, and 1 kept" in said and "[2/2, " in said


def test_an_edited_file_is_run_again(tmp_path, capsys):
    topology, application = tmp_path / "net.yaml", tmp_path / "app.py"
    topology.write_text("switches: [a, b]\nlinks: [[a, b]]\n")
    application.write_text("from ryu_bft import Router\n")
    experiment = small(topology=topology, application=f"{application}:Router")
    for file, more, due in (
        (topology, "", 1),
        (topology, "# a comment\n", 0),
        (topology, "defaults: {delay: 1ms}\n", 1),
        (application, "class Router(Router):\n    permits = lambda *_: False\n", 1),
    ):
        file.write_text(file.read_text() + more)
        rows = run_experiments(experiment, tmp_path / "out.csv")
        assert f"{due} to run" in capsys.readouterr().err
        assert {row.fate for row in rows} == {"refused" if file == application else "done"}


def test_files_that_cannot_be_used_are_named(tmp_path):
    for out in tmp_path, None, "":
        with pytest.raises(InputError, match=r"ends in \.csv"):
            run_experiments(small(), out)
    run_experiments(small(), tmp_path / "out.csv")
    for out in tmp_path / "out.csv" / "below.csv", tmp_path / f"{'long' * 80}.csv":
        with pytest.raises(InputError, match="cannot write"):
            run_experiments(small(), out)
    next((tmp_path / "out.runs").glob("*.json")).write_text("{")
    with pytest.raises(InputError, match="delete it"):
        run_experiments(small(), tmp_path / "out.csv")
