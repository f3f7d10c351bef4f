"""The manual's script and the example, as a user runs them."""

import json
import subprocess
import sys

import pandas
import pytest

from tests.guide import DOCS, block

SCRIPT = block("run_experiments(", DOCS / "experiments.md")
EXAMPLE = DOCS.parent / "examples" / "compare_protocols.py"
# As it is for anyone but root.
UNPRIVILEGED = "import os, runpy; os.geteuid = lambda: 1000; runpy.run_path({!r})"


def python(directory, *arguments):
    done = subprocess.run(
        [sys.executable, *arguments], cwd=directory, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done


def test_the_manuals_script_is_short_and_runs_as_printed(tmp_path):
    assert len(SCRIPT.splitlines()) < 30
    assert "ms at worst" in python(tmp_path, "-c", SCRIPT).stdout
    table = pandas.read_csv(tmp_path / "results.csv")
    assert list(table.protocol.unique()) == ["mpbft", "sbft", "obft"]
    assert set(table.fate) == {"done"}


@pytest.mark.switches
def test_the_manuals_script_on_real_switches_with_more_faults(tmp_path):
    more = (
        'TimedFault(0.5, "c3", "freeze"), TimedFault(1, "c3", "thaw"), '
        'TimedFault(3.5, "c2", "kill"), TimedFault(3.9, "c2", "restart"), '
    )
    script = SCRIPT.replace('source="simulated"', 'source="real"').replace(
        '"mpbft", "sbft", "obft"', '"obft",'
    )
    (tmp_path / "mine.py").write_text(
        f'print("once")\n{script}'.replace("faults=[", f"faults=[{more}")
    )
    assert python(tmp_path, "mine.py").stdout.count("once") == 1
    table = pandas.read_csv(tmp_path / "results.csv")
    assert set(table.source) == {"real"}
    assert set(table[table.kind == "reservation"].fate) == {"done"}
    done = table[table.fate == "done"]
    assert set(done.kind) == {"reservation", "packet"}
    assert (done.received_ms <= done.decided_ms).all()
    assert (done.decided_ms <= done.finished_ms).all()
    assert done.groupby("kind").replica_messages.max().min() > 0
    assert done.installed_ms.notna().all()
    for about in json.loads((tmp_path / "results.meta.json").read_text()):
        assert all(fault["landed"] >= fault["at"] for fault in about["faults"])
        assert "openvswitch" in about["versions"]


@pytest.mark.slow
def test_the_example_writes_rows_and_a_plot_without_root(tmp_path):
    done = python(tmp_path, "-c", UNPRIVILEGED.format(str(EXAMPLE)), "2")
    assert "only the simulator" in done.stderr
    assert (tmp_path / "compare_protocols.png").read_bytes().startswith(b"\x89PNG")
    table = pandas.read_csv(tmp_path / "compare_protocols.csv")
    assert (table.protocol.nunique(), set(table.fate)) == (3, {"done"})


@pytest.mark.long
@pytest.mark.switches
def test_the_example_on_real_switches(tmp_path):
    python(tmp_path, EXAMPLE, "4")
    table = pandas.read_csv(tmp_path / "compare_protocols.csv")
    assert len(table[table.fate == "done"].groupby(["source", "protocol"])) == 6
