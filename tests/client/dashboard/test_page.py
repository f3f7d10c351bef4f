"""The page in headless Chromium, against real replicas."""

import os
import re
import signal
from contextlib import ExitStack
from urllib.error import HTTPError
from urllib.request import ProxyHandler, build_opener

import pytest
from selenium.webdriver import ActionChains, Keys

from ryu_bft import Client
from ryu_bft.client.connection import Connection
from ryu_bft.client.dashboard.poller import Poller
from ryu_bft.deployment.bundle import Bundle
from tests.client.dashboard.viewer import (
    clipped,
    dashboard,
    drawn_as_up,
    prefer,
    sees,
    texts,
    window,
)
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


@pytest.fixture(scope="class")
def net(browser, tmp_path_factory):
    directory = tmp_path_factory.mktemp("router")
    (directory / "lab.toml").write_text(TOPOLOGY, encoding="utf-8")
    with Emulated(directory, "--topology", directory / "lab.toml") as net, ExitStack() as stack:
        browser.get(stack.enter_context(dashboard(net.directory)))
        browser.get_log("browser")
        net.stop_dashboard = stack.close
        yield net


@pytest.mark.switches
class TestTheRouter:
    """Each test goes on from the one before."""

    def test_all_is_well_and_labels_stay_text(self, browser, net):
        sees(browser, "#health", "OK")
        assert texts(browser, "#problems") == []
        assert sees(browser, "#map .label", "<script>") == ["<script>"]
        sees(browser, "#subject", "<b>lab</b>")
        sees(browser, "#no-flows", "No flows yet")
        assert texts(browser, "#budget-value") == ["1 of 1 left"]
        assert [len(texts(browser, f"#map .{part}.up")) for part in ("switch", "link")] == [3, 4]
        middles = browser.execute_script("""return [...document.querySelectorAll(".target")]
            .map((path) => path.getPointAtLength(path.getTotalLength() / 2))
            .map((p) => [p.x, p.y])""")
        assert abs(complex(*middles[0]) - complex(*middles[1])) > 10

    def test_it_follows_the_browsers_dark_mode(self, browser, net):
        def brightness(selector, attribute):
            colour = browser.find_element("css selector", selector).value_of_css_property(attribute)
            return sum(map(int, re.findall(r"\d+", colour)[:3])) / 3

        prefer(browser, "dark")
        assert max(brightness(each, "background-color") for each in ("body", ".card", "input")) < 50
        assert min(brightness("h2", "color"), brightness(".switch > text", "fill")) > 200
        prefer(browser, "light")
        assert brightness(".card", "background-color") > 200 > 50 > brightness("h2", "color")

    def test_a_change_keeps_the_filter_the_choice_and_the_focus(self, browser, net):
        flow = net.client.reserve("h1", "h2", "60M")
        sees(browser, "#flows tr", flow.id, "h1 → h2", "60 Mbit/s")
        sees(browser, "#map .link:has(.load-3)", "s1 → s2: 60 Mbit/s (60%)", "s2 → s1: 0 bit/s")
        sees(browser, "#acceptance-value", "100%")
        browser.find_element("id", "filter").send_keys("h2", Keys.TAB)
        browser.switch_to.active_element.send_keys(Keys.ENTER)
        sees(browser, "#caption", "h1 → h2", "<script>", MARKUP, "fullest link is at 60%")

        changed = net.directory.parent / "changed.toml"
        changed.write_text(TOPOLOGY.replace("Köln", "Bonn"), encoding="utf-8")
        net.cli("topology", "apply", changed)
        sees(browser, "#flows tr", net.client.reserve("h3", "h2", "1M").id)
        sees(browser, "#map .label", "Bonn")
        assert browser.find_element("id", "filter").get_attribute("value") == "h2"
        assert flow.id in texts(browser, "#flows .is-chosen")[0]
        assert len(texts(browser, "#map .chosen")) == 1
        assert browser.switch_to.active_element.get_attribute("data-key") == flow.id

    def test_an_id_stays_selected_while_flows_come_and_can_be_copied(self, browser, net):
        flow = net.client.reserve("h1", "h2", "1M", protocol="tcp", port=443)
        sees(browser, "#flows tr", flow.id)
        browser.find_element("css selector", f'tr[data-key="{flow.id}"] .id').click()
        sees(
            browser, "#flows tr", net.client.reserve("h1", "h2", "1M", protocol="tcp", port=4430).id
        )
        ActionChains(browser).key_down(Keys.CONTROL).send_keys("c").key_up(Keys.CONTROL).perform()
        browser.find_element("id", "filter").send_keys(Keys.CONTROL, "a", "v")
        assert browser.find_element("id", "filter").get_attribute("value") == flow.id

    def test_the_filter_finds_addresses_and_whole_ports(self, browser, net):
        macs = {host.name: host.mac for host in net.client.hosts()}
        for words, wanted in (
            (net.ips["h3"], "h3 → h2"),
            ("tcp/443", "h1 → h2 tcp/443"),
            (macs["h3"], "h3 → h2"),
        ):
            search(browser, words)
            eventually(lambda wanted=wanted: texts(browser, "#flows button") == [wanted])
        search(browser, "")

    def test_a_narrow_window_tells_flows_apart(self, browser, net):
        eventually(lambda: len(texts(browser, "#flows tr")) == 4)
        with window(browser, 380):
            assert len(set(texts(browser, "#flows button"))) == 4
            assert set(texts(browser, "#flows .id")) == {flow.id for flow in net.client.flows()}
            assert clipped(browser, "html, #flows td") == []

    def test_a_failed_drain_is_drawn_as_failed(self, browser, net):
        net.order("link", "s1", "s3", "down")
        sees(browser, "#map .link.down", "s1 → s3")
        assert net.cli("drain", "s2", "s3", check=False).returncode
        sees(browser, "#map .link.not-drained", "s2 → s3", "drain failed")
        sees(browser, "#problem-list li", "The drain of s2", "has failed", "cut live traffic")
        sees(browser, "#timeline li", "The drain of s2", "has failed")
        assert texts(browser, "#map .drained") == []
        assert "drained" not in texts(browser, "#timeline")[0]

        net.order("link", "s1", "s3", "up")
        eventually(lambda: not net.cli("drain", "s2", "s3", check=False).returncode)
        sees(browser, "#map .link.drained", "s2 → s3")
        sees(browser, "#health", "OK")
        net.cli("undrain", "s2", "s3")

    def test_with_every_guard_dead_it_is_down(self, browser, net):
        net.order("fault", "s1", "kill")
        sees(browser, "#health", "Down")
        sees(browser, "#problem-list li", "The guard of s1", "Start the guard", "s2, s3")
        assert texts(browser, "#map :is(.switch, .link).up") == []
        net.order("fault", "s1", "restart")
        sees(browser, "#health", "OK")
        sees(browser, "#timeline li", "Resolved: The guard of s1")

    def test_changes_are_listed_with_who_signed_them(self, browser, net):
        with Client(net.directory, identity="client") as client:
            client.reserve("h2", "h1", "7M")
        sees(browser, "#changes tr:first-child", "client", "reserved 7", "from h2 to h1")
        sees(browser, "#changes tr", "admin", "drain s2", "FAILED")

    def test_a_slow_replica_and_a_conviction_with_its_proof(self, browser, net):
        def under_load():
            """Lateness is forgiven with time, so it shows only while it goes on."""
            return all(
                net.client.release(net.client.reserve("h1", "h3", "1k").id) for _ in range(5)
            )

        net.order("fault", "c2", "withhold")
        eventually(lambda: under_load() and "slowing the others" in net.cli("status").stdout)
        eventually(lambda: under_load() and "slow" in texts(browser, "#replicas tr")[1])

        net.order("fault", "c2", "wrong-path")
        eventually(
            lambda: net.client.reserve("h1", "h3", "100k") and net.states()["c2"] == "convicted"
        )
        sees(browser, "#replicas tr", "c2", "convicted")
        sees(browser, "#health", "Degraded")
        sees(browser, "#timeline li", "c2 convicted", "c2 signed")
        sees(browser, "#timeline .accused", "c2")
        assert len(texts(browser, "#timeline .evidence tbody tr")) >= 3
        assert texts(browser, "#budget-value") == ["0 of 1 left"]
        sees(browser, "#latency-value", " ms")
        assert not browser.find_elements("css selector", "body script, body img, body b")
        assert browser.get_log("browser") == []

    def test_without_its_server_nothing_is_up(self, browser, net):
        assert drawn_as_up(browser)
        net.stop_dashboard()
        sees(browser, "#problem", "Dashboard stopped")
        sees(browser, "#health", "Not known")
        assert drawn_as_up(browser) == []


def search(browser, words):
    browser.find_element("id", "filter").send_keys(Keys.CONTROL, "a", Keys.NULL, Keys.DELETE, words)


def test_another_application_and_a_cluster_that_comes_and_goes(browser, tmp_path, monkeypatch):
    (tmp_path / "other.py").write_text(OTHER_APPLICATION)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    cluster = Loopback(tmp_path, "--application", "other:Other")
    with dashboard(cluster.directory, "--timeout", "1") as url:
        browser.get(url)
        sees(browser, "#problem", "Cluster unreachable", f"c1 at 127.0.0.1:{cluster.ports['c1']}")
        with cluster:
            sees(browser, "#replicas tr", "c1", "active")
            sees(browser, "#no-flows", "other:Other", "no flows")
            assert texts(browser, "#problem") == []
            replicas_that_hang_are_named_whatever_the_timeout(cluster)
        sees(browser, "#problem", "Cluster unreachable", "What follows is from")
        sees(browser, "#health", "Down")
        sees(browser, "#problem-list", "c1 is silent")
        assert drawn_as_up(browser) == []
        sees(browser, "#timeline", "Cluster reachable")

        for path, status in (("../site.py", 404), ("api/nothing", 404), ("api/flows?start=x", 400)):
            with pytest.raises(HTTPError, match=str(status)):
                build_opener(ProxyHandler({})).open(url + path)


def replicas_that_hang_are_named_whatever_the_timeout(cluster):
    pids = [cluster.processes.pid(name) for name in ("c2", "c3", "c4")]
    with Connection(Bundle(cluster.directory / "admin"), 86400) as connection, ExitStack() as stack:
        poller = Poller(connection)
        poller.poll()
        for pid in pids:
            os.kill(pid, signal.SIGSTOP)
            stack.callback(os.kill, pid, signal.SIGCONT)
        poller.poll()
    health = poller.reading.health
    assert (health.state, [it.name for it in health.problems]) == ("down", ["", "c2", "c3", "c4"])


@pytest.mark.switches
@pytest.mark.long
def test_the_map_follows_the_topology_and_shows_what_is_drained(browser, tmp_path):
    with Emulated(tmp_path, "--topology", "linear:3") as net, dashboard(net.directory) as url:
        browser.get(url)
        assert sees(browser, "#subject", "3 switches, 2 links", "OBFT")
        net.cli("topology", "apply", "ring:4")
        assert sees(browser, "#subject", "4 switches, 4 links")
        assert sees(browser, "#changes tr", "admin", "changed the topology", "s4")
        net.cli("drain", "s1", "s2")
        net.cli("drain", "s3")
        assert sees(browser, ".link.drained", "s1 → s2")
        assert sees(browser, ".switch.drained", "s3")
        assert len(texts(browser, "#map .drained")) == 2
