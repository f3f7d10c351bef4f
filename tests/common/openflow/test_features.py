"""Switches that are not Open vSwitch, or larger than a test can make."""

import struct

from ryu_bft.common.openflow import wire
from ryu_bft.common.openflow.errors import SwitchError
from ryu_bft.common.openflow.features import Features
from ryu_bft.common.openflow.wire import Type


def port_dump(states, more=False):
    ports = b"".join(struct.pack("!I32xI24x", port, state) for port, state in states.items())
    return wire.message(Type.MULTIPART_REPLY, struct.pack("!HH4x", 13, more) + ports)


def test_a_switch_that_never_reports_liveness_keeps_its_ports():
    features = Features()
    features.read(port_dump({1: 0, 2: 1}))
    assert features.ports_up == {1}


def test_half_a_list_of_ports_is_not_reported():
    features = Features()
    assert not features.read(port_dump({1: 4}, more=True))
    assert features.read(port_dump({2: 4, 3: 0}))
    assert features.ports_up == {1, 2}


def test_an_experimenters_error_quotes_its_message_four_bytes_later():
    quote = wire.packet_out(1, bytes(14))
    for head in (struct.pack("!HH", 2, 4), struct.pack("!HHI", 0xFFFF, 2, 0x2320)):
        assert SwitchError.parse(wire.message(Type.ERROR, head + quote)).about == Type.PACKET_OUT
