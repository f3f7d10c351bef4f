"""Turns a cluster's state into the first state of another, which shares no key with it."""

from collections.abc import Iterable

from msgspec.structs import replace

from ryu_bft.common import levels
from ryu_bft.common.messages.charter import Charter
from ryu_bft.common.messages.service import Member, Outcome
from ryu_bft.state import assignment, charters, roster
from ryu_bft.state.machine import Machine
from ryu_bft.state.transaction import Batch


def refound(machine: Machine, founders: Iterable[Member], charter: Charter) -> None:
    """Whoever is no founder is revoked. Request counters and switches' versions go on."""
    tx = Batch(machine.partitions, machine.switches)
    for member in roster.read(tx).values():
        roster.write(tx, replace(member, role="revoked"))
    for member in founders:
        roster.write(tx, member)
    if levels.CHARTERS.at(machine.level):
        charters.start_over(tx, charter)
    if levels.AGREED_ASSIGNMENT.at(machine.level):
        assignment.reset(tx)
    machine.apply(Outcome((), tx.changes()))
