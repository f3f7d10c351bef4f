"""What each level brings. No other module holds a level's number.

The level of a cluster fixes its messages, and what the built-in applications compute. It is
replicated state. New deployments start at the highest, and `ryu-bft upgrade` raises it.
"""

from dataclasses import dataclass

from ryu_bft.common.errors import RefusedError

LOWEST, HIGHEST = 1, 3
# Where the replicated state holds it. The lowest level has no entry.
PARTITION, KEY = "#cluster", "level"


@dataclass(frozen=True)
class Feature:
    since: int

    def at(self, level: int) -> bool:
        """Whether a cluster at this level has it."""
        return level >= self.since

    def require(self, level: int) -> None:
        if not self.at(level):
            raise RefusedError(too_low(self.since, level))


def too_low(needed: int, level: int) -> str:
    return (
        f"that needs level {needed}, and the cluster is at level {level}; "
        "`ryu-bft upgrade` raises it"
    )


# Level 2

# Reports name runs by their hashes. Outcomes are logged and vouched for, and states compared.
DIGEST_REPORTS = Feature(2)
# Charters name the replicas and the settings.
CHARTERS = Feature(2)
# The assignment of groups is replicated state.
AGREED_ASSIGNMENT = Feature(2)
# The topology, the options and the drains change while the cluster serves.
NETWORK_CHANGES = Feature(2)
# Guards probe their cables.
CABLE_PROBES = Feature(2)
# Guards report what their switches have room for, and what they refuse.
SWITCH_LIMITS = Feature(2)
# Rules in several tables, and meters with bursts that suit TCP.
PIPELINE = Feature(2)
# The router floods along a tree, and has VLANs, pins, quotas and answers in parts. On the step to
# this level, and on no other, `Application.on_upgrade` is called.
SECOND_ROUTER = Feature(2)
# The state, the leaps of counters and the stack of a handler have bounds.
BOUNDED_EXECUTION = Feature(2)
HOSTING = Feature(2)

# Level 3

# An input that a hosted app fails on is skipped, and the app goes on while a quorum of copies does.
APP_RECOVERY = Feature(3)
# Pulses count only under the key that signed them, and tell elapsed time apart from the date.
DETAILED_PULSES = Feature(3)
# A hosted app speaks any version of OpenFlow that it has in common with a switch.
OPENFLOW_VERSIONS = Feature(3)
# A hosted app takes uploads in parts, and serves WebSockets.
HTTP_STEPS = Feature(3)
# Guards tell a hosted app when they wrote and heard its probes.
TIMED_PROBES = Feature(3)
# A store's records are in a plain file, and the count of them beside it has a checksum.
LOG_FILE = Feature(3)
# A charter raises f by one at most, so that replicas which lag find a witness for its state.
STEPWISE_F = Feature(3)
# The router follows the standards for VRRP gateways, address checks and priority tags, and vets
# the claims of IPv6 routers.
STANDARD_NEIGHBOURS = Feature(3)
# A switch's rules are bounded in bytes too, so that a guard can be sent all of them at once.
BOUNDED_RULE_BYTES = Feature(3)
# A gateway carries out what a hosted app asks of the outside world.
GATEWAY = Feature(3)
# A hosted app's memory is kept in snapshots, and new code is tried before it replaces the old.
APP_SNAPSHOTS = Feature(3)
# Guards dump their switches' tables for clients, and replicas rehearse packets.
TABLE_READS = Feature(3)
# A reservation that is repeated with its idempotency key is booked once.
IDEMPOTENCY_KEYS = Feature(3)
# Replicas ping guards and list what they find wrong. It needs builds of this level, not a cluster.
CHECKUPS = Feature(3)
# Outside paper mode, a hosted app's inputs are ordered in one round, whatever the protocol.
ONE_ROUND = Feature(3)
# A hosted app's output goes to the guards at once. It is compared and signed afterwards.
PROMPT_OUTPUT = Feature(3)
# While a hosted app has nothing to do, the replicas send no pulses.
DORMANCY = Feature(3)
# Outcomes say who changed what, the state keeps that, and guards report the drift that they repair.
HISTORY = Feature(3)
# Only f + 1 of a group execute, and the others stand by.
STANDBY = Feature(3)
# A guard changes its switch while it syncs the version, and confirms once both are done.
OVERLAPPED_SYNC = Feature(3)
