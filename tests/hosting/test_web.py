import pytest

from ryu_bft.common.messages.hosting import PROBE_PATH, HttpCall
from ryu_bft.hosting.entries import Entry, Started
from ryu_bft.hosting.spec import Spec
from ryu_bft.hosting.starting.trial import Trial
from tests.hosting.rig import need_ryu

pytestmark = pytest.mark.slow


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
