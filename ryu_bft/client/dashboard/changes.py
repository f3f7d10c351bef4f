"""The latest changes that administrators and clients have signed."""

from dataclasses import dataclass
from datetime import datetime

from ryu_bft.client.connection import Connection
from ryu_bft.client.dashboard.on_demand import OnDemandReader
from ryu_bft.client.history.reading import HistoryFilter, read_history
from ryu_bft.common.text import printable

SHOWN_CHANGES = 30
PAUSE_SECONDS = 5.0


@dataclass(frozen=True)
class ChangeRow:
    time: float
    member: str | None
    summary: str


@dataclass(frozen=True)
class RecentChanges:
    # The newest first.
    rows: list[ChangeRow]
    warnings: list[str]


class ChangeReader(OnDemandReader[RecentChanges]):
    def __init__(self, beside: Connection) -> None:
        # Nothing before this is among the newest, so the replicas need not send it again and again.
        self._since: datetime | None = None
        super().__init__(beside, self._read_changes, PAUSE_SECONDS)

    def _read_changes(self, connection: Connection, _: str) -> RecentChanges:
        wanted = HistoryFilter(kinds=("admin", "command"), since=self._since, limit=SHOWN_CHANGES)
        listing = read_history(connection, wanted, with_app_rules=False)
        self._since = listing.entries[0].time if len(listing.entries) == SHOWN_CHANGES else None
        rows = [
            ChangeRow(entry.time.timestamp(), entry.member, printable(entry.summary))
            for entry in reversed(listing.entries)
        ]
        return RecentChanges(rows, listing.warnings)
