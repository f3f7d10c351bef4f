"""A file that is applied to a running network, and the file that such a network exports."""

import pytest
from msgspec.structs import replace

from ryu_bft.client.discovery import discover
from ryu_bft.client.survey import CableStatus
from ryu_bft.common.errors import InputError
from ryu_bft.common.topology.differences import differences
from ryu_bft.common.topology.edit import difference, edited, ends_of
from ryu_bft.common.topology.formats.export import as_toml, as_yaml
from ryu_bft.common.topology.formats.gml import parse_gml
from ryu_bft.common.topology.formats.native import parse_toml, parse_yaml
from ryu_bft.common.topology.load import load_topology
from ryu_bft.common.topology.running import Running, starting_from

ODD = parse_yaml(
    """
switches: {s1: {dpid: 2, label: "no: 'null'"}, s2: {dpid: 77}, "no": {latitude: 1, longitude: 2}}
links:
  - {a: s1, b: s2, a_port: 7, b_port: 9, capacity: 1234567, delay: 0.00001}
  - {a: s1, b: s2, a_port: 8, b_port: 3}
hosts:
  h1: {switch: s1, port: 5, ip: 192.168.1.9/24, gateway: 192.168.1.1, pinned: true}
  h2: {switch: s2, ip: 10.0.0.3}
  r1: {links: [s1, {switch: "no", ip: 172.16.0.1/16}]}
""",
    "odd",
    print,
)


def over(running, text, **more):
    with starting_from(Running(running, **more)):
        return parse_yaml(text, running.name, print)


def words(old, new):
    return [f"{each.action} {each.name} {each.detail}".strip() for each in differences(old, new)]


@pytest.mark.parametrize("topology", [ODD, *map(load_topology, ("internet2", "fat-tree"))])
@pytest.mark.parametrize(("write", "parse"), [(as_yaml, parse_yaml), (as_toml, parse_toml)])
def test_what_is_exported_loads_as_the_same(topology, write, parse):
    with starting_from(Running(topology)):
        assert parse(write(topology), "other", print) == topology
    # The format has no key for IPv6 addresses.
    alone = parse(write(topology), "other", print)
    assert all(each.detail.startswith("ip6") for each in differences(topology, alone))


def test_what_is_unstated_stays_in_whatever_order_it_is_listed():
    hosts = "{r1: [s1, 'no'], h2: s2, h1: {switch: s1, gateway: 192.168.1.1, pinned: true}}"
    links = "[[s2, s1], {a: s1, b: s2, a_port: 7}]"
    text = f"{{switches: ['no', s2, s1], links: {links}, hosts: {hosts}}}"
    assert words(ODD, over(ODD, text)) == []


def test_what_is_new_takes_nothing_that_is_or_was_in_use():
    text = "{switches: [s1, s2, s77], links: [[s1, s77]], hosts: {h3: s1, h2: s1}}"
    new = over(ODD, text, busy=[("s1", 2)])
    assert new.switches[2].dpid not in (2, 77)
    assert [host.port for host in new.hosts] + [new.links[0].a_port] == [3, 4, 6]
    assert (new.hosts[1].ip, new.hosts[1].mac) == (ODD.hosts[1].ip, ODD.hosts[1].mac)
    old = {address for host in ODD.hosts for address in (host.ip, host.ip6, host.mac)}
    assert old.isdisjoint((new.hosts[0].ip, new.hosts[0].ip6, new.hosts[0].mac))
    assert words(new, edited(ODD, difference(ODD, new))) == []


def test_a_new_link_takes_the_ports_of_a_cable_that_is_plugged_in():
    line = load_topology("linear:3")
    with starting_from(Running(line, cables=[(("s1", 40), ("s3", 41))])):
        ring = load_topology("ring:3")
    assert words(line, ring) == ["add s1:40 - s3:41 capacity 1 Gbit/s"]


def test_a_stated_port_cannot_take_one_that_stays():
    text = "{switches: [s1, s2], links: [[s1, s2]], hosts: {h7: {switch: s1, port: 2}}}"
    with pytest.raises(InputError, match="s1-eth2 is used 2 times"):
        over(load_topology("linear:2"), text)


def test_switches_without_names_are_known_by_their_labels():
    def graph(*cities):
        nodes = "".join(f'node [ id {n} label "{city}" ] ' for n, city in enumerate(cities))
        return f"graph [ {nodes} ]"

    old = parse_gml(graph("New York", "Des Moines", "Los Angeles"), "zoo", print)
    with starting_from(Running(old)):
        new = parse_gml(graph("Des Moines", "Los Angeles"), "zoo", print)
    assert words(old, new) == ["remove s1", "remove h1"]


def heard(switch, port, peer, peer_port):
    return CableStatus(switch, port, "stray", peer, peer_port, True, f"{switch} hears {peer}")


def test_discovery_believes_only_what_both_guards_say():
    line, warnings = load_topology("linear:3"), []
    line = replace(line, links=tuple(replace(link, capacity_bps=5) for link in line.links))
    moved = heard("s1", 8, "s2", 9), heard("s2", 9, "s1", 8)
    found = discover(line, [*moved, heard("s3", 5, "s1", 1)], warnings.append)
    assert [(ends_of(k), k.capacity_bps) for k in found.links] == [((("s1", 8), ("s2", 9)), 5)]
    assert found.hosts == line.hosts
    assert len(warnings) == 2
