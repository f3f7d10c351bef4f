"""Each part is broken in turn, on real switches. The verdict must name it, and then be ok again."""

import json
import re
import time
from contextlib import contextmanager
from itertools import count
from pathlib import Path

import pytest

from tests.hosting.rig import APPS, add_host, need_ryu
from tests.rig import SLOWNESS, Emulated, eventually

pytestmark = pytest.mark.switches

HOSTED = f"--ryu-app={Path(__file__).parents[2]}/examples/learning_switch.py"
PROMISED_SECONDS = 10 * SLOWNESS
SWITCHES, REPLICAS = ("s1", "s2", "s3"), ("c1", "c2", "c3", "c4")
either_application = pytest.mark.parametrize("app", [[], [HOSTED]], ids=["router", "hosted"])


class Patient:
    """h1 - s1 - s2 - s3 - h3. With no second way, a broken part stops new traffic."""

    def __init__(self, net):
        self.net, self._strangers = net, count(100)

    def verdict(self):
        health = self.net.client.status().health
        assert all(each.summary and each.effect and each.remedy for each in health.problems)
        return health.state, {(each.kind, each.name) for each in health.problems}

    def serves_new_traffic(self, wait=10):
        address = add_host(self.net, "h1", next(self._strangers))
        ping = "ping", "-n", "-c1", f"-w{wait}", "-I", address, self.net.ips["h3"]
        return "bytes from" in self.net.on("h1", *ping)

    def await_verdict(self, state, problems=(), seconds=PROMISED_SECONDS):
        started = time.monotonic()
        while (found := self.verdict()) != (state, set(problems)):
            assert time.monotonic() - started < seconds, found
            time.sleep(0.25)
        assert time.monotonic() - started < seconds
        print(f"{time.monotonic() - started:4.1f} s: {state} {sorted(problems)}")

    def recovers(self):
        self.await_verdict("ok", seconds=60 * SLOWNESS)
        assert self.serves_new_traffic()

    def breaks(self, fault, state, *problems, stops_traffic=True):
        with fault:
            self.await_verdict(state, problems)
            assert self.serves_new_traffic(1 if stops_traffic else 10) != stops_traffic
        self.recovers()

    @contextmanager
    def process(self, fault, *names):
        for name in names:
            self.net.order("fault", name, fault)
        yield
        for name in names:
            self.net.order("fault", name, "thaw" if fault == "freeze" else "restart")

    @contextmanager
    def down(self, *what):
        self.net.order(*what, "down")
        yield
        self.net.order(*what, "up")

    @contextmanager
    def frozen_switch(self, name):
        daemon = '$(cat "$OVS_RUNDIR/ovs-vswitchd.pid")'
        assert self.net.on(name, "sh", "-c", f"kill -STOP {daemon}") == ""
        yield
        assert self.net.on(name, "sh", "-c", f"kill -CONT {daemon}") == ""

    @contextmanager
    def frozen_copies(self, *replicas):
        pids = [re.findall(r"the app is process (\d+)", self.net.log(n))[-1] for n in replicas]
        assert self.net.on("s1", "sh", "-c", f"kill -STOP {' '.join(pids)}") == ""
        yield
        assert self.net.on("s1", "sh", "-c", f"kill -CONT {' '.join(pids)}") == ""

    @contextmanager
    def failed_drain(self, *what):
        assert "has failed" in self.net.cli("drain", *what, check=False).stderr
        yield
        self.net.cli("undrain", *what)

    def spends_the_budget(self, fault, replica):
        """The moment that one more may fail, one does."""
        eventually(lambda: self.net.client.status().faults_left == 1, 60)
        before = self._memory()
        with self.process(fault, replica):
            self.await_verdict("degraded", [("replica_silent", replica)])
            assert self.net.client.status().faults_left == 0
            assert self.serves_new_traffic() and self._memory() == before

    def _memory(self):
        if app := self.net.client.status().app:
            return app.run
        return [flow for flow in self.net.client.flows() if flow.kind == "reserved"]


@contextmanager
def patient_on(directory, *arguments):
    with Emulated(directory, "--topology", "linear:3", *arguments) as net:
        patient = Patient(net)
        patient.await_verdict("ok")
        yield patient


def every_guard(kind):
    return ("no_switches", ""), *((kind, name) for name in SWITCHES)


@either_application
def test_guards_switches_cables_and_replicas(tmp_path, app):
    with patient_on(tmp_path, *app) as it:
        it.breaks(it.process("freeze", "guards"), "down", *every_guard("guard_frozen"))
        it.breaks(it.frozen_switch("s2"), "degraded", ("switch_frozen", "s2"))
        stranded = [] if app else [("flow_stranded", it.net.client.reserve("h2", "h3", "1M").id)]
        it.breaks(
            it.down("link", "s2", "s3"), "degraded", ("cable_faulty", "s2:3 - s3:2"), *stranded
        )
        it.spends_the_budget("kill", "c1")


@pytest.mark.long
@either_application
def test_every_part(tmp_path, app):
    with patient_on(tmp_path, *app) as it:
        net = it.net
        it.breaks(it.process("kill", "guards"), "down", *every_guard("guard_dead"))
        it.breaks(it.down("switch", "s2"), "degraded", ("switch_dead", "s2"))
        it.breaks(it.down("link", "h3", "s3"), "degraded", ("cable_faulty", "s3:1 - h3"))
        gone = ("no_quorum", ""), ("replica_silent", "c3"), ("replica_silent", "c4")
        for fault in "kill", "freeze":
            it.breaks(it.process(fault, "c3", "c4"), "down", *gone)
            if app:
                problem = {"kill": "gateway_dead", "freeze": "gateway_frozen"}[fault], "gateway"
                it.breaks(it.process(fault, "gateway"), "degraded", problem, stops_traffic=False)
        problem = "reassigner_silent", "reassigner"
        it.breaks(it.process("kill", "reassigner"), "degraded", problem, stops_traffic=False)

        # Nobody has asked for a while, so the one answer must rest on a fresh look.
        for fault, kind in [
            (it.process("freeze", "guards"), "guard_frozen"),
            (it.frozen_switch("s2"), "switch_frozen"),
        ]:
            with fault:
                for _ in range(2):
                    time.sleep(7)
                    assert (kind, "s2") in it.verdict()[1]
            it.recovers()

        with it.process("freeze", "c2", "c3", "c4"):
            done = net.cli("status", "--json", check=False)
            health = json.loads(done.stdout)["health"]
            assert (done.returncode, health["state"]) == (1, "down")
            assert [each["name"] for each in health["problems"]] == ["", "c2", "c3", "c4"]
        it.recovers()

        if not app:
            net.client.reserve("h1", "h3", "1M")
        for what, name in (["s2"], "s2"), (["s1", "s2"], "s1:2 - s2:2"):
            with it.failed_drain(*what):
                it.await_verdict("degraded", [("drain_failed", name)])
            it.recovers()

        for fault, replica in zip(("kill", "kill", "freeze", "kill"), REPLICAS, strict=True):
            it.spends_the_budget(fault, replica)
        it.recovers()


@pytest.mark.long
def test_copies_of_the_app(tmp_path):
    need_ryu()
    with patient_on(tmp_path, HOSTED, f"--ryu-app={APPS / 'tricks.py'}") as it:
        with it.frozen_copies("c2"):
            it.await_verdict("degraded", [("copy_stopped", "c2")])
            assert it.net.client.status().faults_left == 0 and it.serves_new_traffic()
        it.recovers()
        stopped = ("app_stopped", ""), *(("copy_stopped", name) for name in REPLICAS)
        it.breaks(it.frozen_copies(*REPLICAS), "down", *stopped)

        add_host(it.net, "h2", 99)
        it.net.on("h2", "ping", "-b", "-c1", "-w1", "-p", b"hang".hex(), "10.255.255.255")
        it.await_verdict("down", stopped)
        assert not it.serves_new_traffic(1)
        it.net.cli("restart-app")
        it.recovers()


@pytest.mark.long
@either_application
def test_one_guard_of_several(tmp_path, app):
    with patient_on(tmp_path, "--control", "in-band", *app) as it:

        @contextmanager
        def cut_off(switch):
            assert it.net.on(switch, "ip", "rule", "add", "blackhole", "priority", "1") == ""
            yield
            assert it.net.on(switch, "ip", "rule", "del", "priority", "1") == ""

        it.breaks(it.process("kill", "s3"), "degraded", ("guard_dead", "s3"))
        it.breaks(it.process("freeze", "s3"), "degraded", ("guard_frozen", "s3"))
        it.breaks(cut_off("s3"), "degraded", ("guard_cut_off", "s3"))
