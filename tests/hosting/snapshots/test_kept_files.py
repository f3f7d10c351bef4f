"""A restored copy replays what earlier ones have written, and the user gets each row once."""

import sqlite3
from contextlib import closing

import pytest

from ryu_bft.hosting.files.places import Places
from tests.hosting.rig import need_ryu
from tests.hosting.snapshots.rig import Copy, write_app

pytestmark = pytest.mark.slow

APP = """
import csv, logging, pathlib, sqlite3

class App(Base):
    def setup(self):
        self.file = open("rows.csv", "w", newline="")
        self.rows = csv.writer(self.file, lineterminator=" ")
        self.rows.writerow(["head"])
        self.log = logging.getLogger("own")
        self.log.addHandler(logging.FileHandler("own.log", "w"))
        self.counter = pathlib.Path("counter")
        self.counter.write_text("0")
        self.db = sqlite3.connect("own.db", isolation_level=None)
        self.db.execute("CREATE TABLE IF NOT EXISTS t (n PRIMARY KEY)")
        self.diary = sqlite3.connect("diary.db", isolation_level=None)
        self.diary.execute("CREATE TABLE IF NOT EXISTS t (n, at DEFAULT CURRENT_TIMESTAMP)")

    def step(self):
        n = int(self.counter.read_text()) + 1
        self.counter.write_text(str(n))
        self.rows.writerow([n])
        self.log.warning(n)
        with open("appended", "a") as file:
            print(n, file=file)
        for each in (self.db, self.diary):
            each.execute("INSERT INTO t (n) VALUES (?)", [n])
        return n, self.db.execute("SELECT count(*) FROM t").fetchone()
"""


def test_no_row_is_lost_or_written_twice(tmp_path):
    need_ryu()
    (home := tmp_path / "home").mkdir()

    def places(name):
        return Places(str(tmp_path / name), str(tmp_path / "history"), is_published=True)

    with Copy(write_app(home, APP), places("old")) as old:
        old.start()
        old.run("self.step(), self.step()")
        old.snapshot()
        old.run("self.step()"), old.run("self.step()")
        resumes = len(old.steps) + 1
        with old.restored(files=places("first"), resumes=resumes) as first:
            first.follow(old)
            assert first.run("self.step()") == "(5, (5,))"
            with old.restored(files=places("slow"), resumes=resumes) as slow:
                slow.follow(first)
                assert slow.run("self.step()") == "(6, (6,))"
                first.follow(slow)
                assert first.snapshot() == slow.snapshot()
                assert first.run("open('rows.csv').read()") == "'head 1 2 3 4 5 6 '"
    numbers = list("123456")
    assert (home / "rows.csv").read_text().split() == ["head", *numbers]
    assert (home / "counter").read_text() == "6"
    for name in ("own.log", "appended"):
        assert (home / name).read_text().split() == numbers
    for name in ("own.db", "diary.db"):
        with closing(sqlite3.connect(home / name)) as database:
            assert [str(n) for (n,) in database.execute("SELECT n FROM t")] == numbers
