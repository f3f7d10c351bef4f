"""The many apps that read the links only at the moment that a switch enters."""

import pytest

from ryu_bft.common.openflow import timestamps, wire
from ryu_bft.hosting.entries import Screened
from tests.hosting.rig import need_ryu
from tests.hosting.snapshots.rig import Copy, spec_of

pytestmark = pytest.mark.slow

READS_LINKS = """
from ryu.base.app_manager import RyuApp
from ryu.controller import ofp_event
from ryu.controller.handler import set_ev_cls
from ryu.topology import api, event

class App(RyuApp):
    @set_ev_cls(event.EventSwitchEnter)
    def on_switch(self, _):
        print("LINKS", len(api.get_link(self)))

    @set_ev_cls([ofp_event.EventOFPPacketIn, event.EventHostAdd])
    def on_packet(self, _):
        print("PACKET")
"""


@pytest.fixture(params=["ryu", "os_ken"])
def copy(tmp_path, request):
    need_ryu()
    (app := tmp_path / "app.py").write_text(READS_LINKS)
    with Copy(spec_of(str(app), arguments=("--observe-links",), framework=request.param)) as copy:
        yield copy


def last_count(copy):
    return int(copy.trial.log.rpartition("LINKS")[2].split()[0])


def enter_anew(copy):
    """As from level 3, where guards tell the time."""
    copy.give("s1", Screened(timestamps.timestamp(timestamps.HEARD, 1, wire.VERSION)))
    copy.reconnect("s3", session=9)


def test_it_gets_the_new_switchs_links_but_not_beside_copies_of_earlier_releases(copy):
    copy.start()
    copy.wait(2)
    assert last_count(copy) == 2
    enter_anew(copy)
    copy.wait(1)
    assert last_count(copy) == 6


def test_a_burst_of_packets_ends_the_wait_before_the_apps_queue_is_full(copy):
    copy.start()
    copy.wait(2)
    enter_anew(copy)
    frames = (b"\xff" * 6 + bytes([2, 0, 0, 0, 1, host]) + bytes(48) for host in range(200))
    copy.give("s1", Screened(b"".join(wire.packet_in(1, frame, 0) for frame in frames)))
    copy.wait(1)
    assert copy.trial.log.count("PACKET") >= 400
