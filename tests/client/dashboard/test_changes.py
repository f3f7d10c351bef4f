"""The dashboard's list of changes."""

from ryu_bft.client.dashboard.changes import SHOWN_CHANGES, ChangeReader
from tests.client.history.test_misdating import NOW, apply
from tests.client.history.test_reading import Asker
from tests.consensus.charters import Changing


def test_only_its_first_reading_fetches_the_whole_history():
    stage, sizes = Changing("obft"), []
    asker = Asker(stage, say=lambda _, rows: sizes.append(len(rows)) or rows)
    asker.timeout = 1
    reader = ChangeReader(asker)
    reader.close()
    for second in range(NOW, NOW + 200):
        apply(stage, "ann", second, second)
    first = reader._read_changes(asker, "").rows
    apply(stage, "bob", 1, NOW + 200)
    latest, *others = reader._read_changes(asker, "").rows
    assert (latest.member, others) == ("bob", first[:-1])
    assert (sizes[0], sizes[-1]) == (200, SHOWN_CHANGES + 2)
