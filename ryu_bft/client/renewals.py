"""Having the replicas load a hosted app anew, and waiting for what they make of it."""

from ryu_bft.client.connection import Connection
from ryu_bft.client.hosted import ask_about_app, feed, problem_of
from ryu_bft.client.survey import believed
from ryu_bft.common import levels
from ryu_bft.common.errors import RefusedError, RyuBftError
from ryu_bft.common.messages.hosting import Reload, Renewal, Restart

_POLL_SECONDS = 0.2
_NO_RENEWAL = Renewal(0, "asked", False, "done", 0, 0)


def renew_app(connection: Connection, keeps_memory: bool) -> None:
    """Raises `RefusedError` if the app goes on as it was."""
    if keeps_memory:
        connection.require(levels.APP_SNAPSHOTS)
    before = last_renewal(connection)
    feed(connection, Reload() if keeps_memory else Restart())
    await_renewal(connection, before)


def last_renewal(connection: Connection) -> Renewal | None:
    """That an administrator asked for. `_NO_RENEWAL` if none has, and None at too low a level."""
    if not levels.APP_SNAPSHOTS.at(connection.survey().level):
        return None
    return _ordered_renewal(connection)


def await_renewal(connection: Connection, before: Renewal | None) -> None:
    """The one after `before`. Loading may take long, but the replicas set a limit."""
    while before:
        renewal = _ordered_renewal(connection)
        if renewal.number > before.number and renewal.stage == "refused":
            raise RefusedError(f"the app goes on as it was: {problem_of(renewal)}")
        if renewal.number > before.number and renewal.stage == "done":
            return
        connection.wait(lambda: False, _POLL_SECONDS)


def _ordered_renewal(connection: Connection) -> Renewal:
    for _ in range(max(1, int(connection.timeout / _POLL_SECONDS))):
        said = ask_about_app(connection)[1]
        told = {name: [each.ordered or _NO_RENEWAL] for name, each in said.items()}
        if agreed := believed(told, connection.requester.evidence_pool.is_witness):
            return max(agreed, key=lambda each: each.number)
        connection.wait(lambda: False, _POLL_SECONDS)
    raise RyuBftError("too few replicas say how the app's restart fares; see `ryu-bft status`")
