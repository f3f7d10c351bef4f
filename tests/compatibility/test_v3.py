"""The stored deployments of level 3 open, serve again, and are restored from their backups."""

import json
import os
from contextlib import closing, contextmanager
from random import Random

import msgspec
import pytest
import tomli_w
from click.testing import CliRunner

from ryu_bft import Client
from ryu_bft.cli.main import cli
from ryu_bft.client.hosted import call_http
from ryu_bft.common.messages.hosting import HttpCall
from ryu_bft.common.messages.records import Checkpoint
from ryu_bft.deployment import surroundings
from ryu_bft.deployment.bundle import Bundle
from ryu_bft.deployment.check import check_bundles, find_bundles
from ryu_bft.deployment.store import Store
from ryu_bft.guard.watermarks import Watermarks
from ryu_bft.hosting import ledger
from ryu_bft.hosting.memory import records
from ryu_bft.lab.emulation.processes import Supervisor
from ryu_bft.state.transaction import View
from tests.compatibility.test_v2 import restored
from tests.hosting.rig import app_of, need_ryu
from tests.rig import RYU_BFT, eventually, free_ports

REPLICAS = ["c1", "c2", "c4", "c5"]
HISTORY = "history --limit 0 --rules"


def expected(deployment):
    return json.loads((deployment / "expected.json").read_text())


def printed(*arguments):
    result = CliRunner().invoke(cli, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


def answer(deployment, command):
    said = json.loads(printed(*command.split(), "--json", "--dir", deployment))
    # The roster has no order.
    return sorted(said, key=lambda member: member["name"]) if command == "member list" else said


def cut_to(then, now):
    """`now` without the keys that a later release has added."""
    if isinstance(then, dict):
        return {key: cut_to(value, now[key]) for key, value in then.items()}
    if isinstance(then, list):
        return [cut_to(*pair) for pair in zip(then, now, strict=True)]
    return now


def from_backup(old):
    new = old.with_name("restored")
    printed("restore", old / "cluster.backup", "--authority", old / "authority", "--out", new)
    assert not check_bundles(find_bundles(new))
    return new


def move_to_free_ports(deployment):
    replicas = Bundle(deployment / "admin").charter_history().latest.everyone
    ports = zip(replicas, free_ports(len(replicas)), strict=True)
    addresses = {name: f"127.0.0.1:{port}" for name, port in ports}
    for path in deployment.glob("*/member.toml"):
        member = msgspec.toml.decode(path.read_bytes())
        kept = {key: value for key, value in member.items() if key not in ("metrics", "listen")}
        path.write_text(tomli_w.dumps(kept | {"addresses": addresses}))


@contextmanager
def serving(deployment, replicas, env=None):
    """Only a quorum runs, so every one of them is needed."""
    move_to_free_ports(deployment)
    with Supervisor(deployment.parent) as processes, Client(deployment, timeout=60) as client:
        for name in replicas:
            processes.start(name, [*RYU_BFT, "replica", str(deployment / name)], env=env)

        def all_answer():
            for name in replicas:
                assert processes.alive(name), processes.log_tail(name)
            with Client(deployment, timeout=1) as impatient:
                found = impatient.status().replicas
            return {each.name for each in found if each.state_hash} == set(replicas)

        eventually(all_answer, 60)
        yield client
    for name in replicas:
        assert "Traceback" not in processes.log_path(name).read_text(), processes.log_tail(name)


@pytest.mark.parametrize(("name", "bundles"), [("router", 7), ("hosted", 4)])
def test_the_configuration_opens(v3, name, bundles):
    assert f"{bundles} checked, and no problem found" in printed("check", v3 / name)


@pytest.mark.parametrize("replica", ["c1", "c4", "c5"], ids=["stopped", "killed", "joiner"])
def test_the_checkpoint_and_the_log_after_it_open_whole(v3, replica):
    bundle, then = Bundle(v3 / "router" / replica), expected(v3 / "router")["state_hash"]
    assert restored(bundle).digest().hex() == then
    with closing(Store(bundle.state)) as store:
        checkpoint, *_ = store.load(replica, bundle.fingerprint)
    assert isinstance(checkpoint, Checkpoint)
    machine = bundle.machine()
    machine.restore(checkpoint.snapshot)
    assert machine.level == 3 and machine.digest().hex() != then


@pytest.mark.parametrize("member", ["admin", "c1", "c5", "s1", "s4"])
def test_a_member_still_knows_who_the_replicas_are(v3, member):
    assert list(Bundle(v3 / "router" / member).charter_history().latest.everyone) == REPLICAS


@pytest.mark.parametrize(("switch", "neighbours"), [("s1", {"s2", "s4"}), ("s4", {"s1", "s3"})])
def test_a_guard_still_knows_its_version_and_its_cables(v3, switch, neighbours):
    guard, table = Bundle(v3 / "router" / switch), restored(Bundle(v3 / "router/c1")).table(switch)
    with closing(Watermarks(guard)) as watermarks:
        assert watermarks.version == table.version > 0 and watermarks.counter > 0
    assert {link.peer for link in surroundings.recall(guard).links} == neighbours


def test_the_proof_still_convicts(v3):
    said = printed("evidence", "--verify", v3 / "router/proof.json", "--dir", v3 / "router/admin")
    assert said.startswith("valid: c2 signed")


@pytest.mark.slow
def test_the_routers_replicas_answer_as_they_did_and_go_on(v3):
    deployment = v3 / "router"
    with serving(deployment, ["c1", "c4", "c5"]) as client:
        for command, then in expected(deployment)["printed"].items():
            assert cut_to(then, answer(deployment, command)) == then, command
        assert client.set_quota("carol", flows=1).used_flows == 1


@pytest.mark.slow
def test_the_routers_backup_makes_a_new_cluster(v3):
    deployment, before = from_backup(v3 / "router"), expected(v3 / "router")["printed"]
    # The convicted c2 has a new key, and counts again.
    with serving(deployment, ["c1", "c2", "c5"]) as client:
        for command in ("flows", "hosts", "quota", "topology show"):
            assert cut_to(before[command], answer(deployment, command)) == before[command], command
        # The last entry is the taking of the backup.
        entries = before[HISTORY]["entries"][:-1]
        assert cut_to(entries, answer(deployment, HISTORY)["entries"][: len(entries)]) == entries
        assert client.status().protocol == "sbft"
        assert client.set_quota("carol", flows=1).used_flows == 1


def test_the_apps_memory_needs_both_the_snapshot_and_the_entries_after_it(v3):
    view = View(restored(Bundle(v3 / "hosted/c1")).partitions)
    head, snapshot = ledger.head(view), records.read(view).latest
    later = b"".join(ledger.entry(view, each + 1) for each in range(snapshot.index, head.last))
    assert not head.can_replay
    assert b"%d" % expected(v3 / "hosted")["memory"]["recent"][-1] in later


@pytest.mark.slow
@pytest.mark.parametrize("source", ["stores", "backup"])
def test_the_app_goes_on_with_its_memory(v3, source):
    def memory(method, body=b""):
        return json.loads(call_http(client._connection, HttpCall(method, "/memory", (), body)).body)

    need_ryu()
    then = expected(v3 / "hosted")
    deployment = from_backup(v3 / "hosted") if source == "backup" else v3 / "hosted"
    path = os.pathsep.join(filter(None, [str(v3 / "app"), os.environ.get("PYTHONPATH")]))
    with serving(deployment, ["c1", "c2", "c3"], {"PYTHONPATH": path}) as client:
        eventually(lambda: (app := app_of(client)).restores and app.is_running, 90)
        assert memory("GET") == then["memory"]
        memory("POST", b"5")
        # The total is a variable of a waiting thread, and the draw is the generator's next.
        *earlier, last = memory("GET")["tokens"]
        dice = Random(3)
        draws = [dice.random() for _ in (*earlier, last)]
        assert (earlier, last) == (then["memory"]["tokens"], [5, earlier[-1][1] + 5, draws[-1]])
        app = app_of(client)
        assert (app.run, app.code) == (1, then["code"])
