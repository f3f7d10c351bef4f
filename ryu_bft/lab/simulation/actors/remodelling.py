"""An administrator who changes the topology, the drains and the options, storm or no storm.

No port is used twice, and a cable stays plugged in once it is laid. The founding switches stay too,
as the workload goes by the founding topology.
"""

from collections.abc import Iterable
from itertools import count
from random import Random

from msgspec.structs import replace

from ryu_bft.common import levels
from ryu_bft.common.messages.base import Message, encode
from ryu_bft.common.messages.network import (
    NOWHERE,
    Drain,
    NetworkChange,
    Replan,
    SetOptions,
    Surroundings,
)
from ryu_bft.common.messages.routing import FLOWS_QUERY, Reserve
from ryu_bft.common.messages.service import Answer, Command
from ryu_bft.common.topology.edit import Edit, edited, ends_of
from ryu_bft.common.topology.model import Host, Link, Switch, Topology
from ryu_bft.common.topology.surroundings import surroundings
from ryu_bft.consensus.membership.committee import members_of
from ryu_bft.lab.simulation.checks.remodelling import check_remodelling
from ryu_bft.lab.simulation.history import Violation
from ryu_bft.lab.simulation.processes import GuardProcess
from ryu_bft.lab.simulation.world import World
from ryu_bft.routing.flows.placement import decode_flow
from ryu_bft.state.machine import Machine

_LOOK_SECONDS = 0.03
_FIRST_NEW = 20
# Why a sound change may be refused: another one came first.
_EXCUSES = (b"meanwhile", b"there is no link", b"there is no switch")


class _FollowingGuard(GuardProcess):
    """Finds what probes would: a cable works if the topology has it, as far as this guard knows."""

    def __init__(self, world: World, name: str, known: Surroundings) -> None:
        super().__init__(world, name)
        self.guard.orientation.known = known
        self._founding = _ports_of(known)
        self._edges = {host.port for host in known.hosts}
        self._cut: set[int] = set()
        self._report()

    def restart(self) -> None:
        known = self.guard.surroundings
        super().restart()
        self.guard.orientation.known = known
        self._report()

    def ports(self, up: Iterable[int]) -> None:
        self._cut = self._founding.difference(up)
        self._report()

    def receive(self, sender: str, message: Message) -> None:
        before = self.guard.surroundings
        super().receive(sender, message)
        if self.guard.surroundings is not before:
            if not self.guard.surroundings.switches:
                raise Violation("surroundings", f"{self.name} believes a topology nobody decided")
            self._report()

    def _report(self) -> None:
        super().ports((_ports_of(self.guard.surroundings) | self._edges) - self._cut)


def _ports_of(near: Surroundings) -> set[int]:
    return {link.port for link in near.links} | {host.port for host in near.hosts}


class Remodelling:
    """Replaces the guards of a new world."""

    def __init__(self, world: World, random: Random) -> None:
        self._world, self._random = world, random
        self._left = random.randint(2, 6)
        self._unanswered = 0
        self._numbers = count(_FIRST_NEW)
        # By the revision that each was made for.
        self._edits: dict[int, Edit] = {}
        for name, near in surroundings(world.topology).items():
            self._stop_guard(name)
            world.guards[name] = _FollowingGuard(world, name, near)
        world.unsettled_checks.append(self._what_is_left)
        for port in range(1, random.randint(2, 4)):
            src, dst = random.sample(world.topology.hosts, 2)
            reserve = Command(encode(Reserve(src.name, dst.name, 10**6, "udp", 7000 + port)))
            world.network.at(0.0, world.clients["client1"].submit, reserve)
        world.network.at(random.uniform(0.02, 0.2), self._look)

    def check(self) -> set[str]:
        """Once the world has settled. Returns what it got to."""
        topology = self._world.topology
        for base in sorted(self._edits):
            topology = edited(topology, self._edits[base])
        for replica in self._world.correct_replicas():
            if replica.is_up and replica.node.machine.application.topology != topology:
                raise Violation("topology", f"{replica.name} runs another than was acknowledged")
        return check_remodelling(self._world) | ({"replanned"} if self._edits else set())

    def _what_is_left(self) -> str | None:
        if self._left > 0 or self._unanswered:
            return "a change to the network is not made"
        return next((f"{guard.name} does not know its ports" for guard in self._unaware()), None)

    def _unaware(self) -> list[GuardProcess]:
        revision = self._newest().laid_at
        return [g for g in self._world.guards.values() if g.guard.surroundings.revision < revision]

    def _newest(self) -> Machine:
        machines = (replica.node.machine for replica in self._world.correct_replicas())
        return max(machines, key=lambda m: sum(window.total for window in m.windows.values()))

    def _look(self) -> None:
        world, random, machine = self._world, self._random, self._newest()
        if self._left > 0 and not self._unanswered and levels.NETWORK_CHANGES.at(machine.level):
            for _ in range(random.choice((1, 1, 1, 2))):
                self._propose(machine)
            self._mislead(machine)
        if self._what_is_left():
            world.network.at(world.network.now + _LOOK_SECONDS, self._look)

    def _mislead(self, machine: Machine) -> None:
        """All the liars tell a guard that it has no ports at all."""
        world, forged = self._world, Surroundings(machine.revision + 1, 1, (), (), ())
        victim = self._random.choice(list(world.guards))
        for liar in map(world.replicas.__getitem__, world.committee.replicas):
            if liar.is_up and not liar.is_correct:
                liar.send([((victim,), forged)])

    # Choosing a change

    def _propose(self, machine: Machine) -> None:
        random, topology = self._random, machine.application.topology
        kind = random.choices(("replan", "drain", "options"), (6, 4, 1))[0]
        is_trial = random.random() < 0.1
        if kind == "options":
            option = random.choice((b'"idle_seconds":7', b'"broadcast_rate":"2M"'))
            self._submit(SetOptions(b"{%s}" % option, is_trial))
        elif kind == "drain":
            switch, port = self._busy_port(machine)
            ports = (port,) if port and random.random() < 0.7 else ()
            self._submit(Drain(switch, ports, random.random() < 0.85, is_trial))
        else:
            edit = self._edit(topology, self._busy_port(machine))
            guards = tuple((s.name, self._world.listing(s.name).key) for s in edit.switches)
            self._submit(Replan(machine.revision, encode(edit), guards, is_trial), edit)

    def _busy_port(self, machine: Machine) -> tuple[str, int]:
        """One end of a link, most likely one that a flow takes."""
        flows = map(decode_flow, machine.query(FLOWS_QUERY))
        ends = [(hop.switch, hop.out_port) for flow in flows for hop in flow.hops[:-1]] * 3
        ends += [end for link in machine.application.topology.links for end in ends_of(link)]
        return self._random.choice(ends or [("s1", 0)])

    def _edit(self, topology: Topology, busy: tuple[str, int]) -> Edit:
        random, names = self._random, [switch.name for switch in topology.switches]
        added = [name for name in names if int(name[1:]) >= _FIRST_NEW]
        link = next((link for link in topology.links if busy in ends_of(link)), None)
        host = random.choice(topology.hosts) if topology.hosts else None
        kind = random.choice(("grow", "grow", "chord", "cut", "cut", "resize", "host", "shrink"))
        if added and (kind == "shrink" or random.random() < 0.3):
            gone = random.sample(added, random.randint(1, len(added)))
            return Edit(
                removed_switches=tuple(gone),
                removed_links=tuple(ends_of(k) for k in topology.links if {k.a, k.b} & {*gone}),
                removed_hosts=tuple(host.name for host in topology.hosts if host.switch in gone),
            )
        if kind == "chord":
            return Edit(links=(self._link(*random.sample(names, 2)),))
        if kind == "cut" and link:
            return Edit(removed_links=(ends_of(link),))
        if kind == "resize" and link:
            return Edit(links=(replace(link, capacity_bps=random.choice((10**5, 3 * 10**8))),))
        if kind == "host" and host:
            moved = replace(host, switch=random.choice(names), port=next(self._numbers))
            return random.choice((Edit(hosts=(moved,)), Edit(removed_hosts=(host.name,))))
        number = next(self._numbers)
        name, addresses = f"s{number}", (f"02:00:00:00:00:{number:02x}", f"10.0.0.{number}")
        return Edit(
            switches=(Switch(name, name, number),),
            links=tuple(self._link(name, other) for other in random.sample(names, 2)),
            hosts=(Host(f"h{number}", name, 1, *addresses, f"fd00::{number}"),),
        )

    def _link(self, a: str, b: str) -> Link:
        port = next(self._numbers)
        return Link(a, b, port, port, 10**9, 0.0)

    # Making it

    def _submit(self, change: NetworkChange, edit: Edit | None = None) -> None:
        def on_answer(answer: Answer) -> None:
            self._unanswered -= 1
            self._left -= 1
            if answer.status != "done" and not any(each in answer.payload for each in _EXCUSES):
                raise Violation("topology", f"a sound change was refused: {answer.payload!r}")
            if answer.status == "done" and isinstance(change, Replan) and not change.is_trial:
                assert edit is not None
                self._build(change.base, edit)

        self._world.network.log("admin", f"ASKS FOR {edit or change}")
        self._unanswered += 1
        self._world.clients["admin"].submit(change, on_answer)

    def _build(self, base: int, edit: Edit) -> None:
        world = self._world
        if self._edits.setdefault(base, edit) is not edit:
            raise Violation("topology", f"two changes to revision {base} took effect")
        world.cabling = edited(world.cabling, Edit(switches=edit.switches, links=edit.links))
        for name in edit.removed_switches:
            self._stop_guard(name)
            del world.guards[name]
        for switch in edit.switches:
            # As with a bundle whose command was killed, it must be told everything.
            guard = _FollowingGuard(world, switch.name, NOWHERE)
            known = world.clients["admin"].requester.charter_history
            guard.requester.rekey(known.roster_number, members_of(known.first).values())
            for succession in known.successions:
                guard.requester.learn(succession)
            world.guards[switch.name] = guard
            world.reconnect(guard)

    def _stop_guard(self, name: str) -> None:
        self._world.guards[name].is_up = False
        del self._world.network.processes[name]
