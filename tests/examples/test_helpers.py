"""The helpers for testing an application can fail, and say why."""

import logging
import random
import time
import uuid
from datetime import datetime

import pytest

from ryu_bft import (
    CONTROLLER,
    Application,
    InputError,
    Match,
    Rule,
    Testbed,
    Verdict,
    check_determinism,
    simulate,
)
from ryu_bft.deployment.bundle import anchor_factory, load_factory

CALLS = []


class Answering(Application):
    def on_command(self, tx, payload):
        return str(self.answer()).encode()


class ReadsTheYear(Answering):
    def answer(self):
        return datetime.now().year


class ReadsTheClock(Answering):
    def answer(self):
        return time.time() > 0


class SeldomRandom(Answering):
    def answer(self):
        return random.randrange(10**9) == 0


class MakesIds(Answering):
    def answer(self):
        return uuid.uuid4()


class OwnDice(Answering):
    def answer(self):
        return random.Random().random()


class CountsOnSelf(Answering):
    count = 0

    def answer(self):
        self.count += 1
        return self.count


class CountsInAGlobal(Answering):
    def answer(self):
        CALLS.append(None)
        return len(CALLS)


class IteratesASet(Answering):
    def answer(self):
        return next(iter({switch.name for switch in self.topology.switches}))


class LogsAndCaches(Answering):
    names = None

    def answer(self):
        logging.getLogger(__name__).warning("asked")
        print("asked", end="")
        self.names = self.names or sorted({switch.name for switch in self.topology.switches})
        return self.names


class Crashes(Answering):
    def answer(self):
        return 1 // 0


class Carousel(Application):
    """Sends everything round the ring."""

    def start(self, tx):
        for link in self.topology.links:
            tx.install(link.a, Rule(1, Match(), link.a_port))


class Forgetful(Application):
    def start(self, tx):
        tx.install("s1", Rule(1, Match(), CONTROLLER))

    def on_packet(self, tx, switch, port, headers):
        return Verdict(forward=True)


def call_twice(bed):
    bed.call(b"first")
    bed.call(b"second")


@pytest.mark.parametrize(
    ("application", "cause"),
    [
        (ReadsTheYear, r"reads the clock \(now, in .*test_helpers.py, line"),
        (ReadsTheClock, "reads the clock"),
        (SeldomRandom, "uses randomness"),
        (MakesIds, "uses randomness"),
        (OwnDice, "uses randomness"),
        (CountsOnSelf, "keeps state on `self`.*second"),
        (CountsInAGlobal, "in a global"),
        (IteratesASet, "the order of a set"),
    ],
)
def test_non_determinism_is_caught(application, cause):
    with pytest.raises(AssertionError, match=cause):
        check_determinism(application, call_twice)


def test_logging_printing_and_caching_are_allowed():
    assert check_determinism(LogsAndCaches, call_twice) is None


def test_a_script_that_does_nothing_proves_nothing():
    with pytest.raises(InputError, match="nothing to check"):
        check_determinism(ReadsTheClock, lambda bed: None)


def test_an_applications_exception_reaches_the_test():
    with pytest.raises(ZeroDivisionError):
        Testbed(Crashes).call(b"")
    with pytest.raises(AssertionError, match="obft, seed 0: the application failed with Zero"):
        simulate(Crashes, [b""], ["obft"], [0])


def test_the_simulator_sees_replicas_disagree():
    with pytest.raises(AssertionError, match="mpbft, seed 0"):
        simulate(MakesIds, [b""], ["mpbft"], [0])


@pytest.mark.parametrize(("application", "why"), [(Carousel, "loop"), (Forgetful, "no rule")])
def test_a_packet_that_would_circle_for_ever_is_reported(application, why):
    bed = Testbed(application)
    with pytest.raises(AssertionError, match=why):
        bed.send("h1", "h2")


def test_an_application_loads_from_a_file_wherever_the_replica_starts(tmp_path, monkeypatch):
    (tmp_path / "my app.py").write_text("import ryu_bft\nclass Mine(ryu_bft.Application): pass\n")
    monkeypatch.chdir(tmp_path)
    spec = anchor_factory("my app.py:Mine")
    monkeypatch.chdir("/")
    assert load_factory(spec).__name__ == "Mine"


@pytest.mark.parametrize(
    ("source", "problem"),
    [
        (None, "No such file"),
        ("class (", "SyntaxError"),
        ("1 / 0", "ZeroDivisionError"),
        ("", "no attribute 'Mine'"),
        ("class Mine: pass", "not a subclass"),
    ],
)
def test_a_file_that_holds_no_application_is_a_clear_error(tmp_path, source, problem):
    if source is not None:
        (tmp_path / "app.py").write_text(source)
    with pytest.raises(InputError, match=problem):
        load_factory(f"{tmp_path}/app.py:Mine")
