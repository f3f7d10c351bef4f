"""Ctrl-C, as an input."""

import pytest

from ryu_bft.common.messages.hosting import INTERRUPT
from ryu_bft.hosting.entries import Tick
from tests.gateway.rig import Bench, spec_of
from tests.hosting.rig import need_ryu
from tests.hosting.test_journal import Bed

CLOSES = """
    import atexit, signal

    def on_signal(*_):
        say("handler")
        sys.exit(0)

    def close():
        say("close", subprocess.getoutput("echo >> closed; wc -l < closed"))
        raise ValueError("a bug in close")

    def main(app):
        app.close = close
        atexit.register(say, "atexit")
        if HAS_HANDLER:
            signal.signal(signal.SIGINT, on_signal)
"""


@pytest.mark.slow
@pytest.mark.parametrize(("framework", "has_handler"), [("ryu", False), ("os_ken", True)])
def test_the_handler_close_and_atexit_run_once_and_reach_outside(tmp_path, framework, has_handler):
    need_ryu()
    with Bench(spec_of(tmp_path, CLOSES, framework, HAS_HANDLER=has_handler), copies=2) as bench:
        bench.connect()
        bench.until()
        for _ in range(2):
            assert not bench.give("admin", INTERRUPT).responses
        bench.run_until(lambda: bench.output.responses)
        bench.give("", Tick(), 60)
        said = [line[5:] for line in bench.log.splitlines() if line.startswith("SAID")]
        assert said == ["END", *["handler"] * has_handler, "close 1", "atexit"]
        assert "a bug in close" in bench.log


def test_only_an_administrator_may_end_the_app():
    assert "only an administrator" in Bed().ask("client", INTERRUPT)
