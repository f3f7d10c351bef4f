"""The many apps that read the links only at the moment that a switch enters."""

import pytest

from ryu_bft.common.openflow import timestamps, wire
from ryu_bft.hosting.entries import Screened
from tests.hosting.rig import need_ryu
from tests.hosting.snapshots.rig import Copy, spec_of, write_app

pytestmark = pytest.mark.slow

READS_LINKS = """
    from ryu.topology import api, event

    class App(Base):
        packets = 0

        @set_ev_cls(event.EventSwitchEnter)
        def on_switch(self, _):
            self.links = len(api.get_link(self))

        @set_ev_cls([ofp_event.EventOFPPacketIn, event.EventHostAdd])
        def on_packet(self, _):
            self.packets += 1
"""


@pytest.fixture
def copy(tmp_path):
    need_ryu()
    apps = write_app(tmp_path, READS_LINKS).apps
    with Copy(spec_of(*apps, directory=tmp_path, arguments=("--observe-links",))) as copy:
        yield copy


def enter_anew(copy):
    """As from level 3, where guards tell the time."""
    copy.give("s1", Screened(timestamps.timestamp(timestamps.HEARD, 1, wire.VERSION)))
    copy.reconnect("s3", session=9)


def test_it_gets_the_new_switchs_links_but_not_beside_copies_of_earlier_releases(copy):
    copy.start()
    copy.wait(2)
    assert copy.run("self.links") == "2"
    enter_anew(copy)
    copy.wait(1)
    assert copy.run("self.links") == "6"


def test_a_burst_of_packets_ends_the_wait_before_the_apps_queue_is_full(copy):
    copy.start()
    copy.wait(2)
    enter_anew(copy)
    frames = (b"\xff" * 6 + bytes([2, 0, 0, 0, 1, host]) + bytes(48) for host in range(200))
    copy.give("s1", Screened(b"".join(wire.packet_in(1, frame, 0) for frame in frames)))
    copy.wait(1)
    assert copy.run("self.packets >= 400") == "True"
