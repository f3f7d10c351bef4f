"""Hands each kind of request to the handler that it is for."""

from ryu_bft.common import levels
from ryu_bft.common.messages.base import encode
from ryu_bft.common.messages.network import PortsAt
from ryu_bft.common.messages.notice import Notice
from ryu_bft.common.messages.service import (
    Assignment,
    BarReassigner,
    Cables,
    Capacity,
    Command,
    Enrol,
    EntriesRefused,
    Feed,
    PacketIn,
    PortsUp,
    Request,
    RulesIdle,
    Upgrade,
    Verdict,
)
from ryu_bft.common.openflow import table
from ryu_bft.state import assignment, blueprint, cables, roster
from ryu_bft.state.application import Application, Fed
from ryu_bft.state.transaction import Batch, Refusal, Transaction, check_packet


def dispatch(application: Application, tx: Batch, request: Request) -> bytes:
    """Returns the answer. A guard is named after its switch, so it can speak for no other."""
    body = request.body
    if isinstance(body, Command):
        return application.on_command(tx, body.payload)
    if isinstance(body, Feed):
        member = roster.find(tx, request.signer)
        if member is None or not isinstance(application, Fed):
            raise Refusal("this cluster hosts no Ryu app")
        return application.on_feed(tx, member.role, body.payload)
    if isinstance(body, PacketIn):
        verdict = application.on_packet(tx, request.signer, body.port, body.headers)
        if not isinstance(verdict.forward, bool):
            raise TypeError("a verdict's `forward` must be True or False")
        if verdict.reply is not None:
            check_packet(verdict.reply)
        is_notice = isinstance(verdict, Notice) and levels.SECOND_ROUTER.at(tx.level)
        return encode(verdict if is_notice else Verdict(verdict.forward, verdict.reply))
    if isinstance(body, Cables):
        return _on_cables(application, tx, request.signer, body)
    if isinstance(body, PortsUp | PortsAt):
        _on_ports(application, tx, request.signer, body)
    elif isinstance(body, RulesIdle):
        for key in body.keys:
            if (rule := tx.rule(request.signer, key)) and rule.idle_seconds:
                application.on_idle(tx, request.signer, rule)
    elif isinstance(body, Capacity | EntriesRefused):
        _on_switch_limits(application, tx, request.signer, body)
    elif isinstance(body, Assignment):
        assignment.adopt(tx, body)
    elif isinstance(body, BarReassigner):
        assignment.bar_reassigner(tx, body.barred)
    elif isinstance(body, Enrol):
        roster.enrol(tx, body.member)
    elif isinstance(body, Upgrade):
        _upgrade(application, tx, body.level)
    return b""


def set_level(tx: Transaction, level: int) -> None:
    if level > levels.LOWEST:
        tx.put(levels.PARTITION, levels.KEY, b"%d" % level)


def _on_ports(application: Application, tx: Batch, switch: str, body: PortsUp | PortsAt) -> None:
    """A guard that does not know its present links yet would mistake them. It reports again."""
    revision = body.revision if isinstance(body, PortsAt) else 0
    if revision >= blueprint.rewired_at(tx, switch):
        application.on_ports(tx, switch, body.ports)


def _on_cables(application: Application, tx: Batch, switch: str, body: Cables) -> bytes:
    cables.check(body, {each.name for each in application.topology.switches})
    if cables.record(tx, switch, body):
        application.on_cables(tx, switch, body.cables)
    members = (roster.find(tx, name) for name in body.keys_wanted)
    return encode([member for member in members if member and member.role == "guard"])


def _on_switch_limits(
    application: Application, tx: Batch, switch: str, body: Capacity | EntriesRefused
) -> None:
    if isinstance(body, Capacity):
        application.on_capacity(tx, switch, body.rules, body.meters)
        return
    for key, reason in body.entries:
        meter = int.from_bytes(key[1:5], "big")
        if rule := tx.rule(switch, key):
            application.on_refused(tx, switch, rule, reason)
        elif key == table.meter_key(meter) and tx.has_meter(switch, meter):
            application.on_refused(tx, switch, meter, reason)


def _upgrade(application: Application, tx: Transaction, level: int) -> None:
    if level <= tx.level:
        raise Refusal(f"the cluster is at level {tx.level} already")
    for step in range(tx.level + 1, level + 1):
        set_level(tx, step)
        if step == levels.SECOND_ROUTER.since:
            application.on_upgrade(tx)
        application.on_level(tx)
