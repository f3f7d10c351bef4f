"""A switch that floods its guard from the moment that it connects, as cbench does."""

from unittest.mock import Mock

from msgspec.structs import replace

from ryu_bft.common.openflow import wire
from ryu_bft.common.openflow.wire import V1_0, Type
from ryu_bft.deployment.bundle import Bundle
from ryu_bft.deployment.net.reactor import Reactor
from ryu_bft.guard.connector import Handshake, VersionPolicy
from ryu_bft.guard.hosted.shell import RelayShell
from tests.rig import Loopback

EARLY, LATE = (wire.packet_in(1, 15 * word, 0, V1_0) for word in (b"soon", b"late"))
FEATURES = wire.message(Type.FEATURES_REPLY, bytes(24), version=V1_0)


def test_its_features_do_not_wait_behind_packets_that_the_app_would_not_heed(tmp_path):
    directory, reactor = Loopback(tmp_path, "--ryu-app=ryu.app.cbench").directory, Reactor()
    bundle = Bundle(directory / "s1")
    bundle.member = replace(bundle.member, switch=f"unix:{tmp_path}/no.mgmt")
    shell = RelayShell(reactor, bundle)
    for _ in range(2):
        link = Mock()
        shell.switch.attach(link, Handshake(V1_0, frozenset([V1_0]), VersionPolicy()))
        for raw in [*[EARLY] * 2000, FEATURES, *[LATE] * 100]:
            shell.switch.received(link, raw)
        waiting = shell._relay._session.backlog.ready
        assert [waiting.count(raw) for raw in (EARLY, FEATURES, LATE)] == [32, 1, 100]
        shell.switch.detach("it has restarted")
    shell.close()
    reactor.close()
