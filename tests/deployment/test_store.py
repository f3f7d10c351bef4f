import shutil
import sqlite3

import pytest

from ryu_bft.common import levels
from ryu_bft.common.messages.records import Abstention, Checkpoint
from ryu_bft.deployment.store import DATABASE_FILE, Store, StoreError

pytestmark = pytest.mark.slow

RECORDS = [Abstention(number) for number in range(200)]


def load(directory, name="c1", fingerprint="f"):
    store = Store(directory)
    try:
        return store.load(name, fingerprint)
    finally:
        store.close()


def filled(directory):
    Store.create(directory)
    store = Store(directory)
    assert store.load("c1", "f") == []
    for record in RECORDS:
        store.append([record])
    return store


@pytest.fixture
def directory(tmp_path):
    filled(tmp_path).close()
    return tmp_path


def edit(directory, statement):
    db = sqlite3.connect(directory / DATABASE_FILE)
    db.executescript(statement)
    db.close()


def test_records_come_back_in_order(directory):
    assert load(directory) == RECORDS


def test_a_checkpoint_replaces_what_came_before(directory):
    store = Store(directory)
    store.load("c1", "f")
    store.append([Abstention(1), Checkpoint(7, b"state"), Abstention(2)])
    store.append([Abstention(3)])
    store.close()
    assert load(directory) == [Checkpoint(7, b"state"), Abstention(2), Abstention(3)]


def test_a_missing_store_means_a_lost_disk_even_after_another_restart(tmp_path):
    assert load(tmp_path / "gone") == load(tmp_path / "gone") == [Abstention(None)]


@pytest.mark.parametrize(
    "statement",
    [
        "DELETE FROM log WHERE number = 1",
        "DELETE FROM log WHERE number = 100",
        "DELETE FROM log WHERE number = 200",
        "DELETE FROM log",
        "UPDATE log SET record = (SELECT record FROM log WHERE number = 1) WHERE number = 9",
        "UPDATE log SET record = 'text' WHERE number = 9",
        "DROP TABLE log",
        "PRAGMA user_version = 0",
    ],
)
def test_an_edited_store_is_named_as_damaged(directory, statement):
    edit(directory, statement)
    with pytest.raises(StoreError, match=f"{DATABASE_FILE} is damaged.*fetch the state"):
        load(directory)


def test_no_flipped_byte_or_truncation_changes_what_is_read(directory):
    path = directory / DATABASE_FILE
    whole = path.read_bytes()
    variants = [whole[:size] for size in (0, 50, len(whole) // 2, len(whole) - 700)]
    variants += [
        whole[:at] + bytes([whole[at] ^ 0x40]) + whole[at + 1 :] for at in range(0, len(whole), 97)
    ]
    detected = 0
    for variant in variants:
        path.write_bytes(variant)
        try:
            assert load(directory) == RECORDS
        except StoreError:
            detected += 1
    assert detected > len(variants) / 4


@pytest.mark.parametrize("harm", ["none", "deleted", "flipped"])
def test_a_write_ahead_log_left_by_a_crash_is_whole_or_refused(tmp_path, harm):
    running = filled(tmp_path / "running")
    crashed = shutil.copytree(tmp_path / "running", tmp_path / "crashed")
    running.close()
    wal = crashed / f"{DATABASE_FILE}-wal"
    if harm == "none":
        assert load(crashed) == RECORDS
        return
    data = bytearray(wal.read_bytes())
    data[len(data) // 2] ^= 1
    wal.write_bytes(data if harm == "flipped" else b"")
    with pytest.raises(StoreError, match="but 200 were written"):
        load(crashed)


def test_a_store_opens_only_for_its_owner_and_only_once(directory):
    with pytest.raises(StoreError, match="belongs to c1"):
        load(directory, name="c2")
    with pytest.raises(StoreError, match="another topology"):
        load(directory, fingerprint="g")
    first = Store(directory)
    with pytest.raises(StoreError, match="running already"):
        Store(directory)
    first.close()


def test_a_later_format_asks_for_an_upgrade(directory):
    edit(directory, f"PRAGMA user_version = {levels.HIGHEST + 1}")
    with pytest.raises(StoreError, match="upgrade ryu-bft"):
        load(directory)
