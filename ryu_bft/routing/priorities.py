"""The router's priorities in table 0, highest first. docs/routing.md explains them."""

# Each of the three kinds of reservation has this many below its own, one for each lane.
LANES_PER_MATCH = 1000

PORT = 6000
FRAGMENTS = 4500
PROTOCOL = 4000
NEVER_FLOODED = 2700
FLOODED = 2600
# ARP and neighbour discovery never ride on a flow, where nobody would check them.
VETTED = 2550
GROUPS = 2500
ALL_TRAFFIC = 2000
LEARNED_TAGGED = 110
STAND_IN_TAGGED = 109
# Keeps tagged frames off the learned flow of the same two hosts.
TAGGED = 105
LEARNED = 100
STAND_IN = 99
ANYTHING = 2
TIMER = 1
REMINDER = 0

# A stand-in carries what is still under way on a path that a flow has left. It lies just below that
# flow's own rules, so that no wider flow of the same hosts takes its packets.
STAND_IN_SLOT, FRAGMENTS_STAND_IN_SLOT = LANES_PER_MATCH, 1
STAND_INS = frozenset(
    [STAND_IN, STAND_IN_TAGGED, FRAGMENTS - FRAGMENTS_STAND_IN_SLOT]
    + [kind - STAND_IN_SLOT for kind in (PORT, PROTOCOL, ALL_TRAFFIC)]
)
