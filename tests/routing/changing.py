"""A router whose network changes, with guards that report what is plugged in."""

import json
from hashlib import sha256

import msgspec
from msgspec.structs import replace

from ryu_bft.applications import Router
from ryu_bft.common import levels
from ryu_bft.common.messages.base import encode
from ryu_bft.common.messages.network import Changed, Drain, PortsAt, Replan, SetOptions
from ryu_bft.common.messages.routing import Impact
from ryu_bft.common.topology.edit import difference, ends_of
from ryu_bft.common.topology.model import Host, Link, Switch
from ryu_bft.state.blueprint import Builder
from tests.routing.harness import Bed, M, mac


def link(a, a_port, b, b_port, megabits=100):
    return Link(f"s{a}", f"s{b}", a_port, b_port, megabits * M, 0.0)


def host(number, switch, port):
    return Host(
        f"h{number}", f"s{switch}", port, mac(number), f"10.0.0.{number}", f"fd00::{number}"
    )


def plus(topology, *parts):
    """A number stands for a switch."""
    switches = [Switch(f"s{part}", f"s{part}", part) for part in parts if isinstance(part, int)]
    return replace(
        topology,
        switches=(*topology.switches, *switches),
        links=(*topology.links, *(part for part in parts if isinstance(part, Link))),
        hosts=(*topology.hosts, *(part for part in parts if isinstance(part, Host))),
    )


def minus(topology, *parts):
    """Names and links, and whatever hangs on them."""
    return replace(
        topology,
        switches=tuple(each for each in topology.switches if each.name not in parts),
        links=tuple(k for k in topology.links if not {k, k.a, k.b}.intersection(parts)),
        hosts=tuple(h for h in topology.hosts if not {h.name, h.switch}.intersection(parts)),
    )


class ChangingBed(Bed):
    def __init__(self, topology, application=Router, level=levels.HIGHEST, **options):
        super().__init__(topology, application, level, **options)
        self.machine.builder = Builder(
            self.router, lambda topology, **more: application(topology, **options | more)
        )

    def replan(self, topology, **more):
        """The request, for the network as it is now."""
        names = [s.name for s in topology.switches if s.name not in self.machine.switches]
        keys = [(name, sha256(f"{name} {len(self.steps)}".encode()).digest()) for name in names]
        edit = encode(difference(self.topology, topology))
        return replace(Replan(self.machine.revision, edit, tuple(keys)), **more)

    def apply(self, topology):
        impact = self.change(self.replan(topology))
        for switch in sorted(self.machine.switches):
            self.report_ports(switch, self.ports_of(switch))
        return impact

    def drain(self, switch, *ports, is_drained=True):
        return self.change(Drain(switch, ports, is_drained))

    def set_options(self, **options):
        return self.change(SetOptions(json.dumps(options).encode()))

    def change(self, request, is_left_pending=False):
        answer = (self._execute if is_left_pending else self._request)("admin", request)
        self.router = self.machine.application
        self.topology = self.router.topology
        self._hosts = {(each.switch, each.port): each for each in self.topology.hosts}
        self._cables = dict(map(ends_of, self.topology.links))
        self._cables |= {far: near for near, far in self._cables.items()}
        remarks = msgspec.msgpack.decode(answer, type=Changed).remarks
        return msgspec.msgpack.decode(remarks, type=Impact) if remarks else None

    def report_ports(self, switch, ports):
        self._request(switch, PortsAt(self.machine.revision, tuple(sorted(ports))))

    def ports_of(self, switch):
        return {port for at, port in {*self._cables, *self._hosts} - self._down if at == switch}

    def contents(self):
        partitions = self.machine.partitions.freeze()
        return {each.name: (each.entries, each.table) for each in partitions if each.entries}
