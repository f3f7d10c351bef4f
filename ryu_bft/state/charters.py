"""The replicas and the faults that they bear, as replicated state.

A change takes two closings. The first *proposes* the next charter. The replicas of the present one
then consent to it, and it comes into force with the consent of f + 1. Their signatures are what
shows it to everyone else.
"""

import msgspec
from msgspec.structs import replace

from ryu_bft.common import levels, limits
from ryu_bft.common.errors import InputError
from ryu_bft.common.messages.base import encode
from ryu_bft.common.messages.charter import (
    AddReplica,
    Amendment,
    Charter,
    Configure,
    Consent,
    LearnerReady,
    ListedReplica,
    RemoveReplica,
    Succession,
)
from ryu_bft.common.messages.service import Member, Request
from ryu_bft.consensus.membership.committee import members_of, quorums_of
from ryu_bft.state import assignment, figures, roster
from ryu_bft.state.transaction import Refusal, Transaction, View

_IN_FORCE, _FIRST, _PROPOSED, _PAST = "charter", "first-charter", "proposed-charter", "succession/"
_charter = msgspec.msgpack.Decoder(Charter).decode
_succession = msgspec.msgpack.Decoder(Succession).decode


def in_force(view: View) -> Charter | None:
    """None while it is the founders', unless the cluster was restored."""
    raw = view.peek(levels.PARTITION, _IN_FORCE)
    return _charter(raw) if raw else None


def first(view: View) -> Charter | None:
    """The founders', with the keys that they had when it was succeeded."""
    raw = view.peek(levels.PARTITION, _FIRST)
    return _charter(raw) if raw else None


def proposed(view: View) -> Succession | None:
    """With the consents so far."""
    raw = view.peek(levels.PARTITION, _PROPOSED)
    return _succession(raw) if raw else None


def succession(view: View, number: int) -> Succession:
    return _succession(view.peek(levels.PARTITION, f"{_PAST}{number}") or b"")


def is_due(view: View, present: Charter, signer: str, body: Consent | LearnerReady) -> bool:
    """Each costs a closing, so a replica's own request is let in only if it will take effect."""
    pending = proposed(view)
    if isinstance(body, LearnerReady):
        return pending is None and signer in present.everyone and present.number < limits.CHARTERS
    if pending is None or pending.charter.digest != body.charter:
        return False
    return all(name != signer for name, _, _ in pending.consents)


def amend(tx: Transaction, present: Charter, request: Request, body: Amendment) -> None:
    """`present` is the charter of the epoch that is closing."""
    if isinstance(body, Consent):
        _consent(tx, present, request, body)
    elif isinstance(body, LearnerReady):
        learner = present.everyone[request.signer]
        others = tuple(each for each in present.learners if each != learner)
        _propose(tx, present, replicas=(*present.replicas, learner), learners=others)
    elif body.basis != present.number:
        raise Refusal(
            f"the cluster has changed meanwhile (it has charter {present.number}, not "
            f"{body.basis}), so nothing was done; look at `ryu-bft config show`, and try again"
        )
    elif isinstance(body, AddReplica):
        _add(tx, present, body.replica)
    elif isinstance(body, RemoveReplica):
        _remove(tx, present, body.name)
    else:
        _configure(tx, present, body)


def rekey(tx: Transaction, present: Charter, member: Member) -> None:
    if member.role != members_of(present)[member.name].role:
        raise Refusal(f"{member.name} is a replica; `ryu-bft member remove` takes it out")
    roster.check_key(tx, member.key)

    def rekeyed(listed: tuple[ListedReplica, ...]) -> tuple[ListedReplica, ...]:
        return tuple(replace(r, key=member.key) if r.name == member.name else r for r in listed)

    _propose(tx, present, replicas=rekeyed(present.replicas), learners=rekeyed(present.learners))


def start_over(tx: Transaction, founding: Charter) -> None:
    """For a restored cluster, in which no former replica's consent may count."""
    for key in (_FIRST, _PROPOSED, *tx.keys_with(levels.PARTITION, _PAST)):
        tx.delete(levels.PARTITION, key)
    tx.put(levels.PARTITION, _IN_FORCE, founding.raw)


def _add(tx: Transaction, present: Charter, replica: ListedReplica) -> None:
    if roster.find(tx, replica.name):
        raise Refusal(f"there is or was a member {replica.name}; give the replica a new name")
    if len(present.everyone) >= limits.REPLICAS:
        raise Refusal(f"there may be {limits.REPLICAS} replicas at most; remove one first")
    for other in present.everyone.values():
        if other.address == replica.address != "":
            raise Refusal(f"{other.name} is at {other.address}; give another --address")
    roster.check_key(tx, replica.key)
    roster.check_room(tx)
    _propose(tx, present, learners=(*present.learners, replica))
    # At once, so that nobody else takes the name.
    roster.write(tx, Member(replica.name, "learner", replica.key))


def _remove(tx: Transaction, present: Charter, name: str) -> None:
    if name not in present.everyone:
        raise Refusal(f"there is no replica {name!r}; `ryu-bft status` lists them")
    replicas = tuple(each for each in present.replicas if each.name != name)
    learners = tuple(each for each in present.learners if each.name != name)
    _propose(tx, present, replicas=replicas, learners=learners)


def _configure(tx: Transaction, present: Charter, body: Configure) -> None:
    figures.write(tx, body.figures)
    fields = ("protocol", "max_byzantine", "max_crashed")
    changes = {
        f: new for f in fields if (new := getattr(body, f)) not in (None, getattr(present, f))
    }
    if changes:
        _propose(tx, present, **changes)


def _propose(tx: Transaction, present: Charter, **changes: object) -> None:
    # A committee closes an epoch before it proposes anything, which shows that it has taken over.
    if proposed(tx) or (in_force(tx) or present).number != present.number:
        raise Refusal(
            "another change to the cluster is under way, so nothing was done; look at "
            "`ryu-bft config show`, and try again"
        )
    if present.number >= limits.CHARTERS:
        raise Refusal(f"the cluster has been changed {limits.CHARTERS} times, which is the limit")
    charter = replace(present, number=present.number + 1, **changes)
    try:
        quorums_of(charter)
    except InputError as error:
        raise Refusal(str(error)) from None
    if charter.max_byzantine > present.max_byzantine + 1 and levels.STEPWISE_F.at(tx.level):
        raise Refusal("f rises one at a time; `ryu-bft config set` takes the steps")
    tx.put(levels.PARTITION, _PROPOSED, encode(Succession(charter, ())))


def _consent(tx: Transaction, present: Charter, request: Request, body: Consent) -> None:
    pending = proposed(tx)
    if pending is None or not is_due(tx, present, request.signer, body):
        raise Refusal("no such consent is wanted")
    consent = request.signer, request.counter, request.signature
    pending = replace(pending, consents=(*pending.consents, consent))
    if len(pending.consents) < quorums_of(present).witness:
        tx.put(levels.PARTITION, _PROPOSED, encode(pending))
    else:
        _enact(tx, present, pending)


def _enact(tx: Transaction, present: Charter, agreed: Succession) -> None:
    charter = agreed.charter
    tx.delete(levels.PARTITION, _PROPOSED)
    tx.put(levels.PARTITION, _IN_FORCE, charter.raw)
    tx.put(levels.PARTITION, f"{_PAST}{charter.number}", encode(agreed))
    if present.number == 0:
        tx.put(levels.PARTITION, _FIRST, present.raw)
    leavers = {name: replace(old, role="revoked") for name, old in members_of(present).items()}
    for member in (leavers | members_of(charter)).values():
        roster.write(tx, member)
    if _groups_depend_on(present) != _groups_depend_on(charter):
        assignment.reset(tx)


def _groups_depend_on(charter: Charter) -> object:
    return charter.names, quorums_of(charter), charter.protocol
