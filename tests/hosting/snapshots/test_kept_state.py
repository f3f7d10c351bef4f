"""What a snapshot holds, and what it says that it cannot."""

import pytest

from ryu_bft.common.messages.hosting import HttpCall
from ryu_bft.hosting.entries import MICROSECONDS
from ryu_bft.lab.app_check.network import port_change, reactions
from tests.hosting.rig import need_ryu
from tests.hosting.snapshots.rig import Copy, write_app
from tests.rig import ryu_bft

pytestmark = pytest.mark.slow

DATA = """
import collections, csv, dataclasses, datetime, enum, functools, io, ipaddress, itertools
import logging, os, random, re, sqlite3, threading, weakref
import networkx

SEEN, MISSING, WAITING = [], object(), "in-use"

class Colour(enum.Enum):
    RED = 1

@dataclasses.dataclass(frozen=True)
class Key:
    port: int | None

class Node:
    __slots__ = ("name", "peers", "__weakref__")
    def __init__(self, name):
        self.name, self.peers = name, set()
    def __hash__(self):
        return hash(self.name)

class Plain:
    count = 0

class Dotted(dict):
    def __init__(self):
        self.__dict__ = self

class Hooked:
    def __init__(self):
        self.n, self.ids = 0, (n for n in itertools.count())
    def __getstate__(self):
        return self.n
    def __setstate__(self, n):
        self.n, self.ids = n, (each for each in itertools.count(n))

def counted(function):
    calls = 0
    def wrapper(*arguments):
        nonlocal calls
        calls += 1
        return calls, function(*arguments)
    return wrapper

@counted
def remember(value, memory=[], default=MISSING):
    memory.append(value)
    return memory, default is MISSING

class App(Base):
    def setup(self):
        self.tables = collections.defaultdict(lambda: collections.defaultdict(lambda: 7))
        self.graph, self.hooked, self.lock = networkx.DiGraph(), Hooked(), threading.RLock()
        self.db = sqlite3.connect(":memory:", isolation_level=None)
        self.db.create_function("twice", 1, lambda n: 2 * n)
        self.db.execute("CREATE TABLE t (n)")
        self.doomed, self.edited = 1, os.stat(__file__).st_ctime_ns
        self.threads.append(hub.spawn(self.linger))

    def linger(self):
        self.logger.warning("logging makes eventlet note the thread's address")
        hub.sleep(999)

    def fill(self):
        a, b = Node("a"), Node("b")
        a.peers.add(b), b.peers.add(a)
        self.tables[1][2] += 1
        self.graph.add_edge(1, 2, port=a)
        self.node, self.alias, self.weak = a, self.tables[1], weakref.ref(b)
        self.keys = {Key(None), Key(1), (None, 2), (None, 3), Plain, Colour.RED}
        self.plain = {Plain() for _ in range(5)}
        for n, each in enumerate(self.plain):
            each.n = n
        self.chain = functools.reduce(lambda rest, n: [n, rest], range(20_000), None)
        self.values = [2**80, "\\ud800", datetime.datetime.now(), ipaddress.ip_network("::/8")]
        self.recent = collections.deque([1, 2], maxlen=2)
        self.state, self.dotted, self.queue = WAITING, Dotted(), hub.Queue()
        self.call, self.log = functools.partial(self.send_event, "x"), logging.getLogger("own")
        self.queue.put("first"), SEEN.append(self), remember(1)
        self.db.execute("INSERT INTO t VALUES (4)")
        self.hooked.n, Plain.count = 3, 9
        del self.doomed
"""
QUESTIONS = [
    "self.tables[1][2], self.tables[5][6], self.alias is self.tables[1], hasattr(self, 'doomed')",
    "self.graph[1][2]['port'] is self.node, self.node in self.weak().peers, SEEN == [self]",
    "len(self.keys), {Key(None), (None, 2), Plain, Colour.RED} < self.keys, Plain.count",
    "sorted((each.n, hash(each)) for each in self.plain), hash(Plain()), self.chain[1][0]",
    "self.recent.append(3);self.dotted.a = 1;self.values, self.recent, self.dotted, self.log.name",
    "self.state is WAITING, self.queue.get(), remember(2), next(iter([self.hooked.n]))",
    "self.db.execute('SELECT twice(n) FROM t').fetchall(), self.lock.acquire()",
    "random.random(), os.urandom(4), self.call.func == self.send_event",
]

THREADS = """
import contextlib, queue, threading, time

LOG = []

def note(*words):
    LOG.append((round(time.monotonic() % 1000, 1), *words))

@contextlib.contextmanager
def unused():
    yield

class Slow:
    def __init__(self):
        hub.sleep(5)
        self.is_whole = True

class Parent(Base):
    def pause(self):
        hub.sleep(2)
        return "paused"

class App(Parent):
    def setup(self):
        self.__private, self.table, self.lock = 0, {}, threading.RLock()
        self.jobs, self.stop, self.ready = queue.Queue(), threading.Event(), threading.Condition()
        for each in (self.count, self.nest, self.once, self.retry, self.locked, self.contend):
            hub.spawn(each)
        self.worker = threading.Thread(target=self.work, name="worker")
        self.worker.start()
        self.ended = hub.spawn(lambda: "result")
        self.later = hub.spawn_after(6, note, "later")
        threading.Timer(7, self.jobs.put, ["timed"]).start()
        hub.spawn(lambda: note(Slow().is_whole))
        hub.spawn(self.await_condition)

    def pause(self):
        return super().pause()

    def count(self):
        self.table = {}
        n = 0
        read = lambda: n
        while not self.stop.wait(1.3):
            with unused() as spent:
                rows = (each for each in range(3))
            n += 1
            self.__private += 1
            self.table[n] = note("count", read(), self.__private)

    def nest(self):
        for outer in "ab":
            for at, inner in enumerate([10, 20]):
                if at == 0:
                    note("first")
                else:
                    note(outer, inner, self.pause())
                    continue
                hub.sleep(0.7)
        else:
            note("nested", self.pause())

    def once(self):
        note("block")
        try:
            with hub.Timeout(8), contextlib.suppress(KeyError):
                hub.Event().wait()
        except hub.Timeout:
            note("unblock")
        finally:
            note("finally")

    def retry(self):
        for attempt in range(3):
            try:
                raise ValueError(attempt)
            except ValueError as error:
                for half in (1, 2):
                    hub.sleep(1.1)
                    note("retry", half, *error.args)

    def locked(self):
        with self.lock:
            hub.sleep(4)
            note("unlock")

    def contend(self):
        hub.sleep(1)
        self.lock.acquire()
        note("locked")
        with self.ready:
            self.ready.notify()

    def await_condition(self):
        with self.ready:
            note("notified", self.ready.wait())

    def work(self):
        while True:
            job = self.jobs.get()
            note(job, threading.current_thread().name)

    @set_ev_cls(ofp_event.EventOFPPortStatus, MAIN_DISPATCHER)
    def slow_handler(self, event):
        hub.sleep(2)
        note("port", event.msg.desc.port_no)
"""


def test_data_of_all_kinds_comes_back_and_is_the_same_on_all_copies(tmp_path):
    need_ryu()
    spec = write_app(tmp_path, DATA)
    with Copy(spec) as old, Copy(spec) as twin:
        old.start()
        old.run("self.fill()")
        assert not old.snapshot().unkept
        with old.restored() as new, old.restored() as other:
            answers = [old.run(each) for each in QUESTIONS]
            assert answers[:3] == ["(8, 7, True, False)", "(True, True, True)", "(6, True, 9)"]
            assert [new.run(each) for each in QUESTIONS] == answers
            assert new.run("next(self.hooked.ids)") == "3"
            new.snapshot()
            other.follow(new)
            assert other.steps[-1][1].memory == new.steps[-1][1].memory
        twin.follow(old)
        assert [out.memory for _, out in twin.steps] == [out.memory for _, out in old.steps]


def test_threads_go_on_where_they_were_through_restore_after_restore(tmp_path):
    need_ryu()
    question = "LOG, self.table, self.ended.wait(), self.ended.dead, self.worker.is_alive()"
    with Copy(write_app(tmp_path, THREADS)) as old:
        old.now -= old.now % (1000 * MICROSECONDS)
        old.began = old.now
        old.start()
        old.wait(1)
        old.hear(port_change("s1", port, False, 4) for port in (1, 2))
        old.wait(1)
        old.snapshot()
        with old.restored() as second:
            second.wait(1)
            second.snapshot()
            with second.restored() as third:
                third.wait(9)
                old.wait(10)
                expected = old.run(question)
                assert third.run(question).split("), ") == expected.split("), ")
                assert "Traceback" not in second.trial.log + third.trial.log
    for word in ("unblock", "later", "timed", "notified", "nested", "'port', 2", "'count', 9, 9"):
        assert expected.count(word) == 1


@pytest.mark.long
def test_arrays_tables_and_trained_models_come_back(tmp_path):
    need_ryu()
    source = """
    import numpy, pandas
    from sklearn.ensemble import RandomForestClassifier
    class App(Base):
        def setup(self):
            self.rows = pandas.DataFrame({"size": numpy.random.rand(50), "name": "h1"})
            self.model, self.dice = RandomForestClassifier(3), numpy.random.default_rng()
        def train(self):
            self.rows.loc[50] = self.dice.random(), "h2"
            self.model.fit(self.rows[["size"]].values, numpy.random.rand(51) > 0.5)
    """
    question = (
        "self.model.predict_proba(numpy.random.rand(9, 1)).tolist(), self.dice.random(), "
        "self.rows.tail(2).to_dict()"
    )
    with Copy(spec := write_app(tmp_path, source)) as old, Copy(spec) as twin:
        old.start()
        old.run("self.train()")
        memory = old.snapshot()
        twin.follow(old)
        assert twin.steps[-1][1].memory == memory
        with old.restored() as new:
            assert new.run(question) == old.run(question)


def test_a_reply_finds_the_thread_that_asked_before_the_snapshot(tmp_path):
    need_ryu()
    source = """
    from ryu.app.ofctl import api
    class App(Base):
        def ask(self):
            parser = (switch := api.get_datapath(self, 1)).ofproto_parser
            request = parser.OFPPortStatsRequest(switch)
            self.reply = api.send_msg(self, request, parser.OFPPortStatsReply)
    """
    with Copy(write_app(tmp_path, source)) as old:
        old.start()
        call = HttpCall("POST", "/run", (), b"hub.spawn(self.ask);0")
        [asked] = old.give_unanswered("admin", call).written
        assert old.snapshot().data
        with old.restored() as new:
            assert new.run("hasattr(self, 'reply')") == "False"
            new.hear(said for raw in asked.messages for said in reactions("s1", raw, 0))
            assert new.run("len(self.reply.body)") == "4"


def test_taking_one_changes_nothing(tmp_path):
    need_ryu()
    source = """
    import random, time
    class App(Base):
        def __getstate__(self):
            self.was_taken = random.random(), time.time()
            return vars(self)
    """
    spec, question = write_app(tmp_path, source), "hasattr(self, 'was_taken'), random.random()"
    with Copy(spec) as asked, Copy(spec) as spared:
        asked.start(), spared.start()
        assert asked.snapshot().data
        assert asked.run(question) == spared.run(question)


def test_what_cannot_be_kept_is_named(tmp_path):
    need_ryu()
    source = """
    import hashlib, sqlite3
    class App(Base):
        def setup(self):
            class Local: pass
            self.make, self.hosts = Local, {}
        def hurry(self):
            hub.Timeout(50)
            hub.sleep(100)
        def crawl(self):
            list(map(lambda n: hub.sleep(n), [100]))
    """
    with Copy(write_app(tmp_path, source)) as copy:
        copy.start()
        assert not copy.snapshot().unkept
        copy.run("self.hosts['h1'] = [hashlib.md5()];self.ids = (n for n in [1]);0")
        generator, hasher = copy.snapshot().unkept
        assert generator.startswith("App.ids: a generator cannot be kept; use a list")
        assert hasher.startswith("App.hosts['h1'][0]: a HASH") and "`__getstate__`" in hasher
        copy.run("del self.ids, self.hosts;hub.spawn(self.hurry);0")
        assert "a `Timeout` that nothing holds" in copy.snapshot().unkept[0]
        copy.run("hub.spawn(self.crawl);0")
        assert copy.snapshot() is None
        copy.wait(2)
        [thread] = copy.steps[-1][1].memory.unkept
        assert thread.startswith("a thread in crawl (app.py): it waits inside list()")


@pytest.mark.parametrize(
    ("line", "verdict"),
    [
        pytest.param("self.n = 0", "Its memory is kept", marks=pytest.mark.long),
        pytest.param("self.ids = (n for n in [1])", "CANNOT be kept", marks=pytest.mark.long),
        ("self.owner = __import__('os').getpid()", "App.owner: it differs between copies"),
        ("json.n = 0; self.hidden = True", "json.n is a library's"),
    ],
)
def test_check_app_says_whether_the_memory_is_kept(tmp_path, line, verdict):
    need_ryu()
    source = f"""
    class App(Base):
        hidden = False
        def setup(self):
            {line}
        @set_ev_cls(ofp_event.EventOFPPacketIn, MAIN_DISPATCHER)
        def count(self, event):
            if self.hidden:
                json.n += 1
                switch = event.msg.datapath
                switch.send_msg(switch.ofproto_parser.OFPFlowMod(switch, priority=json.n))
    """
    write_app(tmp_path, source)
    done = ryu_bft("check-app", tmp_path / "app.py", "--seconds=2", "--replays=1", check=False)
    assert verdict in done.stdout and done.returncode == (0 if "is kept" in verdict else 3)
    assert ("it DIFFERS on input" in done.stdout) == ("hidden" in line)
