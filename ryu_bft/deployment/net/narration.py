"""At the log level `debug`, one line for each message that moves a request along."""

import logging
from collections.abc import Iterable
from ipaddress import ip_address

from ryu_bft.common import packets
from ryu_bft.common.messages.base import Message
from ryu_bft.common.messages.catchup import Progress
from ryu_bft.common.messages.evidence import SealedUpdate, Standing
from ryu_bft.common.messages.service import (
    Answer,
    Installed,
    PacketIn,
    Query,
    Request,
    Rows,
    Update,
)
from ryu_bft.common.messages.voting import (
    Commit,
    Confirming,
    OptimisticCommit,
    Prepare,
    PrePrepare,
    PreReply,
    Run,
)
from ryu_bft.common.openflow.rules import ARP

log = logging.getLogger(__name__)

# Heartbeats and reads would drown the rest.
_ROUTINE = Progress | Query | Standing | Rows


def narrate(sender: str, envelopes: Iterable[tuple[tuple[str, ...], Message]]) -> None:
    if log.isEnabledFor(logging.DEBUG):
        for recipients, message in envelopes:
            if recipients and not isinstance(message, _ROUTINE):
                log.debug("%s -> %s: %s", sender, " ".join(recipients), _describe(message))


def _describe(message: Message) -> str:
    match message:
        case Request(counter=counter, body=PacketIn(port=port, headers=headers)):
            return f"request {_number(counter)}, {_packet(headers)} at port {port}"
        case Request(counter=counter, body=body):
            return f"request {_number(counter)}, {type(body).__name__}"
        case PrePrepare(run=run):
            return f"PRE-PREPARE {_run(run)}, number {run.sequence}"
        case Prepare(vote=vote):
            return f"PREPARE, a vote for run {_name(vote.run)}"
        case Commit(run=name, output=output):
            return f"COMMIT {_name(name)}, outcome {_name(output.outcome)}"
        case OptimisticCommit(run=run, output=output):
            return f"COMMIT {_run(run)}, outcome {_name(output.outcome)}"
        case PreReply(vote=vote):
            return f"PRE-REPLY, a vote for run {_name(vote.run)}"
        case Confirming(confirm=confirm):
            return f"CONFIRM run {_name(confirm.run)}"
        case SealedUpdate(update=update) | (Update() as update):
            size = len(update.openflow)
            return f"update {_name(update.digest)} to version {update.version}, {size} changes"
        case Installed(version=version):
            return f"installed version {version}"
        case Answer(counter=counter, status=status):
            return f"answer to request {_number(counter)}, {status}"
    return type(message).__name__


def _run(run: Run) -> str:
    request = run.request
    return f"run {_name(run.digest)} for request {_number(request.counter)} of {request.signer}"


def _name(digest: bytes) -> str:
    return digest[:3].hex()


def _number(counter: int) -> str:
    """Counters are times in nanoseconds, so their last digits tell them apart."""
    return f"{counter % 10**6:06}"


def _packet(headers: bytes) -> str:
    if (packet := packets.parse(headers)) is None:
        return "a frame"
    kind = "ARP" if packet.eth_type == ARP else "a packet"
    return f"{kind} from {ip_address(packet.ip_src)} to {ip_address(packet.ip_dst)}"
