"""Turns a cluster's state into the first state of another, which shares no key with it."""

from collections.abc import Iterable

from msgspec.structs import replace

from ryu_bft.common import levels
from ryu_bft.common.messages.base import encode
from ryu_bft.common.messages.charter import Charter
from ryu_bft.common.messages.history import LoggedChange, RestoredFromBackup
from ryu_bft.common.messages.service import Member, Outcome
from ryu_bft.state import assignment, charters, roster
from ryu_bft.state.machine import Machine
from ryu_bft.state.transaction import Batch


def refound(machine: Machine, founders: Iterable[Member], charter: Charter, now: int) -> None:
    """Whoever is no founder is revoked. Request counters, switches' versions and the history go on.

    `now` is in nanoseconds since 1970.
    """
    tx = Batch(machine.partitions, machine.switches)
    for member in roster.read(tx).values():
        roster.write(tx, replace(member, role="revoked"))
    for member in founders:
        roster.write(tx, member)
    if levels.CHARTERS.at(machine.level):
        charters.start_over(tx, charter)
    if levels.AGREED_ASSIGNMENT.at(machine.level):
        assignment.reset(tx)
    if levels.HISTORY.at(machine.level):
        machine.history.add(LoggedChange("", "admin", now, encode(RestoredFromBackup())))
    machine.apply(Outcome((), tx.changes()))
