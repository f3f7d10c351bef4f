"""A small simulated cluster whose every message a test can see, drop or forge."""

from functools import cached_property

import pytest

from ryu_bft.applications import Router
from ryu_bft.common import levels
from ryu_bft.common.messages.base import encode
from ryu_bft.common.messages.closing import Handover, Outline, Report
from ryu_bft.common.messages.routing import FLOWS_QUERY, Release, Reserve
from ryu_bft.common.messages.service import Command, Request
from ryu_bft.common.messages.voting import Certificate, Decision, Prepare, Run, Vote
from ryu_bft.common.topology.load import load_topology
from ryu_bft.consensus.settings import PROTOCOL_NAMES, Settings
from ryu_bft.lab.faults.base import Silent
from ryu_bft.lab.simulation.checks.audit import settle
from ryu_bft.lab.simulation.world import World
from ryu_bft.routing.flows.placement import decode_flow

P0, P1, P2, B = "c1", "c2", "c3", "c4"
CORRECT = P0, P1, P2
TIMEOUT = 0.15
DEFAULT_TIMERS = {"grace": 0.02, "timeout": 0.5, "heartbeat": 0.2, "silence": 1.0}

every_protocol = pytest.mark.parametrize("protocol", PROTOCOL_NAMES)
with_groups = pytest.mark.parametrize("protocol", ["sbft", "obft"])
both_levels = pytest.mark.parametrize("level", [1, 2])


class Stage(World):
    """Two switches and one link. Messages take a millisecond, unless `lose` or `delay` say so."""

    def __init__(
        self,
        protocol,
        n=4,
        f=1,
        a=0,
        clients=2,
        level=levels.HIGHEST,
        topology="linear:2",
        application=Router,
        **settings,
    ):
        timers = {"grace": 0.01, "timeout": TIMEOUT, "heartbeat": 0.1, "silence": 0.4}
        settings = Settings(protocol, f, a, **timers | settings)
        super().__init__(
            load_topology(topology), settings, n, clients, application=application, level=level
        )
        self.lose = lambda source, target, message: False
        self.delay = lambda message: 0.001
        self.wire = []
        self.network.fate = self._fate
        self.run(0.02)
        self.wire.clear()

    settle = settle

    def _fate(self, source, target, message):
        self.wire.append((source.name, target.name, message))
        return () if self.lose(source.name, target.name, message) else (self.delay(message),)

    def run(self, seconds):
        self.network.run(seconds)

    def cut_off(self, *names):
        self.lose = lambda source, target, _: source in names or target in names

    def heal(self):
        self.cut_off()

    def hijack(self, name):
        """From now on it says only what the test makes it say."""
        self.replicas[name].turn(Silent)

    def tell(self, sender, recipients, message):
        """Delivered at once, whatever `lose` says."""
        for name in recipients:
            (process,) = self.network.processes[name]
            process.receive(sender, message)
            process.wake(self.network.now)
        self.run(0.0001)

    def sent(self, kind, by=None, to=None):
        return [
            message
            for source, target, message in self.wire
            if isinstance(message, kind) and by in (None, source) and to in (None, target)
        ]

    # Making messages

    def sign(self, name, message):
        return self.cluster.keyring(name, self.seed_of(name), {}).sign(message)

    @cached_property
    def capacity(self):
        return self.topology.links[0].capacity_bps

    def reservation(self, percent=1):
        return Command(encode(Reserve("h1", "h2", int(self.capacity * percent / 100))))

    def reserve(self, client="client1", percent=1):
        return self.clients[client].submit(self.reservation(percent))

    def release(self, request):
        flow = decode_flow(self.answer(request).payload)
        return self.clients[request.signer].submit(Command(encode(Release(flow.id))))

    def request(self, counter, percent=1, signer="liar"):
        """Signed, and not sent to anyone yet."""
        request = self.sign(signer, Request(counter, self.reservation(percent)))
        self.history.submitted(request)
        return request

    def votes(self, run, names):
        return tuple(self.sign(name, Vote(run.epoch, run.digest)) for name in names)

    def prepare(self, name, run: Run):
        return Prepare(run.epoch, *self.votes(run, [name]), run)

    def certificate(self, run, names):
        return Certificate(run, self.votes(run, names))

    def decision(self, run):
        return Decision(run.epoch, run, self.votes(run, self.replicas))

    def report(self, name, epoch=0, voted=(), certificates=(), waiting=()):
        """In the form of the cluster's level."""
        if self.epoch().level == 1:
            return self.sign(name, Report(epoch, tuple(voted), tuple(certificates), tuple(waiting)))
        parts = voted, [certificate.run for certificate in certificates], waiting
        return self.sign(name, Outline(epoch, *(tuple(p.digest for p in each) for each in parts)))

    def handover(self, name, epoch=0, waiting=(), **contents):
        report = self.report(name, epoch, waiting=waiting, **contents)
        return Handover(epoch, report, requests=tuple(waiting))

    def keep_asking(self, client, outstanding, body):
        """A closed loop. Returns the list to which each answer's delay is added."""
        delays = []

        def ask():
            asked_at = self.network.now

            def again(answer):
                delays.append(self.network.now - asked_at)
                if self.is_asking:
                    ask()

            self.clients[client].submit(body, again)

        self.is_asking = True
        for _ in range(outstanding):
            ask()
        return delays

    def finish(self):
        self.is_asking = False
        self.settle()

    def regroup(self, **groups):
        """Returns once they hold, with the closing that it took forgotten."""
        self.assign(groups)
        self.run(0.02)
        assert all(replica.events["reassigned"] for replica in self.correct_replicas())
        self.forget()

    def forget(self):
        self.wire.clear()
        for replica in self.replicas.values():
            replica.events.clear()

    # Looking

    def node(self, name):
        return self.replicas[name].node

    def epoch(self, name=P0):
        return self.node(name).consensus.epoch

    def answer(self, request):
        return self.clients[request.signer].answers.get(request.counter)

    def flows(self, name=P0):
        return [decode_flow(raw) for raw in self.node(name).machine.query(FLOWS_QUERY)]

    def count(self, event):
        return sum(replica.events[event] for replica in self.correct_replicas())

    def complain(self, names=CORRECT):
        for name in names:
            self.epoch(name).complainers.complain()
            self.replicas[name].wake(self.network.now)

    def close_epoch(self, names=CORRECT):
        number = self.epoch(names[0]).number
        self.complain(names)
        for _ in range(200):
            self.run(0.01)
            if all(self.epoch(name).number > number for name in names):
                return
        raise AssertionError(f"epoch {number} did not close")
