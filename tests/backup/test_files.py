"""Backups of real replicas that have changed their charter, and what `restore` makes of them."""

import json
import shutil
from contextlib import closing
from hashlib import sha256

import msgspec
import pytest
from msgspec.structs import replace

from ryu_bft import Client
from ryu_bft.backup import sources
from ryu_bft.backup.file import Backup, read_backup, vouched_state, write_backup
from ryu_bft.backup.restoring import roles_in
from ryu_bft.backup.taking import take_backup
from ryu_bft.client.connection import Connection
from ryu_bft.client.history.reading import HistoryFilter, select
from ryu_bft.common.errors import InputError, RefusedError, RyuBftError
from ryu_bft.common.messages.backup import StateVoucher
from ryu_bft.common.messages.history import HistorySelection, LoggedChange
from ryu_bft.deployment.bundle import Bundle, Deployment
from ryu_bft.deployment.check import check_bundles, find_bundles
from ryu_bft.deployment.store import Store
from tests.rig import Loopback, eventually, ryu_bft

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with Loopback(tmp_path_factory.mktemp("old"), "--client=alice", "--client=bob") as cluster:
        cluster.authority = Deployment(cluster.directory / "authority")
        cluster.file = cluster.directory.parent / "today.backup"
        ryu_bft("config", "set", "protocol=sbft", "--dir", cluster.directory)
        ryu_bft("backup", cluster.file, "--dir", cluster.directory)
        yield cluster


@pytest.fixture(scope="module")
def restored(cluster):
    """At the old replicas' addresses. They are still running there."""
    out = cluster.directory.parent / "restored"
    ryu_bft("member", "add", "carol", "--dir", cluster.directory)
    options = "--authority", cluster.directory, "--out", out, "--revoke=bob", "--json"
    return out, json.loads(ryu_bft("restore", cluster.file, *options).stdout)


def keys_of(bundle):
    return bundle.cluster.keyring(bundle.name, bundle.seed, {})


@pytest.mark.parametrize("lie", ["state", "chunk", "short", "silence", "other's", "noise"])
def test_a_liar_neither_falsifies_nor_prevents_a_backup(cluster, lie):
    liar = keys_of(Bundle(cluster.directory / "c1"))

    class Deceived(Connection):
        def rows_of_each(self, payload):
            said = super().rows_of_each(payload)
            false = liar.sign(StateVoucher(read_backup(cluster.file).label.state)).raw
            lies = {"state": (false,), "other's": said.get("c2", ()), "noise": (b"\xc1",)}
            # It comes first, and so is the first to be asked for the state.
            return {"c1": lies.get(lie, said.pop("c1", ()))} | said

        def rows_from(self, replica, *question):
            (chunk,) = super().rows_from(replica, *question)
            lies = {"chunk": (chunk[::-1],), "short": (chunk[:1],)}
            return lies.get(lie, ()) if replica == "c1" else (chunk,)

    with closing(Deceived(Bundle(cluster.directory / "admin"), 30)) as admin:
        backup = take_backup(admin)
    assert backup.label.state.epoch > read_backup(cluster.file).label.state.epoch
    assert vouched_state(backup, cluster.authority, "it").charter.protocol == "sbft"


def test_a_client_takes_none_and_no_other_file_is_overwritten(cluster):
    alice = closing(Connection(Bundle(cluster.directory / "alice"), 30))
    with alice as connection, pytest.raises(RefusedError, match="only an administrator"):
        take_backup(connection)
    done = ryu_bft("backup", cluster.directory / "c1/key.pem", check=False)
    assert (done.returncode, "exists, and is no backup" in done.stderr) == (2, True)
    assert cluster.file.stat().st_mode & 0o077 == 0


def test_the_application_need_not_be_installed_where_backups_are_taken(cluster, monkeypatch):
    monkeypatch.setattr("ryu_bft.deployment.bundle.load_factory", pytest.fail)
    assert "alice" in vouched_state(read_backup(cluster.file), cluster.authority, "it").roster


def test_a_damaged_or_foreign_file_is_named(cluster, restored, tmp_path):
    whole, path = cluster.file.read_bytes(), tmp_path / "copy"
    cases = {
        b"": "is no backup",
        b"switches: [s1]\n": "is no backup",
        whole.replace(b"\n", b"\r\n"): "is no backup",
        whole.replace(b"backup 1", b"backup 2", 1): "has format 2.*upgrade ryu-bft",
        whole[:17] + sha256(b"\x90").digest() + b"\x90": "is damaged",
        whole + b"\n": "is damaged",
    }
    for at in range(17, len(whole), len(whole) // 50):
        cases[whole[:at]] = "is damaged"
        cases[whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :]] = "is damaged"
    for data, words in cases.items():
        path.write_bytes(data)
        with pytest.raises(InputError, match=f"{path} {words}"):
            sources.from_backup(path, cluster.authority)
    with pytest.raises(InputError, match="is not from the deployment of"):
        sources.from_backup(cluster.file, Deployment(restored[0] / "authority"))


@pytest.mark.parametrize(
    ("signer", "vouchers", "words"),
    [
        ("admin", "c1 c2", None),
        ("admin", "c1 c1", "do not vouch"),
        ("admin", "c1 alice", "do not vouch"),
        ("c1", "c1 c2 c3 c4", "no administrator has signed"),
        ("../restored/admin", "c1 c2 c3 c4", "no administrator has signed"),
        ("alice", "c1 c2 c3 c4", "alice, who signed it, is no administrator"),
    ],
)
def test_no_backup_passes_without_both_an_administrator_and_a_witness(
    cluster, restored, tmp_path, signer, vouchers, words
):
    true, path = read_backup(cluster.file), tmp_path / "forged"
    snapshot = true.snapshot.replace(b"bob", b"eve")
    state = replace(true.label.state, digest=sha256(snapshot).digest())
    bundle = Bundle(cluster.directory / signer)
    forged = Backup(
        keys_of(bundle).sign(replace(true.label, state=state)),
        (bundle.directory / "certificate.pem").read_bytes(),
        tuple(
            keys_of(Bundle(cluster.directory / name)).sign(StateVoucher(state))
            for name in vouchers.split()
        ),
        snapshot,
    )
    write_backup(path, forged)
    if words is None:
        assert "eve" in sources.from_backup(path, cluster.authority).machine.roster
        # What was signed for the true state is of no use for another.
        write_backup(path, replace(true, snapshot=snapshot))
    with pytest.raises(InputError, match=words or "no administrator has signed"):
        sources.from_backup(path, cluster.authority)


def test_it_says_what_is_lost_and_leaves_out_whom_it_is_told_to(cluster, restored):
    out, report = restored
    assert not check_bundles(find_bundles(out))
    assert "revocations since then: admin, alice are admitted again" in report["lost"][1]
    assert report["lost"][2] == "members that it does not know: carol"
    assert not (out / "bob").exists()
    machine = sources.from_backup(cluster.file, cluster.authority).machine
    for names, words in (["admin"], "no administrator"), (["c1"], "no such client"):
        with pytest.raises(InputError, match=words):
            roles_in(machine, names)
    again = "restore", cluster.file, "--authority", cluster.directory, "--out", out
    assert "exists, and may hold keys" in ryu_bft(*again, check=False).stderr


def test_the_history_goes_on_and_tells_of_the_restore(restored):
    bundle = Bundle(restored[0] / "c1")
    [first], machine = Store(bundle.state).load("c1", bundle.fingerprint), bundle.machine()
    machine.restore(first.snapshot)
    rows = machine.history.rows(HistorySelection())
    entries, _ = select(
        [msgspec.msgpack.decode(r, type=LoggedChange) for r in rows], HistoryFilter()
    )
    assert [(each.member, each.summary[:24]) for each in entries if each.kind == "admin"] == [
        ("admin", "set protocol=sbft"),
        ("admin", "asked for a backup"),
        (None, "the cluster was restored"),
    ]


def test_the_old_replicas_fool_no_restored_member(cluster, restored, tmp_path):
    """Even if they speak the new cluster's dialect, and accept its certificates."""
    out, _ = restored
    old, new = Deployment(cluster.directory / "admin"), Deployment(out / "admin")
    assert not {each.key for each in old.cluster.founders} & {m.key for m in new.cluster.founders}
    (succession,) = old.charter_history().successions
    assert not new.charter_history().learn(succession)
    for name in ("c1", "c2"):
        impostor = shutil.copytree(out / name, tmp_path / name)
        for file in ("key.pem", "certificate.pem"):
            shutil.copy(cluster.directory / name / file, impostor)
        cluster.processes.stop(name)
        cluster.start(name, impostor)
    eventually(lambda: all(cluster.log(name).count(" starts in ") == 2 for name in ("c1", "c2")))
    with Client(out, timeout=3) as client, pytest.raises(RyuBftError) as refusal:
        client.status()
    assert "fewer than 2 replicas answer" in str(refusal.value)
    assert str(refusal.value).count("its certificate is not from this deployment") == 4


def test_a_survivor_must_be_stopped_and_have_a_state(cluster, restored):
    with pytest.raises(RyuBftError, match="is this replica running"):
        sources.from_survivor(cluster.directory / "c4", cluster.authority)
    with pytest.raises(InputError, match="is not from the deployment"):
        sources.from_survivor(restored[0] / "c4", cluster.authority)
    cluster.processes.kill("c4")
    assert (
        "carol" in sources.from_survivor(cluster.directory / "c4", cluster.authority).machine.roster
    )
    shutil.rmtree(cluster.directory / "c4/state")
    with pytest.raises(InputError, match="there is no store"):
        sources.from_survivor(cluster.directory / "c4", cluster.authority)
    Store(cluster.directory / "c4/state").close()
    with pytest.raises(InputError, match="it has executed nothing"):
        sources.from_survivor(cluster.directory / "c4", cluster.authority)
