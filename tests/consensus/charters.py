"""A stage whose administrator changes the cluster, and waits for each change as the commands do."""

from functools import cached_property

from ryu_bft.common.messages.charter import AddReplica, Configure, RemoveReplica
from ryu_bft.common.messages.service import Upgrade
from tests.consensus.harness import Stage


class Changing(Stage):
    @cached_property
    def meanwhile(self):
        """A request is made beside each change."""
        return []

    def until(self, condition):
        for _ in range(1000):
            if condition():
                return
            self.run(0.01)
        raise AssertionError("it did not happen")

    def ask(self, body):
        request = self.clients["admin"].submit(body)
        self.until(lambda: self.answer(request))
        return self.answer(request)

    def amend(self, body, charters=1):
        self.meanwhile.append(self.clients["client2"].submit(self.reservation(0.1)))
        answer, number = self.ask(body), body.basis + charters
        assert answer.status == "done", answer.payload
        self.until(lambda: any(r.node.consensus.settled >= number for r in self.correct_replicas()))

    def add(self):
        name = self.prepare_replica().name
        self.amend(AddReplica(self.committee.number, self.listing(name)), charters=2)
        return name

    def remove(self, name):
        self.amend(RemoveReplica(self.committee.number, name))
        self.replicas[name].crash()

    def configure(self, **changes):
        self.amend(Configure(self.committee.number, **changes))

    def upgrade(self):
        assert self.ask(Upgrade(2)).status == "done"
        self.settle()
