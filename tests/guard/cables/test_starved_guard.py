"""A guard that gets no CPU must not take that for the fault of its switch."""

from types import SimpleNamespace

import pytest

from ryu_bft.deployment.bundle import Bundle
from ryu_bft.deployment.net.reactor import Reactor
from ryu_bft.guard.table_shell import TableShell
from tests.rig import free_ports, ryu_bft


@pytest.fixture(scope="module")
def bundle(tmp_path_factory):
    directory = tmp_path_factory.mktemp("starved")
    hosts = [f"--host=127.0.0.1:{port}" for port in free_ports(4)]
    ryu_bft("init", directory / "d", "--topology=ring:3", f"--ovs-run-dir={directory}", *hosts)
    return Bundle(directory / "d" / "s1")


@pytest.mark.parametrize("is_connected", [False, True], ids=["out of reach", "hanging"])
def test_only_time_in_which_the_guard_ran_counts(bundle, is_connected):
    reactor, given_up = Reactor(), []
    shell = TableShell(reactor, bundle)
    shell.guard.on_ports = given_up.append
    if is_connected:
        shell.switch.link = SimpleNamespace(send=len, close=given_up.append)
        shell.switch._lost_at = None

    def tick(times, seconds):
        for _ in range(times):
            reactor.now += seconds
            shell.switch._tick()

    tick(4, 15)
    assert not given_up
    tick(50, 0.25)
    assert given_up
    reactor.close()
