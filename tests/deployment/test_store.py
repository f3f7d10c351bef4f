import errno
import os
import shutil
import sqlite3
from contextlib import closing

import pytest

from ryu_bft.common import levels
from ryu_bft.common.messages.records import Abstention, Applied, Checkpoint
from ryu_bft.deployment.store import DATABASE_FILE, LOG_FILE, MARK_FILE, Store, StoreError

pytestmark = pytest.mark.slow

RECORDS = [Abstention(number) for number in range(200)]


def load(directory, name="c1", fingerprint="f"):
    store = Store(directory)
    try:
        return store.load(name, fingerprint)
    finally:
        store.close()


def filled(directory, level=levels.LOWEST):
    Store.create(directory)
    store = Store(directory)
    assert store.load("c1", "f") == []
    for record in RECORDS:
        store.append([record], level)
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


@pytest.mark.parametrize("level", [levels.LOWEST, levels.HIGHEST])
def test_a_checkpoint_replaces_what_came_before(directory, level):
    store = Store(directory)
    store.load("c1", "f")
    store.append([Abstention(1), Checkpoint(7, b"state"), Abstention(2)], level)
    store.append([Abstention(3)], level)
    store.close()
    assert load(directory) == [Checkpoint(7, b"state"), Abstention(2), Abstention(3)]


@pytest.mark.parametrize("level", [levels.LOWEST, levels.HIGHEST])
def test_a_mapped_snapshot_outlasts_later_records_and_checkpoints(directory, level):
    store = Store(directory)
    store.load("c1", "f")
    checkpoints = [Checkpoint(n, b"%d" % n * size) for n, size in enumerate((70_000, 0, 300, 9))]
    mapped = []
    for checkpoint in checkpoints:
        store.append([Checkpoint(0, b"older"), checkpoint, Abstention(2)], level)
        mapped.append(store.map_snapshot(checkpoint))
        store.append([Abstention(3)], level)
    store.close()
    assert [bytes(each) for each in mapped] == [each.snapshot for each in checkpoints]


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


@pytest.fixture
def crashed(tmp_path):
    """As a killed replica leaves it, at the highest level."""
    running = filled(tmp_path / "running", levels.HIGHEST)
    copy = shutil.copytree(tmp_path / "running", tmp_path / "crashed")
    running.close()
    return copy


def append(directory, records, level=levels.HIGHEST):
    with closing(Store(directory)) as store:
        store.load("c1", "f")
        store.append(records, level)


def test_records_leave_the_database_only_once_no_earlier_release_can_run(directory):
    append(directory, RECORDS[:1], levels.LOG_FILE.since - 1)
    assert not (directory / LOG_FILE).exists()
    append(directory, RECORDS[1:2])
    assert load(directory) == RECORDS + RECORDS[:2]
    with closing(sqlite3.connect(directory / DATABASE_FILE)) as db:
        assert db.execute("SELECT * FROM log").fetchall() == []
        assert db.execute("PRAGMA user_version").fetchone() == (levels.HIGHEST,)


def test_a_move_that_a_crash_cut_short_is_made_again(directory):
    (directory / LOG_FILE).write_bytes(b"half of it")
    append(directory, RECORDS[:1])
    assert load(directory) == RECORDS + RECORDS[:1]


def test_the_file_grows_by_records_of_any_size(crashed):
    large = [Applied(bytes(32), bytes([size % 251]) * size) for size in (300_000, 0, 2_000_000)]
    with closing(Store(crashed)) as store:
        store.load("c1", "f")
        for record in 2 * large:
            store.append([record], levels.HIGHEST)
    assert load(crashed) == RECORDS + 2 * large


@pytest.mark.parametrize("has_mark", [True, False])
def test_every_flipped_byte_and_cut_of_the_file_is_named_as_damage(crashed, has_mark):
    """The mark tells after a crash, and the file's own header after a stop."""
    if not has_mark:
        append(crashed, RECORDS[:1])
        (crashed / MARK_FILE).unlink()
    path = crashed / LOG_FILE
    whole = path.read_bytes().rstrip(b"\0")
    places = [*range(0, 80, 3), *range(80, len(whole), 997), len(whole) - 1]
    for at in places:
        for variant in (whole[:at], whole[:at] + bytes([whole[at] ^ 0x40]) + whole[at + 1 :]):
            path.write_bytes(variant)
            with pytest.raises(StoreError, match=f"{LOG_FILE} is damaged.*fetch the state"):
                load(crashed)


@pytest.mark.parametrize("lost", [LOG_FILE, DATABASE_FILE])
def test_half_a_store_is_not_taken_for_one_that_never_voted(crashed, lost):
    (crashed / lost).unlink()
    (crashed / MARK_FILE).unlink()
    with pytest.raises(StoreError, match=f"{lost} is damaged: it is missing"):
        load(crashed)


@pytest.mark.parametrize("hole", [0, 11, 30, 100, -1])
def test_a_torn_write_is_dropped_whole_and_never_comes_back(crashed, hole):
    path, torn = crashed / LOG_FILE, [Abstention(1000), Abstention(1001)]
    before, mark = path.read_bytes().rstrip(b"\0"), (crashed / MARK_FILE).read_bytes()
    append(crashed, torn)
    tail = bytearray(path.read_bytes()[len(before) :].rstrip(b"\0"))
    tail[hole] ^= 0xFF
    path.write_bytes(before + tail)
    (crashed / MARK_FILE).write_bytes(mark)
    assert load(crashed) == RECORDS
    append(crashed, torn[:1])
    assert load(crashed) == RECORDS + torn[:1]


def test_what_is_appended_is_synced_before_the_call_returns(crashed, monkeypatch):
    synced = []
    monkeypatch.setattr(os, "fdatasync", lambda _: synced.append((crashed / LOG_FILE).read_bytes()))
    append(crashed, [Applied(bytes(32), b"an outcome")])
    assert [b"an outcome" in each for each in synced] == [True]


def test_a_write_that_fails_is_named_and_loses_nothing_before_it(crashed, monkeypatch):
    room = 40

    def fill_up(file, data, offset, write=os.pwrite):
        nonlocal room
        if not room:
            raise OSError(errno.ENOSPC, "No space left on device")
        room -= (written := write(file, data[:room], offset))
        return written

    monkeypatch.setattr(os, "pwrite", fill_up)
    with pytest.raises(StoreError, match=r"cannot write.*No space.*the disk is full"):
        append(crashed, RECORDS[:1])
    assert load(crashed) == RECORDS
