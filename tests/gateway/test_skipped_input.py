"""Two copies of four finish an input and are heard. The others hang on it, so it is skipped."""

import pytest

from ryu_bft.common.topology.load import load_topology
from ryu_bft.consensus.settings import Settings
from ryu_bft.lab.simulation.hosted.app import DigestApp, Reply
from ryu_bft.lab.simulation.hosted.gateway import add_gateway
from ryu_bft.lab.simulation.hosted.world import HostedWorld
from tests.lab.simulation.bugs import wrap


class Split:
    def __init__(self, patch):
        self.world = world = HostedWorld(load_topology("linear:1"), Settings())
        self.gateway, self.guard = add_gateway(world), world.relays["s1"]
        world.network.run(2)
        world.app_history.harmful.add(("s1", 1))
        self.session = self.gateway.relay.following.session
        self.old_apps = [each.copy.app for each in world.hosting_replicas.values()]
        # The serials that the new copies are given, and what is passed on in each session.
        self.replayed, self.passed = set(), {}

        def obey(original, app, entry, verb, serial):
            if app not in self.old_apps:
                self.replayed.add(serial)
            original(app, entry, "hang" if app in self.old_apps[2:] else verb, serial)

        def passed_on(original, history, switch, session, raw):
            self.passed.setdefault(session, []).append(Reply.of(raw).serial)
            original(history, switch, session, raw)

        wrap(patch, DigestApp, "_obey", obey)
        wrap(patch, type(world.app_history), "passed_on", passed_on)

    def recover(self):
        self.world.network.run(3)
        health = self.world.hosting_replicas["c3"].hosting.health()
        assert (health.run.number, health.state) == (1, "running")


@pytest.fixture
def split(monkeypatch):
    return Split(monkeypatch)


def test_the_app_hears_no_answer_to_orders_that_it_has_forgotten(split):
    skipped = split.guard.packet("flood")
    split.world.network.run(0.02)
    assert skipped in split.gateway.answered
    answer = split.gateway.packet()
    split.recover()
    assert not {skipped, answer} & split.replayed


def test_no_order_follows_those_that_the_app_has_forgotten_and_none_is_repeated(split):
    skipped, beside = split.guard.packet("flood"), split.guard.packet("flood", port=2)
    split.world.network.run(0.02)
    # Only the new copies get to this one, while they replay.
    for name in ("c1", "c2"):
        split.world.hosting_replicas[name].copy.give = lambda entry: None
    behind = split.guard.packet("flood", port=2)
    split.recover()
    later = split.gateway.packet()
    split.world.network.run(1)
    assert split.replayed == {beside, behind, later}
    assert split.passed[split.session] == [skipped, beside]
    assert split.passed[split.gateway.relay.following.session][1:] == [later]


@pytest.mark.parametrize("has_company", [False, True])
def test_a_switch_gets_nothing_twice_or_out_of_order(split, has_company):
    """If the replay writes nothing for that entry, what follows does not fit, and it reconnects."""
    session = split.guard.relay.following.session
    serials = [split.guard.packet(port=port) for port in range(1, 2 + has_company)]
    split.recover()
    later = split.guard.packet(port=2)
    split.world.network.run(3)
    assert split.passed[session] == serials + [later] * has_company
    assert len(split.guard.endings) == (not has_company)


def test_a_caller_keeps_the_response_that_it_got_and_the_next_gets_its_own(split):
    admin, other = split.world.http_clients.values()
    admin.call()
    split.world.network.run(0.02)
    [(call, response)] = admin.responses.items()
    split.recover()
    other.call()
    split.world.network.run(1)
    [(next_call, next_response)] = other.responses.items()
    assert admin.responses == {call: response}
    assert next_call > call and next_response != response
