"""A new version of an app takes the old one's snapshot."""

import pytest

from ryu_bft.hosting.starting.trial import AppEndedError
from tests.hosting.rig import need_ryu
from tests.hosting.snapshots.rig import Copy, write_app

pytestmark = pytest.mark.slow

OLD = """
import collections, dataclasses, time

LIMIT, PORTS, SEEN = 10, [22], []

class Host:
    def __init__(self, mac):
        self.mac = mac

@dataclasses.dataclass
class Lease:
    ip: str

class App(Base):
    PRIORITY = 1

    def setup(self):
        self.idle, self.mode, self.started = 30, "open", round(time.time(), 1)
        self.blocked, self.counts, self.hosts = {"a"}, {"in": 0, "most": 5}, {}
        self.weights = collections.defaultdict(lambda: 1)
        hub.spawn(self.poll)
        hub.spawn(self.sweep)
        hub.spawn(self.retired)

    def learn(self):
        self.mode, self.hosts[1], self.lease = "closed", Host("m"), Lease("i")
        self.counts["in"] += 3
        self.blocked.add("b"), SEEN.append(1), self.weights["x"], hub.spawn(self.ban)

    def poll(self):
        rounds = 0
        while True:
            rounds += 1
            self.polled = "old", rounds
            hub.sleep(1)

    def sweep(self):
        step = 1
        while True:
            self.swept = step
            hub.sleep(1)

    def retired(self):
        while True:
            self.is_retired_running = True
            hub.sleep(1)

    def ban(self):
        self.is_banned = True
        hub.sleep(3)
        self.is_banned = False

    def version(self):
        return 1
"""
EDITS = {
    "10, [22]": "20, [22, 23]",
    "PRIORITY = 1": "PRIORITY = 2",
    '30, "open"': '60, "other"',
    '{"a"}, {"in": 0, "most": 5}': '{"a", "c"}, {"in": 0, "most": 6, "out": 0}',
    "self.mac = mac": "self.mac = mac\n        self.ips = []",
    "ip: str": "ip: str\n    tags: list = dataclasses.field(default_factory=list)",
    "lambda: 1": "lambda: 2",
    '"old", rounds': '"new", rounds',
    "step = 1": "step = 2",
    "hub.spawn(self.retired)": "hub.spawn(self.added)",
    "def retired(self):": "def added(self):\n        self.is_added = True\n\n    def other(self):",
    "return 1": "return 2",
    "class App(": "class Amended(",
}


def edited(edits):
    source = OLD
    for old, new in edits.items():
        assert source.count(old) == 1, old
        source = source.replace(old, new)
    return source


@pytest.fixture(scope="module")
def old(tmp_path_factory):
    need_ryu()
    directory = tmp_path_factory.mktemp("old")
    with Copy(write_app(directory, OLD)) as copy:
        copy.start()
        copy.wait(2)
        copy.run("self.learn()")
        # As a user would, before asking for the change.
        write_app(directory, "\n\n" + edited(EDITS))
        copy.snapshot()
        yield copy


def test_it_has_the_new_code_and_the_old_data(old, tmp_path):
    with old.restored(write_app(tmp_path, edited(EDITS), "second")) as new:
        new.run("self.is_retired_running = False;0")
        new.wait(4)
        for question, answer in {
            "LIMIT, PORTS, self.PRIORITY, self.idle, self.version()": (20, [22, 23], 2, 60, 2),
            "SEEN, self.mode, sorted(self.blocked)": ([1], "closed", ["a", "b", "c"]),
            "self.counts": {"in": 3, "most": 6, "out": 0},
            "vars(self.hosts[1]), self.lease.tags": ({"mac": "m", "ips": []}, []),
            "self.weights['x'], self.weights['y']": (1, 2),
            "self.polled, self.swept, self.is_banned": (("new", 6), 2, False),
            "self.is_added, self.is_retired_running": (True, False),
        }.items():
            assert new.run(question) == repr(answer)
        assert float(new.run("self.started")) == pytest.approx(
            float(old.run("self.started")), abs=0.11
        )
        assert "sweep has changed, so its thread starts it again" in new.trial.log
        assert not new.snapshot().unkept


@pytest.mark.parametrize(
    ("edits", "cause"),
    [
        (
            {"class Host:": "class Machine:"},
            "needs app.Host, which this code lacks; keep that name",
        ),
        (
            {"mac):": "mac, ip):\n        self.ip = ip"},
            "each Host the attribute ip, .*__setstate__",
        ),
        ({"self.is_banned = True": "self.bans = 1"}, "a thread is in the middle of app.App.ban"),
    ],
)
def test_it_fails_with_the_cause(old, tmp_path, edits, cause):
    with pytest.raises(AppEndedError, match=cause):
        old.restored(write_app(tmp_path, edited(edits)))


def test_hooks_and_another_name_carry_old_objects_over(old, tmp_path):
    edits = {
        "class Host:": "class Machine:\n    def __setstate__(self, s): self.id = s['mac']",
        "@dataclasses": "Host = Machine\n\n@dataclasses",
    }
    with old.restored(write_app(tmp_path, edited(edits))) as new:
        assert new.run("type(self.hosts[1]).__name__, self.hosts[1].id") == "('Machine', 'm')"
