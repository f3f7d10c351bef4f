"""Checks on a finished simulation."""

from collections import Counter

from ryu_bft.applications import Router
from ryu_bft.common import levels
from ryu_bft.common.messages.routing import FLOWS_QUERY
from ryu_bft.lab.simulation.checks.loops import LoopWatch
from ryu_bft.lab.simulation.history import Violation
from ryu_bft.lab.simulation.world import World
from ryu_bft.routing.flows.placement import decode_flow
from ryu_bft.routing.paths.fabric import is_intact, is_up
from ryu_bft.state.machine import Machine
from ryu_bft.state.transaction import View


def settle(world: World, within: float = 60.0) -> None:
    """Run until all work is done, and check the result. Raises `Violation`."""
    deadline = world.network.now + within
    world.network.run(0.01)
    while unsettled := what_is_unsettled(world) or _what_is_left(world):
        if world.network.now > deadline:
            check_convictions(world)
            raise Violation("liveness", f"after {within:g} calm seconds, {unsettled}")
        world.network.run(0.05)
    audit(world)


def _what_is_left(world: World) -> str | None:
    return next(
        filter(None, (check() for check in world.unsettled_checks)), _what_is_unrepaired(world)
    )


def _what_is_unrepaired(world: World) -> str | None:
    for replica in map(world.replicas.__getitem__, world.committee.charter.everyone):
        if replica.has_slipped:
            state_hashes = {
                each.node.machine.state_hash for each in world.correct_replicas() if each.is_up
            }
            if replica.node.machine.state_hash not in state_hashes:
                return f"{replica.name} has not repaired itself"
    return None


def what_is_unsettled(world: World) -> str | None:
    """None once every request is answered and all replicas and switches are level."""
    check_charters(world)
    charter = world.committee.charter
    level = max(replica.node.machine.level for replica in world.correct_replicas())
    for process in world.requesters():
        if process.requester.charter_history.number < charter.number:
            return f"{process.name} has not learned of charter {charter.number}"
        if process.requester.level < level:
            return f"{process.name} has not learned of level {level}"
        for counter in process.requester.pending:
            return f"{process.name}#{counter} is unanswered"
    running = [replica for replica in world.correct_replicas() if replica.is_up]
    machines = [replica.node.machine for replica in running]
    totals = {sum(window.total for window in machine.windows.values()) for machine in machines}
    if totals != {len(world.history.results)}:
        return "a correct replica has not applied everything"
    if any(machine.proposed_charter for machine in machines):
        return "a charter lacks consent"
    for replica in running:
        consensus, membership = replica.node.consensus, replica.node.ctx.membership
        if consensus.settled < charter.number:
            return f"{replica.name} has closed no epoch under charter {charter.number}"
        if membership.is_learner:
            return f"{replica.name} does not count yet"
        if not membership.may_vote_in(consensus.epoch.number):
            return f"{replica.name} has not rejoined"
    for name, guard in world.guards.items():
        if guard.guard.table is None or guard.version != machines[0].table(name).version:
            return f"{name} is not up to date"
        if guard.guard.table.reminders:
            return f"the router has work left at {name}"
    return None


def audit(world: World) -> None:
    serial = _replay(world)
    snapshot = serial.snapshot()
    for replica in world.correct_replicas():
        if replica.is_up and replica.node.machine.snapshot() != snapshot:
            raise Violation("serial order", f"{replica.name} ends in another state")
    for name, process in world.guards.items():
        table = process.guard.table
        if table is None or table.entries != serial.table(name).entries:
            raise Violation("decided updates", f"{name} ends with other rules")
    check_convictions(world)
    if isinstance(world.application, Router) and levels.SECOND_ROUTER.at(serial.level):
        _check_routes(world, serial)


def check_charters(world: World) -> None:
    histories = {each.name: each.requester.charter_history for each in world.requesters()}
    histories |= {each.name: each.node.charter_history for each in world.correct_replicas()}
    for name, history in histories.items():
        for charter in history.charters[1:]:
            if charter.digest not in world.history.consented_to:
                raise Violation("charters", f"{name} believes a charter that nobody decided")


def check_convictions(world: World) -> None:
    correct = world.correct_replicas()
    # One that went down for good before a key was replaced rightly holds the thief's conviction.
    latest = max(each.node.machine.charter.number for each in correct)
    informed = [
        each for each in correct if each.is_up or each.node.machine.charter.number == latest
    ]
    pools = [replica.node.ctx.evidence_pool for replica in informed]
    pools += [each.requester.evidence_pool for each in world.requesters()]
    for replica in correct:
        # A member that is down may still hold the conviction of a key that has been replaced.
        convictions = filter(None, (pool.convictions.get(replica.name) for pool in pools))
        if any(each.key == replica.node.ctx.keys.public for each in convictions):
            raise Violation("convictions", f"{replica.name} is correct, and was convicted")


def _replay(world: World) -> Machine:
    """Execute everything again on one machine, one outcome after the other."""
    machine = world.new_machine()
    for outcome in world.history.outcomes.values():
        requests = [world.history.requests.get(result.request) for result in outcome.results]
        if None in requests:
            raise Violation("serial order", "a request that nobody made took effect")
        again = machine.execute([request for request in requests if request])
        # OBFT may pick a path by a slightly older view, but never another yes or no.
        may_differ = machine.charter.protocol == "obft" and len(requests) == 1
        same_status = [r.status for r in again.results] == [r.status for r in outcome.results]
        if not (again == outcome or (may_differ and same_status)):
            request = outcome.results[0].requester, outcome.results[0].counter
            raise Violation("serial order", f"{request} has another outcome when run alone")
        machine.apply(outcome)
        if isinstance(world.application, Router):
            _check_links(machine)
    return machine


def _check_routes(world: World, machine: Machine) -> None:
    """Once all work is done, flows and broadcasts use only links that are up, and reach as far."""
    _check_links(machine, is_settled=True)
    genesis = world.new_machine()
    loops = LoopWatch(
        world.cabling, {s.name: genesis.table(s.name) for s in world.cabling.switches}
    )
    for event in world.history.rollout:
        if isinstance(event, tuple):
            loops.installed(*event)
        else:
            loops.decided(event)
    view = View(machine.partitions)
    for flow in map(decode_flow, machine.query(FLOWS_QUERY)):
        if not is_intact(view, flow.hops):
            raise Violation("routes", f"{flow.id} is left on a link that is down")
    for link in machine.application.topology.links:
        if is_up(view, link) and link.b not in loops.reached_from(link.a):
            raise Violation("routes", f"broadcasts do not get from {link.a} to {link.b}")


def _check_links(machine: Machine, is_settled: bool = False) -> None:
    booked: Counter[tuple[str, int]] = Counter()
    for flow in map(decode_flow, machine.query(FLOWS_QUERY)):
        # From level 2 learned flows yield, which may take a few steps.
        is_yielding = levels.SECOND_ROUTER.at(machine.level) and not (flow.reserved or is_settled)
        for hop in () if is_yielding else flow.hops:
            booked[hop.switch, hop.out_port] += flow.bandwidth_bps
    for link in machine.application.topology.links:
        if max(booked[link.a, link.a_port], booked[link.b, link.b_port]) > link.capacity_bps:
            raise Violation("capacity", f"the link {link.a}-{link.b} is overbooked")
