"""Tests that others wrote pass in a hosted app wherever they pass under `ryu-manager`."""

import importlib.util
import json
import subprocess
import sys
import time
from contextlib import suppress

import pytest

from ryu_bft.hosting.spec import Spec
from ryu_bft.hosting.starting.trial import AppEndedError
from tests.conftest import need
from tests.gateway.rig import Bench
from tests.hosting.rig import APPS, need_ryu

pytestmark = pytest.mark.slow

APP = str(APPS / "suites.py")
RYU_MANAGER = sys.executable, "-m", "ryu_bft.replica.manager"
# docs/hosting.md gives the reason for each.
EXCEPTIONS = {"test_subclass_now"}


def outcomes_in(log):
    _, has_finished, rest = log.partition("\nOUTCOMES ")
    assert has_finished, log[-2000:]
    return json.loads(rest.splitlines()[0])


def hosted(directory):
    spec = Spec(apps=(APP,), framework="ryu", directory=str(directory))
    with Bench(spec, began=time.time_ns() // 1000) as bench, suppress(AppEndedError):
        try:
            bench.connect()
            bench.run_until(lambda: False, 3600)
        finally:
            log = bench.log
    return outcomes_in(log)


def compare(modules, directory, monkeypatch):
    monkeypatch.setenv("SUITES", " ".join(modules))
    done = subprocess.run([*RYU_MANAGER, APP], cwd=directory, capture_output=True, text=True)
    expected, found = outcomes_in(done.stdout), hosted(directory)
    lost = set(expected["passed"]) - set(found["passed"])
    print(f"passed: {len(expected['passed'])} under ryu-manager, {len(found['passed'])} hosted")
    assert len(expected["passed"]) > 10 * len(expected["failed"])
    unexplained = [name for name in lost if name.rpartition(".")[2] not in EXCEPTIONS]
    assert not {name: found["failed"].get(name) for name in unexplained}


@pytest.mark.parametrize(
    "modules",
    [
        "dataclasses typing enum hash functools abc",
        pytest.param("set pickle datetime", marks=pytest.mark.long),
    ],
)
def test_the_standard_library(modules, tmp_path, monkeypatch):
    need_ryu()
    need(importlib.util.find_spec("test.test_abc"), "Python's own tests (libpython3.X-testsuite)")
    compare([f"test.test_{each}" for each in modules.split()], tmp_path, monkeypatch)
