"""How an administrator gets the replicated state, and on whose word."""

from ryu_bft.common.messages.base import Message, Name, Natural, Signed
from ryu_bft.common.messages.catchup import CheckpointId
from ryu_bft.common.messages.charter import Configure
from ryu_bft.common.messages.service import Body

# Followed by an encoded `BackupQuery`.
QUERY = b"#backup/"


def asks_for_backup(body: Body) -> bool:
    """A change that changes nothing. It ends the epoch, so all replicas stop at the same state."""
    return isinstance(body, Configure) and body == Configure(body.basis)


class BackupQuery(Message, frozen=True):
    """About the state after the administrator's request with this counter.

    `source` answers with the chunk at `offset`, and each other replica with its `StateVoucher`.
    """

    counter: Natural
    source: Name = ""
    offset: Natural = 0


class StateVoucher(Signed, frozen=True):
    state: CheckpointId
