"""The difference between two topologies, and making one from the other."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import TypeVar

from msgspec import Struct

from ryu_bft.common.topology.model import End, Host, Link, Switch, Topology

T = TypeVar("T")


class Edit(Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    name: str | None = None
    # Each is new, or replaces the one of that name. A link goes by its two ends.
    switches: tuple[Switch, ...] = ()
    links: tuple[Link, ...] = ()
    hosts: tuple[Host, ...] = ()
    removed_switches: tuple[str, ...] = ()
    removed_links: tuple[tuple[End, End], ...] = ()
    removed_hosts: tuple[str, ...] = ()


def ends_of(link: Link) -> tuple[End, End]:
    """The same whichever way round the link is written."""
    a, b = (link.a, link.a_port), (link.b, link.b_port)
    return (a, b) if a < b else (b, a)


def difference(old: Topology, new: Topology) -> Edit:
    """The order in which things are listed is no difference."""
    links = {ends_of(link): (link.capacity_bps, link.delay_ms) for link in old.links}
    switches, hosts = set(old.switches), set(old.hosts)
    return Edit(
        None if old.name == new.name else new.name,
        tuple(switch for switch in new.switches if switch not in switches),
        tuple(k for k in new.links if links.get(ends_of(k)) != (k.capacity_bps, k.delay_ms)),
        tuple(host for host in new.hosts if host not in hosts),
        _missing(map(_name, old.switches), map(_name, new.switches)),
        _missing(links, map(ends_of, new.links)),
        _missing(map(_name, old.hosts), map(_name, new.hosts)),
    )


def edited(old: Topology, edit: Edit) -> Topology:
    """What stays keeps its place, and what is new comes last. The result is not validated."""
    return Topology(
        old.name if edit.name is None else edit.name,
        _merged(old.switches, edit.switches, edit.removed_switches, _name),
        _merged(old.links, edit.links, edit.removed_links, ends_of),
        _merged(old.hosts, edit.hosts, edit.removed_hosts, _name),
    )


def _name(node: Switch | Host) -> str:
    return node.name


def _missing(old: Iterable[T], new: Iterable[T]) -> tuple[T, ...]:
    kept = set(new)
    return tuple(key for key in old if key not in kept)


def _merged(
    old: Sequence[T], put: Sequence[T], removed: Sequence[Hashable], key: Callable[[T], Hashable]
) -> tuple[T, ...]:
    merged = {key(each): each for each in old}
    for gone in removed:
        merged.pop(gone, None)
    return tuple((merged | {key(each): each for each in put}).values())
