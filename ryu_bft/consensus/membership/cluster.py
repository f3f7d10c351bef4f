"""What every process of a deployment knows from the start: the cluster as it was founded."""

from dataclasses import dataclass
from functools import cached_property

from ryu_bft.common import levels
from ryu_bft.common.keys import ED25519, Keyring, Scheme
from ryu_bft.common.messages.service import Member
from ryu_bft.consensus.membership.committee import Committee, founding_charter
from ryu_bft.consensus.quorums import Quorums
from ryu_bft.consensus.settings import Settings


@dataclass(frozen=True)
class Cluster:
    deployment: str
    settings: Settings
    # The roster at the very beginning. It never changes; later rosters are replicated state.
    founders: tuple[Member, ...]
    scheme: Scheme = ED25519
    founding_level: int = levels.HIGHEST

    @cached_property
    def replicas(self) -> tuple[str, ...]:
        return tuple(member.name for member in self.founders if member.role == "replica")

    @cached_property
    def committee(self) -> Committee:
        return Committee(founding_charter(self.settings, self.founders), self.settings)

    @property
    def quorums(self) -> Quorums:
        return self.committee.quorums

    def roster(self) -> dict[str, Member]:
        return {member.name: member for member in self.founders}

    def keyring(self, name: str, seed: bytes, roster: dict[str, Member]) -> Keyring:
        return Keyring(name, seed, self.deployment, roster, self.scheme)
