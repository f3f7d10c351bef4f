"""Who decides in an epoch, and by which rules."""

from dataclasses import dataclass
from functools import cached_property

from ryu_bft.consensus.quorums import Quorums
from ryu_bft.consensus.settings import Settings


@dataclass(frozen=True)
class Committee:
    settings: Settings
    replicas: tuple[str, ...]

    @cached_property
    def quorums(self) -> Quorums:
        return Quorums(len(self.replicas), self.settings.max_byzantine, self.settings.max_crashed)
