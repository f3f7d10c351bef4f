"""For a state that only puts requests in order, as a hosted app's journal does.

PREPARE   all -> all   the proposed sequence number, which is also the vote

Appending costs less than hearing of it, so groups would save nothing. And no switch acts on the
outcome, so nobody has to vouch for it: this is MPBFT without its COMMIT.
"""

from ryu_bft.common.messages.records import Applied
from ryu_bft.common.messages.voting import Decision
from ryu_bft.consensus.protocols.mpbft import Mpbft


class OneRound(Mpbft):
    has_commit_round = False
    # The level fixes what the journal computes, so no later build gets another outcome.
    deferred_records = Decision, Applied
