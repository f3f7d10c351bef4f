"""Who decides in an epoch and by which rules; and the cluster as it was founded."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

from msgspec.structs import replace

from ryu_bft.common import levels
from ryu_bft.common.keys import ED25519, Keyring, Scheme
from ryu_bft.common.messages.charter import Charter, ListedReplica
from ryu_bft.common.messages.service import Member
from ryu_bft.consensus.quorums import Quorums
from ryu_bft.consensus.settings import Settings


@dataclass(frozen=True)
class Committee:
    """A charter, and the settings as they are under it."""

    charter: Charter
    settings: Settings

    def under(self, charter: Charter) -> "Committee":
        settings = replace(
            self.settings,
            protocol=self.settings.protocol if charter.protocol == "plug-in" else charter.protocol,
            max_byzantine=charter.max_byzantine,
            max_crashed=charter.max_crashed,
        )
        return Committee(charter, settings)

    @cached_property
    def number(self) -> int:
        return self.charter.number

    @cached_property
    def replicas(self) -> tuple[str, ...]:
        return self.charter.names

    @cached_property
    def quorums(self) -> Quorums:
        return quorums_of(self.charter)


def quorums_of(charter: Charter) -> Quorums:
    return Quorums(len(charter.replicas), charter.max_byzantine, charter.max_crashed)


def founding_charter(settings: Settings, founders: Iterable[Member]) -> Charter:
    replicas = tuple(
        ListedReplica(each.name, each.key) for each in founders if each.role == "replica"
    )
    faults = settings.max_byzantine, settings.max_crashed
    return Charter(0, settings.chartered_protocol, *faults, replicas)


def with_keys(charter: Charter, members: Iterable[Member]) -> Charter:
    keys = {member.name: member.key for member in members}
    replicas = (replace(each, key=keys.get(each.name, each.key)) for each in charter.replicas)
    return replace(charter, replicas=tuple(replicas))


def members_of(charter: Charter) -> dict[str, Member]:
    """Its part of the roster."""
    return {
        name: Member(name, "replica" if name in charter.names else "learner", replica.key)
        for name, replica in charter.everyone.items()
    }


def outgoing(old: Charter, new: Charter) -> list[str]:
    """Those who are removed, or get a new key."""
    kept = {(replica.name, replica.key) for replica in new.everyone.values()}
    return [name for name, replica in old.everyone.items() if (name, replica.key) not in kept]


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
