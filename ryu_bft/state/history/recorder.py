"""Which requests of an execution go into the history, and which rules each one caused."""

from msgspec.structs import astuple

from ryu_bft.common import limits
from ryu_bft.common.messages.base import Message, encode
from ryu_bft.common.messages.history import LongRequest
from ryu_bft.common.messages.network import NetworkChange
from ryu_bft.common.messages.service import (
    Body,
    ChangeKind,
    Command,
    Feed,
    RecordedResult,
    Repaired,
    Request,
    Result,
    Role,
)
from ryu_bft.state.application import Application, Fed
from ryu_bft.state.transaction import Batch


class Recorder:
    def __init__(self, tx: Batch) -> None:
        self._tx = tx
        # Each with the request's place in the execution.
        self._notes: list[tuple[int, ChangeKind, Message, tuple[str, ...], list[int]]] = []

    def note(self, place: int, request: Request, role: Role, application: Application) -> None:
        """Right after a request was carried out."""
        if change := _change_in(request.body, role, application):
            self._notes.append((place, *change, *self._tx.traces()))

    def complete(self, results: list[Result]) -> None:
        """After the transaction's `changes`. A switch's input counts only if it did something."""
        notes, self._notes = self._notes, []
        if notes:
            self._tx.locate_rules()
        for place, kind, cause, flows, positions in notes:
            if positions or flows or kind != "input":
                note = kind, _excerpt(cause), flows[: limits.HISTORY_FLOWS], tuple(positions)
                results[place] = RecordedResult(*astuple(results[place]) + note)


def _change_in(
    body: Body, role: Role, application: Application
) -> tuple[ChangeKind, Message] | None:
    if isinstance(body, Feed):
        is_a_call = role in ("client", "admin")
        return (
            application.change_in(body.payload)
            if is_a_call and isinstance(application, Fed)
            else None
        )
    if role == "guard":
        return "repair" if isinstance(body, Repaired) else "input", body
    if isinstance(body, Command):
        return "command", body
    is_trial = isinstance(body, NetworkChange) and body.is_trial
    return ("admin", body) if role == "admin" and not is_trial else None


def _excerpt(cause: Message) -> bytes:
    raw = encode(cause)
    if len(raw) <= limits.HISTORY_CAUSE_BYTES:
        return raw
    return encode(LongRequest(type(cause).__name__, len(raw)))
