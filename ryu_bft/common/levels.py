"""The level of a cluster fixes its messages, and what the built-in application computes.

It is replicated state. New deployments start at the highest, and `ryu-bft upgrade` raises it.
"""

HIGHEST = 2
# Where the replicated state holds it. Level 1 has no entry.
PARTITION, KEY = "#cluster", "level"
NEEDS_LEVEL_2 = "that needs level 2, and the cluster is at level 1; `ryu-bft upgrade` raises it"
