"""Each copy has its own files, and the user gets what they write once. The copies are real."""

import ast
import os
import sqlite3
import subprocess
import sys
from contextlib import ExitStack, closing

import pytest

from ryu_bft.common.messages.hosting import HttpCall
from ryu_bft.hosting.entries import Entry, Started
from ryu_bft.hosting.files import places
from ryu_bft.hosting.files.history import FileHistory
from ryu_bft.hosting.spec import Spec
from ryu_bft.hosting.starting.choose import choose
from ryu_bft.hosting.starting.trial import Trial
from tests.hosting.rig import APPS, all_running, app_of, need_ryu, rest
from tests.rig import Emulated, eventually

pytestmark = pytest.mark.slow

NOW = 1_800_000_000_000_000


class Copy:
    def __init__(self, trial, start):
        self.trial, self.index = trial, start
        trial.give(Entry(start, NOW + start, "", Started()))

    def __call__(self, code):
        self.index += 1
        call = HttpCall("POST", "/", (), code.encode())
        [responded] = self.trial.give(Entry(self.index, NOW + self.index, "admin", call)).responses
        return ast.literal_eval(responded.response.body.decode())


@pytest.fixture
def home(tmp_path):
    (tmp_path / "home").mkdir()
    return tmp_path / "home"


@pytest.fixture
def start(tmp_path, home):
    """Starts a replica's copy, in the run that begins with entry `run`."""
    need_ryu()
    spec = Spec(apps=(str(APPS / "errands.py"),), framework="ryu", directory=str(home))
    for name in ("c1", "c2"):
        (tmp_path / name).mkdir()
        (tmp_path / name / "member.toml").touch()

    def start(name, run=1):
        files = places.of_replica(tmp_path / name / "state", "seed")
        return Copy(stack.enter_context(Trial(spec, files=files)), run)

    with ExitStack() as stack:
        yield start


def append(row, path="rows.csv"):
    return f"print({row!r}, file=open({str(path)!r}, 'a')); result = open({str(path)!r}).read()"


def furnish(directory):
    (directory / "given/inner").mkdir(parents=True)
    (directory / "untouched").mkdir()
    for name in ("given/a.txt", "given/inner/b.txt", "untouched/c.txt", "old.csv", "rows.csv"):
        (directory / name).write_text(f"the user's {name}\n")
    (directory / "patched").write_bytes(bytes(20_000))
    (directory / "link-to-old").symlink_to("untouched/c.txt")


def contents(directory):
    def content(path):
        return os.readlink(path) if path.is_symlink() else path.is_dir() or path.read_bytes()

    paths = directory.rglob("*")
    return {str(p.relative_to(directory)): (p.lstat().st_mode, content(p)) for p in paths}


def test_copies_get_the_answers_and_leave_the_files_that_plain_python_does(start, home, tmp_path):
    plain = tmp_path / "plain"
    for directory in (home, plain):
        furnish(directory)
    load = f"import sys; sys.path.append({str(APPS)!r}); from file_chores import steps"
    argv = [sys.executable, "-c", f"{load}; print(list(steps()))"]
    expected = ast.literal_eval(subprocess.check_output(argv, cwd=plain, text=True))
    copies = [start("c1"), start("c2")]
    for copy in copies:
        assert copy(f"{load}; steps = steps()") is None
    for answer in expected:
        # Each is ahead in turn.
        copies.reverse()
        assert [copy("result = next(steps)") for copy in copies] == [answer, answer]
    assert contents(home) == contents(plain)

    replaying = start("c1")
    replaying(f"{load}; steps = steps()")
    assert [replaying("result = next(steps)") for _ in expected] == expected
    assert contents(home) == contents(plain)


def test_rows_appear_once_through_a_death_a_replay_and_a_new_run(start, home, tmp_path):
    rows = tmp_path / "elsewhere.csv"
    rows.write_text("old\n")
    first, second = start("c1"), start("c2")
    assert [first(append(row, rows)) for row in "ab"] == ["old\na\n", "old\na\nb\n"]
    first.trial.__exit__()
    assert [second(append(row, rows)) for row in "abc"][::2] == ["old\na\n", "old\na\nb\nc\n"]
    again = start("c1")
    assert [again(append(row, rows)) for row in "abcd"][:2] == ["old\na\n", "old\na\nb\n"]
    assert rows.read_text() == "old\na\nb\nc\nd\n"

    assert start("c1", run=50)(append("e", rows)) == "old\na\nb\nc\nd\ne\n"
    # Neither a copy that is left over from the old run, nor one that replays it, writes.
    second(append("d", rows))
    second(append("never published", rows))
    start("c2")(append("a", rows))
    assert rows.read_text() == "old\na\nb\nc\nd\ne\n"


def test_no_copy_sees_what_another_writes(start, home):
    first, second = start("c1"), start("c2")
    code = "import os; open({0!r}, 'w').close(); os.mkdir({0!r} + '.d'); result = os.listdir()"
    assert first(code.format("one")) == ["one", "one.d"]
    assert second(code.format("two")) == ["two", "two.d"]
    assert [first(append("1")), second(append("2"))] == ["1\n", "2\n"]
    assert [first("result = os.listdir()"), second("result = os.listdir()")] == [
        ["one", "one.d", "rows.csv"],
        ["rows.csv", "two", "two.d"],
    ]


def test_the_users_edits_reach_all_copies_at_the_same_input(start, home):
    steps = [
        ("config", "first", "result = open('config').read()", "first"),
        ("config", "second", "result = open('config').read()", "second"),
        ("rows.csv", "head\n", append("a"), "head\na\n"),
        ("rows.csv", "", append("b"), "b\n"),
        ("alerts", "1", "alerts = open('alerts'); result = alerts.read()", "1"),
        ("alerts", "12", "result = alerts.read()", "2"),
        ("kept", "x", "kept = open('kept', 'a'); kept.write('never flushed')", None),
        ("kept", "emptied ", "kept.write('more')", None),
        ("new", "", "import glob; result = glob.glob('n*')", ["new"]),
    ]
    first = start("c1")
    for name, text, code, answer in steps:
        (home / name).write_text(text)
        assert first(code) == answer
    late = start("c2")
    assert [late(code) for _, _, code, _ in steps] == [answer for *_, answer in steps]
    assert [(home / name).read_text() for name in ("rows.csv", "kept")] == ["b\n", "emptied more"]


def test_an_append_that_was_cut_off_is_made_whole(start, home, tmp_path):
    copy, rows = start("c1"), home / "rows.csv"
    copy(append("a"))
    copy("rows = open('rows.csv', 'a')")
    # As a copy leaves it that dies while it publishes the next entry.
    history = FileHistory(places.of_replica(tmp_path / "c2/state", "seed").history, (NOW + 1, 1))
    progress = history.progress(str(rows))
    progress.appending = copy.index + 1, 2
    history.set_progress(str(rows), progress)
    rows.write_text("a\nsec")
    copy("print('second', file=rows)")
    assert rows.read_text() == "a\nsecond\n"


def test_a_database_with_a_write_ahead_log_can_be_read_while_the_app_runs(start, home):
    copy = start("c1")
    copy("import sqlite3; db = sqlite3.connect('x.db', isolation_level=None)")
    copy("db.executescript('PRAGMA journal_mode = WAL; CREATE TABLE t (n)')")
    for n in (1, 2):
        copy(f"db.execute('INSERT INTO t VALUES ({n})')")
        with closing(sqlite3.connect(home / "x.db")) as database:
            assert database.execute("SELECT count(*) FROM t").fetchone() == (n,)


def test_a_trial_leaves_no_file_and_changes_none(home, monkeypatch):
    need_ryu()
    furnish(home)
    source = (APPS / "errands.py").read_text()
    deeds = "import os; os.remove('old.csv'); open('rows.csv', 'w'); os.mkdir('made')\n"
    (home / "app.py").write_text(f"{source}\n{deeds}")
    before = contents(home)
    monkeypatch.chdir(home)
    monkeypatch.setenv("PYTHONDONTWRITEBYTECODE", "1")
    choose(["app.py"], [], {})
    assert contents(home) == before


@pytest.mark.switches
def test_in_a_cluster_each_row_appears_once_through_faults(tmp_path):
    need_ryu()
    rows, arguments = tmp_path / "rows.csv", ("--topo", "minimal", "--ryu-app", APPS / "errands.py")
    with Emulated(tmp_path, *arguments) as net, rest(net.directory) as http:

        def write(row):
            status, seen = http.raw("/", append(row, rows).encode())
            assert (status, ast.literal_eval(seen.decode())) == (200, rows.read_text())

        all_running(net.client)
        write("a")
        net.order("fault", "c1", "kill")
        write("b")
        net.order("fault", "c1", "restart")
        all_running(net.client)
        net.order("fault", "c2", "rogue-flow")
        write("c")
        net.cli("restart-app")
        eventually(lambda: app_of(net.client).run == 2)
        write("d")
    assert rows.read_text().split() == list("abcd")
