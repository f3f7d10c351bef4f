"""Users' own Mininet, unchanged, with `ryu-bft run` where `ryu-manager` was."""

import json
import re
import shutil
import signal
import sys
from contextlib import contextmanager
from pathlib import Path

import pytest

from tests.conftest import need
from tests.hosting.rig import need_ryu
from tests.machine import DATAPATH_TYPE, private_machine
from tests.rig import eventually

pytestmark = pytest.mark.switches

SCRIPT = Path(__file__).with_name("users_script.py")
EXAMPLES = Path(__file__).parents[3] / "examples"
# The one capability is for a Python in a private home directory. It gives no right to write.
AS_A_USER = (
    "setpriv --reuid 65534 --regid 65534 --clear-groups "
    "--inh-caps +dac_read_search --ambient-caps +dac_read_search"
)
# Mininet would raise this machine's limits, and its kernel may lack Open vSwitch.
ON_THIS_MACHINE = f"""
import runpy, sys, mininet.net, mininet.node
mininet.net.fixLimits = lambda: None
if {DATAPATH_TYPE == "netdev"}:
    make = mininet.node.OVSSwitch.__init__
    mininet.node.OVSSwitch.__init__ = lambda *a, **k: make(*a, **k | {{"datapath": "user"}})
del sys.argv[0]
runpy.run_path(sys.argv[0], run_name="__main__")
"""


@pytest.fixture(scope="module")
def machine(tmp_path_factory):
    need(shutil.which("telnet"), "telnet, with which Mininet looks for its controller")
    directory = tmp_path_factory.mktemp("mininet")
    (directory / "here.py").write_text(ON_THIS_MACHINE)
    with private_machine(directory) as machine:
        machine.sh("mkdir -m 1777 /run/tmp")
        yield machine


@contextmanager
def prompt(machine, name, command):
    """Gives a function that types a line at Mininet's prompt, and returns what that printed."""
    process = machine.start(
        name, f"env TMPDIR=/run/tmp python -u here.py {command}", has_input=True
    )

    def answer(number):
        assert process.poll() is None, machine.log(name)
        return machine.log(name).split("mininet> ")[number:-1]

    def type_in(line):
        number = machine.log(name).count("mininet> ")
        process.stdin.write(f"{line}\n".encode())
        process.stdin.flush()
        return eventually(lambda: answer(number), 90)[0]

    eventually(lambda: answer(0), 120)
    yield type_in
    process.stdin.close()
    assert process.wait(60) == 0, machine.log(name)


def tables(machine):
    return {name: sorted(machine.rules(name).splitlines()) for name in ("s1", "core")}


def has_table_miss(machine):
    return all("CONTROLLER" in "".join(rules) for rules in tables(machine).values())


def test_a_script_gets_from_run_what_it_gets_from_ryu_manager_through_a_liar_and_a_crash(machine):
    need_ryu()
    app = "ryu.app.simple_switch_13 ryu.app.ofctl_rest"
    manager = machine.start("plain", f"ryu-manager {app}")
    eventually(lambda: "wsgi starting up" in machine.log("plain"), 60)
    with prompt(machine, "first", SCRIPT) as type_in:
        eventually(lambda: has_table_miss(machine))
        assert "(12/12 received)" in type_in("pingall")
        expected = tables(machine)
    manager.kill()
    manager.wait()
    assert all(len(rules) > 8 for rules in expected.values())

    def as_the_user(command):
        return machine.sh(f"{AS_A_USER} ryu-bft {command}")

    run = machine.start(
        "run", f"{AS_A_USER} --pdeathsig KILL env TMPDIR=/run/tmp ryu-bft run {app}"
    )
    eventually(lambda: "ryu-bft: ready" in machine.log("run"), 90)
    machine.start("dashboard", f"{AS_A_USER} ryu-bft dashboard")
    page = eventually(lambda: re.search(r"http://\S+", machine.log("dashboard")))[0]

    def drawn():
        return machine.sh(f"curl -s {page}api/network", check=False)

    eventually(lambda: '"switches":[]' in drawn())
    with prompt(machine, "second", SCRIPT) as type_in:
        eventually(lambda: has_table_miss(machine))
        as_the_user("fault c2 rogue-flow")
        assert "(2/2 received)" in type_in("py net.ping([h1, h3])")
        eventually(lambda: "refused a FLOW_MOD on the word of c2 alone" in machine.log("run"))
        type_in("sh SUDO_UID=65534 ryu-bft fault c2 kill")
        assert "(12/12 received)" in type_in("pingall")
        assert tables(machine) == expected
        explained = type_in("sh SUDO_UID=65534 ryu-bft explain h1 10.0.0.4")
        assert "h1 reaches h4 (ping): it goes by s1 > x43210" in explained
        type_in("py h4.defaultIntf().ifconfig('down')")
        explained = type_in("sh SUDO_UID=65534 ryu-bft explain h1 h4")
        assert re.search("h1 does not reach h4 .*the link of h4, .* is down", explained), explained
        type_in("py h4.defaultIntf().ifconfig('up')")
        machine.sh("ovs-ofctl -O OpenFlow13 add-flow core priority=9,icmp,actions=drop")
        explained = type_in("sh SUDO_UID=65534 ryu-bft explain h1 h4")
        assert "a rule in x43210 drops it" in explained and "priority=9 " in explained, explained
        assert "(0/2 received)" in type_in("py net.ping([h1, h4], timeout='1')")
        dpids = json.loads(machine.sh("curl -s 127.0.0.1:8080/stats/switches"))
        assert sorted(dpids) == [1, 0xFEDCBA9876543210]
        assert json.loads(as_the_user("status --json"))["app"]["switches"] == ["s1", "x43210"]
        eventually(lambda: "x43210" in drawn())
    eventually(lambda: machine.sh("curl -s 127.0.0.1:8080/stats/switches") == "[]")
    assert machine.log("run").count("loading app ryu.app.simple_switch_13") == 1
    run.send_signal(signal.SIGINT)
    assert run.wait(60) == 0
    assert "ryu-bft-" not in machine.sh("ls /run/tmp")


def test_a_script_changes_by_one_word_and_gets_the_router(machine, tmp_path):
    text = SCRIPT.read_text().replace("mininet.node import", "ryu_bft import")
    text = text.replace("RemoteController", "RyuBft")
    # A second cable makes a loop, which the probes must find.
    (tmp_path / "script.py").write_text(
        text.replace("net.start()", "net.addLink(left, right)\nnet.start()")
    )

    def links():
        return json.loads(machine.sh("ryu-bft topology show --json"))["links"]

    with prompt(machine, "router", tmp_path / "script.py") as type_in:
        eventually(lambda: len(links()) == 2)
        assert "(12/12 received)" in type_in("pingall")
        machine.sh("ryu-bft reserve 10.0.0.1 10.0.0.3 --bandwidth 10M")
        assert "meter:" in machine.rules("s1")
        type_in("sh ip link set s1-eth1 down")
        eventually(lambda: re.search(r"down +s1:1", machine.sh("ryu-bft status")))
        assert "(12/12 received)" in type_in("pingall")
        assert len(links()) == 2
    assert "ryu-bft-" not in machine.sh("ls /run/tmp")


def test_mn_starts_the_cluster_as_a_custom_controller(machine):
    mn, app = Path(sys.executable).with_name("mn"), EXAMPLES / "learning_switch.py"
    custom = f"--custom {EXAMPLES / 'mininet_custom.py'} --controller ryu-bft,{app},fault=c3:silent"
    with prompt(machine, "mn", f"{mn} {custom} --switch ovs --topo linear,2") as type_in:
        eventually(lambda: all("CONTROLLER" in machine.rules(each) for each in ("s1", "s2")))
        assert "(2/2 received)" in type_in("pingall")
        assert re.search(r"learning_switch.py.*, which is running", type_in("sh ryu-bft status"))
