"""What a script asks of an emulation, and the controllers need not know."""

from dataclasses import dataclass, field
from typing import NamedTuple

from ryu_bft.common.topology.model import End


class LinkTraits(NamedTuple):
    """Of each direction."""

    capacity_bps: int | None = None
    delay_ms: float = 0
    jitter_ms: float = 0
    loss_percent: float = 0
    queue_frames: int | None = None

    @property
    def is_impaired(self) -> bool:
        """Whether it has more than a topology's link can state."""
        return bool(self.jitter_ms or self.loss_percent or self.queue_frames)


@dataclass
class Conditions:
    # Each link goes by one of its switch ports. One that the topology describes is left out.
    links: dict[End, LinkTraits] = field(default_factory=dict)
    has_static_arp: bool = False

    def of(self, *ends: End) -> LinkTraits:
        return next((self.links[end] for end in ends if end in self.links), LinkTraits())
