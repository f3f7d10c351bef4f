"""One liar can neither raise nor hide a problem."""

import json
import sys

import pytest

from ryu_bft.client.health import tally
from ryu_bft.common.messages.health import Symptom
from ryu_bft.deployment.observe.problems import KINDS, judge
from tests.hosting.rig import Http
from tests.rig import Loopback, eventually, ryu_bft

DEAD, CUT_OFF = Symptom("guard_dead", "s1"), Symptom("guard_cut_off", "s1")
LIAR = """
from ryu_bft.common.messages.health import Checkup, Symptom
from ryu_bft.deployment.observe.problems import KINDS
from ryu_bft.replica import service

lies = [Symptom(kind, name, "LIE") for kind in KINDS for name in ("", "c2", "s1")]
service.check_up = lambda *_: Checkup(tuple(lies))
"""


def verdict(**said):
    return judge(tally(said, lambda names: len(names) >= 2))


@pytest.mark.parametrize("kind", [*KINDS, "unheard_of"])
@pytest.mark.parametrize("name", ["s1", "c2"])
def test_whatever_the_liar_says_the_verdict_is_that_of_the_others(kind, name):
    lies = [Symptom(kind, name, "LIE"), Symptom(kind, name)]
    assert verdict(c1=lies, c2=[], c3=[]).state == "ok"
    assert verdict(c1=lies, c2=[DEAD], c3=[DEAD]) == judge([DEAD])


def test_a_part_is_named_although_its_witnesses_differ_on_how_it_is_broken():
    assert verdict(c1=[], c2=[DEAD], c3=[CUT_OFF]) == judge([DEAD])


def test_the_liar_cannot_side_with_a_milder_opinion():
    mild = Symptom("guard_half_linked", "s1")
    assert verdict(c1=[mild], c2=[mild], c3=[DEAD], c4=[DEAD]) == judge([DEAD])


def test_a_replica_is_believed_of_its_own_copy_and_cannot_steer_a_terminal():
    [problem] = verdict(c1=[Symptom("copy_stopped", "c1", "\x1b[2J{name}")], c2=[]).problems
    assert problem.summary == r"c1 does not run its copy of the app (\x1b[2J{name})."


@pytest.mark.slow
def test_real_replicas_with_a_liar_and_then_with_too_few(tmp_path):
    def health():
        done = ryu_bft("status", "--json", "--timeout=3", "--dir", cluster.directory, check=False)
        assert "LIE" not in done.stdout
        found = json.loads(done.stdout)["health"]
        return done.returncode, found["state"], [(p["kind"], p["name"]) for p in found["problems"]]

    class WithLiar(Loopback):
        def start(self, name):
            apps = [str(tmp_path / "liar.py")] * (name == "c1") + ["ryu_bft.app"]
            config = "--config-file", str(self.directory / name / "ryu.conf")
            self.processes.start(name, [sys.executable, "-m", manager, *apps, *config])

    manager = "ryu_bft.replica.manager"
    (tmp_path / "liar.py").write_text(LIAR)
    no_guards = [("no_switches", ""), *(("guard_dead", name) for name in ("s1", "s2", "s3"))]
    with WithLiar(tmp_path) as cluster:
        eventually(lambda: health() == (0, "down", no_guards))
        liars, honest = (
            Http(f"http://127.0.0.1:{cluster.metrics_ports[name]}").raw("/metrics")[1].decode()
            for name in ("c1", "c2")
        )
        assert 'kind="drain_failed"' in liars and "ryu_bft_health 2.0" in honest
        assert 'problem{kind="guard_dead",name="s2",part="guard",severity="loss"} 1.0' in honest

        cluster.processes.kill("c4")
        eventually(lambda: health() == (0, "down", [*no_guards, ("replica_silent", "c4")]))
        cluster.processes.kill("c2")
        cluster.processes.kill("c3")
        silent = [("replica_silent", name) for name in ("c2", "c3", "c4")]
        assert health() == (1, "down", [("no_witness", ""), *silent])
