"""What the verdict on the network's health rests on. None of it is ordered, signed or stored."""

from typing import Annotated, Literal

from msgspec import Meta, Struct

from ryu_bft.common import limits
from ryu_bft.common.messages.base import Message
from ryu_bft.common.messages.service import Port, Replicas
from ryu_bft.common.text import printable

# It is answered with one row: a `Checkup`.
CHECKUP_QUERY = b"#checkup"
MOST_SYMPTOMS = 4096
_LINE_LENGTH = 400

Line = Annotated[str, Meta(max_length=_LINE_LENGTH)]
SwitchTrouble = Literal["switch_dead", "switch_frozen", "switch_unready", "switch_refuses"]


class Ping(Message, frozen=True):
    """From a replica to a guard or the gateway, which answers with a `GuardReport`."""


class GuardReport(Message, frozen=True):
    """Also sent unasked, whenever it changes."""

    trouble: SwitchTrouble | None = None
    detail: Line = ""
    # Of those that should be up.
    ports_down: Annotated[tuple[Port, ...], Meta(max_length=limits.PORTS_PER_SWITCH)] = ()
    unreached: Replicas = ()


class Symptom(Struct, frozen=True, array_like=True, forbid_unknown_fields=True):
    """One replica's word that something is wrong with the part of this name."""

    kind: Line
    name: Line = ""
    detail: Line = ""


class Checkup(Message, frozen=True):
    symptoms: Annotated[tuple[Symptom, ...], Meta(max_length=MOST_SYMPTOMS)]
    # False while a guard that was last heard long ago may still answer its ping.
    is_complete: bool = True


def as_line(text: str) -> str:
    """It fits a `Line`, and cannot steer a terminal."""
    return printable(text)[:_LINE_LENGTH]
