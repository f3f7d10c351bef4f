"""With a journal of four kilobytes, apps on real switches keep their memory through maintenance."""

import importlib.util
import re
import shutil
import signal
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from hashlib import sha256

import pytest

from tests.hosting.rig import APPS, all_running, app_of, need_ryu, rest
from tests.hosting.test_stock_apps import RestFirewall, RestRouter, SimpleSwitchStp13
from tests.rig import Emulated, eventually

pytestmark = [pytest.mark.switches, pytest.mark.timeout(1200)]
long = pytest.mark.long


class Firewall(RestFirewall):
    """Beside it runs an app of our own, which counts calls. h1 may reach h2, and not h3."""

    apps, allowed, forbidden = ("ryu.app.rest_firewall", "tally.py"), "10.0.0.2", "10.0.0.3"

    def memory(self):
        # The app remembers the rules' ids. A switch that connects anew is disabled.
        self.calls = getattr(self, "calls", 0) + 1
        assert self.http("/tally", b"") == self.calls
        rule = {"nw_src": f"10.9.9.{self.calls}/32", "actions": "DENY"}
        assert f"rule_id={self.calls + 2}" in str(self.http("/firewall/rules/all", rule))
        return self.http("/firewall/module/status")


class Router(RestRouter):
    apps, allowed, forbidden = ("ryu.app.rest_router",), "172.16.2.10", None

    def memory(self):
        return self.http("/router/all")


class SpanningTree(SimpleSwitchStp13):
    apps, allowed, forbidden = ("ryu.app.simple_switch_stp_13",), "10.0.0.2", None

    def do(self):
        super().do()
        self.tables()

    def memory(self):
        """An app that began again would block every port, and then listen and learn."""
        ports = [self.net.ofctl(name, "dump-ports-desc") for name in self.net.switches]
        return [[line for line in each.splitlines() if "config:" in line] for each in ports]


@contextmanager
def pinging(net, address):
    """Afterwards the list holds the numbers of the pings that were answered."""
    ping, answered = net.start_on("h1", "ping", "-n", "-i", "0.4", "-w", "1200", address), []
    try:
        yield answered
    finally:
        ping.send_signal(signal.SIGINT)
        answered += map(int, re.findall(r"icmp_seq=(\d+) ttl", ping.communicate()[0]))


class Maintenance:
    def __init__(self, net, job, file):
        self.net, self.job, self.file = net, job, file
        self.replicas = ["c1", "c2", "c3", "c4"]

    def overflow(self):
        """Until two more snapshots are stored. The journal has then let the older one go."""
        for _ in range(2):
            taken = app_of(self.net.client).snapshot_time
            eventually(lambda taken=taken: self._chat() not in (taken, None), 90)

    def _chat(self):
        for _ in range(3):
            self.job.http.raw("/" + "chat" * 100)
        self.net.on("h2", "ping", "-n", "-c", "1", "-W", "0.1", "-s", "1000", "10.7.7.7")
        return app_of(self.net.client).snapshot_time

    def restart_one(self):
        self.net.order("fault", self.replicas[0], "restart")

    def restart_each(self):
        for name in self.replicas:
            self.net.order("fault", name, "restart")
            all_running(self.net.client)

    def wipe_a_disk(self):
        self.net.order("fault", self.replicas[1], "wipe")
        eventually(lambda: set(self.net.states().values()) == {"active"}, 90)

    def replace_each(self):
        for number, old in enumerate(list(self.replicas), 5):
            self.net.cli("member", "add", f"c{number}", "--replica")
            self.net.cli("member", "remove", old)
            self.replicas = [*self.replicas[1:], f"c{number}"]
            all_running(self.net.client)

    def kill_all(self):
        with ThreadPoolExecutor(len(self.replicas)) as pool:
            for kind in ("kill", "restart"):
                orders = [("fault", name, kind) for name in self.replicas]
                list(pool.map(lambda order: self.net.order(*order), orders))

    def put_in_a_new_version(self):
        good = self.file.read_text()
        self.file.write_text(f"{good}\nimport no_such_library\n")
        refused = self.net.cli("restart-app", "--keep-memory", check=False)
        assert refused.returncode == 3 and "no_such_library" in refused.stderr
        self.file.write_text(f"{good}\nprint('version 2')\n")
        before = app_of(self.net.client).code
        self.net.cli("restart-app", "--keep-memory")
        all_running(self.net.client)
        code = app_of(self.net.client).code
        assert code != before and code[:12] in self.net.cli("status").stdout
        assert "version 2" in self.log()

    def log(self):
        return (self.net.directory / f"deployment/{self.replicas[-1]}/state/app.log").read_text()


BRIEF = "restart_one", "kill_all", "put_in_a_new_version"
WHOLE = "restart_each", "wipe_a_disk", "replace_each", "kill_all", "put_in_a_new_version"


@pytest.mark.parametrize(
    ("kind", "steps"),
    [
        pytest.param(Firewall, BRIEF, id="firewall-brief"),
        pytest.param(Firewall, WHOLE, id="firewall", marks=long),
        pytest.param(Router, WHOLE, id="router", marks=long),
        pytest.param(SpanningTree, WHOLE, id="spanning-tree", marks=long),
    ],
)
def test_it_keeps_its_memory_and_no_ping_is_lost_or_let_through(tmp_path, kind, steps):
    need_ryu()
    # Copies, so that one can be edited.
    sources = (
        APPS / n if n.endswith(".py") else importlib.util.find_spec(n).origin for n in kind.apps
    )
    files = [tmp_path / f"app{number}.py" for number in range(len(kind.apps))]
    for source, file in zip(sources, files, strict=True):
        shutil.copy(source, file)
    flags = "--topology", kind.topology, "--option=journal_bytes=4096"
    with (
        Emulated(tmp_path, *flags, *(f"--ryu-app={file}" for file in files)) as net,
        rest(net.directory) as http,
        ExitStack() as pings,
    ):
        job = kind(net, http, lambda: maintenance.log())
        maintenance = Maintenance(net, job, files[-1])
        job.do()
        remembered = job.memory()
        allowed = pings.enter_context(pinging(net, job.allowed))
        forbidden = pings.enter_context(pinging(net, job.forbidden)) if job.forbidden else []
        for step in steps:
            maintenance.overflow()
            getattr(maintenance, step)()
            all_running(net.client)
            assert job.memory() == remembered, step
        pings.close()
        assert len(allowed) > 10 and allowed == list(range(1, len(allowed) + 1))
        assert net.ping("h1", job.allowed) and not forbidden
        assert not job.forbidden or maintenance.log().count(f"dst='{job.forbidden}'") > 10
        job.again(1)
        app = app_of(net.client)
        assert app.run == 1 and app.restores >= 3 and not app.unkept
        assert app.code == sha256(b"".join(file.read_bytes() for file in files)).hexdigest()
        assert eventually(lambda: net.client.status().faults_left == 1)
        assert set(net.states().values()) == {"active"}
