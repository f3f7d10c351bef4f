from itertools import count

import pytest

from ryu_bft.client.hosted import agreed_response, next_step
from ryu_bft.common import limits
from ryu_bft.common.messages.base import encode
from ryu_bft.common.messages.hosting import (
    GONE,
    PROBE_PATH,
    SWITCHING,
    HttpCall,
    HttpResponse,
    HttpStep,
)
from ryu_bft.common.messages.service import Rows
from ryu_bft.hosting.entries import MICROSECONDS, Entry, Started
from ryu_bft.hosting.spec import Spec
from ryu_bft.hosting.starting.trial import Trial
from tests.hosting.rig import APPS, need_ryu
from tests.hosting.snapshots.rig import Copy, spec_of

pytestmark = pytest.mark.slow

HEADERS = ("Sec-WebSocket-Version", "13"), ("Sec-WebSocket-Key", "a")


def test_a_static_file_with_another_date_on_each_machine_is_served():
    def believed(*dates_and_bodies):
        responses = (
            HttpResponse("200 OK", (("Last-Modified", d),), b) for d, b in dates_and_bodies
        )
        replies = {f"c{n}": Rows(1, (encode(each),)) for n, each in enumerate(responses)}
        return agreed_response(replies, lambda names: len(names) > 1)

    assert believed(("a", b"x"), ("a", b"x")).headers == (("Last-Modified", "a"),)
    assert believed(("a", b"x"), ("b", b"x")) == HttpResponse("200 OK", (), b"x")
    assert believed(("a", b"x"), ("a", b"y")) is None


def test_no_call_gets_part_of_an_upload_and_an_abandoned_websocket_is_closed(tmp_path):
    def give(call, second=0):
        entry = Entry(next(indexes), 1 + second * MICROSECONDS, "admin", call)
        return [each.response for each in trial.give(entry).responses]

    need_ryu()
    indexes, state = count(2), HttpCall("GET", "/state", (), b"")
    spec = Spec(apps=(str(APPS / "noticeboard.py"),), framework="ryu", directory=str(tmp_path))
    with Trial(spec) as trial:
        trial.give(Entry(1, 1, "", Started()))
        last = HttpStep("PUT", "/digest", (), b"", "last", 1, offset=6)
        assert give(next_step(last, "part", b"def", 3)) == []
        assert "was lost" in give(last)[0].body.decode()
        opening = HttpStep("GET", "/updates", HEADERS, b"", "open", 2)
        assert give(opening)[0].status == SWITCHING
        [handshake] = give(next_step(opening, "receive"))
        assert b"Sec-WebSocket-Accept" in handshake.body
        assert give(next_step(opening, "receive")) == [handshake]
        assert give(state, limits.WEBSOCKET_IDLE_SECONDS - 1)[0].body == b"[[],1]"
        assert give(state, limits.WEBSOCKET_IDLE_SECONDS + 1)[0].body == b"[[],0]"
        assert give(next_step(opening, "receive"), 60)[0].status == GONE


def test_an_open_websocket_stops_no_snapshot_and_is_closed_in_the_restored_app():
    def post(notice):
        restored.give("admin", HttpCall("POST", f"/post/{notice}", (), b""))
        return restored.steps[-1][1].responses[0].response.status[:3]

    need_ryu()
    with Copy(spec_of(str(APPS / "noticeboard.py"), "ryu.app.ws_topology")) as copy:
        copy.give("", Started())
        for number, path in enumerate(("/updates", "/v1.0/topology/ws")):
            copy.give("admin", opening := HttpStep("GET", path, HEADERS, b"", "open", number))
        copy.give("admin", next_step(opening, "receive"))
        copy.snapshot()
        with copy.restored() as restored:
            restored.give("admin", next_step(opening, "receive"))
            assert restored.steps[-1][1].responses[0].response.status == GONE
            assert [post("a"), post("b")] == ["500", "204"]
            assert "BrokenPipeError" in restored.trial.log
            assert not restored.snapshot().unkept


def test_each_call_but_our_own_probe_gets_one_line_in_the_log(tmp_path):
    need_ryu()
    spec = Spec(apps=("ryu.app.ofctl_rest",), framework="ryu", directory=str(tmp_path))
    with Trial(spec) as trial:
        trial.give(Entry(1, 1, "", Started()))
        for index, path in enumerate(("/stats/switches", PROBE_PATH, "/a\nb"), start=2):
            trial.give(Entry(index, index, "admin", HttpCall("GET", path, (), b"")))
        found, missing = (line for line in trial.log.splitlines() if "GET" in line)
    assert found.endswith("admin - 'GET /stats/switches' 200 2")
    assert "admin - 'GET /a\\nb' 404 " in missing
