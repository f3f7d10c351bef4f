"""The router's priorities in table 0, highest first."""

# Each of the three kinds of reservation has this many below its own, one for each lane.
LANES_PER_MATCH = 1000

# Reserved for a protocol and port; the fragments of those; reserved for a protocol.
PORT = 6000
FRAGMENTS = 4500
PROTOCOL = 4000
# Broadcast and multicast: dropped, passed on to tables 1 and 2, or sent to the replicas.
NEVER_FLOODED = 2700
FLOODED = 2600
# ARP and neighbour discovery never ride on a flow, where nobody would check them.
VETTED = 2550
GROUPS = 2500
# Reserved for all traffic between two hosts.
ALL_TRAFFIC = 2000
LEARNED_TAGGED = 110
INTERIM_RULE_TAGGED = 109
# Keeps tagged frames off the learned flow of the same two hosts.
TAGGED = 105
LEARNED = 100
INTERIM_RULE = 99
# All else goes to the replicas, so no packet reaches the two below.
ANYTHING = 2
TIMER = 1
REMINDER = 0

# An interim rule carries what is still under way on a path that a flow has left. It lies just
# below that flow's own rules, so that no wider flow of the same hosts takes its packets.
INTERIM_RULE_SLOT, FRAGMENTS_INTERIM_RULE_SLOT = LANES_PER_MATCH, 1
INTERIM_RULES = frozenset(
    [INTERIM_RULE, INTERIM_RULE_TAGGED, FRAGMENTS - FRAGMENTS_INTERIM_RULE_SLOT]
    + [kind - INTERIM_RULE_SLOT for kind in (PORT, PROTOCOL, ALL_TRAFFIC)]
)
