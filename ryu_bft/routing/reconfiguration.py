"""Carries the router's state over to a new topology, new options or new drains, in one request.

What stands on something that changes is taken down by the old router and put back by the new one,
so each reads only books that it wrote itself.
"""

from collections import Counter
from collections.abc import Container
from typing import get_args

from ryu_bft.common import limits
from ryu_bft.common.messages.base import encode
from ryu_bft.common.messages.routing import Affected, Fate, FlowRecord, Impact, Station
from ryu_bft.common.topology.edit import ends_of
from ryu_bft.routing import flooding
from ryu_bft.routing.flows import registry
from ryu_bft.routing.flows.placement import Flows
from ryu_bft.routing.hosts import disputes, edges
from ryu_bft.routing.paths import fabric
from ryu_bft.routing.paths.fabric import Fabric, Port, is_intact, ports_up
from ryu_bft.routing.rerouting import draining, handovers, jobs
from ryu_bft.routing.rerouting.handovers import Move
from ryu_bft.routing.tree import Tree
from ryu_bft.state import blueprint
from ryu_bft.state.transaction import View

# The rest follow in steps, between which other requests are served.
_DRAINED_AT_ONCE = 512


class Reconfiguration:
    def __init__(self, old: Flows, new: Flows, tree: Tree) -> None:
        self._tx, self._old, self._new, self._tree = new.tx, old, new, tree
        self._gone = {name: None for name in old.fabric.exits if name not in new.fabric.exits}
        before, after = (set(map(ends_of, each.fabric.topology.links)) for each in (old, new))
        self._unlinked = {end for ends in before - after for end in ends}
        self._linked = {end for ends in after - before for end in ends}
        macs = sorted({*old.hosts.declared_macs(), *new.hosts.declared_macs()})
        self._redeclared = {
            mac: None for mac in macs if old.hosts.declaration(mac) != new.hosts.declaration(mac)
        }

    def run(self) -> bytes:
        """Returns the `Impact`."""
        tx, old, new = self._tx, self._old, self._new
        before = [flow for flow in registry.claim_all(tx) if flow.hops]
        working = {flow.id for flow in before if is_intact(tx, flow.hops)}
        lifted = [flow for flow in before if self._is_undermined(flow)]
        for flow in lifted:
            old.remove(flow)
        lifted += self._lift_what_no_longer_fits(before)
        homeless = self._forget_hosts()

        self._follow_switches()
        for mac in (*self._redeclared, *homeless):
            new.hosts.declare(tx, mac)
        self._follow_rates()
        for flow in sorted(lifted, key=lambda flow: (not flow.reserved, _age(flow))):
            new.put_back(flow)
        _, waiting = draining.move_some(new, draining.crossings(tx), _DRAINED_AT_ONCE)

        handovers.stop_awaiting(new, self._gone)
        jobs.follow_switches(new)
        new.jobs |= old.jobs | {(registry.STRANDED, ""): None}
        jobs.finish(new)
        after = [(flow, registry.peek(tx, flow.id)) for flow in before]
        moves = (Move(now, flow.hops) for flow, now in after if now and flow.id in working)
        handovers.begin(new, [move for move in moves if handovers.is_current(tx, move)])
        self._tree.follow(tx)
        if waiting:
            jobs.put_off(new, draining.JOB)
        return summarise(tx, new.fabric, after, {key.partition(" ")[2] for key in waiting})

    # Taking down

    def _is_undermined(self, flow: FlowRecord) -> bool:
        if flow.src_mac in self._redeclared or flow.dst_mac in self._redeclared:
            return True
        ports = ((hop.switch, port) for hop in flow.hops for port in (hop.in_port, hop.out_port))
        return any(at in self._unlinked or self._has_no_hosts(at) for at in ports)

    def _has_no_hosts(self, at: Port) -> bool:
        return at[0] in self._gone or at in self._linked

    def _lift_what_no_longer_fits(self, flows: list[FlowRecord]) -> list[FlowRecord]:
        """The newest reservations yield."""
        tx, exits, lifted = self._tx, self._new.fabric.exits, []
        narrowed = {
            (switch, port): link.capacity
            for switch, links in exits.items()
            for port, link in links.items()
            if fabric.book_of(tx, switch, port).reserved_bps > link.capacity
        }
        for flow in sorted(flows, key=_age, reverse=True) if narrowed else ():
            links = (at for hop in flow.hops if (at := (hop.switch, hop.out_port)) in narrowed)
            is_in_the_way = any(fabric.book_of(tx, *at).reserved_bps > narrowed[at] for at in links)
            if flow.reserved and is_in_the_way and registry.peek(tx, flow.id):
                self._old.remove(flow)
                lifted.append(flow)
        return lifted

    def _forget_hosts(self) -> list[bytes]:
        """Returns those whose own declaration stands, but which had strayed to a port that goes."""
        tx, hosts, homeless = self._tx, self._old.hosts, []
        for host in list(hosts.every(tx, bool)):
            is_redeclared = not host.vlan and host.mac in self._redeclared
            if is_redeclared or self._has_no_hosts((host.switch, host.port)):
                hosts.forget(tx, host)
                if not host.vlan and not self._keeps_its_pin(host):
                    hosts.set_pin(tx, host, False)
                if not (host.vlan or is_redeclared):
                    homeless.append(host.mac)
        if self._gone:
            disputes.drop_all(tx)
        return homeless

    def _keeps_its_pin(self, host: Station) -> bool:
        """One that `ryu-bft pin` set, where the host stays."""
        old, new = (each.hosts.declaration(host.mac) for each in (self._old, self._new))
        stays = new is not None and (new.host.switch, new.host.port) == (host.switch, host.port)
        return stays and not (old and old.is_pinned)

    # Putting back

    def _follow_switches(self) -> None:
        """A port that gains or loses a link counts as down until its guard has had a look."""
        tx = self._tx
        changed: dict[str, set[int]] = {switch: set() for switch in self._new.fabric.exits}
        for switch, port in self._linked | self._unlinked:
            changed.get(switch, set()).add(port)
        for switch, ports in changed.items():
            is_new = switch not in self._old.fabric.exits
            if is_new:
                fabric.prepare_for_reports(tx, switch)
                for rule in flooding.on_every_switch(tx.level):
                    tx.install(switch, rule)
            if is_new or ports:
                fabric.set_ports(tx, switch, set() if is_new else ports_up(tx, switch) - ports)
                self._tree.flood(tx, switch)

    def _follow_rates(self) -> None:
        tx, old, new = self._tx, self._old, self._new
        for switch, exits in new.fabric.exits.items():
            had = old.fabric.exits.get(switch, {})
            for port, link in exits.items():
                if port in had and had[port].capacity != link.capacity:
                    new.adjust_best_effort_meters(switch)
                    new.jobs[switch, registry.learned_out_of(port)] = None
            if old.hosts.storm_bps != new.hosts.storm_bps:
                for port in edges.ports_with_hosts(tx, switch):
                    if meter := edges.edge_of(tx, switch, port).meter:
                        tx.set_meter(switch, meter, new.hosts.storm_bps)
            if old.idle_seconds != new.idle_seconds:
                new.jobs[switch, registry.LEARNED] = None


def _age(flow: FlowRecord) -> tuple[int, str]:
    """A reservation's id ends in its request's counter, which is the time."""
    return int(flow.id.rpartition("-")[2], 16) if flow.reserved else 0, flow.id


_EXAMPLE_BYTES = limits.ANSWER_BYTES - limits.KIB


def summarise(
    view: View,
    fabric: Fabric,
    flows: list[tuple[FlowRecord, FlowRecord | None]],
    waiting: Container[str],
) -> bytes:
    """`flows` has each one before and after. The worst are listed first, as many as fit."""
    affected = [
        Affected(fate, old.id, old.src, old.dst, old.path, *_now(new))
        for old, new in flows
        if (fate := _fate(view, fabric, old, new, old.id in waiting))
    ]
    affected.sort(key=lambda each: (get_args(Fate).index(each.fate), each.id))
    examples, size = [], 0
    for each in affected:
        if (size := size + len(encode(each))) > _EXAMPLE_BYTES:
            break
        examples.append(each)
    return encode(Impact(tuple(Counter(each.fate for each in affected).items()), tuple(examples)))


def _now(flow: FlowRecord | None) -> tuple[list[str], str | None]:
    return (flow.path, flow.reason) if flow else ([], None)


def _fate(
    view: View, fabric: Fabric, old: FlowRecord, new: FlowRecord | None, is_waiting: bool
) -> Fate | None:
    if new is None:
        return "ended"
    if not new.hops:
        return "stranded"
    if fabric.is_drained(view, new.hops):
        return "waits" if is_waiting else "stays"
    if new.hops != old.hops:
        return "moved"
    ends, drained = (new.path[0], new.path[-1]), blueprint.drains(view).switches
    return "local" if any(switch in drained for switch in ends) else None
