"""Changing a deployment that is no emulation: real replicas, and no switches."""

import json

import pytest

from ryu_bft.deployment.bundle import Bundle
from ryu_bft.deployment.control_plan import plan_endpoints
from ryu_bft.deployment.in_band import InBandPlan
from ryu_bft.deployment.surroundings import recall
from tests.rig import Loopback, ryu_bft

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    """No guard confirms anything, so short timers keep the answers from waiting long."""
    directory = tmp_path_factory.mktemp("cluster")
    with Loopback(directory, "--set", "timeout=0.2") as cluster:
        yield cluster


def run(cluster, *arguments, check=True):
    return ryu_bft(*arguments, "--dir", cluster.directory, check=check)


def test_a_new_guard_gets_its_bundle_and_in_band_its_neighbours_get_rules(cluster):
    founding = Bundle(cluster.directory / "admin").topology
    endpoints = plan_endpoints(founding, dict.fromkeys(cluster.names, "s2"))
    InBandPlan(founding, endpoints).save(cluster.directory / "authority")

    said = run(cluster, "topology", "apply", "ring:4").stdout
    assert f"Move {cluster.directory / 's4'} to the machine of s4" in said
    [advice] = [line for line in said.splitlines() if "in the bundle of s1, and restart" in line]
    assert advice.startswith(f"Copy {cluster.directory}/bootstrap-1-")
    guard = Bundle(cluster.directory / "s4", "guard")
    assert (guard.directory / "bootstrap.of").stat().st_size
    assert {link.peer for link in recall(guard).links} == {"s1", "s3"}
    assert endpoints["s1"].port not in {link.peer_port for link in recall(guard).links}
    ryu_bft("check", cluster.directory)
    with cluster.client() as client:
        assert "s4" in client.status().groups

    refusal = run(cluster, "topology", "apply", "linear:1", check=False)
    assert "replica c1 is placed on 's2', which is not a switch" in refusal.stderr
    shrunk = json.loads(run(cluster, "topology", "apply", "linear:3", "--json").stdout)
    assert (shrunk["applied"], shrunk["revision"]) == (True, 2)


@pytest.mark.parametrize(
    ("arguments", "code", "message"),
    [
        (("drain", "s22"), 2, "there is no switch 's22'; did you mean 's2'?"),
        (("drain", "s1:99"), 2, "there is no link at s1:99"),
        (("topology", "export", "net.txt"), 2, "must end in .yaml, .toml or .json"),
        (("drain", "s1", "--as", "client"), 3, "a client may not ask that"),
    ],
)
def test_a_mistake_gets_a_clear_message(cluster, arguments, code, message):
    done = run(cluster, *arguments, check=False)
    assert (done.returncode, message in done.stderr) == (code, True), done.stderr
