"""The Backup section of docs/operations.md, followed to the letter on real bridges."""

import json
import re

import pytest

from tests.guard.test_existing_bridge import GUARDS, OLD_BRIDGES, prepare
from tests.guide import DOCS, block
from tests.hosting.rig import APPS, need_ryu
from tests.machine import private_machine
from tests.rig import eventually

pytestmark = [pytest.mark.switches, pytest.mark.timeout(600)]
REPLICAS = "c1", "c2", "c3", "c4"
NEW_MACHINES = "for n in 11 12 13 14; do ip address add 10.20.0.$n/32 dev lo; done"
PING = "ip netns exec host1 ping -c 1 -w 30 10.0.0.2"
# In one process, as each command takes long to start.
TOKENS = """
import json, sys
from ryu_bft import Client
from ryu_bft.client.hosted import call_http
from ryu_bft.common.messages.hosting import HttpCall
with Client(sys.argv[1], timeout=60) as client:
    for token in sys.argv[2:]:
        call_http(client._connection, HttpCall("POST", "/tokens", (), token.encode()))
    print(call_http(client._connection, HttpCall("GET", "/tokens", (), b"")).body.decode())
"""


def step(words):
    return block(words, DOCS / "operations.md")


class Site:
    """Two bridges, and a deployment that was made and installed as docs/deployment.md says."""

    def __init__(self, machine, options):
        self.sh, self.machine, self.running = machine.sh, machine, {}
        self.bundles = "deployment"
        self.sh(OLD_BRIDGES + NEW_MACHINES + "".join(f"\n{prepare(name)}" for name in GUARDS))
        self.sh(block("--host 10.20.0.1").replace("init ", f"init {options} "))
        for name in (*REPLICAS, *GUARDS):
            self.install(name)
        self.start_all()

    def install(self, name):
        self.sh(block("useradd").replace("c1", name).replace("deployment", self.bundles))

    def start(self, name):
        bundles = " ".join(f"/var/lib/ryu-bft/{each}" for each in GUARDS)
        command = f"guard {bundles}" if name == "guards" else f"replica /var/lib/ryu-bft/{name}"
        self.running[name] = self.machine.start(name, f"ryu-bft {command}")

    def start_all(self):
        for name in (*REPLICAS, "guards"):
            self.start(name)
        for port in (9701, 9702, 9703, 9704, 9801):
            eventually(lambda port=port: self.is_ready(port), 120)

    def is_ready(self, port):
        return self.sh(f"curl -s -m 5 127.0.0.1:{port}/readyz", check=False) == "ok\n"

    def kill(self, name):
        self.running[name].kill()
        self.running[name].wait()
        assert "Traceback" not in self.machine.log(name), self.machine.log(name)

    def cli(self, command):
        return self.sh(f"ryu-bft {command} --dir {self.bundles}/admin")

    def lose_three_and_recover(self, source):
        for name in REPLICAS:
            self.kill(name)
        self.sh("cd /var/lib/ryu-bft; rm -r c1 c2 c3")
        self.sh(PING)
        said = self.sh(step(source))
        self.bundles = "restored"
        self.sh("rm -r /var/lib/ryu-bft/c4")
        for name in REPLICAS:
            self.install(name)
        self.kill("guards")
        for name in GUARDS:
            self.sh(step("br0.old").replace("br0", name))
        self.start_all()
        # One that has started late and kept the others waiting is suspected for up to 25 s.
        eventually(lambda: self.sh(step("--dir restored/admin")).count(" active ") == 4)
        return said


@pytest.fixture
def machine(tmp_path):
    (tmp_path / "network.yaml").write_text(block("dpid: 1"))
    (tmp_path / "slower.yaml").write_text(
        block("dpid: 1").replace("[br0, br1]", "{a: br0, b: br1, capacity: 50M}")
    )
    (tmp_path / "post.py").write_text(TOKENS)
    with private_machine(tmp_path) as machine:
        yield machine


def sources(in_ci):
    return pytest.mark.parametrize(
        "source",
        [
            pytest.param(each, marks=() if each == in_ci else pytest.mark.long)
            for each in ("restore today.backup", "restore --survivor")
        ],
    )


@sources("restore today.backup")
def test_three_of_four_replicas_are_lost_for_good(machine, source):
    def reserve(port):
        return json.loads(site.cli(f"reserve web db --protocol udp --port {port} --json"))["id"]

    def ports_on(bridge):
        return set(re.findall(r"tp_dst=([1-9]\d*)", machine.rules(bridge)))

    site = Site(machine, "")
    site.sh(PING)
    kept = {"1": reserve(1)}
    site.cli("config set protocol=sbft")
    site.cli("topology apply slower.yaml")
    site.sh(step("ryu-bft backup"))
    # The guards now know of a later charter, topology and version than the backup has.
    site.cli("config set protocol=mpbft")
    site.cli("topology apply network.yaml")
    later = reserve(2)
    if "survivor" in source:
        kept["2"] = later

    said = site.lose_three_and_recover(source)
    assert "revocations since then: admin, client" in said
    assert ("the cluster got as far as 2" in said) == ("backup" in source)
    assert f"running {'SBFT' if 'backup' in source else 'MPBFT'}" in machine.log("c1")
    flows = json.loads(site.cli("flows --json"))
    assert {str(f["port"]): f["id"] for f in flows if f["kind"] == "reserved"} == kept
    eventually(lambda: ports_on("br0") == ports_on("br1") == set(kept))
    site.sh(PING)

    # A replica without a store gets the restored state, and with one down all changes need it.
    site.kill("c1")
    site.sh("rm -r /var/lib/ryu-bft/c1/state")
    site.start("c1")
    eventually(lambda: site.is_ready(9701), 60)
    site.kill("c2")
    site.cli("config set protocol=obft")
    site.cli(f"topology apply {'network' if 'backup' in source else 'slower'}.yaml")
    site.cli("member add alice")
    reserve(3)
    assert ports_on("br0") == ports_on("br1") == {*kept, "3"}
    site.cli("backup again.backup")
    site.sh("ryu-bft restore again.backup --authority restored --dry-run")


@sources("restore --survivor")
def test_and_a_hosted_app_keeps_its_memory(machine, source):
    def tokens(*more):
        command = f"python post.py {site.bundles}/admin {' '.join(map(str, more))}"
        return json.loads(site.sh(command))

    need_ryu()
    many = list(range(100, 130))
    site = Site(machine, f"--ryu-app {APPS / 'tokens.py'} --option journal_bytes=1024")
    site.sh(PING)
    assert tokens(*many) == many
    eventually(lambda: json.loads(site.cli("status --json"))["app"]["snapshot_time"])
    site.cli("config set protocol=sbft")
    site.sh(step("ryu-bft backup"))
    assert tokens(3) == [*many, 3]

    said = site.lose_three_and_recover(source)
    assert "start afresh" not in said
    assert tokens(4) == ([*many, 4] if "backup" in source else [*many, 3, 4])
    assert json.loads(site.cli("status --json"))["app"]["restores"]
    site.sh("ovs-ofctl -O OpenFlow13 del-flows br0 in_port=1")
    site.sh(PING)
    assert "in_port=1" in machine.rules("br0")
