"""Capacities, loads and places that an administrator has set. They override cluster.toml's."""

import re
from collections.abc import Iterable

from ryu_bft.common import levels
from ryu_bft.common.messages.charter import Figure
from ryu_bft.consensus.membership.groups import REQUESTER_ROLES
from ryu_bft.state import roster
from ryu_bft.state.transaction import Refusal, Transaction, View

_PREFIX = "figure/"
_REPLICA_ROLES = ("replica", "learner")
GENERAL = ("default_capacity", "default_load", "max_delay_ms")
# The roles of the members that each may be set for.
PER_MEMBER = {
    "capacity": _REPLICA_ROLES,
    "load": REQUESTER_ROLES,
    "location": (*_REPLICA_ROLES, "client", "admin"),
}


def read(view: View) -> tuple[Figure, ...]:
    keys = view.keys_with(levels.PARTITION, _PREFIX)
    values = (view.peek(levels.PARTITION, key) or b"" for key in keys)
    return tuple((k.removeprefix(_PREFIX), v.decode()) for k, v in zip(keys, values, strict=True))


def write(tx: Transaction, figures: Iterable[tuple[str, str | None]]) -> None:
    for key, value in figures:
        if value is None:
            tx.delete(levels.PARTITION, _PREFIX + key)
        else:
            _check(tx, key, value)
            tx.put(levels.PARTITION, _PREFIX + key, value.encode())


def _check(view: View, key: str, value: str) -> None:
    kind, _, name = key.partition(".")
    if key not in GENERAL:
        if kind not in PER_MEMBER:
            raise Refusal(f"there is no setting {key}")
        if _role(view, name) not in PER_MEMBER[kind]:
            raise Refusal(f"{key}: {name!r} is no member that has a {kind}")
    if kind == "location":
        if _role(view, value) != "guard":
            raise Refusal(f"{key}: there is no switch {value!r}")
    elif not re.fullmatch(r"[0-9]{1,9}(\.[0-9]{1,6})?", value):
        raise Refusal(f"{key}: {value!r} is not a number from 0 to 999999999")


def _role(view: View, name: str) -> str | None:
    member = roster.find(view, name)
    return member.role if member else None
