"""An app times its own probes, and no guard steers its clock beyond the window."""

import re

import pytest

from ryu_bft.common import limits
from ryu_bft.common.messages.hosting import Suspect
from ryu_bft.common.openflow import timestamps, wire
from ryu_bft.hosting.round_trips import WINDOW, RoundTrips
from tests.hosting.rig import APPS, need_ryu
from tests.rig import Emulated, eventually

SENT, FRAME = 10**15, b"a probe"


class Guards:
    """s1 has been given a probe."""

    def __init__(self, version=wire.VERSION):
        self.trips, self.version = RoundTrips(), version
        self.tell("s1", timestamps.HEARD, 0)
        self.number = wire.xid_of(self.write(FRAME))

    def write(self, frame, switch="s1", index=7):
        return self.trips.on_write(switch, wire.packet_out(1, frame), index, SENT)

    def tell(self, switch, number, time):
        assert self.trips.take_timestamp(switch, timestamps.timestamp(number, time, self.version))

    def hear(self, time, now, frame=FRAME):
        self.tell("s2", timestamps.HEARD, time)
        raw = wire.packet_in(1, frame.ljust(60, b"\0"), 0, self.version)
        return self.trips.on_message("s2", raw, Suspect(8), now)

    def reading(self, arrival, now):
        with self.trips.dealing_with(arrival, now) as shift:
            return now + shift


@pytest.mark.parametrize("version", [wire.V1_0, wire.VERSION])
def test_a_probe_takes_what_passed_between_the_guards_whichever_is_ordered_first(version):
    guards, now = Guards(version), SENT + 250_000
    assert guards.hear(5_030, now) is None
    assert list(guards.trips.released(now)) == []
    guards.tell("s1", guards.number, 30)
    [early] = guards.trips.released(now)
    assert guards.reading(early, now) == SENT + 5_000
    assert guards.reading(guards.hear(30_030, now), now) == SENT + 30_000
    assert guards.reading(guards.hear(30_030, now, b"a host's packet"), now) == now


@pytest.mark.parametrize(("left", "heard"), [(0, 2**64 - 1), (2**64 - 1, 0)])
def test_liars_cannot_leave_the_window_nor_go_back_before_the_probe(left, heard):
    guards, now = Guards(), SENT + WINDOW - 1
    guards.tell("s1", guards.number, left)
    assert SENT <= guards.reading(guards.hear(heard, now), now) <= now + WINDOW
    assert guards.reading(guards.hear(heard, now + 1), now + 1) == now + 1


def test_a_guard_speaks_of_its_own_probes_only_and_its_silence_holds_few_and_briefly():
    guards = Guards()
    guards.tell("s2", guards.number, 0)
    arrivals = [guards.hear(1, SENT) for _ in range(limits.EARLY_PROBES + 1)]
    assert arrivals.count(None) == limits.EARLY_PROBES
    assert guards.trips.due == SENT + WINDOW
    late = list(guards.trips.released(SENT + WINDOW))
    assert {guards.reading(each, SENT + WINDOW) for each in late} == {SENT + WINDOW}
    assert (len(late), guards.trips.due) == (limits.EARLY_PROBES, None)


def test_it_asks_once_an_input_and_neither_an_older_guard_nor_for_a_forwarded_packet():
    guards = Guards()
    assert guards.write(b"second") == guards.write(FRAME, "s3") == b""
    with guards.trips.dealing_with(guards.hear(1, SENT, b"a host's packet"), SENT):
        assert guards.write(b"a host's packet", index=8) == b""
    assert timestamps.is_question(guards.write(b"third", index=8))


@pytest.mark.switches
@pytest.mark.parametrize("error", [12, pytest.param(3, marks=pytest.mark.long)])
def test_an_app_for_openflow_1_0_measures_links_of_5_and_30_ms(tmp_path, error):
    """A busy machine does lengthen them. By the agreed time alone, they would be some 100 ms."""
    need_ryu()
    topology = tmp_path / "line.yaml"
    topology.write_text(
        "switches: [s1, s2, s3]\nlinks: [{a: s1, b: s2, delay: 5ms}, {a: s2, b: s3, delay: 30ms}]"
    )
    arguments = "--topology", str(topology), "--ryu-app", str(APPS / "link_delays.py")
    with Emulated(tmp_path / "net", *arguments) as net:
        eventually(lambda: net.log("c1-app").count("link ") == 2, 90)
        delays = dict(re.findall(r"link (\S+) has (\S+) ms", net.log("c1-app")))
    assert abs(float(delays["1-2"]) - 5) <= error and abs(float(delays["2-3"]) - 30) <= error
