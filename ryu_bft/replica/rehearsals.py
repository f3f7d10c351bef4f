"""Runs the application in a transaction that is thrown away, for `ryu-bft explain`."""

from ryu_bft.common.messages.base import encode
from ryu_bft.common.messages.codec import Decoder, MalformedError
from ryu_bft.common.messages.rehearsal import QUERY, RULES_QUERY, Rehearse, Rehearsed
from ryu_bft.common.messages.service import Command, PacketIn, Verdict
from ryu_bft.state.machine import Machine
from ryu_bft.state.rows import bounded
from ryu_bft.state.transaction import Batch, Caller, Refusal

_decode = Decoder(Rehearse)


class _Scratch(Batch):
    why = "", ""

    def note_drop(self, cause: str, reason: str) -> None:
        self.why = cause, reason


def answer(machine: Machine, client: str, payload: bytes) -> tuple[bytes, ...]:
    if payload.startswith(RULES_QUERY):
        switch = payload.removeprefix(RULES_QUERY).decode(errors="replace")
        return bounded((encode(machine.table(switch).contents()),))
    try:
        asked = _decode(payload.removeprefix(QUERY))
    except MalformedError:
        return ()
    assert isinstance(asked, Rehearse)
    if not machine.switches.issuperset(switch for switch, _ in asked.packets):
        return ()
    return bounded((encode(_rehearse(machine, client, asked)),))


def _rehearse(machine: Machine, client: str, asked: Rehearse) -> Rehearsed:
    tx, verdict = _Scratch(machine.partitions, machine.switches), Verdict()
    requests: list[tuple[str, PacketIn | Command]] = [*asked.packets]
    requests += [(client, asked.command)] if asked.command else []
    for sender, body in requests:
        tx.begin(Caller(sender, machine.roster[sender].role == "admin", 0))
        tx.why, verdict = ("", ""), Verdict()
        try:
            if isinstance(body, Command):
                machine.application.on_command(tx, body.payload)
            else:
                verdict = machine.application.on_packet(tx, sender, body.port, body.headers)
                verdict = Verdict(bool(verdict.forward), verdict.reply and bytes(verdict.reply))
        except Exception as error:
            tx.roll_back()
            is_refusal = isinstance(error, Refusal)
            reason = str(error) if is_refusal else f"it fails with {type(error).__name__}"
            tx.why, verdict = ("refused", reason.encode(errors="replace").decode()), Verdict()
    sent = tuple((each.partition, each.openflow) for each in tx.changes() if each.openflow)
    return Rehearsed(verdict.forward, verdict.reply, *tx.why, sent)
