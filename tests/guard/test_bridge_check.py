"""`check` and `doctor` on a real bridge. The command that each finding gives must mend it."""

import json
import re
import socket
import struct
import threading

import pytest

from ryu_bft.common.openflow import wire
from ryu_bft.common.openflow.wire import Type
from ryu_bft.deployment.bridge import examine_bridge
from tests.rig import eventually, ryu_bft

HARMS = {
    "set bridge s1 protocols=OpenFlow10": "has OpenFlow 1.3 off",
    "del-fail-mode s1": "fail mode standalone",
    "set-controller s1 unix:/run/openvswitch/nobody": "another controller",
    "set bridge s1 other-config:datapath-id=00000000000000ff": "datapath id 00000000000000ff",
    "set bridge s1 stp_enable=true": "spanning tree",
    "set interface near2 ofport_request=9": "no port 2, for s2 (not in the topology: near2)",
    "clear interface near2 ofport_request": "near2 is port 2 of s1 only by chance",
}


def problems(site):
    done = ryu_bft("check", site[1] / "s1", "--json", check=False)
    found = json.loads(done.stdout)["problems"]
    assert done.returncode == (2 if found else 0)
    return found


def mend(machine, problem):
    machine.sh(re.search("`(.*)`", problem)[1].replace("INTERFACE", "near2"))


@pytest.mark.switches
@pytest.mark.parametrize("harm", HARMS)
def test_each_wrong_setting_is_found_and_mended(site, machine, harm):
    machine.sh(f"ovs-vsctl {harm}")
    (problem,) = problems(site)
    assert HARMS[harm] in problem
    mend(machine, problem)
    assert problems(site) == []


@pytest.mark.switches
def test_hidden_rules_are_found_and_mended(site, machine):
    def hidden():
        return "priority=1800" in machine.sh("ovs-appctl bridge/dump-flows s1")

    # The address is this private machine's own, and its database server dials no manager.
    machine.sh("""
        ip address add 192.0.2.1/24 dev s1
        ip link set s1 up
        ovs-vsctl remove bridge s1 other-config disable-in-band -- set-manager tcp:192.0.2.1:6640
    """)
    eventually(hidden)
    assert "hidden rules" in machine.sh("ryu-bft doctor bridge", check=False)
    (problem,) = problems(site)
    mend(machine, problem)
    eventually(lambda: not hidden())
    machine.sh("ryu-bft doctor bridge; ovs-vsctl del-manager")


@pytest.mark.switches
def test_bridges_that_are_elsewhere_are_missed_only_on_request(site, machine):
    ryu_bft("check", site[1] / "s2")
    said = ryu_bft("check", site[1], "--bridges", check=False).stderr
    assert re.findall(r"error: (\w+) does not answer", said) == ["s2", "s3"]


def test_a_switch_without_bundles_or_meters(tmp_path):
    """No Open vSwitch that can be installed is so old, so this one is played."""
    answers = (
        wire.message(Type.MULTIPART_REPLY, struct.pack("!HH4x16x", 11, 0)),
        wire.message(Type.ERROR, struct.pack("!HH", 1, 3), xid=1),
        wire.message(Type.BARRIER_REPLY),
    )

    def play():
        with server.accept()[0] as client:
            client.recv(4096)
            client.sendall(b"".join(answers))

    with socket.socket(socket.AF_UNIX) as server:
        server.bind(str(tmp_path / "old.mgmt"))
        server.listen()
        threading.Thread(target=play, daemon=True).start()
        bundles, meters, settings = examine_bridge(tmp_path / "old.mgmt")
    assert "old has no bundles" in bundles.problem
    assert "del-dp" in meters.remedy
    assert not settings.is_certain
