"""The page in headless Chromium, against real replicas."""

from urllib.error import HTTPError
from urllib.request import ProxyHandler, build_opener

import pytest
from selenium.webdriver import Keys

from tests.client.dashboard.viewer import chromium, dashboard
from tests.rig import Emulated, Loopback, eventually

pytestmark = pytest.mark.slow

MARKUP = "<img src=x onerror=f()>"
TOPOLOGY = f"""
name = "<b>lab</b>"
links = [["s1", "s2"], ["s1", "s2"], ["s2", "s3"], ["s1", "s3"]]

[defaults]
capacity = "100M"

[switches]
s1 = {{ label = "<script>" }}
s2 = {{ label = "{MARKUP}" }}
s3 = {{ label = "Köln" }}
"""
OTHER_APPLICATION = """
from ryu_bft import Application

class Other(Application):
    def on_query(self, view, payload):
        return [b"not a flow"]
"""


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    with chromium(tmp_path_factory.mktemp("chromium")) as driver:
        yield driver


def texts(browser, selector):
    """Of what is visible, read in one step, since the page redraws itself."""
    script = """return [...document.querySelectorAll(arguments[0])]
        .filter((each) => each.checkVisibility()).map((each) => each.textContent)"""
    return browser.execute_script(script, selector)


def sees(browser, selector, *words):
    return eventually(
        lambda: [text for text in texts(browser, selector) if all(word in text for word in words)]
    )


@pytest.mark.switches
def test_a_reservation_a_fault_and_a_conviction_appear_and_labels_stay_text(browser, tmp_path):
    (tmp_path / "lab.toml").write_text(TOPOLOGY, encoding="utf-8")
    with (
        Emulated(tmp_path, "--topology", tmp_path / "lab.toml") as net,
        dashboard(net.directory) as url,
    ):
        browser.get(url)
        sees(browser, "#health", "Live, 4 of 4")
        assert sees(browser, "#map .label", "<script>") == ["<script>"]
        sees(browser, "#subject", "<b>lab</b>")
        sees(browser, "#no-flows", "No flows yet")
        assert texts(browser, "#budget-value") == ["1 of 1 left"]
        middles = browser.execute_script("""return [...document.querySelectorAll(".target")]
            .map((path) => path.getPointAtLength(path.getTotalLength() / 2))
            .map((p) => [p.x, p.y])""")
        assert abs(complex(*middles[0]) - complex(*middles[1])) > 10

        flow = net.client.reserve("h1", "h2", "60M")
        sees(browser, "#flows tr", flow.id, "h1 → h2", "60 Mbit/s")
        sees(browser, "#map .link:has(.load-3)", "s1 → s2: 60 Mbit/s (60%)", "s2 → s1: 0 bit/s")
        browser.find_element("id", "filter").send_keys(Keys.TAB)
        browser.switch_to.active_element.send_keys(Keys.ENTER)
        sees(browser, "#caption", "h1 → h2", "<script>", MARKUP, "fullest link is at 60%")
        assert len(texts(browser, "#map .chosen")) == 1
        assert browser.switch_to.active_element.get_attribute("data-key") == flow.id

        def under_load():
            """Lateness is forgiven with time, so it shows only while it goes on."""
            return all(
                net.client.release(net.client.reserve("h1", "h3", "1k").id) for _ in range(5)
            )

        net.order("fault", "c2", "withhold")
        eventually(lambda: under_load() and "slowing the others" in net.cli("status").stdout)
        eventually(lambda: under_load() and "slow" in texts(browser, "#replicas tr")[1])

        net.order("fault", "c2", "wrong-path")
        net.order("link", "s2", "s3", "down")
        eventually(
            lambda: net.client.reserve("h1", "h3", "100k") and net.states()["c2"] == "convicted"
        )
        sees(browser, "#replicas tr", "c2", "convicted")
        sees(browser, "#timeline li", "c2 convicted", "c2 signed")
        sees(browser, "#timeline .accused", "c2")
        assert len(texts(browser, "#timeline .evidence tbody tr")) >= 3
        assert texts(browser, "#budget-value") == ["0 of 1 left"]
        sees(browser, "#map .link.down", "s2 → s3")
        sees(browser, "#latency-value", " ms")
        sees(browser, "#acceptance-value", "%")

        browser.find_element("id", "filter").send_keys("h2")
        sees(browser, "#flow-count", "1 matching")
        assert not browser.find_elements("css selector", "body script, body img, body b")
        assert browser.get_log("browser") == []
    sees(browser, "#problem", "Dashboard stopped")


def test_another_application_and_a_cluster_that_comes_and_goes(browser, tmp_path, monkeypatch):
    (tmp_path / "other.py").write_text(OTHER_APPLICATION)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    cluster = Loopback(tmp_path, "--application", "other:Other")
    with dashboard(cluster.directory, "--timeout", "1") as url:
        browser.get(url)
        sees(browser, "#problem", "Cluster unreachable", f"c1 at 127.0.0.1:{cluster.ports['c1']}")
        with cluster:
            sees(browser, "#health", "Live")
            sees(browser, "#no-flows", "other:Other", "no flows")
            assert texts(browser, "#problem") == []
        sees(browser, "#problem", "Cluster unreachable", "What follows is from")
        sees(browser, "#timeline", "Cluster reachable")

        for path, status in (("../site.py", 404), ("api/nothing", 404), ("api/flows?start=x", 400)):
            with pytest.raises(HTTPError, match=str(status)):
                build_opener(ProxyHandler({})).open(url + path)


@pytest.mark.switches
@pytest.mark.long
def test_the_map_follows_the_topology_and_shows_what_is_drained(browser, tmp_path):
    with Emulated(tmp_path, "--topology", "linear:3") as net, dashboard(net.directory) as url:
        browser.get(url)
        assert sees(browser, "#subject", "3 switches, 2 links", "OBFT")
        net.cli("topology", "apply", "ring:4")
        assert sees(browser, "#subject", "4 switches, 4 links")
        assert sees(browser, "body", "Topology changed", "add switch s4")
        net.cli("drain", "s1", "s2")
        net.cli("drain", "s3")
        assert sees(browser, ".link.drained", "s1 → s2")
        assert sees(browser, ".switch.drained", "s3")
        assert len(texts(browser, "#map .drained")) == 2
