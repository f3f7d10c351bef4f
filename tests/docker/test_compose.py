"""docker/compose.yaml on a real engine. scripts/test-docker builds the image and runs these."""

import os
import re
import shutil

import pytest

from tests.conftest import need
from tests.docker.stack import PATIENCE, REPLICAS, Stack, docker
from tests.guide import block
from tests.rig import eventually


@pytest.fixture(scope="module")
def stack():
    need(shutil.which("docker") and os.environ.get("RYU_BFT_IMAGE"), "scripts/test-docker")
    stack = Stack()
    try:
        # The script has done the building, while it had a network.
        started = stack.sh(block("compose up").removeprefix("docker compose build\n"))
        assert "3 received" in started
        yield stack
    finally:
        logs = stack.sh("docker compose logs --no-color")
        stack.sh(block("down --volumes"))
        print(logs)
    assert "Traceback" not in logs


def set_up_new_flow(stack, src, dst):
    assert not stack.has_flow(src, src, dst)
    stack.ping(src, dst)
    assert stack.has_flow(src, src, dst)
    assert stack.has_flow(dst, src, dst)


@pytest.mark.parametrize("service", [*REPLICAS, "reassigner"])
def test_it_is_unprivileged_and_holds_only_its_own_key(stack, service):
    status = dict(re.findall(r"(\w+):\s*(.*)", stack.run(service, "cat /proc/1/status").stdout))
    assert "0" not in status["Uid"].split() + status["Gid"].split()
    assert int(status["CapEff"], 16) == int(status["CapBnd"], 16) == 0
    assert status["NoNewPrivs"] == "1"
    assert "Read-only file system" in stack.run(service, "touch /tmp/x", check=False).stderr
    details = stack.inspect(service)
    assert [mount["Name"] for mount in details["Mounts"]] == [f"{stack.project}_{service}"]
    assert stack.run(service, "find /bundle -name key.pem").stdout == "/bundle/key.pem\n"
    assert f'name = "{service}"' in stack.run(service, "cat /bundle/member.toml").stdout


def test_the_switches_hold_only_guards_keys(stack):
    assert stack.run("switches", "ls /bundles").stdout.split() == [f"s{n}" for n in range(1, 7)]


def test_replicas_run_under_ryu_with_the_store_that_init_made(stack):
    for name in REPLICAS:
        log = docker("logs", stack.container(name)).stderr
        assert "the framework is ryu" in log
        assert "had no store" not in log


def test_pings_go_on_while_a_replica_is_stopped_and_it_catches_up(stack):
    before = stack.agreed_hash()
    with stack.lossless_pings(1, 3):
        stack.sh("docker compose stop c1")
        assert stack.inspect("c1")["State"]["ExitCode"] == 0
        set_up_new_flow(stack, 2, 5)
        set_up_new_flow(stack, 4, 6)
        stack.sh("docker compose start c1")
        stack.await_all_links()
        assert stack.agreed_hash() != before


def test_pings_go_on_while_a_replica_is_cut_off_and_it_catches_up_at_a_new_address(stack):
    before, address, replica = stack.agreed_hash(), stack.address("c3"), stack.container("c3")
    with stack.lossless_pings(1, 3):
        docker("network", "disconnect", stack.network, replica)
        set_up_new_flow(stack, 2, 6)
        eventually(lambda: "it hears 0 peers" in stack.get("c3", "/readyz"), PATIENCE)
        set_up_new_flow(stack, 3, 5)
        # Another container takes the address, so that c3 must be looked up again.
        image = os.environ["RYU_BFT_IMAGE"]
        other = docker("run", "-d", "--network", stack.network, image, "sleep", 60).stdout.strip()
        try:
            docker("network", "connect", "--alias", "c3", stack.network, replica)
        finally:
            docker("rm", "--force", other)
        assert stack.address("c3") != address
        stack.await_all_links()
        assert stack.agreed_hash() != before
    assert stack.inspect("c3")["RestartCount"] == 0


def test_the_guide_s_tour(stack):
    """With c2 stopped, a quorum needs both of the replicas that came back."""
    assert "3 received" in stack.sh(block("cli reserve"))
    assert stack.has_flow(4, 1, 4)


def test_keys_and_flows_outlast_the_containers(stack):
    stack.ping(5, 6)
    key = stack.run("c1", "sha256sum /bundle/key.pem").stdout
    stack.sh("docker compose down; docker compose up --detach")
    assert stack.run("c1", "sha256sum /bundle/key.pem").stdout == key
    assert stack.has_flow(5, 5, 6)
    set_up_new_flow(stack, 1, 5)
