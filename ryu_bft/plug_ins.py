"""What a protocol, an attack or an assignment policy is written with. See docs/plug-ins.md."""

from ryu_bft.common.messages.base import Message
from ryu_bft.common.messages.closing import Proposal
from ryu_bft.common.messages.service import Answer, Request, Update
from ryu_bft.common.messages.voting import (
    Commit,
    Confirm,
    OptimisticCommit,
    Prepare,
    PrePrepare,
    PreReply,
    ProtocolMessage,
    Run,
    Vote,
)
from ryu_bft.lab.faults.attack import Attack
from ryu_bft.lab.plug_ins.policy import AssignmentPolicy
from ryu_bft.lab.plug_ins.protocol import OrderingProtocol
from ryu_bft.reassigner.problem import Problem

__all__ = [
    "Answer",
    "AssignmentPolicy",
    "Attack",
    "Commit",
    "Confirm",
    "Message",
    "OptimisticCommit",
    "OrderingProtocol",
    "PrePrepare",
    "PreReply",
    "Prepare",
    "Problem",
    "Proposal",
    "ProtocolMessage",
    "Request",
    "Run",
    "Update",
    "Vote",
]
