"""Guards that wait for their switches, as any controller does."""

import shutil
import socket
import ssl
import subprocess
from contextlib import ExitStack, suppress

import pytest

from ryu_bft.common.openflow import wire
from ryu_bft.common.openflow.wire import Type
from ryu_bft.lab.emulation.processes import Supervisor
from tests.conftest import need
from tests.guide import block
from tests.hosting.rig import need_ryu
from tests.machine import DATAPATH_TYPE, private_machine
from tests.rig import RYU_BFT, eventually, free_ports, ryu_bft

pytestmark = pytest.mark.slow

# Each certificate is its own authority.
CERTIFICATES = """
for name in controller switch stranger; do
  openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=$name -days 365 \
    -keyout $name-privkey.pem -out $name-cert.pem 2>/dev/null
done
cp switch-cert.pem switches-cacert.pem
"""
UNDER_PLAIN_RYU = f"""
ip link add trunk0 type veth peer trunk1
for n in 0 1; do
  ip netns add host$n
  ip link add edge$n type veth peer eth0 netns host$n
  ip -n host$n address add 10.0.0.$((n + 1))/16 dev eth0
  ip -n host$n link set eth0 up
  ovs-vsctl add-br br$n -- set bridge br$n datapath_type={DATAPATH_TYPE} fail_mode=secure \
    other-config:datapath-id=000000000000000$((n + 1)) other-config:disable-in-band=true
  ovs-vsctl set-controller br$n tcp:127.0.0.1:6653
  for port in edge$n trunk$n; do
    ip link set $port arp off addrgenmode none
    ip link set $port up
    ovs-vsctl add-port br$n $port
  done
done
"""


@pytest.fixture(scope="module")
def keys(tmp_path_factory):
    need(shutil.which("openssl"), "openssl")
    directory = tmp_path_factory.mktemp("keys")
    subprocess.run(["sh", "-ec", CERTIFICATES], cwd=directory, check=True)
    return directory


def add_tls(bundle, keys):
    with (bundle / "member.toml").open("a") as file:
        file.write(block("[switch_tls]").replace("/etc/ryu", str(keys)))


@pytest.mark.switches
@pytest.mark.parametrize("scheme", ["tcp", "ssl"])
def test_a_network_moves_from_plain_ryu_and_keeps_its_rules(tmp_path, keys, scheme):
    need_ryu()
    (tmp_path / "network.yaml").write_text(block("dpid: 1"))
    ping = "ip netns exec host0 ping -c 1 -w 30 10.0.0.2"
    with private_machine(tmp_path) as machine:
        manager = machine.start("plain", "ryu-manager ryu.app.simple_switch_13")
        machine.sh(block("--guard-listen 127"))
        machine.sh(UNDER_PLAIN_RYU)
        for name in ("c1", "c2", "c3", "c4"):
            machine.start(name, f"ryu-bft replica deployment/{name}")
        eventually(lambda: all("CONTROLLER" in machine.rules(each) for each in ("br0", "br1")), 60)
        machine.sh(ping)
        learned = set(machine.rules("br0").splitlines())
        assert len(learned) == 3

        manager.kill()
        manager.wait()
        if scheme == "ssl":
            for name in ("br0", "br1"):
                add_tls(tmp_path / "deployment" / name, keys)
                machine.sh(f"ovs-vsctl set controller {name} 'target=\"ssl:127.0.0.1:6653\"'")
            pems = "switch-privkey.pem", "switch-cert.pem", "controller-cert.pem"
            machine.sh(f"ovs-vsctl set-ssl {' '.join(str(keys / each) for each in pems)}")
        machine.sh("ryu-bft check deployment")
        machine.start("guards", block("guard deployment/br0"))
        eventually(lambda: machine.sh("curl -s 127.0.0.1:9801/readyz", check=False) == "ok\n", 90)
        assert set(machine.rules("br0").splitlines()) == learned

        machine.sh("ip -n host0 link set eth0 address 06:00:00:00:00:77")
        machine.sh(ping)
        assert set(machine.rules("br0").splitlines()) > learned
        assert "06:00:00:00:00:77" in machine.rules("br1")


class Caller:
    """Says that it is a switch, and no more."""

    def __init__(self, sock, dpid):
        self.sock, self._buffer = sock, bytearray()
        sock.settimeout(30)
        sock.sendall(wire.message(Type.HELLO) + wire.features_reply(bytes(8), dpid, 1))

    def heard(self):
        """The types of all that the guard has sent so far; None if it has hung up."""
        kinds = set()
        with suppress(ssl.SSLError, ConnectionError):
            self.sock.sendall(wire.message(Type.ECHO_REQUEST))
            while data := self.sock.recv(4096):
                self._buffer += data
                kinds.update(raw[1] for raw in iter(lambda: wire.take_message(self._buffer), None))
                if Type.ECHO_REPLY in kinds:
                    return kinds
        return None

    def is_in_charge(self):
        return Type.SET_CONFIG in self.heard()


@pytest.fixture(scope="module")
def guard(tmp_path_factory, keys):
    directory, (port, metrics, *ports) = tmp_path_factory.mktemp("listening"), free_ports(6)
    hosts = [f"--host=127.0.0.1:{each}" for each in ports]
    listen = f"--guard-listen=127.0.0.1:{port}", f"--metrics-host=127.0.0.1:{metrics}"
    ryu_bft("init", directory / "d", "--topology=ring:3", *listen, *hosts)
    for name in ("s1", "s2"):
        add_tls(directory / "d" / name, keys)
    with Supervisor(directory) as processes, ExitStack() as stack:
        # Too few for the callers below, unless the guard raises that.
        few_files = "prlimit", "--nofile=12:"
        bundles = f"{directory}/d/s1", f"{directory}/d/s2"
        processes.start("guards", [*few_files, *RYU_BFT, "guard", *bundles])

        def call(dpid, certified_as="switch"):
            context = ssl.create_default_context(cafile=keys / "controller-cert.pem")
            context.check_hostname = False
            if certified_as:
                own = (keys / f"{certified_as}-{each}.pem" for each in ("cert", "privkey"))
                context.load_cert_chain(*own)
            sock = context.wrap_socket(socket.create_connection(("127.0.0.1", port)))
            with suppress(ssl.SSLError, ConnectionError):
                return Caller(stack.enter_context(sock), dpid)

        def is_listening():
            with socket.socket() as sock:
                return sock.connect_ex(("127.0.0.1", port)) == 0

        eventually(is_listening)
        yield call, lambda: processes.log_tail("guards", 100), directory / "d"


@pytest.mark.parametrize("certified_as", [None, "stranger"])
def test_without_the_authority_s_certificate_nobody_poses_as_a_switch(guard, certified_as):
    caller = guard[0](2, certified_as)
    assert caller is None or caller.heard() is None


def test_a_switch_that_no_guard_there_has_is_refused_with_the_remedy(guard):
    assert guard[0](3).heard() is None
    assert "datapath id 0000000000000003, which no guard" in guard[1]()


def test_a_second_link_displaces_no_switch_and_takes_over_when_the_first_has_gone(guard):
    first = guard[0](1)
    assert first.is_in_charge()
    waiting = []
    for _ in range(7):
        waiting.append(guard[0](1))
        assert not waiting[-1].is_in_charge()
    assert guard[0](1).heard() is None
    assert first.heard()
    first.sock.close()
    eventually(waiting[0].is_in_charge)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("\n[switch_tls]", '\nswitch = "unix:s1.mgmt"\n[switch_tls]', "and not both"),
        ("controller-privkey", "switch-privkey", "two PEM files that belong together"),
        ("switches-cacert", "absent", "absent.pem"),
        ("listen_for_switch", "switch", "`switch_tls` needs `listen_for_switch`"),
    ],
)
def test_check_names_a_mistake(guard, tmp_path, old, new, words):
    path = shutil.copytree(guard[2] / "s1", tmp_path / "s1") / "member.toml"
    path.write_text(path.read_text().replace(old, new))
    assert words in ryu_bft("check", path.parent, check=False).stderr
