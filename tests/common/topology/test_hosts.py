"""Hosts with several links, in any subnet, and pinned to their port."""

from pathlib import Path

import msgspec
import pytest
from msgspec.structs import replace

from ryu_bft.common.errors import InputError
from ryu_bft.common.topology.load import load_topology
from ryu_bft.common.topology.validate import validate
from ryu_bft.deployment.bundle import Deployment

ROOT = Path(__file__).resolve().parents[3]
RELEASE_1 = ROOT / "tests" / "compatibility" / "v1" / "admin"
ROUTED = """
defaults: {pinned: true}
switches: [a, b]
links: [{a: a, b: b, a_port: 7, b_port: 1}]
hosts:
  r1:
    gateway: 172.16.0.254
    links:
      - {switch: a, ip: 192.168.1.1}
      - {switch: b, ip: 172.16.0.1/255.240.0.0, port: 9}
  h1: {switch: a, ip: 192.168.1.7/24, gateway: 192.168.1.1, pinned: no}
  twice: [a, b]
"""


def test_each_link_of_a_host_has_its_own_place_and_addresses(load):
    topology = load("net.yaml", ROUTED)
    assert [(h.name, h.switch, h.port, h.prefix, h.gateway, h.pinned) for h in topology.hosts] == [
        ("r1", "a", 1, 24, None, True),
        ("r1-eth1", "b", 9, 12, "172.16.0.254", True),
        ("h1", "a", 2, 24, "192.168.1.1", False),
        ("twice", "a", 3, 16, None, True),
        ("twice-eth1", "b", 2, 16, None, True),
    ]
    assert (topology.links[0].a_port, topology.links[0].b_port) == (7, 1)


def test_the_default_pins_the_hosts_that_are_given_out(load):
    assert load("net.toml", 'switches = ["a"]\n[defaults]\npinned = true').hosts[0].pinned


def test_mininet_gets_the_same_hosts(load, tmp_path):
    hosts = {replace(host, pinned=False, ip6="") for host in load("net.yaml", ROUTED).hosts}
    copy = load_topology(f"{ROOT}/topologies/custom.py:file,{tmp_path}/net.yaml")
    assert {replace(host, ip6="") for host in copy.hosts} == hosts


@pytest.mark.parametrize("change", [{"part_of": "nobody"}, {"name": "../x"}, {"prefix": 99}])
def test_a_stored_topology_is_checked(load, change):
    topology = load("net.yaml", ROUTED)
    first, second, *_ = topology.hosts
    with pytest.raises(InputError):
        validate(replace(topology, hosts=(first, replace(second, **change))))


def test_a_topology_of_release_1_is_written_as_it_was():
    stored = (RELEASE_1 / "topology.json").read_bytes()
    written = msgspec.json.encode(Deployment(RELEASE_1).topology)
    assert msgspec.json.format(written, indent=1) + b"\n" == stored


def test_members_must_agree_on_what_is_pinned():
    plain, pinned = Deployment(RELEASE_1), Deployment(RELEASE_1)
    first, *others = plain.topology.hosts
    pinned.topology = replace(plain.topology, hosts=(replace(first, pinned=True), *others))
    assert plain.fingerprint != pinned.fingerprint
