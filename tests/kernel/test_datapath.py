"""That this kernel is what it is booted for, and the demo on it."""

import pytest

from tests.rig import Emulated, ryu_bft

pytestmark = [pytest.mark.switches, pytest.mark.kernel]


def test_the_emulation_uses_the_kernel_datapath_and_netem(tmp_path):
    network = tmp_path / "network.yaml"
    network.write_text(
        "switches: [s1, s2]\nlinks:\n  - {a: s1, b: s2, delay: 5ms}\n"
        "hosts:\n  h1: {switch: s1}\n  h2: {switch: s2}\n"
    )
    with Emulated(tmp_path, "--topology", network) as net:
        assert net.ping("h1", "h2", count=2) == 2
        assert "system@ovs-system" in net.on("s1", "ovs-dpctl", "show")
        assert "delay 5ms" in net.on("s1", "tc", "qdisc", "show")


@pytest.mark.parametrize(("topology", "switches"), [("ring:4", 4), ("fat-tree", 20)])
def test_the_demo(topology, switches):
    said = ryu_bft("demo", "--topology", topology, timeout=900).stdout
    assert f"{switches} Open vSwitch instances" in said
    assert f"{switches} of {switches} guards refused" in said
