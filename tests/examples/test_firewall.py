"""The example application: alone, in the simulator, and on real switches."""

import ast
import os
import subprocess
import sys
from pathlib import Path

import pytest

import ryu_bft
from examples import firewall
from examples.firewall import Firewall
from ryu_bft import RefusedError, Testbed, check_determinism, simulate
from ryu_bft.common.messages.base import encode
from ryu_bft.common.messages.routing import Reserve
from ryu_bft.lab.faults.data_plane import WRONG_PORT
from tests.rig import Emulated, eventually

COMMANDS = [b"protect h1", b"protect h2", b"allow h3 h1", b"revoke h3 h1", b"unprotect h1", b"\xff"]


@pytest.fixture
def bed():
    bed = Testbed(Firewall)
    assert bed.send("h2", "h1")
    bed.call(b"protect h1")
    return bed


def test_it_imports_only_the_public_api():
    for node in ast.walk(ast.parse(Path(firewall.__file__).read_text())):
        if isinstance(node, ast.ImportFrom):
            assert node.module == "ryu_bft"
            assert {alias.name for alias in node.names} <= set(ryu_bft.__all__)
        elif isinstance(node, ast.Import):
            assert {alias.name for alias in node.names} <= sys.stdlib_module_names


def test_strangers_are_blocked_in_their_own_switch(bed):
    assert not bed.send("h2", "h1")
    requests = len(bed.steps)
    assert not bed.send("h2", "h1") and len(bed.steps) == requests
    assert bed.query(b"firewall") == [b"protect h1", b"blocked h2 h1"]
    assert bed.send("h2", "h3")
    bed.expire("s2")
    assert bed.query(b"firewall") == [b"protect h1"]


def test_replies_pass_for_as_long_as_the_protected_host_talks(bed):
    assert not bed.send("h2", "h1")
    assert bed.send("h1", "h2") and bed.send("h2", "h1")
    bed.expire("s2")
    assert bed.send("h2", "h1")
    bed.expire("s1")
    bed.expire("s2")
    assert not bed.send("h2", "h1")


def test_a_change_of_policy_holds_at_once(bed):
    changes = {b"allow h2 h1": True, b"revoke h2 10.0.0.1": False, b"unprotect h1": True}
    assert not bed.send("h2", "h1")
    for command, passes in changes.items():
        bed.call(command)
        assert bed.send("h2", "h1") == passes


@pytest.mark.parametrize(
    ("command", "caller", "reason"),
    [
        (b"unprotect h1", "client1", "only an administrator"),
        (b"allow h1", "admin", "takes 2"),
        (b"protect h9", "admin", "there is no host"),
        (encode(Reserve("h2", "h1", 1000)), "admin", "h2 is not permitted to reach h1"),
    ],
)
def test_refusals(bed, command, caller, reason):
    with pytest.raises(RefusedError, match=reason):
        bed.call(command, caller)
    assert bed.query(b"firewall") == [b"protect h1"]


def test_it_is_deterministic():
    def script(bed):
        for command in COMMANDS[:-1]:
            bed.call(command)
            for src, dst in (("h3", "h1"), ("h4", "h1"), ("h1", "h2")):
                bed.send(src, dst)
            bed.query(b"firewall")
            bed.expire("s4")

    check_determinism(Firewall, script)


@pytest.mark.parametrize("protocol", ["mpbft", "sbft", "obft"])
def test_in_the_simulator(protocol):
    answers = simulate(Firewall, COMMANDS, [protocol], range(5))
    assert answers["done"] and answers["refused"] and answers.total() == 5 * 8


@pytest.mark.switches
def test_on_real_switches_while_a_replica_lies(tmp_path):
    spec = f"{os.path.relpath(firewall.__file__)}:Firewall"
    arguments = "--topology", "ring:3", "--application", spec, "--fault", "c1:wrong-path"
    with Emulated(tmp_path, *arguments) as net:
        assert net.ping("h2", "h1") == 1
        env = {**os.environ, "RYU_BFT_DIR": str(net.directory)}
        subprocess.run([sys.executable, firewall.__file__, "protect", "h1"], env=env, check=True)
        assert net.ping("h2", "h1", wait=1) == 0
        eventually(lambda: b"blocked h2 h1" in net.client.query(b"firewall"))
        eventually(lambda: any("priority=50," in r and "drop" in r for r in net.rules("s2")))
        assert net.ping("h1", "h3", count=3) == 3
        net.client.call(b"allow h2 h1")
        assert net.ping("h2", "h1") == 1
        assert not any(f"output:{WRONG_PORT}" in r for s in net.switches for r in net.rules(s))
        eventually(lambda: net.states()["c1"] == "convicted")
