"""Makes an emulation's switches, cables and hosts go from one topology to another."""

from typing import Any

from ryu_bft.common.topology.conditions import LinkTraits
from ryu_bft.common.topology.edit import ends_of
from ryu_bft.common.topology.model import End, Host, Link, Topology
from ryu_bft.lab.emulation.console.editor import Editor
from ryu_bft.lab.emulation.devices import cables, interfaces


class Rewiring:
    """What is as it should be already is left alone, so it can be run again after a failure."""

    def __init__(self, editor: Editor, old: Topology, new: Topology) -> None:
        self._editor, self._network, self._nodes = editor, editor.network, editor.net.nameToNode
        self._switches = [{switch.name: switch for switch in t.switches} for t in (old, new)]
        self._links = [{ends_of(link): link for link in t.links} for t in (old, new)]
        self._machines = [t.machines() for t in (old, new)]
        # What the topology does not state stays with a link or a host that is laid anew.
        places: dict[object, End] = {ends: ends[0] for ends in self._links[0]}
        places |= {host.name: (host.switch, host.port) for host in old.hosts}
        laid = ((key, self._cable_at(end)) for key, end in places.items())
        self._traits: dict[object, LinkTraits] = {key: each.traits for key, each in laid if each}

    def take_down(self) -> None:
        old, new = self._links
        for ends, link in old.items():
            # Without netem, a delay needs another kind of cable.
            if ends not in new or new[ends].delay_ms != link.delay_ms:
                self._unplug(ends[0])
        for name, legs in self._machines[0].items():
            now = self._machines[1].get(name, [])
            if name not in self._nodes or _wiring(now) == _wiring(legs):
                continue
            if len(now) == len(legs) == 1:
                # It keeps running, and so do its programs.
                self._editor.unplug(self._nodes[name])
            else:
                self._editor.remove_host(self._nodes[name])
        for name in self._switches[0]:
            if name not in self._switches[1] and name in self._nodes:
                self._editor.unplug(self._nodes[name])
                self._network.remove_switch(name)

    def build_up(self) -> None:
        for name, switch in self._switches[1].items():
            if name not in self._nodes:
                self._network.add_switch(switch)
            elif self._switches[0].get(name, switch).dpid != switch.dpid:
                self._editor.bridges[name].set_dpid(switch.dpid)
        old, new = self._links
        for ends, link in new.items():
            if old.get(ends) != link:
                self._lay(link)
        for name, legs in self._machines[1].items():
            if _wiring(legs) != _wiring(self._machines[0].get(name, [])):
                self._plug_in(name, legs)

    def _lay(self, link: Link) -> None:
        a, b = ends_of(link)
        traits = self._traits.get((a, b), LinkTraits())
        traits = traits._replace(capacity_bps=link.capacity_bps, delay_ms=link.delay_ms)
        if (cable := self._cable_at(a)) and cable is self._cable_at(b) and not traits.is_impaired:
            cable.traits = traits
            for own in cable.intf1, cable.intf2:
                cables.reshape(cables.End(own.node.pid, own.name), traits)
            return
        self._unplug(a)
        self._unplug(b)
        nodes = self._nodes[a[0]], self._nodes[b[0]]
        cable = self._editor.connect(nodes, (a[1], b[1]), traits)
        for own in cable.intf1, cable.intf2:
            self._editor.bring_up(own, {})

    def _plug_in(self, name: str, legs: list[Host]) -> None:
        if name in self._nodes:
            self._editor.unplug(self._nodes[name])
        node = self._nodes.get(name) or self._editor.add_host(name, None, {})
        self._network.note_host(name, legs)
        laid = []
        for number, host in enumerate(legs):
            self._unplug((host.switch, host.port))
            nodes, traits = (node, self._nodes[host.switch]), self._traits.get(host.name)
            laid.append(self._editor.connect(nodes, (number, host.port), traits or LinkTraits()))
        ends = [cables.End(node.pid, cable.intf1.name) for cable in laid]
        interfaces.configure_host(list(zip(ends, legs, strict=True)))
        for cable, host in zip(laid, legs, strict=True):
            cable.intf1.ip, cable.intf1.prefixLen, cable.intf1.mac = host.ip, host.prefix, host.mac
            self._editor.bring_up(cable.intf2, {})

    def _cable_at(self, end: End) -> Any:
        own = self._nodes[end[0]].intfs.get(end[1]) if end[0] in self._nodes else None
        return own and own.link

    def _unplug(self, end: End) -> None:
        if cable := self._cable_at(end):
            self._editor.remove_link(cable)


def _wiring(legs: list[Host]) -> list[tuple[object, ...]]:
    return [(h.switch, h.port, h.mac, h.ip, h.prefix, h.ip6, h.gateway) for h in legs]
