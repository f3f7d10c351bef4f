"""How a client reads a switch's real tables: it asks the replicas, and they ask the guard."""

from typing import Annotated

from msgspec import Meta

from ryu_bft.common import limits
from ryu_bft.common.messages.base import Message, Name, Natural

# Followed by an encoded `TableQuery`.
QUERY = b"#tables/"
# A replica's only row, if it has no link to that guard.
NO_GUARD = b"no guard"


class TableQuery(Message, frozen=True):
    """`reading` is new for each look at the switch, and the same for all parts of that look."""

    switch: Name
    reading: Natural
    offset: Natural = 0


class TableRequest(Message, frozen=True):
    """A replica passes on a client's query."""

    client: Name
    nonce: Natural
    query: TableQuery


class TablePart(Message, frozen=True):
    """Of the switch's own replies, compressed to `size` bytes in all; or why there are none."""

    size: Natural
    data: Annotated[bytes, Meta(max_length=limits.TABLE_PART_BYTES)]
    problem: Annotated[str, Meta(max_length=limits.PROBLEM_CHARACTERS)] = ""
    # Whether the problem is that the switch is gone or silent.
    is_lost: bool = False


class TableReply(Message, frozen=True):
    request: TableRequest
    part: TablePart
