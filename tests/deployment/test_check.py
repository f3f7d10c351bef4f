import shutil
import stat
from datetime import timedelta

import pytest

from ryu_bft.deployment import pki
from ryu_bft.deployment.bundle import Bundle
from ryu_bft.deployment.check import check_bundles, find_bundles
from tests.rig import ryu_bft


@pytest.fixture(scope="module")
def pristine(tmp_path_factory):
    directory = tmp_path_factory.mktemp("pristine")
    ryu_bft("init", directory, "--topology", "linear:2")
    return directory


@pytest.fixture
def deployment(pristine, tmp_path):
    return shutil.copytree(pristine, tmp_path / "deployment")


def problems(directory):
    return "\n".join(check_bundles(find_bundles(directory)))


def test_each_bundle_holds_one_private_key_that_only_its_owner_can_read(pristine):
    holders = {}
    for path in pristine.rglob("*"):
        if path.is_file() and b"PRIVATE KEY" in path.read_bytes():
            assert (path.name, stat.S_IMODE(path.stat().st_mode)) == ("key.pem", 0o600)
            holders[path.read_bytes()] = path.parent.name
    names = ["admin", "authority", "c1", "c2", "c3", "c4", "client", "reassigner", "s1", "s2"]
    assert sorted(holders.values()) == names
    assert "9 checked, and no problem found" in ryu_bft("check", pristine).stdout


def test_init_never_overwrites_keys(deployment):
    key = (deployment / "c1/key.pem").read_bytes()
    assert ryu_bft("init", deployment, check=False).returncode == 2
    assert (deployment / "c1/key.pem").read_bytes() == key


@pytest.mark.parametrize(
    ("file", "old", "new", "expected"),
    [
        ("c1/cluster.toml", "timeout =", "timout =", "did you mean `timeout`"),
        ("c1/cluster.toml", "max_byzantine = 1", 'max_byzantine = "one"', "max_byzantine"),
        ("c1/cluster.toml", "max_byzantine = 1", "max_byzantine = 2", "use at least 7"),
        ("c1/cluster.toml", "version = 3", "version = 4", "upgrade ryu-bft"),
        ("c1/cluster.toml", "[consensus]", "[consensus", "not valid TOML"),
        ("c1/cluster.toml", ":6702", ":6701", "give each replica its own port"),
        ("c1/cluster.toml", ":6702", ":port", "`addresses.c2`"),
        ("c1/cluster.toml", "silence = 1.0", "silence = 0.1", "two heartbeats"),
        ("c1/cluster.toml", "[application.options]", "[application.options]\nx = 1", "'x'"),
        ("c1/cluster.toml", "[assignment.capacity]", "[assignment.capacity]\nc9 = 1", "c9"),
        ("c2/member.toml", ":6702", ":6701", "clashes with `listen` of c1"),
        ("c2/member.toml", ":9702", ":6702", "clashes with `listen` of c2"),
        ("c2/member.toml", 'name = "c2"', 'name = "c3"', "the certificate is for c2"),
        ("s2/member.toml", "s2.mgmt", "s1.mgmt", "its own bridge"),
        ("s2/topology.json", '"dpid": 2', '"dpid": 1', "datapath id"),
    ],
)
def test_a_mistake_is_named_with_its_file(deployment, file, old, new, expected):
    path = deployment / file
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))
    found = problems(deployment)
    assert expected in found
    assert str(path) in found


def test_bundles_that_disagree_are_named(deployment):
    path = deployment / "c3/cluster.toml"
    path.write_text(path.read_text().replace('"obft"', '"sbft"'))
    done = ryu_bft("check", deployment, check=False)
    assert done.returncode == 2
    assert f"{deployment / 'c3'}: its cluster.toml" in done.stderr


def test_mismatched_keys_are_named(deployment, tmp_path):
    shutil.copy(deployment / "c2/key.pem", deployment / "c1/key.pem")
    assert "c1/key.pem does not match certificate.pem" in problems(deployment / "c1")
    ryu_bft("init", tmp_path / "other", "--topology", "linear:2")
    for name in ("key.pem", "certificate.pem"):
        shutil.copy(tmp_path / "other/c3" / name, deployment / "c3" / name)
    assert "from another authority" in problems(deployment / "c3")
    assert "not the key that the roster has for c3" in problems(deployment / "c3")
    (deployment / "c4/key.pem").chmod(0o644)
    assert "chmod 600" in problems(deployment / "c4")


@pytest.mark.parametrize(("days", "words"), [(-1, "expired on"), (29, "expires on"), (31, None)])
@pytest.mark.parametrize("file", ["certificate.pem", "authority.pem", "switches.pem"])
def test_a_certificate_at_its_end_is_named(deployment, monkeypatch, file, days, words):
    guard, authority = Bundle(deployment / "s1"), pki.read_key(deployment / "authority/key.pem")
    member = guard.directory / "member.toml"
    tls = 'switch_tls = {certificate="certificate.pem", key="key.pem", authority="switches.pem"}'
    listening = f'listen_for_switch = "127.0.0.1:6653"\n{tls}\n# '
    member.write_text(member.read_text().replace("switch = ", listening))
    shutil.copy(guard.directory / "authority.pem", guard.directory / "switches.pem")
    monkeypatch.setattr(pki, "_LIFETIME", timedelta(days=days))
    key = pki.read_key(guard.directory / "key.pem") if file == "certificate.pem" else authority
    ending = pki.certify("s1", key.public_key(), guard.config.deployment, authority)
    pki.write_certificate(guard.directory / file, ending)
    found = problems(guard.directory)
    assert found.startswith(f"{guard.directory / file} {words}") if words else not found


def test_a_replica_refuses_a_damaged_store_and_a_wrong_bundle(deployment):
    (deployment / "c1/state/replica.db").write_bytes(b"not a database" * 500)
    done = ryu_bft("replica", deployment / "c1", check=False)
    assert (done.returncode, "replica.db is damaged" in done.stderr) == (1, True)
    done = ryu_bft("guard", deployment / "c1", check=False)
    assert (done.returncode, "whose role is replica" in done.stderr) == (2, True)
