"""Attacks and policies, what a bad plug-in is told, and who may load one."""

import json
import re
import subprocess
import sys
from pathlib import Path

import pytest
from click.testing import CliRunner

from ryu_bft import InputError, plug_ins
from ryu_bft.cli.main import cli
from ryu_bft.common.messages.evidence import SealedUpdate
from ryu_bft.common.messages.service import Answer
from ryu_bft.lab.emulation.replicas import REPLICA_FAULTS
from ryu_bft.lab.plug_ins.loading import load_fault, load_protocol
from ryu_bft.lab.plug_ins.policy_loading import load_policy
from ryu_bft.lab.simulation.scenario import Options, run_seed
from ryu_bft.reassigner.problem import Problem, ReplicaSpec, RequesterSpec
from tests.consensus.harness import CORRECT, B, Stage
from tests.guide import DOCS, block
from tests.rig import ryu_bft

ROOT = Path(__file__).parents[3]
MANUAL = (DOCS / "plug-ins.md").read_text()
BLACKHOLE, NEAREST = f"{ROOT}/examples/attack.py:Blackhole", f"{ROOT}/examples/nearest.py:Nearest"
HOOKS = """
    def on_waiting(self, request, since): ...
    def on_message(self, sender, message): ...
    def on_open(self, run): ...
"""


@pytest.fixture
def write(tmp_path):
    def write(text, name="Mine"):
        (tmp_path / "my plug-in.py").write_text(f"from ryu_bft.plug_ins import *\n{text}")
        return f"{tmp_path}/my plug-in.py:{name}"

    return write


def test_the_manuals_attack_and_the_example_are_outvoted_and_convicted(write):
    from_manual = write(block("class Stale", DOCS / "plug-ins.md"), "Stale")
    for attack in from_manual, BLACKHOLE:
        stage = Stage("mpbft")
        stage.replicas[B].turn(load_fault(attack))
        request = stage.reserve()
        stage.settle()
        stage.run(0.1)
        assert stage.answer(request).status == "done"
        assert set(stage.sent(SealedUpdate, B)).isdisjoint(stage.sent(SealedUpdate, CORRECT[0]))
        assert all(B in stage.node(name).vitals().convicted for name in CORRECT)


def test_an_attack_can_listen_wait_and_speak_unasked(write):
    attack = """class Mine(Attack):
    def start(self): self.heard = []
    def on_receive(self, sender, message):
        if isinstance(message, Request): self.heard.append(message)
    def on_tick(self):
        while self.heard and (asked := self.heard.pop()):
            self.send(asked.signer, Answer(asked.counter, asked.digest, "refused", b"no"), delay=1)
"""
    stage = Stage("mpbft")
    stage.replicas[B].turn(load_fault(write(attack)))
    stage.reserve()
    stage.run(0.95)
    assert [each.status for each in stage.sent(Answer, B)] == ["done"]
    stage.run(0.2)
    assert [each.status for each in stage.sent(Answer, B)] == ["done", "refused"]
    assert not stage.count("convicted")


def test_the_simulator_names_the_line_at_which_an_attack_fails(write):
    attack = write("class Mine(Attack):\n    def on_send(self, to, message):\n        message.typo")
    check, detail = run_seed(Options("obft", liars=(attack,)), 0).violation
    assert check == "crash" and detail.endswith("'typo' (my plug-in.py, line 4)")


def test_an_edited_file_is_read_anew(write):
    load_fault(write("class Mine(Attack): pass"))
    assert load_fault(write("class Another(Attack): pass", "Another")).__name__ == "Another"


def test_a_module_will_do_and_so_will_a_file_from_windows(tmp_path):
    assert load_protocol("examples.pbft:Pbft").__name__ == "Pbft"
    text = (ROOT / "examples" / "attack.py").read_text()
    (tmp_path / "a.py").write_text(text, encoding="utf-8-sig", newline="\r\n")
    assert load_fault(f"{tmp_path}/a.py:Blackhole").__name__ == "Blackhole"


def test_the_example_policy_sets_the_groups():
    stage = Stage("obft", topology="internet2")
    stage.run(0.5)
    stage.assign_by(load_policy(NEAREST), dict.fromkeys(stage.guards, 1))
    stage.run(0.2)
    groups = stage.node(B).ctx.groups.assignment.groups
    assert [name for name, _ in groups] == list(stage.guards)
    assert len({frozenset(group) for _, group in groups}) > 1
    near = RequesterSpec(1, {"c1": 9, "c2": 1, "c3": 2})
    problem = Problem(2, dict.fromkeys(near.delay_ms, ReplicaSpec(5)), {"s1": near})
    assert load_policy(NEAREST)(problem, {}).groups == {"s1": ["c2", "c3"]}


@pytest.mark.slow
def test_the_simulator_takes_an_attack_and_a_policy():
    words = "simulate", "--seeds", "0:6", "--jobs", "1", "--json"
    summary = json.loads(ryu_bft(*words, "--fault", BLACKHOLE, "--policy", NEAREST).stdout)
    assert summary["violations"] == []
    assert summary["reached"]["convicted"] and summary["reached"]["reassigned"]


@pytest.mark.parametrize(
    ("load", "text", "told"),
    [
        (load_fault, "class Mine(Attack)", "SyntaxError"),
        (load_fault, "\nnothing", "NameError: name 'nothing' is not defined in line 3"),
        (load_fault, "raise SystemExit", "SystemExit"),
        (load_fault, "class Other(Attack): pass", "Mine is not there; name Other"),
        (load_fault, "Mine = 3", "write a subclass of ryu_bft.plug_ins.Attack"),
        (load_protocol, "class Mine(Attack): pass", "no subclass of ryu_bft.plug_ins.Ordering"),
        (load_fault, "class Mine(Attack):\n def __init__(self): ...", "in `start(self)`"),
        (load_fault, "class Mine(Attack):\n def on_sent(self): ...", "hooks are: on_send"),
        (load_fault, "class Mine(Attack):\n def on_send(self, m): ...", "on_send(self, recipient"),
        (load_protocol, "class Mine(OrderingProtocol): pass", "lacks on_message, on_open, on_wai"),
        (load_protocol, f"class Mine(OrderingProtocol):{HOOKS}    messages = (Vote,)", "a tuple"),
        (
            load_protocol,
            f"class Mine(OrderingProtocol):{HOOKS}    def quorum_for(self, n, f, a): return 3",
            "@staticmethod",
        ),
        (
            load_protocol,
            "class M(ProtocolMessage):\n    x: list[int] | set[int]\n"
            f"class Mine(OrderingProtocol):{HOOKS}    messages = (M,)",
            "cannot be decoded",
        ),
        (load_policy, "class Mine(AssignmentPolicy): pass", "lacks assign"),
    ],
)
def test_a_bad_plug_in_is_told_what_to_mend(write, load, text, told):
    with pytest.raises(InputError, match=re.escape(told)) as caught:
        load(write(text))
    assert "my plug-in.py" in str(caught.value) and "Mine" in str(caught.value)


@pytest.mark.parametrize(
    ("answer", "told"),
    [
        ("None", "gave no groups"),
        ("{}", "gave s1 no group"),
        ("{'s1': ['c9']}", "take each of c1 at most once"),
        ("{'s1': ['c1', 'c1']}", "take each of c1 at most once"),
        ("{'s1': ['c1'], 's9': ['c1']}", "s9, which is no requester"),
    ],
)
def test_a_bad_assignment_is_refused(write, answer, told):
    name = write(f"class Mine(AssignmentPolicy):\n def assign(self, p, c): return {answer}")
    with pytest.raises(InputError, match=f"Mine.*{told}"):
        load_policy(name)(Problem(1, {"c1": ReplicaSpec(1)}, {"s1": RequesterSpec(1)}), {})


@pytest.mark.parametrize(
    ("words", "told"),
    [
        ("simulate --protocol pbft.py", "pbft.py:MyProtocol"),
        ("simulate --protocol absent.py:Pbft", "there is no file /"),
        ("simulate --fault rude", "choose from none, silent"),
        ("simulate --policy best", "choose from ilp, or give FILE.py:Class"),
        ("simulate --fault slow --max-byzantine 0", "raise --max-byzantine"),
        ("emulate --fault c1:absent.py:Mine", "there is no file /"),
        ("emulate --policy absent.py:Mine", "there is no file /"),
        ("init --protocol absent.py:Mine", "only the lab loads"),
    ],
)
def test_commands_refuse_a_bad_name_before_they_start(words, told, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = CliRunner().invoke(cli, words.split())
    assert result.exit_code == 2 and told in result.output
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_a_deployed_replica_loads_no_plug_in(tmp_path, write):
    name = write(f"open({str(tmp_path / 'loaded')!r}, 'w')")
    ryu_bft("init", tmp_path / "d", "--topology", "ring:3")
    path = tmp_path / "d" / "c1" / "cluster.toml"
    path.write_text(path.read_text().replace('"obft"', json.dumps(name)))
    done = ryu_bft("replica", path.parent, check=False)
    assert done.returncode == 2 and "only the lab loads" in done.stderr
    assert not (tmp_path / "loaded").exists()


def test_the_help_lists_every_fault():
    lines = CliRunner().invoke(cli, ["fault", "--help"]).output.splitlines()
    listed = {kind for line in lines for kind in line.strip().partition("  ")[0].split(", ")}
    assert set(REPLICA_FAULTS) <= listed


def test_the_manual_has_every_name():
    bases = plug_ins.Attack, plug_ins.AssignmentPolicy, plug_ins.OrderingProtocol
    members = {name for base in bases for name in vars(base) if not name.startswith("_")}
    assert [name for name in {*plug_ins.__all__, *members} if f"`{name}" not in MANUAL] == []


def test_a_replica_with_plug_ins_does_not_load_the_solvers():
    code = "import sys, ryu_bft.plug_ins, ryu_bft.lab.emulation.handicaps; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "ryu_bft.replica.service" in loaded
    assert not {"numpy", "highspy"} & set(loaded)
