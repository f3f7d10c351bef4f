"""What proves a closing, and what its reports mean: the carry rule is `carried_runs`.

Every function here gives the same result on every correct replica.
"""

from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from typing import TypeVar

from ryu_bft.common.keys import Verifier
from ryu_bft.common.messages.closing import Closed, Endorsement, Outline, Ratification, ViewChange
from ryu_bft.common.messages.voting import Run
from ryu_bft.consensus.membership.committee import Committee
from ryu_bft.consensus.quorums import Quorums

T = TypeVar("T", bound=Hashable)


def _is_quorum_for(
    votes: Sequence[Endorsement | Ratification],
    subject: tuple[int, int, bytes],
    keys: Verifier,
    quorums: Quorums,
) -> bool:
    matching = (vote for vote in votes if (vote.epoch, vote.view, vote.value) == subject)
    return keys.count_replicas(matching) >= quorums.quorum


def is_valid_view_change(change: ViewChange, epoch: int, keys: Verifier, quorums: Quorums) -> bool:
    lock = change.lock
    if change.epoch != epoch or not keys.by_replica(change):
        return False
    return lock is None or (
        lock.view < change.view
        and _is_quorum_for(lock.endorsements, (epoch, lock.view, lock.value), keys, quorums)
    )


def proves_closing(closed: Closed, keys: Verifier, quorums: Quorums) -> bool:
    if not closed.ratifications:
        return False
    subject = closed.epoch, closed.ratifications[0].view, closed.value.digest
    return _is_quorum_for(closed.ratifications, subject, keys, quorums)


def named_by(count: int, lists: Iterable[Iterable[T]]) -> list[T]:
    """What stands in at least `count` of the lists, in the order of first mention."""
    mentions = Counter(item for items in lists for item in dict.fromkeys(items))
    return [item for item, times in mentions.items() if times >= count]


def candidates(outlines: Sequence[Outline], quorums: Quorums) -> tuple[list[bytes], list[bytes]]:
    """The runs that some report has a certificate for, and those that most reports voted for.

    A correct replica voted for each. No other run matters, so what a liar invents is never read.
    """
    certified = named_by(1, (outline.certified for outline in outlines))
    popular = named_by(quorums.reports // 2 + 1, (outline.voted for outline in outlines))
    return certified, popular


def carried_runs(certified: Sequence[Run], popular: Sequence[Run]) -> list[Run]:
    """Every run that some replica may have decided, and no two that conflict.

    A confirmed decision left its certificate in one of the reports. A fast one left a strict
    majority of correct voters, so no rival of it is certified or popular.
    """
    runs = {run.digest: run for run in (*certified, *popular)}
    holders = Counter(claim for run in runs.values() for claim in run.claims)
    carried = {run.digest: run for run in certified}
    carried |= {run.digest: run for run in popular if all(holders[c] == 1 for c in run.claims)}
    return sorted(carried.values(), key=lambda run: (run.sequence, run.digest))


def benched_by(outlines: Sequence[Outline], committee: Committee) -> frozenset[str]:
    """Those whom a witness avoids, and at most f + a. They coordinate last in the next epoch."""
    quorums = committee.quorums
    counts = {
        name: sum(name in outline.avoided for outline in outlines) for name in committee.replicas
    }
    worst = sorted(counts, key=lambda name: -counts[name])[: quorums.f + quorums.a]
    return frozenset(name for name in worst if counts[name] >= quorums.witness)
