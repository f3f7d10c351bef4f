"""What the reply to a query costs. The time that it took is charged by the link."""

from ryu_bft.common import limits
from ryu_bft.common.messages.base import encode
from ryu_bft.common.messages.evidence import Standing
from ryu_bft.common.messages.service import Rows


def cost_of(reply: Rows | Standing) -> float:
    """In queries, beyond the one that was asked."""
    rows = reply.rows if isinstance(reply, Rows) else reply.roster
    return max(len(rows) / limits.ROWS_PER_QUERY, len(encode(reply)) / limits.BYTES_PER_QUERY)
