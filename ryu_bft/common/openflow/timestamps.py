"""A guard's clock, told to a hosted app's copy among the messages of a session.

They have the form of echoes, which is the same in every version. Neither switch nor app sees one.
"""

from ryu_bft.common.openflow import wire
from ryu_bft.common.openflow.wire import Type

_LABEL = b"ryu-bft\0"
# In place of a question's number: the guard heard the next message at this time.
HEARD = 0


def question(number: int, version: int) -> bytes:
    """When does the guard write what follows?"""
    return wire.message(Type.ECHO_REQUEST, _LABEL, number, version)


def is_question(raw: bytes) -> bool:
    return raw[1] == Type.ECHO_REQUEST and raw[8:] == _LABEL


def timestamp(number: int, microseconds: int, version: int) -> bytes:
    return wire.message(Type.ECHO_REPLY, _LABEL + microseconds.to_bytes(8, "big"), number, version)


def parse(raw: bytes) -> tuple[int, int] | None:
    """The number and the time, if it is a timestamp."""
    if raw[1] != Type.ECHO_REPLY or raw[8:16] != _LABEL:
        return None
    return wire.xid_of(raw), int.from_bytes(raw[16:24], "big")
