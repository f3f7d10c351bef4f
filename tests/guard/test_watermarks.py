"""What a guard keeps on disk, and when."""

import os
import threading
import time

import pytest
from msgspec.structs import replace

from ryu_bft.common.errors import RyuBftError
from ryu_bft.common.messages.evidence import Seal, SealedUpdate
from ryu_bft.common.messages.service import Installed, RulesIdle, Update
from ryu_bft.common.openflow import table, wire
from ryu_bft.common.openflow.rules import Match, Rule
from ryu_bft.deployment.bundle import Bundle
from ryu_bft.deployment.net.reactor import Reactor
from ryu_bft.guard import watermarks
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


RULE = Rule(0, Match(eth_src=b"\xff" * 6), idle_seconds=1).add()


def agree(shell, version, *openflow, full=False):
    update = Update(shell.name, version, full, openflow)
    for name in ("c1", "c2"):
        sealed = SealedUpdate(replace(Seal.of(update), signer=name), update)
        shell.guard.receive(name, sealed, time.monotonic())


def shell_with_an_update(bundle, reactor=None):
    shell = TableShell(reactor or Reactor(), bundle)
    agree(shell, 7, full=True)
    return shell


def shell_at_version_7(bundle, reactor):
    """Its switch takes each update at once. Returns it, and the list of all that it sends."""
    shell, sent = shell_with_an_update(bundle, reactor), []
    shell.switch.apply = lambda updates, _: [shell.guard.confirm(each) for _, each in updates]
    shell._uplinks.send = lambda envelopes: sent.extend(message for _, message in envelopes)
    shell.step()
    shell.step()
    return shell, sent


def confirmed(sent):
    return max(message.version for message in sent if isinstance(message, Installed))


def test_rules_go_to_the_switch_during_the_sync_and_are_confirmed_after_it(bundle, monkeypatch):
    shell, sent = shell_at_version_7(bundle, reactor := Reactor())
    disk = threading.Event()
    monkeypatch.setattr(os, "fdatasync", lambda _: disk.wait(60))
    for version in (8, 9):
        agree(shell, version, RULE)
        for _ in range(3):
            shell.step()
            reactor.poll(0)
    shell.guard.on_idle([table.effect_of(RULE)[0]], 1, reactor.now)
    shell.step()
    assert shell.guard.table.version == 9
    assert confirmed(sent) == 7
    assert not any(isinstance(getattr(message, "body", None), RulesIdle) for message in sent)
    disk.set()
    for _ in range(600):
        reactor.poll(time.monotonic() + 0.1)
        shell.step()
        if confirmed(sent) == 9:
            break
    assert confirmed(sent) == 9


def test_a_sync_that_fails_in_the_background_stops_the_guard(bundle, monkeypatch):
    def fail(*_):
        raise OSError(5, "Input/output error")

    def run():
        for _ in range(600):
            shell.step()
            reactor.poll(time.monotonic() + 0.1)

    shell, sent = shell_at_version_7(bundle, reactor := Reactor())
    monkeypatch.setattr(os, "fdatasync", fail)
    agree(shell, 8, RULE)
    with pytest.raises(RyuBftError, match=r"switch\.version: Input/output error"):
        run()
    assert confirmed(sent) == 7


@pytest.mark.parametrize(("level", "raw"), [(3, wire.packet_out(1, bytes(14))), (2, RULE)])
def test_a_packet_waits_for_the_disk_and_so_do_rules_at_level_2(bundle, synced, level, raw):
    (shell, _), then = shell_at_version_7(bundle, Reactor()), {}
    shell.guard.requester.level = level
    shell.switch.apply = lambda *_: then.update(synced)
    agree(shell, 8, raw)
    shell.step()
    assert then[str(bundle.state / "switch.version")][1:8] == (8).to_bytes(7, "big")


def test_a_whole_configurations_version_is_on_disk_before_the_switch_gets_it(bundle, synced):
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
