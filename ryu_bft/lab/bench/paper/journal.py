"""What replicas are seen to do. The same observer sits on real and on simulated ones."""

from msgspec import Struct

from ryu_bft.common import limits
from ryu_bft.common.messages.base import Message
from ryu_bft.common.messages.catchup import Progress
from ryu_bft.common.messages.service import Answer, Installed
from ryu_bft.common.messages.voting import Commit, OptimisticCommit, Prepare, PrePrepare, PreReply
from ryu_bft.replica.node import Node
from ryu_bft.replica.ready import Ready

JOURNAL_FILE = "journal"
_ROUNDS = (PrePrepare, Prepare, Commit, OptimisticCommit, PreReply)


class Journal(Struct):
    # When, what, how many. Messages count once for each recipient.
    counts: list[tuple[float, str, int]] = []
    # When, which switch, which version.
    confirmations: list[tuple[float, str, int]] = []
    # Which client, which request, and the version that each switch on its path had to confirm.
    answers: list[tuple[str, int, tuple[tuple[str, int], ...]]] = []
    # "rejected" or "batched", which client, which request.
    setbacks: list[tuple[str, str, int]] = []

    def extend(self, other: "Journal") -> None:
        for name in self.__struct_fields__:
            getattr(self, name).extend(getattr(other, name))


class ObservedNode(Node):
    """Set `journal` before use."""

    journal: Journal

    def receive(self, sender: str, message: Message, now: float) -> None:
        if isinstance(message, Installed) and not message.wants_full:
            self.journal.confirmations.append((now, sender, message.version))
        super().receive(sender, message, now)

    def step(
        self, now: float, budget: int = limits.EXECUTIONS_PER_TURN, wall: float = 0.0
    ) -> Ready:
        outbox, journal = super().step(now, budget, wall), self.journal
        for recipients, message in outbox.messages:
            if not recipients:
                continue
            role = self.machine.roster[recipients[0]].role
            journal.counts.append((now, _kind(role, message), len(recipients)))
            if isinstance(message, Answer) and role == "client":
                receipt = self.machine.receipt((recipients[0], message.counter))
                if receipt and receipt.status == "done":
                    journal.answers.append((recipients[0], message.counter, receipt.awaits))
        for event, subject in outbox.events:
            if event == "executed":
                journal.counts.append((now, event, 1))
            elif event in ("rejected", "batched"):
                assert isinstance(subject, tuple)
                journal.setbacks.append((event, subject[0], subject[1]))
        return outbox


def _kind(role: str, message: Message) -> str:
    if role != "replica":
        return role
    if isinstance(message, Progress):
        return "heartbeat"
    return "round" if isinstance(message, _ROUNDS) else "recovery"
