"""Tells the administrator what a change does to the flows."""

from collections import Counter
from collections.abc import Container
from typing import get_args

from ryu_bft.common import limits
from ryu_bft.common.messages.base import encode
from ryu_bft.common.messages.routing import Affected, Fate, Flow, Impact
from ryu_bft.routing.paths.fabric import Fabric
from ryu_bft.state import blueprint
from ryu_bft.state.transaction import View

_EXAMPLE_BYTES = limits.ANSWER_BYTES - limits.KIB


def summarise(
    view: View, fabric: Fabric, flows: list[tuple[Flow, Flow | None]], waiting: Container[str]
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


def _now(flow: Flow | None) -> tuple[list[str], str | None]:
    return (flow.path, flow.reason) if flow else ([], None)


def _fate(view: View, fabric: Fabric, old: Flow, new: Flow | None, is_waiting: bool) -> Fate | None:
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
