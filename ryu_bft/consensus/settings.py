"""What all replicas of a cluster must have in common."""

from typing import Annotated

from msgspec import Meta, Struct

from ryu_bft.common import limits
from ryu_bft.common.errors import InputError
from ryu_bft.common.messages.charter import CharteredProtocol
from ryu_bft.common.messages.charter import ProtocolName as ProtocolName

PROTOCOL_NAMES: tuple[ProtocolName, ...] = ("mpbft", "sbft", "obft")
Seconds = Annotated[float, Meta(gt=0, le=3600)]


def title_of(protocol: str) -> str:
    """As it is printed: OBFT, or the name of a plug-in's class."""
    return protocol.upper() if protocol in PROTOCOL_NAMES else protocol.rpartition(":")[2]


class Settings(Struct, frozen=True, forbid_unknown_fields=True):
    # One of `PROTOCOL_NAMES`, or in the lab a plug-in's FILE.py:Class.
    protocol: str = "obft"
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

    def __post_init__(self) -> None:
        if self.protocol not in PROTOCOL_NAMES and ":" not in self.protocol:
            raise ValueError(
                f"`protocol` is {self.protocol!r}; use one of: {', '.join(sorted(PROTOCOL_NAMES))}"
            )

    @property
    def chartered_protocol(self) -> CharteredProtocol:
        return next((name for name in PROTOCOL_NAMES if name == self.protocol), "plug-in")

    @property
    def is_plug_in(self) -> bool:
        return self.protocol not in PROTOCOL_NAMES

    @property
    def has_groups(self) -> bool:
        """Otherwise every replica executes every request."""
        return self.protocol in ("sbft", "obft")

    def refuse_plug_in(self) -> None:
        if self.is_plug_in:
            raise InputError(
                f"`protocol` is the plug-in {self.protocol}, which only the lab loads; use "
                f"`ryu-bft emulate`, `run` or `simulate`, or one of: {', '.join(PROTOCOL_NAMES)}"
            )
