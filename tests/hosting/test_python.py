"""Python means in a hosted app what it means anywhere, and is still alike on all copies."""

import os
import re
import textwrap

import pytest

from ryu_bft.common.openflow import wire
from ryu_bft.hosting.entries import Entry, Received, Started, Tick
from ryu_bft.hosting.spec import Spec
from ryu_bft.hosting.starting.choose import choose
from ryu_bft.hosting.starting.trial import AppEndedError, Trial
from ryu_bft.lab.app_check.check import Recording
from tests.hosting.rig import need_ryu

pytestmark = pytest.mark.slow

# 2001-09-09 01:46:40 UTC
BEGAN, STEP = 10**15, 100_000
HEAD = """
import time

from ryu.base import app_manager
from ryu.controller import handler, ofp_event
from ryu.lib import hub

def say(*words):
    print("SAID", *words)

def on_packet(app, event):
    pass

"""
TAIL = """

class App(app_manager.RyuApp):
    def start(self):
        hub.spawn(main, self)
        return super().start()

    @handler.set_ev_cls(ofp_event.EventOFPPacketIn, handler.MAIN_DISPATCHER)
    def packet_in(self, event):
        on_packet(self, event)
"""


@pytest.fixture(params=["ryu", "os_ken"])
def framework(request):
    if request.param == "ryu":
        need_ryu()
    return request.param


@pytest.fixture
def app(tmp_path):
    """Makes a spec of source that defines `main(app)`, which runs in a thread."""

    def spec(source, framework="os_ken", **fields):
        (file := tmp_path / "app.py").write_text(HEAD + textwrap.dedent(source) + TAIL)
        return Spec(apps=(str(file),), framework=framework, directory=str(tmp_path), **fields)

    return spec


def lines_of(trial):
    assert "Traceback" not in trial.log, trial.log
    return re.findall("^SAID (.*)", trial.log, re.MULTILINE)


def said(spec, steps=1):
    with Trial(spec) as trial:
        for step in range(steps):
            trial.give(Entry(1 + step, BEGAN + step * STEP, "", Tick() if step else Started()))
        return lines_of(trial)


def test_classes_hash_and_compare_as_anywhere(app):
    source = """
        import collections, dataclasses, pickle, typing

        class Plain: pass
        class Name(Plain, str): pass
        class Hop(Plain, collections.namedtuple("Hop", "switch port")): pass

        @dataclasses.dataclass(frozen=True)
        class Pair:
            source: str

        @dataclasses.dataclass(unsafe_hash=True)
        class Link:
            port: int

        @dataclasses.dataclass
        class Mutable:
            port: int

        @typing.runtime_checkable
        class HasItems(typing.Protocol):
            def items(self): ...

        def main(app):
            assert Pair("a") in {Pair("a")} and Link(1) in {Link(1)}
            assert Name("s1") in {"s1"} and Hop(1, 2) in {(1, 2)}
            assert Mutable.__hash__ is None and isinstance({}, HasItems)
            assert "__hash__" not in vars(Plain) and Plain.__hash__ is object.__hash__
            assert pickle.loads(pickle.dumps(object.__hash__)) is object.__hash__
            things = [Plain() for _ in range(100)] + [object(), main, Plain, hub.getcurrent()]
            assert len({hash(each) for each in things}) == len(things)
            assert all(hash(each) == object.__hash__(each) for each in things)
            say("all holds")
    """
    assert said(app(source)) == ["all holds"]


def test_sets_of_plain_objects_have_one_order(app, framework):
    source = """
        import dataclasses, os, threading
        from ryu.topology.switches import Switch

        class Plain: pass

        @dataclasses.dataclass(eq=False)
        class Node: pass

        def main(app):
            for make in (Plain, Node, threading.Thread, lambda: Switch(0), lambda: hub.spawn(int)):
                spacers = [(make(), [Plain() for _ in range(os.getpid() % 7)]) for _ in range(30)]
                things = [each for each, _ in spacers]
                say([things.index(each) for each in set(things)])
    """
    spec = app(source, framework)
    assert len(orders := said(spec)) == 5 and orders == said(spec)


def test_libraries_work_and_give_each_copy_the_same(app, framework):
    source = """
        import datetime
        import attrs, networkx, numpy, pandas, pydantic, requests
        from sklearn.cluster import KMeans
        from sklearn.ensemble import RandomForestClassifier

        @attrs.frozen
        class Port:
            number: int

        class Host(pydantic.BaseModel, frozen=True):
            seen: datetime.datetime = pydantic.Field(default_factory=datetime.datetime.now)

        rows = pandas.DataFrame(numpy.random.default_rng().random((200, 4)) + numpy.random.rand())
        forest = RandomForestClassifier(10, n_jobs=2).fit(rows, rows[0] > rows[1])

        def main(app):
            host = Host()
            say(Port(1) in {Port(1)}, host.model_copy() in {host}, f"{host.seen:%F}")
            say((pandas.Timestamp.now() + pandas.Timedelta(days=1)).date())
            say(requests.Session().prepare_request(requests.Request("GET", "http://a/b c")).url)
            say(forest.feature_importances_.tolist(), KMeans(3).fit(rows).inertia_)
            say(networkx.gnp_random_graph(9, 0.5).edges)
    """
    lines = said(spec := app(source, framework))
    assert lines[:3] == ["True True 2001-09-09", "2001-09-10", "http://a/b%20c"]
    assert len(lines) == 5 and lines == said(spec)


def test_the_clocks_are_the_agreed_ones_in_the_zone_of_the_user(app, monkeypatch):
    source = """
        import datetime

        class Meter:
            wall, elapsed = time.time, time.monotonic

        def main(app):
            say(f"{datetime.datetime.now():%F %H:%M}", time.strftime("%H:%M %Z"), time.ctime())
            say(int(Meter().wall()), int(Meter().elapsed()), type(datetime.datetime).__name__)
    """
    monkeypatch.setenv("TZ", "IST-5:30")
    spec = choose(app(source).apps, [], {})
    monkeypatch.setenv("TZ", "UTC")
    assert said(spec) == [
        "2001-09-09 07:16 07:16 IST Sun Sep  9 07:16:40 2001",
        "1000000000 1000000000 type",
    ]


def test_sleep_lets_other_threads_run(app, framework):
    source = """
        def main(app):
            hub.spawn(say, "other")
            began = time.time()
            time.sleep(1)
            say(round(time.time() - began))
    """
    assert said(app(source, framework), steps=12) == ["other", "1"]


def test_addresses_are_converted_as_without_the_cache(app, framework):
    source = """
        from ryu.lib import addrconv

        def outcome(convert, *arguments):
            try:
                return convert(*arguments)
            except Exception as error:
                return type(error)

        def main(app):
            texts = "0:1:2:A:b:C", "10.0.0.1", "10.0.0.0/8", "fe80::1", "junk", 1, True, 1.0, []
            texts += "0a:01:02:03:04:ff", "0a:01:02:03:04:ff\\n"
            raws = bytes(range(4)), bytes(range(6)), bytearray(6), bytes(16), b"", None
            for each in (addrconv.mac, addrconv.ipv4, addrconv.ipv6) * 2:
                for name, cases in (("text_to_bin", texts), ("bin_to_text", raws)):
                    cached, plain = vars(each)[name], getattr(type(each), name)
                    say(all(outcome(cached, it) == outcome(plain, each, it) for it in cases))
    """
    assert said(app(source, framework)) == ["True"] * 12


def test_an_api_starts_its_service_once(app, framework):
    source = """
        import ryu.app.ofctl.api as ofctl
        from ryu.topology.api import get_switch

        app_manager.require_app("ryu.controller.ofp_handler")

        def main(app):
            say(get_switch(app), ofctl.get_datapath(app))
    """
    assert said(app(source, framework)) == ["[] []"]


def test_threads_wake_each_other_by_pipes_and_timers(app, framework):
    source = """
        import asyncio, socket
        from multiprocessing.pool import ThreadPool

        def main(app):
            socket.setdefaulttimeout(5)
            hub.spawn(socket.create_server(("127.0.0.1", 1)).accept)
            ours, theirs = socket.socketpair()
            hub.spawn_after(0.1, theirs.send, b"paired")
            say(ours.recv(9).decode())
            with ThreadPool(2) as pool:
                say(pool.map(abs, [-1, -2]))
            say(asyncio.run(asyncio.to_thread(str, "awaited")))
            bell, woken = hub.Event(), []
            for _ in range(2):
                hub.spawn_after(0.1, lambda: (woken.append(1), bell.set()))
            bell.wait()
            say(len(woken))
    """
    assert said(app(source, framework), steps=9) == ["paired", "[1, 2]", "awaited", "2"]


def test_a_module_that_the_app_has_just_written_can_be_imported(app):
    source = """
        import pathlib, sys

        def main(app):
            pathlib.Path("made/kit").mkdir(parents=True)
            pathlib.Path("made/kit/__init__.py").write_text("from .part import WORD")
            pathlib.Path("made/kit/part.py").write_text("WORD = 'generated'")
            sys.path.insert(0, "made")
            import kit
            say(kit.WORD)
    """
    assert said(app(source)) == ["generated"]


@pytest.mark.parametrize("wait", ["hub.sleep(0)", "time.sleep(1e-6)", "api.get_all_switch(app)"])
def test_a_polling_thread_gets_few_turns_and_holds_up_no_packet(app, wait):
    source = f"""
        from ryu.topology import api

        turns = 0

        def main(app):
            global turns
            while True:
                turns += 1
                {wait}

        def on_packet(app, event):
            say(turns)
            for _ in range(100):
                event.msg.datapath.send_barrier()
    """
    with Trial(app(source)) as trial:
        (recording := Recording(trial)).play([], seconds=10)
        turns = [int(each) for each in lines_of(trial)]
    barriers = [
        sum(raw[1] == wire.Type.BARRIER_REQUEST for w in output.written for raw in w.messages)
        for entry, output in recording.steps
        if isinstance(entry.input, Received) and entry.input.data[1] == wire.Type.PACKET_IN
    ]
    assert barriers == [100] * 50
    assert 0 < turns[-1] - turns[0] < 20 * len(recording.steps)


def test_a_long_job_that_yields_is_not_taken_for_polling(app):
    source = """
        def main(app):
            for _ in range(3000):
                hub.sleep(0)
            say("done")
    """
    assert said(app(source), steps=15) == ["done"]


def test_loading_may_take_longer_than_an_input(app):
    source = """
        import os

        until = os.times().user + 0.5
        while os.times().user < until:
            pass

        def main(app):
            say("trained")
    """
    assert said(app(source, hang_seconds=0.1)) == ["trained"]


@pytest.mark.parametrize(
    ("deed", "words"),
    [
        ("ctypes.string_at(0)", r"(?s)killed by SIGSEGV \(Segmentation fault\).*app.py\", line"),
        ("os.kill(os.getpid(), 9)", "killed by SIGKILL"),
        ("os._exit(3)", "exited with status 3"),
        ("{}['colour']", r"exited with status 1 \(KeyError: 'colour'\)"),
        # The timer that looks for parser loops may fire while no Python code runs.
        (
            "import atexit, signal; atexit.register(signal.raise_signal, signal.SIGVTALRM); 1 / 0",
            r"exited with status 1 \(ZeroDivisionError",
        ),
    ],
)
def test_a_copy_that_dies_says_how(app, deed, words):
    with pytest.raises(AppEndedError, match=words):
        said(app(f"import ctypes, os\n{deed}"))


def test_a_python_whose_spawn_has_no_setsid(app, monkeypatch):
    def as_in_conda(*arguments, setsid=False, spawn=os.posix_spawn, **options):
        if setsid:
            raise NotImplementedError
        return spawn(*arguments, **options)

    monkeypatch.setattr(os, "posix_spawn", as_in_conda)
    assert said(app("def main(app): say('started')")) == ["started"]


def test_what_ryu_manager_accepts_loads(tmp_path, monkeypatch, framework):
    """One app has only a thread, one file has no app, and one has the name of a library."""
    files = {
        "flags.py": "from ryu import cfg\ncfg.CONF.register_cli_opt(cfg.StrOpt('colour'))",
        "my.conf": "[DEFAULT]\nshape = round",
        "eventlet.py": "raise SystemExit('not the library')",
        "netaddr.py": "raise SystemExit('not the library')",
        "apps/words.py": "GREETING = 'hello'",
        "apps/first.py": HEAD + "def main(app): app.logger.debug('SAID verbose')" + TAIL,
        "apps/second.py": HEAD
        + textwrap.dedent("""
            import words
            from ryu import cfg

            cfg.CONF.register_opt(cfg.StrOpt("shape"))

            class Second(app_manager.RyuApp):
                def __init__(self, *args, **kwargs):
                    super().__init__(*args, **kwargs)
                    self.threads.append(hub.spawn(self.work))

                def work(self):
                    while True:
                        hub.sleep(0.05)
                        say(words.GREETING, self.CONF.colour, self.CONF.shape)
        """),
    }
    (tmp_path / "apps").mkdir()
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    monkeypatch.chdir(tmp_path)
    flags = "--user-flags flags.py --colour red --config-file my.conf --wsapi-port 8081"
    options = {"framework": framework}
    alone = choose([], [flags, "--app-lists apps/second.py"], options)
    assert said(alone, steps=2)[:1] == ["hello red round"]
    more = "--verbose --log-file my.log"
    several = choose(["apps/first.py,apps/words.py", "apps/second.py"], [flags, more], options)
    assert said(several, steps=2)[:2] == ["verbose", "hello red round"]
