"""Who belongs to the deployment. It is replicated state, changed only by administrators."""

import msgspec

from ryu_bft.common import limits
from ryu_bft.common.messages.base import encode
from ryu_bft.common.messages.charter import (
    AddReplica,
    Configure,
    Consent,
    LearnerReady,
    RemoveReplica,
)
from ryu_bft.common.messages.network import Drain, PortsAt, Replan, SetOptions
from ryu_bft.common.messages.service import (
    Assignment,
    BarReassigner,
    Body,
    Cables,
    Capacity,
    Command,
    Enrol,
    EntriesRefused,
    Feed,
    Member,
    PacketIn,
    PortsUp,
    Repaired,
    RulesIdle,
    Upgrade,
)
from ryu_bft.state.transaction import Refusal, Transaction, View

PARTITION = "#roster"
_INTERCHANGEABLE = ({"client", "admin", "revoked"}, {"gateway", "revoked"})
_MAY_ASK: dict[str, tuple[type, ...]] = {
    "guard": (
        PacketIn,
        PortsUp,
        PortsAt,
        Cables,
        RulesIdle,
        Capacity,
        EntriesRefused,
        Repaired,
        Feed,
    ),
    "replica": (Feed, Consent),
    "gateway": (Feed,),
    "learner": (LearnerReady,),
    "client": (Command, Feed),
    "admin": (
        Command,
        Feed,
        Enrol,
        Upgrade,
        BarReassigner,
        Replan,
        Drain,
        SetOptions,
        AddReplica,
        RemoveReplica,
        Configure,
    ),
    "reassigner": (Assignment,),
}
_decode = msgspec.msgpack.Decoder(Member).decode


def may_ask(member: Member | None, body: Body) -> bool:
    return member is not None and isinstance(body, _MAY_ASK.get(member.role, ()))


def read(view: View) -> dict[str, Member]:
    return {name: _decode(value) for name, value in view.peek_all(PARTITION)}


def find(view: View, name: str) -> Member | None:
    raw = view.peek(PARTITION, name)
    return _decode(raw) if raw else None


def write(tx: Transaction, member: Member) -> None:
    tx.put(PARTITION, member.name, encode(member))


def check_key(view: View, key: bytes) -> None:
    if any(member.key == key for member in read(view).values()):
        raise Refusal("another member already has that key")


def check_room(view: View) -> None:
    if len(view.keys_with(PARTITION, "")) >= limits.MEMBERS:
        raise Refusal(f"the roster is full ({limits.MEMBERS} members, revoked ones included)")


def enrol(tx: Transaction, member: Member) -> None:
    """Clients and the gateway come and go. This way, any other member can only get a new key."""
    tx.claim(PARTITION)
    roster = read(tx)
    old = roster.get(member.name)
    if old is None:
        if member.role not in ("client", "admin", "gateway"):
            raise Refusal(f"there is no member {member.name!r}")
        check_room(tx)
    elif old.role != member.role and not any(
        {old.role, member.role} <= roles for roles in _INTERCHANGEABLE
    ):
        raise Refusal(f"{member.name} is a {old.role}, and can only be given a new key")
    roster[member.name] = member
    if member.role != "revoked" and sum(other.key == member.key for other in roster.values()) > 1:
        raise Refusal("another member already has that key")
    if sum(other.role == "gateway" for other in roster.values()) > 1:
        raise Refusal("there is a gateway already; `member remove` it first, or `member rekey` it")
    if not any(other.role == "admin" for other in roster.values()):
        raise Refusal("that would leave no administrator; add another one first")
    write(tx, member)
