"""Carries out an administrator's change to the network, all of it or none."""

from typing import Any

import msgspec
from msgspec.structs import replace

from ryu_bft.common import limits
from ryu_bft.common.errors import InputError
from ryu_bft.common.messages.base import encode
from ryu_bft.common.messages.network import Changed, Drain, NetworkChange, Replan, SetOptions
from ryu_bft.common.messages.service import Member
from ryu_bft.common.topology.edit import Edit, edited, ends_of
from ryu_bft.common.topology.model import Topology
from ryu_bft.common.topology.validate import validate
from ryu_bft.state import blueprint, cables, roster
from ryu_bft.state.application import Application
from ryu_bft.state.blueprint import Blueprint, Builder, Drains, Revision
from ryu_bft.state.transaction import Batch, Refusal

_OPTION_DEPTH = 16
_OPTION_BYTES = 64 * limits.KIB


def execute(previous: Application, builder: Builder, tx: Batch, change: NetworkChange) -> bytes:
    old = blueprint.read(tx, previous)
    if isinstance(change, Replan):
        new = _replanned(old, change)
        _change_guards(tx, old.topology, new.topology, change)
    elif isinstance(change, Drain):
        new = replace(old, drains=_drained(old, change))
    else:
        new = replace(old, options=_with_options(old.options, change))
    new = replace(new, revision=Revision(old.revision.number + 1, tx.caller.name))
    blueprint.write(tx, old, new)
    try:
        application = builder.application_for(tx)
    except (TypeError, ValueError, InputError):
        # Its own words may differ from one Python to the next, and replicas must not.
        raise Refusal("the application does not accept that topology with those options") from None
    before, after = switches_of(old.topology), switches_of(new.topology)
    tx.use_switches(before | after)
    remarks = application.on_reconfigure(tx, previous) or b""
    for switch in sorted(before - after):
        tx.clear_switch(switch)
        cables.forget(tx, switch)
    if change.is_trial:
        tx.roll_back()
    return encode(Changed(new.revision.number, remarks))


def switches_of(topology: Topology) -> frozenset[str]:
    return frozenset(switch.name for switch in topology.switches)


def _replanned(old: Blueprint, change: Replan) -> Blueprint:
    if change.base != old.revision.number:
        raise Refusal(
            f"{old.revision.author or 'someone'} has changed the network meanwhile (it is at "
            f"revision {old.revision.number}, not {change.base}), so nothing was applied; "
            "`ryu-bft topology export` gives the present topology to start from"
        )
    try:
        topology = edited(old.topology, msgspec.msgpack.decode(change.edit, type=Edit))
        validate(topology)
    except (msgspec.DecodeError, UnicodeDecodeError):
        raise Refusal("that is not a change to a topology") from None
    except InputError as error:
        raise Refusal(str(error)) from None
    switches, links = switches_of(topology), set(map(ends_of, topology.links))
    drains = Drains(
        tuple(name for name in old.drains.switches if name in switches),
        tuple(ends for ends in old.drains.links if ends in links),
    )
    return replace(old, topology=topology, drains=drains)


def _change_guards(tx: Batch, old: Topology, new: Topology, change: Replan) -> None:
    before, after, members = switches_of(old), switches_of(new), roster.read(tx)
    if sorted(name for name, _ in change.guards) != sorted(after - before):
        raise Refusal("each new switch, and no other, needs one key for its guard")
    for name in sorted(before - after):
        roster.write(tx, replace(members[name], role="revoked"))
    keys = {member.key for member in members.values()}
    for name, key in change.guards:
        if name in members and members[name].role != "revoked":
            raise Refusal(f"{name} is a {members[name].role}; give the switch another name")
        if key in keys:
            raise Refusal(f"the guard of {name} needs a key that no member has had")
        keys.add(key)
        roster.write(tx, Member(name, "guard", key))
    if len(members.keys() | after) > limits.MEMBERS:
        raise Refusal(f"the roster is full ({limits.MEMBERS} members, revoked ones included)")


def _drained(old: Blueprint, change: Drain) -> Drains:
    if change.switch not in switches_of(old.topology):
        raise Refusal(f"there is no switch {change.switch!r}; `ryu-bft topology show` lists them")
    at = {end: ends for ends in map(ends_of, old.topology.links) for end in ends}
    for port in change.ports:
        if (change.switch, port) not in at:
            raise Refusal(f"there is no link at {change.switch}:{port}")
    named = set() if change.ports else {change.switch}
    cabled = {at[change.switch, port] for port in change.ports}
    switches, links = set(old.drains.switches), set(old.drains.links)
    if change.is_drained:
        return Drains(tuple(sorted(switches | named)), tuple(sorted(links | cabled)))
    return Drains(tuple(sorted(switches - named)), tuple(sorted(links - cabled)))


def _with_options(old: dict[str, Any], change: SetOptions) -> dict[str, Any]:
    try:
        changes = msgspec.json.decode(change.changes, type=dict[str, Any])
    except (msgspec.DecodeError, UnicodeDecodeError):
        raise Refusal("the options must be a JSON object") from None
    _check_option(changes, _OPTION_DEPTH)
    options = {name: value for name, value in (old | changes).items() if value is not None}
    if len(msgspec.json.encode(options)) > _OPTION_BYTES:
        raise Refusal(f"the options may take {_OPTION_BYTES // limits.KIB} KiB in all")
    return options


def _check_option(value: object, depth: int) -> None:
    """As in `cluster.toml`."""
    if depth < 0 or (isinstance(value, int) and not -(2**63) <= value < 2**63):
        raise Refusal(f"options may nest {_OPTION_DEPTH} deep, and hold numbers of 64 bits")
    if isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            _check_option(item, depth - 1)
