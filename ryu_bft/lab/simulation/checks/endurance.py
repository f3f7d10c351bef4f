"""Checks on what a replica keeps, and on how soon a calm cluster answers."""

import gc
from types import FunctionType, MethodType, ModuleType

from ryu_bft.common import limits
from ryu_bft.common.messages.service import Command
from ryu_bft.lab.simulation.history import Violation
from ryu_bft.lab.simulation.world import World

# Far more than a simulation needs, and far less than what a flood would leave behind.
KEPT_BYTES = 4 * limits.MIB
_ROUNDS = 48
# From the request to the answer through a closing, with a CONFIRM and a segment to spare.
_HOPS = 14


def check_memory(world: World) -> None:
    """Counts the bytes that can be reached from one replica, knowing nothing of its parts."""
    replica = world.correct_replicas()[0]
    seen, total, pending = {id(world), id(replica)}, 0, [replica.node]
    while pending:
        each = pending.pop()
        if id(each) in seen or isinstance(each, type | ModuleType | FunctionType | MethodType):
            continue
        seen.add(id(each))
        total += len(each) if isinstance(each, bytes | bytearray) else 0
        pending += gc.get_referents(each)
    if total > KEPT_BYTES:
        raise Violation("memory", f"{replica.name} keeps {total} bytes")


def check_answer_time(world: World, hop_seconds: float, burst: int) -> None:
    """Each liar may cost a few timeouts until it is known. After that it must not be waited for."""
    network, client, cluster = world.network, world.clients["client1"], world.cluster
    started = network.now
    for _ in range(_ROUNDS):
        for _ in range(burst):
            client.submit(Command(b""))
        deadline = network.now + 100 * cluster.settings.timeout
        while client.requester.pending and network.now < deadline:
            network.run(hop_seconds / 2)
    faults = cluster.quorums.f + cluster.quorums.a
    allowed = _ROUNDS * _HOPS * hop_seconds + 3 * faults * cluster.settings.timeout
    if (took := network.now - started) > allowed:
        raise Violation("answer time", f"{_ROUNDS} rounds took {took:.2f} s, not {allowed:.2f}")
