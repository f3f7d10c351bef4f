"""Requests at the edge of what each role may send."""

from ryu_bft.common.keys import Keyring
from ryu_bft.common.messages.service import Assignment, Request


def request_of_size(reassigner: Keyring, counter: int, size: int) -> Request:
    """An assignment to requesters that do not exist, of exactly `size` bytes."""

    def signed(rows: int, padding: int) -> Request:
        # Text of 32 to 64 characters has a header of one length.
        names = ["x" * (64 - min(32, max(0, padding - 32 * row))) for row in range(3)]
        names += ["x" * 64] * (rows - 3)
        return reassigner.sign(Request(counter, Assignment(0, tuple((n, ()) for n in names))))

    least = signed(16, 0).size
    rows = 16 + -(-(size - least) // (signed(17, 0).size - least))
    return signed(rows, signed(rows, 0).size - size)
