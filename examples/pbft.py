"""Classic PBFT with a leader (Castro and Liskov, OSDI 1999), as a protocol plug-in.

    ryu-bft simulate --protocol examples/pbft.py:Pbft

PRE-PREPARE   leader -> all    the request and its number; it stands for the leader's PREPARE
PREPARE       others -> all    a quorum of these makes a replica prepared
COMMIT        all -> all       a prepared replica decides on a quorum of these, executes and replies

An epoch is a view, and closing it is the view change. docs/plug-ins.md lists all that is borrowed.
"""

from ryu_bft.plug_ins import Confirm, OrderingProtocol, ProtocolMessage, Request, Run, Vote


class PrePrepare(ProtocolMessage, frozen=True):
    run: Run
    vote: Vote


class Prepare(ProtocolMessage, frozen=True):
    vote: Vote


class Commit(ProtocolMessage, frozen=True):
    confirm: Confirm


class Pbft(OrderingProtocol):
    messages = PrePrepare, Prepare, Commit

    @staticmethod
    def quorum_for(n: int, f: int, a: int) -> int:
        """2f + 1 of 3f + 1. With more replicas, any two quorums still share a correct one."""
        return (n + f + 2) // 2

    def start(self) -> None:
        # So the replica that is first to coordinate a view change leads the next view.
        candidates = [name for name in self.replicas if name not in self.benched]
        self.leader = candidates[(self.epoch - 1) % len(candidates)]

    def on_waiting(self, request: Request, since: float) -> None:
        if self.me == self.leader:
            run = self.propose(request)
            if vote := self.vote(run):
                self.broadcast(PrePrepare(run, vote))
        elif self.suspects(self.leader):
            self.complain()
        elif self.passed(since + self.timeout / 2):
            self.complain(blamed=self.leader)

    def on_message(self, sender: str, message: ProtocolMessage) -> None:
        match message:
            case PrePrepare(run=run, vote=vote) if sender == self.leader:
                self.hear(sender, run, vote)
            case Prepare(vote=vote):
                self.hear(sender, vote)
            case Commit(confirm=confirm):
                self.hear(sender, confirm)

    def on_open(self, run: Run) -> None:
        if self.leader in self.proposers(run) and (vote := self.vote(run)):
            self.broadcast(Prepare(vote))
        if confirm := self.confirm(run):
            self.broadcast(Commit(confirm))
        committed = self.confirmers(run)
        if self.me in committed and len(committed) >= self.quorum:
            self.decide(run)
