"""The page of a hosted app, in headless Chromium, on real switches."""

import re
from contextlib import ExitStack

import pytest

from ryu_bft.client.connection import Connection
from ryu_bft.client.dashboard.app_activity import read_logs
from ryu_bft.deployment.bundle import Bundle
from tests.client.dashboard.viewer import clipped, dashboard, drawn_as_up, sees, texts, window
from tests.hosting.rig import need_ryu
from tests.rig import Emulated, eventually

pytestmark = pytest.mark.switches

BUSY = "#received-value", "#sent-value", "#switches td:is(:nth-child(4), :nth-child(7))"
MARKUP = "</pre><img src=x onerror=f()><b>"


def test_what_an_app_does_a_dead_switch_and_the_next_emulation(browser, tmp_path):
    need_ryu()
    first = Emulated(tmp_path, "--topology", "linear:3", "--ryu-app", "ryu.app.simple_switch_13")
    with ExitStack() as stack:
        with first as net:
            browser.get(stack.enter_context(dashboard(net.directory)))
            the_app_is_shown(browser, net)
            its_rules_are_those_of_the_switch(browser, net)
            its_log_is_text_and_for_administrators(browser, net)
            a_dead_switch_and_a_dead_copy_are_not_up(browser, net)
        sees(browser, "#problem", "Cluster unreachable")
        assert drawn_as_up(browser) == []

        with Emulated(tmp_path, "--topology", "linear:2") as net:
            sees(browser, "#subject", "2 switches")
            sees(browser, "#health", "OK")
            sees(browser, "#flows tr", net.client.reserve("h1", "h2", "1M").id)
            assert texts(browser, ".hosted") == []


def the_app_is_shown(browser, net):
    sees(browser, "#health", "OK")
    sees(browser, "#connected-value", "3 of 3")
    sees(browser, "#app", "simple_switch_13", "Run1, since", "its first start", "Last snapshot")
    eventually(lambda: sum("running" in row for row in texts(browser, "#copies tr")) == 4)
    assert len(texts(browser, "#map .switch.up")) == 3 and len(texts(browser, "#map .link.up")) == 2

    # The app floods each broadcast on every switch, and installs no rule for it.
    broadcasts = "-b", "-q", "-i", "0.2", "-w", "60", "-I", "h1-eth0", "255.255.255.255"
    with net.start_on("h1", "ping", *broadcasts) as ping:
        try:
            eventually(lambda: all(map(is_positive, texts(browser, ", ".join(BUSY)))))
            eventually(lambda: texts(browser, "#switches td:nth-child(6)") == ["0"] * 3)
        finally:
            ping.terminate()


def is_positive(text):
    return re.match(r"[1-9]|0\.\d", text)


def its_rules_are_those_of_the_switch(browser, net):
    assert net.ping("h1", "h2", count=2) == 2
    # No replica knows of this one.
    net.ofctl("s2", "add-flow", "priority=77,tcp,tp_dst=4430,actions=drop")
    browser.find_element("css selector", '#map .switch[data-key="s2"]').click()
    sees(browser, "#rules tr", "77", "tcp_dst=4430", "drop")
    assert texts(browser, "#rules-title") == ["Rules of s2"]
    eventually(lambda: len(texts(browser, "#rules tr")) == len(net.rules("s2")) >= 4)
    with window(browser, 380):
        assert clipped(browser, "#rules td, #switches td, #copies td, #log") == []
    browser.find_element("id", "rule-filter").send_keys("443")
    sees(browser, "#no-rules", "No rule matches")
    browser.find_element("id", "rule-filter").send_keys("0")
    sees(browser, "#rules-source", "1 matching", "its guard's word")


def its_log_is_text_and_for_administrators(browser, net):
    with Connection(Bundle(net.directory / "deployment/client"), 10) as client:
        assert read_logs(client) == {}
    sees(browser, "#log", "packet in")
    browser.find_element("id", "log-source").send_keys("c3")
    with (net.directory / "logs/c3-app.log").open("a") as log:
        print(f"only c3 has this: {MARKUP}", file=log)
    sees(browser, "#log", f"only c3 has this: {MARKUP}")
    assert not browser.find_elements("css selector", "body img, body b")
    assert browser.get_log("browser") == []


def a_dead_switch_and_a_dead_copy_are_not_up(browser, net):
    net.order("switch", "s2", "down")
    sees(browser, "#problem-list li", "The switch s2")
    sees(browser, "#health", "Degraded")
    sees(browser, "#map .switch.down", "s2")
    sees(browser, "#switches tr", "s2", "down")
    sees(browser, "#connected", "2 of 3", "Not connected: s2")
    sees(browser, "#no-rules", "Not known", "s2")
    assert texts(browser, "#map .link.up") == []
    net.order("switch", "s2", "up")
    sees(browser, "#health", "OK")

    net.order("fault", "c3", "kill")
    sees(browser, "#copies tr", "c3", "no answer")
    sees(browser, "#no-log", "Not known", "c3")
    sees(browser, "#replicas tr", "c3", "silent")
