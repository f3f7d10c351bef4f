"""Hands each kind of request to the handler that it is for."""

from ryu_bft import levels
from ryu_bft.application import Application
from ryu_bft.messages.base import encode
from ryu_bft.messages.service import (
    Command,
    Enrol,
    PacketIn,
    PortsUp,
    Request,
    RulesIdle,
    Verdict,
)
from ryu_bft.state import roster
from ryu_bft.state.transaction import Batch, Refusal, Transaction, check_packet


def dispatch(application: Application, tx: Batch, request: Request) -> bytes:
    """Returns the answer. A guard is named after its switch, so it can speak for no other."""
    body = request.body
    if isinstance(body, Command):
        return application.on_command(tx, body.payload)
    if isinstance(body, PacketIn):
        verdict = application.on_packet(tx, request.signer, body.port, body.headers)
        if not isinstance(verdict.forward, bool):
            raise TypeError("a verdict's `forward` must be True or False")
        if verdict.reply is not None:
            check_packet(verdict.reply)
        return encode(Verdict(verdict.forward, verdict.reply))
    if isinstance(body, PortsUp):
        application.on_ports(tx, request.signer, body.ports)
    elif isinstance(body, RulesIdle):
        for key in body.keys:
            if (rule := tx.rule(request.signer, key)) and rule.idle_seconds:
                application.on_idle(tx, request.signer, rule)
    elif isinstance(body, Enrol):
        roster.enrol(tx, body.member)
    else:
        _upgrade(application, tx, body.level)
    return b""


def set_level(tx: Transaction, level: int) -> None:
    if level > 1:
        tx.put(levels.PARTITION, levels.KEY, b"%d" % level)


def _upgrade(application: Application, tx: Transaction, level: int) -> None:
    if level <= tx.level:
        raise Refusal(f"the cluster is at level {tx.level} already")
    set_level(tx, level)
    application.on_upgrade(tx)
