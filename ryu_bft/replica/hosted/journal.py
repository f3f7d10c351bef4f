"""The journal's records as a replica has them, decoded once for each change."""

from ryu_bft.hosting import dormancy, ledger
from ryu_bft.hosting.memory import records
from ryu_bft.state.machine import Machine
from ryu_bft.state.transaction import View


class JournalState:
    def __init__(self, machine: Machine) -> None:
        self._partitions, self._version = machine.partitions, machine.version(ledger.PARTITION)
        self.view = view = View(machine.partitions)
        self.head = ledger.head(view)
        self.record = records.read(view)
        self.skip = ledger.skip(view)
        self.dormancy = dormancy.read(view)

    def is_that_of(self, machine: Machine) -> bool:
        return machine.partitions is self._partitions and (
            machine.version(ledger.PARTITION) == self._version
        )

    @property
    def last_timed(self) -> int:
        """The newest entry that copies may be given."""
        return (self.dormancy or self.head).last
