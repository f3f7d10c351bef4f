"""First packets through real replica and guard processes, and through the baseline."""

import subprocess
import sys

import pytest

pytestmark = pytest.mark.switches

_BURST = """
import sys
from ryu_bft.common.topology.load import load_topology
from ryu_bft.deployment.emulations import emulation_directory
from ryu_bft.lab.bench.overhead import controlled
from ryu_bft.lab.bench.tools.testbed import testbed
from ryu_bft.lab.emulation.sandbox import enter_sandbox

enter_sandbox()
name, switches, flows, *controllers = sys.argv[1:]
with (
    emulation_directory() as directory,
    testbed(load_topology(name), directory, switches == "stand-ins") as (network, traffic),
):
    for controller in controllers:
        with controlled(network, traffic, None if controller == "baseline" else controller):
            print(len(traffic.burst(int(flows)).spans))
"""


def arrivals(*arguments):
    done = subprocess.run(
        [sys.executable, "-c", _BURST, *arguments], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return list(map(int, done.stdout.split()))


def test_stand_in_switches_carry_the_flows_of_both_controllers():
    assert arrivals("linear:3", "stand-ins", "200", "baseline", "obft") == [200, 200]


@pytest.mark.long
def test_a_burst_on_real_switches_loses_nothing():
    assert arrivals("fat-tree", "real", "3000", "obft") == [3000]
