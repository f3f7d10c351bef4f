"""A name or a script gives the network that Mininet would make of it."""

import pytest

from ryu_bft.common.errors import InputError
from ryu_bft.common.topology.conditions import LinkTraits
from ryu_bft.common.topology.load import load_for_emulation, load_topology
from ryu_bft.common.topology.running import Running, starting_from

IMPORTS = """
from mininet.link import TCLink
from mininet.net import Mininet
from mininet.node import CPULimitedHost, OVSKernelSwitch, RemoteController
from mininet.topo import Topo
"""
TIERS = f"""{IMPORTS}
class Tiers(Topo):
    def build(self, edges=2):
        core = self.addSwitch("core7")
        for number in range(21, 21 + edges):
            self.addLink(core, self.addSwitch(f"edge{{number}}"))
            self.addLink(self.addHost(f"h{{number}}"), f"edge{{number}}")
"""


def main(*lines):
    return TIERS + "\n    ".join(["if __name__ == '__main__':", *lines])


def hosts(topology):
    return [(host.name, host.switch, host.port, host.ip) for host in topology.hosts]


@pytest.mark.parametrize(
    ("names", "switches", "links", "last_host"),
    [
        ("minimal single", 1, 0, ("h2", "s1", 2, "10.0.0.2")),
        ("single,3 single:3 single,k=3", 1, 0, ("h3", "s1", 3, "10.0.0.3")),
        ("reversed,3", 1, 0, ("h3", "s1", 1, "10.0.0.3")),
        ("linear linear,2 linear:2", 2, 1, ("h2", "s2", 1, "10.0.0.2")),
        ("linear,2,2 linear:2,2 linear,n=2", 2, 1, ("h2s2", "s2", 2, "10.0.0.4")),
        ("tree,2,2 tree,2", 3, 2, ("h4", "s3", 2, "10.0.0.4")),
        ("tree,depth=2,fanout=3 tree,2,fanout=3", 4, 3, ("h9", "s4", 3, "10.0.0.9")),
        ("torus,3,3", 9, 18, ("h3x3", "s3x3", 1, "10.0.0.9")),
    ],
)
def test_mininets_names(warnings, names, switches, links, last_host):
    for name in names.split():
        topology = load_topology(name, warnings.append)
        assert (len(topology.switches), len(topology.links)) == (switches, links)
        assert hosts(topology)[-1] == last_host
    assert not warnings


def test_datapath_ids_and_addresses_follow_mininet(load, warnings):
    topology = load("t.py", TIERS)
    assert [switch.dpid for switch in topology.switches] == [7, 21, 22]
    assert [host.ip for host in topology.hosts] == ["10.0.0.1", "10.0.0.2"]
    assert load_topology("torus,3,3").switches[-1].dpid == 0x303
    assert not warnings


def test_an_id_that_mininet_would_give_twice_is_given_once_with_a_warning(load, warnings):
    names = "a1", "s1", "s0", "aggregation5", "c9"
    lines = "".join(f"        self.addLink(core, self.addSwitch({name!r}))\n" for name in names)
    dpids = {switch.label: switch.dpid for switch in load("t.py", TIERS + lines).switches}
    assert [dpids[name] for name in ("s1", "aggregation5", "c9", "core7")] == [1, 5, 9, 7]
    assert "would give a1, s0 a datapath id that is 0 or taken" in warnings[1]


def test_a_running_network_keeps_its_ids_and_addresses(load, warnings):
    # As release 2 read the script.
    old = load(
        "old.yaml",
        "switches: [core7, edge21, edge22]\nlinks: [[core7, edge21], [core7, edge22]]\n"
        "hosts: {h21: edge21, h22: edge22}",
    )
    with starting_from(Running(old)):
        new = load("t.py:Tiers,3", main("Mininet(Tiers(), autoSetMacs=True)"))
    assert [switch.dpid for switch in new.switches] == [1, 2, 3, 23]
    assert [(host.ip, host.mac) for host in new.hosts[:2]] == [(h.ip, h.mac) for h in old.hosts]
    assert "stay as they run, not as Mininet's: core7 has 1" in warnings[0]


@pytest.mark.parametrize("name", ["single,2", "linear:2", "fat-tree"])
def test_short_mac_addresses(name):
    topology, _ = load_for_emulation(name, pytest.fail, has_short_macs=True)
    assert [host.mac for host in topology.hosts[:2]] == ["00:00:00:00:00:01", "00:00:00:00:00:02"]


OPTIONS = "ipBase='192.168.5.0/24', autoSetMacs=True, autoStaticArp=True"


@pytest.mark.parametrize(
    "text",
    [
        main(f"Mininet(Tiers(), OVSKernelSwitch, link=TCLink, {OPTIONS}).start()"),
        main("import mininet.net", f"Mininet(controller=lambda name: None, {OPTIONS})"),
        f"import mininet.net\nWANTED = dict({OPTIONS})\n" + main("mininet.net.Mininet(**WANTED)"),
        main(f"net = Mininet(Tiers(), {OPTIONS.rpartition(',')[0]})", "net.staticArp()"),
        f"{TIERS}net = Mininet(topo=Tiers(), {OPTIONS})\nraise RuntimeError('must not run')",
    ],
    ids=["plain", "controller", "by name", "method", "with no guard"],
)
def test_what_a_script_asks_of_mininet_takes_effect(tmp_path, text):
    (tmp_path / "t.py").write_text(text)
    topology, conditions = load_for_emulation(str(tmp_path / "t.py"), pytest.fail)
    assert [(host.ip, host.prefix, host.mac) for host in topology.hosts] == [
        ("192.168.5.1", 24, "00:00:00:00:00:01"),
        ("192.168.5.2", 24, "00:00:00:00:00:02"),
    ]
    assert conditions.has_static_arp


@pytest.mark.parametrize(
    ("lines", "warning"),
    [
        (["Mininet(Tiers(), host=CPULimitedHost)"], "no effect: host of Mininet()"),
        (["Mininet(Tiers(), xterms=True, listenPort=6654)"], "listenPort of Mininet(), xterms"),
        (["Mininet(Tiers(), autoSetMacs=input())"], "would tell its autoSetMacs"),
        (["Mininet(ipBase='11.0.0.0/8')", "Mininet()"], "would tell its ipBase"),
        (["Mininet(Tiers(edges=5))"], "Tiers(edges=5) on line 14 is not followed"),
        (["net = Mininet(Tiers())", "net.addHost('x')"], "not run: net.addHost on line 15"),
        (["Mininet(Tiers())['h21'].cmd('ip route')"], ".cmd on line 14; for those, start `ryu-bft"),
    ],
)
def test_or_gets_a_warning(load, warnings, lines, warning):
    load("t.py", main(*lines))
    assert len(warnings) == 1
    assert warning in warnings[0]


def test_links_keep_their_traits(tmp_path):
    lines = (
        "self.addLink('edge21', 'edge22', loss=2.5, jitter='1ms', max_queue_size=100)",
        "self.addLink(self.addHost('h1'), core, bw=5, delay='2ms')",
    )
    (tmp_path / "t.py").write_text(TIERS + "".join(f"        {line}\n" for line in lines))
    assert load_for_emulation(str(tmp_path / "t.py"), pytest.fail)[1].links == {
        ("edge21", 3): LinkTraits(None, 0, 1, 2.5, 100),
        ("core7", 3): LinkTraits(5_000_000, 2),
    }


@pytest.mark.parametrize("start", ["if __name__ == '__main__': main()", "main()"])
def test_a_script_that_builds_its_own_network_is_pointed_to_run(load, start):
    text = f"{IMPORTS}def main():\n    Mininet(topo=None, build=False).addSwitch('s1')\n{start}"
    with pytest.raises(InputError, match=r"builds its own network.*`ryu-bft run APP`"):
        load("drawn.py", text)
