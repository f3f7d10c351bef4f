"""Whatever is killed, and whatever else goes on, nothing that was acknowledged is lost."""

import json
import re
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from itertools import count
from random import Random

import pytest

from ryu_bft import Client, RyuBftError
from ryu_bft.client.hosted import call_http
from ryu_bft.common.errors import InputError, RefusedError
from ryu_bft.common.messages.hosting import HttpCall
from tests.hosting.rig import APPS, all_running, app_of, need_ryu
from tests.rig import Emulated, eventually
from tests.system.chaos import Administrator, Mishaps
from tests.system.checks import all_rules, replicas_agree

pytestmark = pytest.mark.switches
_MOST_RESERVATIONS = 100


class Load:
    """Each request has a number. One that times out may or may not take effect."""

    def __init__(self, net):
        self.net = net
        self.acknowledged, self.absent = set(), set()
        self.numbers = count(1)

    def check(self, present):
        assert self.acknowledged
        assert not self.acknowledged - set(present), "lost"
        assert not self.absent & set(present), "refused or released, and yet there"
        assert max(Counter(present).values()) == 1, "executed twice"

    def attempt(self, request):
        number = next(self.numbers)
        try:
            answer = request(number)
        except RefusedError:
            self.absent.add(number)
        except InputError:
            raise
        except RyuBftError:
            pass
        else:
            self.acknowledged.add(number)
            return answer
        return None


class Reservations(Load):
    OPTIONS = "--topology", "ring:4"

    def work(self, client, random, mine):
        if len(mine) > random.randrange(5, _MOST_RESERVATIONS):
            flow = mine.pop(random.randrange(len(mine)))
            self.acknowledged.remove(flow.port)
            try:
                client.release(flow.id)
            except RyuBftError as error:
                assert not isinstance(error, RefusedError), f"{flow} was lost"
            else:
                self.absent.add(flow.port)
        else:
            hosts = random.sample(["h1", "h2", "h3", "h4"], 2)
            flow = self.attempt(lambda n: client.reserve(*hosts, "10k", protocol="udp", port=n))
            mine += [flow] if flow else []

    def verify(self):
        def reserved():
            return [flow for flow in self.net.client.flows() if flow.kind == "reserved"]

        def do_tables_match():
            flows = reserved()
            wanted = {
                (*hop, f.port) for f in flows for hop in zip(f.path, f.out_ports, strict=True)
            }
            found = {
                (switch, int(match[2]), int(match[1]))
                for switch, rules in all_rules(self.net).items()
                for rule in rules
                if (match := re.search(r"\budp,.*tp_dst=([1-9]\d*).*output:(\d+)", rule))
            }
            return wanted == found and all(flow.status != "stranded" for flow in flows)

        replicas_agree(self.net.client, 4)
        self.check([flow.port for flow in reserved()])
        eventually(do_tables_match, 60)


class Tokens(Load):
    OPTIONS = "--topology=linear:3", f"--ryu-app={APPS}/tokens.py", "--option=journal_bytes=1024"

    def work(self, client, *_):
        self.attempt(lambda number: self._call(client, "POST", b"%d" % number))

    def verify(self):
        all_running(self.net.client)
        eventually(lambda: len(app_of(self.net.client).switches) == 3, 60)
        app = app_of(self.net.client)
        print(f"restored from a snapshot {app.restores} times")
        assert app.run == 1 and app.snapshot_time
        self.check(self._call(self.net.client, "GET"))

    @staticmethod
    def _call(client, method, body=b""):
        response = call_http(client._connection, HttpCall(method, "/tokens", (), body))
        assert response.status.startswith("200"), response
        return json.loads(response.body)


def endure(directory, kind, seed, kills):
    is_hosted, stop, replicas = kind is Tokens, threading.Event(), ["c1", "c2", "c3", "c4"]
    if is_hosted:
        need_ryu()

    def work(random):
        mine = []
        with Client(net.directory, timeout=8) as client:
            while not stop.wait(0.08):
                load.work(client, random, mine)

    def administer(random):
        administrator = Administrator(net, replicas, random, is_hosted)
        while not stop.wait(random.uniform(0.5, 3)):
            administrator.act()

    with Emulated(directory, *kind.OPTIONS, "--set", "checkpoint_bytes=100000") as net:
        load, mishaps = kind(net), Mishaps(net, replicas, Random(seed), is_hosted)
        with ThreadPoolExecutor() as pool:
            jobs = enumerate((work, work, administer))
            running = [pool.submit(job, Random(f"{seed}/{number}")) for number, job in jobs]
            try:
                eventually(lambda: len(load.acknowledged) > 10)
                while mishaps.kills < kills and not any(job.done() for job in running):
                    mishaps.strike()
            finally:
                stop.set()
                print(*mishaps.story[-50:], sep="\n")
            for job in running:
                job.result()
        eventually(lambda: set(net.states().values()) == {"active"}, 120)
        load.verify()
        for host in list(net.ips)[1:]:
            eventually(lambda host=host: net.ping("h1", host, wait=3), 60)
        print(f"{mishaps.kills} kills, {len(load.acknowledged)} acknowledged and still there")


@pytest.mark.timeout(600)
def test_a_few_kills_lose_nothing(tmp_path):
    """The router has a short run of its own, in test_recovery.py."""
    endure(tmp_path, Tokens, seed=1, kills=7)


@pytest.mark.long
@pytest.mark.timeout(0)
@pytest.mark.parametrize("kind", [Reservations, Tokens])
def test_many_kills_lose_nothing(tmp_path, kind, pytestconfig):
    endure(
        tmp_path, kind, pytestconfig.getoption("--chaos-seed"), pytestconfig.getoption("--kills")
    )
