"""What all replicas of a cluster must have in common."""

from typing import Annotated

from msgspec import Meta, Struct

from ryu_bft.common import limits
from ryu_bft.common.messages.charter import ProtocolName as ProtocolName

PROTOCOL_NAMES: tuple[ProtocolName, ...] = ("mpbft", "sbft", "obft")
Seconds = Annotated[float, Meta(gt=0, le=3600)]


class Settings(Struct, frozen=True, forbid_unknown_fields=True):
    protocol: ProtocolName = "obft"
    max_byzantine: Annotated[int, Meta(ge=0)] = 1
    max_crashed: Annotated[int, Meta(ge=0)] = 0
    paper: bool = False
    shrink: bool = False
    # How long a certificate waits for the fast quorum.
    grace: Seconds = 0.02
    # How long anything else waits before it is retried or complained about.
    timeout: Seconds = 0.5
    heartbeat: Seconds = 0.2
    silence: Seconds = 1.0
    # With this many requests waiting, one ordered batch is cheaper than a run for each.
    batch_threshold: Annotated[int, Meta(ge=2)] = 6
    checkpoint_bytes: Annotated[int, Meta(ge=1)] = 4 * limits.MIB
    requests_per_second: Annotated[int, Meta(ge=1)] = 20_000
