import pytest

from ryu_bft.common.openflow import versions, wire
from ryu_bft.common.openflow.features import describe_port, port_status
from ryu_bft.common.openflow.port_states import PortStates
from ryu_bft.common.openflow.wire import Type


@pytest.mark.parametrize("version", sorted(versions.ALL))
def test_ports_are_followed_in_every_version(version):
    def port(number, is_up):
        return describe_port(number, "eth", is_up=is_up, version=version)

    listed, ports = port(1, True) + port(2, False) + port(3, True), PortStates()
    if version < wire.VERSION:
        ports.overhear(wire.message(Type.FEATURES_REPLY, bytes(24) + listed, version=version))
    else:
        head = bytes([0, 13]) + bytes(6)
        ports.overhear(wire.message(Type.MULTIPART_REPLY, head + listed, version=version))
    assert (ports.has_all, ports.is_up, ports.fallen) == (True, {1: True, 2: False, 3: True}, set())

    ports.overhear(port_status(port(3, False), version))
    ports.overhear(port_status(port(1, False), version)[:30])
    assert (ports.is_up, ports.fallen) == ({1: True, 2: False, 3: False}, {3})
    ports.overhear(port_status(port(3, True), version))
    assert ports.is_up[3] and not ports.fallen
