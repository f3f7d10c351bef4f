"""Messages in words, for the trace of a replayed seed."""

from ryu_bft.common.messages.base import Message
from ryu_bft.common.messages.catchup import Progress
from ryu_bft.common.messages.charter import Knows, Succession
from ryu_bft.common.messages.closing import Closed, Complaints, Proposal
from ryu_bft.common.messages.evidence import Proof
from ryu_bft.common.messages.service import Answer, Briefing, Installed, Request
from ryu_bft.common.messages.voting import Run
from ryu_bft.lab.faults.base import update_in


def _short(digest: bytes) -> str:
    return digest[:3].hex()


def _run(run: Run) -> str:
    place = f"seq {run.sequence}"
    if run.outcome:
        place = " ".join(f"{change.partition}@{change.version}" for change in run.outcome.changes)
    return f"run {_short(run.digest)} ({run.request.signer}#{run.request.counter}, {place})"


def describe(message: Message) -> str | None:
    """None for heartbeats, which would drown everything else."""
    if isinstance(message, Progress | Installed | Briefing | Knows):
        return None
    words = [type(message).__name__]
    words += [f"{n} {getattr(message, n)}" for n in ("epoch", "view") if hasattr(message, n)]
    run = getattr(message, "run", None)
    ballot = getattr(message, "vote", None) or getattr(message, "confirm", None)
    if isinstance(run, Run):
        words.append(_run(run))
    elif run or ballot:
        words.append(f"run {_short(ballot.run if ballot else run or b'')}")
    elif isinstance(message, Request):
        words.append(f"#{message.counter} {type(message.body).__name__}")
    elif isinstance(message, Answer):
        words.append(f"#{message.counter} {message.status}")
    elif update := update_in(message):
        words.append(f"{'full ' * update.full}version {update.version} {_short(update.digest)}")
    elif isinstance(message, Proposal | Closed):
        signers = ",".join(report.signer for report in message.value.reports)
        words.append(f"reports of {signers} {_short(message.value.digest)}")
    elif isinstance(message, Complaints):
        words.append("by " + ",".join(complaint.signer for complaint in message.complaints))
    elif isinstance(message, Succession):
        words.append(f"{message.charter.number}")
    elif isinstance(message, Proof):
        words.append(f"against {message.accused.signer}")
    elif isinstance(value := getattr(message, "value", None), bytes):
        words.append(_short(value))
    return " ".join(words)
