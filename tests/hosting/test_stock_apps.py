"""Ryu's own apps do their jobs as under `ryu-manager`, and go on through faults."""

import re
import time
from concurrent.futures import ThreadPoolExecutor
from itertools import permutations

import pytest

from ryu_bft.lab.faults.data_plane import ROGUE_PRIORITY
from tests.hosting.rig import add_host, all_running, app_of, need_ryu, plain_manager, rest
from tests.rig import Emulated, eventually
from tests.system.checks import all_rules

pytestmark = [pytest.mark.switches, pytest.mark.timeout(900)]
AT_ONCE = 3


class Job:
    """`do` is the app's usual work. `again` needs the app anew each time, with a new number."""

    topology, flags = "linear:3", ()

    def __init__(self, net, http, log):
        self.net, self.http, self.log = net, http, log

    def tables(self):
        return {switch: sorted(rules) for switch, rules in all_rules(self.net).items()}

    def forget_neighbours(self):
        for host in self.net.ips:
            self.net.on(host, "ip", "neigh", "flush", "all")

    def restore_hosts(self):
        """Undoes what of `again` would show in the tables."""


class SimpleSwitch13(Job):
    def do(self):
        eventually(lambda: all(all_rules(self.net).values()))
        self.forget_neighbours()
        for pair in (("h1", "h2"), ("h1", "h3"), ("h2", "h3")):
            assert self.net.ping(*pair, count=2) == 2
        assert len(self.net.rules("s2")) == 7

    def again(self, number):
        self.net.on("h1", "ip", "neigh", "flush", "all")
        assert self.net.ping("h1", add_host(self.net, "h3", 100 + number)) == 1
        assert f"06:00:00:00:00:{100 + number:02x}" in self.log()

    def restore_hosts(self):
        self.net.on("h3", "ip", "link", "set", "h3-eth0", "address", "02:00:00:00:00:03")
        self.forget_neighbours()


class SimpleMonitor13(SimpleSwitch13):
    def do(self):
        super().do()
        self._reports("02:00:00:00:00:03")

    def again(self, number):
        super().again(number)
        self._reports(f"06:00:00:00:00:{100 + number:02x}")

    def _reports(self, mac):
        eventually(lambda: re.search(rf"0{{15}}1 +1 +{mac} +\d+ +\d+ +\d+", self.log()))


class SimpleSwitchStp13(SimpleSwitch13):
    topology = "ring:3"

    def do(self):
        def ports():
            return "".join(self.net.ofctl(name, "dump-ports-desc") for name in self.net.switches)

        eventually(lambda: self.log().count("/ FORWARD") >= 8 and ports().count("NO_FWD") == 1, 90)
        self._ping_all()
        # With a loop, the broadcasts would still be going round.
        count = self.log().count("packet in")
        time.sleep(1)
        assert self.log().count("packet in") < count + 30

    def tables(self):
        """For 35 s after the tree has changed, each BPDU makes the app drop its rules."""
        time.sleep(38)
        self._ping_all()
        return super().tables()

    def _ping_all(self):
        """A rule holds for any source, so it takes a broadcast to make a host known everywhere."""
        for source, target in permutations(self.net.ips, 2):
            self.net.on(source, "ip", "neigh", "flush", "all")
            assert self.net.ping(source, target, count=2) == 2


class OfctlRest(Job):
    def do(self):
        eventually(lambda: sorted(self.http("/stats/switches")) == [1, 2, 3])
        assert self.net.ping("h1", "h2", wait=1) == 0
        bucket = {"actions": [{"type": "OUTPUT", "port": "FLOOD"}]}
        meter = {"meter_id": 3, "flags": "KBPS", "bands": [{"type": "DROP", "rate": 10_000}]}
        for dpid in (1, 2, 3):
            self.http("/stats/groupentry/delete", {"dpid": dpid, "group_id": 7})
            self.http("/stats/groupentry/add", {"dpid": dpid, "group_id": 7, "buckets": [bucket]})
            self.http("/stats/meterentry/add", {"dpid": dpid, **meter})
            onward = [{"type": "METER", "meter_id": 3}, {"type": "GOTO_TABLE", "table_id": 9}]
            self.http("/stats/flowentry/add", {"dpid": dpid, "actions": onward})
            flood = {"dpid": dpid, "table_id": 9, "actions": [{"type": "GROUP", "group_id": 7}]}
            self.http("/stats/flowentry/add", flood)
        self.forget_neighbours()
        assert self.net.ping("h1", "h3") == 1
        assert [flow["table_id"] for flow in self.http("/stats/flow/2")["2"]] == [0, 9]
        assert self.http("/stats/desc/1")["1"]["hw_desc"] == "Open vSwitch"

    def again(self, number):
        self.http("/stats/flowentry/add", {"dpid": 1, "table_id": 20 + number})
        assert 20 + number in [flow["table_id"] for flow in self.http("/stats/flow/1")["1"]]
        assert f"table={20 + number}, priority=0 actions=drop" in self.net.rules("s1")


class RestFirewall(Job):
    def do(self):
        eventually(lambda: self.log().count("Join as firewall") == 3)
        assert "disable" in str(self.http("/firewall/module/status"))
        self.http("/firewall/module/enable/all", b"", "PUT")
        self._allow("10.0.0.2")
        assert self.net.ping("h1", "h3", wait=1) == 0

    def again(self, number):
        self.net.on("h3", "ip", "addr", "add", f"10.0.0.{100 + number}/8", "dev", "h3-eth0")
        self._allow(f"10.0.0.{100 + number}")

    def _allow(self, address):
        assert self.net.ping("h1", address, wait=1) == 0
        for source, target in (("10.0.0.1", address), (address, "10.0.0.1")):
            rule = {"nw_src": f"{source}/32", "nw_dst": f"{target}/32", "nw_proto": "ICMP"}
            self.http("/firewall/rules/all", rule)
        eventually(lambda: self.net.ping("h1", address, wait=1))


class RestRouter(Job):
    topology = "linear:2"

    def do(self):
        eventually(lambda: self.http.raw("/router/" + f"{2:016x}")[0] == 200)
        eventually(lambda: self.http.raw("/router/" + f"{1:016x}")[0] == 200)
        for n in (1, 2):
            self.net.on(f"h{n}", "ip", "addr", "add", f"172.16.{n}.10/24", "dev", f"h{n}-eth0")
            self.net.on(f"h{n}", "ip", "route", "add", "172.16.0.0/16", "via", f"172.16.{n}.1")
            for address in (f"172.16.{n}.1/24", f"172.16.0.{n}/24"):
                self.http(f"/router/{n:016x}", {"address": address})
            time.sleep(1)
        for n in (1, 2):
            # The app learns a neighbour's address only until that becomes its gateway.
            learned = f"nw_dst=172.16.0.{3 - n} actions=dec_ttl"
            eventually(lambda n=n, rule=learned: rule in str(self.net.rules(f"s{n}")))
            self.http(f"/router/{n:016x}", {"gateway": f"172.16.0.{3 - n}"})
        self.forget_neighbours()
        eventually(lambda: self.net.ping("h1", "172.16.2.10", wait=2))
        assert self.net.ping("h1", "172.16.0.2") == 1

    def again(self, number):
        self.net.on("h2", "ip", "addr", "add", f"172.16.2.{100 + number}/24", "dev", "h2-eth0")
        eventually(lambda: self.net.ping("h1", f"172.16.2.{100 + number}", wait=2))


class RestTopology(Job):
    topology, flags = "ring:3", ("--observe-links",)

    def do(self):
        self._sees(6)
        assert len(self.http("/v1.0/topology/switches")) == 3

    def again(self, number):
        self.net.order("link", "s1", "s2", "down")
        self._sees(4)
        self.net.order("link", "s1", "s2", "up")
        self._sees(6)

    def _sees(self, links):
        eventually(lambda: len(self.http("/v1.0/topology/links")) == links)


JOBS = {
    "simple_switch_stp_13": SimpleSwitchStp13,
    "simple_monitor_13": SimpleMonitor13,
    "simple_switch_13": SimpleSwitch13,
    "ofctl_rest": OfctlRest,
    "rest_firewall": RestFirewall,
    "rest_router": RestRouter,
    "rest_topology": RestTopology,
}


def go_through_faults(net, job):
    net.order("fault", "c1", "kill")
    job.again(1)
    net.order("fault", "c1", "restart")
    all_running(net.client)
    # Now nothing goes on unless the restarted replica has the app's whole state.
    net.order("fault", "c3", "kill")
    job.again(2)
    net.order("fault", "c3", "restart")
    all_running(net.client)
    net.order("fault", "c2", "rogue-flow")
    job.again(3)
    assert f"priority={ROGUE_PRIORITY}" not in str(all_rules(net))
    eventually(lambda: net.states()["c2"] == "convicted")
    assert list(net.states().values()).count("active") == 3


def compare(directory, name):
    job, app = JOBS[name], f"ryu.app.{name}"
    with Emulated(directory, "--topology", job.topology, "--ryu-app", app, *job.flags) as net:
        with rest(net.directory) as http:
            hosted = job(net, http, (net.directory / "deployment/c4/state/app.log").read_text)
            hosted.do()
            tables = hosted.tables()
            go_through_faults(net, hosted)
        assert app_of(net.client).run == 1
        hosted.restore_hosts()
        with plain_manager(net, *job.flags, app) as (http, log):
            (plain := job(net, http, log)).do()
            assert all(tables.values()) and plain.tables() == tables


@pytest.fixture(scope="module")
def comparisons(request, tmp_path_factory):
    """They mostly wait for the apps' timers, so several run at once, the longest first."""
    need_ryu()
    chosen = {item.callspec.id for item in request.session.items if item.path == request.path}
    with ThreadPoolExecutor(AT_ONCE) as pool:
        names = (name for name in JOBS if name in chosen)
        yield {name: pool.submit(compare, tmp_path_factory.mktemp("app"), name) for name in names}


@pytest.mark.parametrize("name", JOBS)
def test_it_goes_on_through_faults_and_leaves_the_tables_that_plain_ryu_does(comparisons, name):
    comparisons[name].result()
