"""What a guard keeps on disk, and when."""

import os

import pytest

from ryu_bft.common.errors import RyuBftError
from ryu_bft.common.messages.service import Installed, Update
from ryu_bft.deployment.bundle import Bundle
from ryu_bft.deployment.net.reactor import Reactor
from ryu_bft.guard import watermarks
from ryu_bft.guard.core import Orders
from ryu_bft.guard.service import GuardService
from ryu_bft.guard.table_shell import TableShell
from tests.rig import free_ports, ryu_bft


@pytest.fixture
def bundle(tmp_path):
    hosts = [f"--host=127.0.0.1:{port}" for port in free_ports(4)]
    ryu_bft("init", tmp_path / "d", "--topology=ring:3", f"--ovs-run-dir={tmp_path}", *hosts)
    return Bundle(tmp_path / "d" / "s1")


@pytest.fixture
def synced(monkeypatch):
    """What a power failure would leave: each file as it was when it was last synced."""
    disk = {}

    def sync(descriptor):
        path = os.readlink(f"/proc/self/fd/{descriptor}")
        if os.path.isdir(path):
            disk[path] = os.listdir(path)
        else:
            with open(path, "rb") as file:
                disk[path] = file.read()

    monkeypatch.setattr(os, "fsync", sync)
    monkeypatch.setattr(os, "fdatasync", sync)
    return disk


def shell_with_an_update(bundle):
    shell = TableShell(Reactor(), bundle)
    update = Update("s1", 7, True, ()), Installed(7, bytes(32), False)
    shell.guard.step = lambda *_: Orders(updates=[update])
    return shell


def test_a_version_is_on_disk_before_the_switch_gets_it(bundle, synced):
    shell, then = shell_with_an_update(bundle), {}
    shell.switch.apply = lambda *_: then.update(synced)
    shell.step()
    assert then[str(bundle.state / "switch.version")][1:8] == (7).to_bytes(7, "big")
    assert "switch.version" in then[str(bundle.state)]


@pytest.mark.parametrize("slow_from", [-1.0, 60.0], ids=["slow disk", "quick disk"])
def test_so_it_is_for_each_of_several_guards_in_one_process(bundle, synced, monkeypatch, slow_from):
    monkeypatch.setattr(watermarks, "_SLOW_SYNC_SECONDS", slow_from)
    bundles, on_disk = [Bundle(bundle.directory.parent / name) for name in ("s1", "s2", "s3")], []
    shells = [shell_with_an_update(each) for each in bundles]
    for shell, each in zip(shells, bundles, strict=True):
        path = str(each.state / "switch.version")
        shell.switch.apply = lambda *_, path=path: on_disk.append(synced[path][1:8])
    GuardService(Reactor()).step(shells)
    assert on_disk == [(7).to_bytes(7, "big")] * 3


def test_a_new_key_of_a_replica_outlasts_a_power_failure(bundle, synced):
    bundle.remember_keys(3, ())
    assert (bundle.state / "replica-keys.json").read_bytes() in synced.values()
    assert "replica-keys.json" in synced[str(bundle.state)]


def test_a_version_that_cannot_be_kept_is_not_applied(bundle, monkeypatch):
    def fail(*_):
        raise OSError(28, "No space left on device")

    shell = shell_with_an_update(bundle)
    shell.switch.apply = lambda *_: pytest.fail("applied")
    monkeypatch.setattr(os, "pwrite", fail)
    with pytest.raises(RyuBftError, match=r"switch\.version: No space.*free some space"):
        shell.step()


def test_a_restarted_guard_counts_on_without_the_clock_or_the_replicas(bundle, monkeypatch):
    def counter_of_a_report():
        shell = TableShell(Reactor(), bundle)
        # The first report would wait for the probes. A change does not.
        shell.guard.on_ports([1, 2])
        shell.guard.on_ports([1])
        shell.step()
        return max(shell.guard.requester.pending)

    first = counter_of_a_report()
    monkeypatch.setattr("time.time_ns", lambda: 1)
    assert counter_of_a_report() > first
