import pytest

from tests.guard.bridge import CABLES, NEW_BRIDGE, Guarded
from tests.machine import private_machine
from tests.rig import free_ports, ryu_bft


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """A private machine, and a deployment whose switch s1 is a bridge there."""
    directory = tmp_path_factory.mktemp("site")
    with private_machine(directory) as machine:
        hosts = [f"--host=127.0.0.1:{port}" for port in free_ports(4)]
        sockets = f"--ovs-run-dir={machine.run_directory}"
        ryu_bft("init", directory / "deployment", "--topology=ring:3", sockets, *hosts)
        machine.sh(CABLES)
        yield machine, directory / "deployment"


@pytest.fixture
def machine(site):
    site[0].sh(NEW_BRIDGE)
    return site[0]


@pytest.fixture
def level():
    return 1


@pytest.fixture
def guard(machine, site, level):
    guarded = Guarded(machine, site[1], level)
    yield guarded
    guarded.close()
