"""Real replica processes, of which every founder is replaced while some members are away."""

import json
import re
import shutil
from types import SimpleNamespace

import pytest
from click.testing import CliRunner

from ryu_bft import Client, RyuBftError
from ryu_bft.cli.main import cli
from ryu_bft.client.proofs import write_proof
from ryu_bft.common.messages.evidence import Proof
from ryu_bft.common.messages.voting import Output
from ryu_bft.deployment.bundle import Bundle
from tests.rig import Loopback, eventually, free_ports

pytestmark = pytest.mark.slow

FOUNDERS = ("c1", "c2", "c3", "c4")


class Administered(Loopback):
    def cli(self, *arguments, code=0):
        """In this process, which spares each command a second."""
        done = CliRunner().invoke(cli, [*map(str, arguments), "--dir", str(self.directory)])
        assert done.exit_code == code, done.output or done.exception
        return done.output

    def add(self, name, port=None):
        port, metrics = port or free_ports(1)[0], free_ports(1)[0]
        self.cli("member", "add", name, "--replica", "--address", f"127.0.0.1:{port}")
        path = self.directory / name / "member.toml"
        path.write_text(re.sub(r'(metrics = ".*:)\d+', rf"\g<1>{metrics}", path.read_text()))
        assert self.status()["learners"] == [name]
        self.ports[name] = port
        self.names.append(name)
        self.start(name)
        eventually(lambda: self.states().get(name) == "active", 60)

    def remove(self, name):
        self.cli("member", "remove", name)
        self.processes.kill(name)

    def status(self):
        return json.loads(self.cli("status", "--json"))

    def states(self):
        return {each["name"]: each["state"] for each in self.status()["replicas"]}

    def proof(self, path, accused, *witnesses):
        def output(name, outcome):
            bundle = Bundle(self.directory / name)
            keys = bundle.cluster.keyring(name, bundle.seed, {})
            return keys.sign(Output(0, bytes(32), bytes(32), outcome))

        statements = tuple(output(name, b"x" * 32) for name in witnesses)
        proof = Proof(output(accused, bytes(32)), statements)
        write_proof(path, proof, Bundle(self.directory / "admin"))
        return path


@pytest.fixture(scope="module")
def story(tmp_path_factory):
    directory = tmp_path_factory.mktemp("members")
    with Administered(directory) as cluster:
        told = SimpleNamespace(cluster=cluster, away=directory / "away")
        shutil.copytree(cluster.directory / "client", told.away)
        told.early_proof = cluster.proof(directory / "early.json", "c1", "c2", "c3")
        cluster.processes.kill("c4")
        cluster.add("c5")
        eventually(lambda: cluster.states()["c4"] == "suspected")
        cluster.remove("c1")
        cluster.add("c6", cluster.ports["c1"])
        cluster.remove("c2")
        cluster.add("c7")
        cluster.cli("config", "set", "default_load=11")
        cluster.processes.kill("c7")
        eventually(lambda: cluster.states()["c7"] == "suspected")
        told.too_few = cluster.cli("member", "remove", "c3", code=3)
        cluster.start("c7")
        eventually(lambda: cluster.states()["c7"] == "active", 60)
        cluster.remove("c3")
        # All that c4 knows are gone, and no file tells it of the others.
        (cluster.directory / "charters.json").unlink()
        cluster.start("c4")
        eventually(lambda: "fetched the state" in cluster.log("c4"), 60)
        eventually(lambda: set(cluster.states().values()) == {"active"}, 60)
        cluster.add("c8")
        cluster.cli("member", "remove", "c4")
        eventually(lambda: "c4 was removed" in cluster.log("c4"))
        yield told


def returning(story, tmp_path, **addresses):
    """A client that has missed everything. What `addresses` leaves out leads nowhere."""
    bundle = shutil.copytree(story.away, tmp_path / "client")
    nowhere = dict(zip(FOUNDERS, free_ports(4), strict=True))
    lines = (f'{name} = "127.0.0.1:{port}"\n' for name, port in (nowhere | addresses).items())
    with (bundle / "member.toml").open("a") as file:
        file.writelines(("[addresses]\n", *lines))
    return bundle


def replicas_seen_by(bundle, timeout=20):
    with Client(bundle, timeout=timeout) as client:
        return [replica.name for replica in client.status().replicas]


def test_a_removal_that_would_leave_too_few_live_replicas_is_refused(story):
    assert "only 2 of 4 replicas would be live (c4 is suspected, c7 is suspected)" in story.too_few


def test_the_cluster_is_made_of_the_joiners(story):
    assert story.cluster.states() == dict.fromkeys(("c5", "c6", "c7", "c8"), "active")


@pytest.mark.parametrize(
    ("name", "reaches"),
    [("c1", "c6"), ("c4", "c4"), ("c99", "c7")],
    ids=["a founder's address is used again", "a leaver still runs", "a spare address"],
)
def test_a_client_that_missed_it_all_follows_from_one_address(story, tmp_path, name, reaches):
    bundle = returning(story, tmp_path, **{name: story.cluster.ports[reaches]})
    assert replicas_seen_by(bundle) == ["c5", "c6", "c7", "c8"]
    assert (bundle / "state" / "charters.json").exists()


def test_with_no_address_left_it_says_what_to_do_and_a_file_is_enough(story, tmp_path):
    bundle = returning(story, tmp_path)
    with pytest.raises(RyuBftError, match=r"copy a newer charters\.json"):
        replicas_seen_by(bundle, timeout=0.5)
    shutil.copy(story.cluster.directory / "charters.json", bundle)
    assert replicas_seen_by(bundle) == ["c5", "c6", "c7", "c8"]


def test_a_file_that_was_tampered_with_is_not_believed(story, tmp_path):
    bundle = returning(story, tmp_path)
    forged = (story.cluster.directory / "charters.json").read_text().replace("obft", "sbft")
    forged = forged.rstrip()  # of its checksum
    (bundle / "charters.json").write_text(forged)
    assert Bundle(bundle).charter_history().number == 0
    (bundle / "state" / "charters.json").write_text(forged)
    with pytest.raises(RyuBftError, match="charter 1 is not signed"):
        Client(bundle)


def test_a_process_that_knows_less_does_not_make_the_bundle_forget(story, tmp_path):
    bundle = Bundle(returning(story, tmp_path))
    successions = Bundle(story.cluster.directory / "admin").charter_history().successions
    bundle.charter_files().keep(successions)
    bundle.charter_files().keep(successions[:1])
    assert bundle.charter_history().number == len(successions)


def test_proofs_from_before_and_after_verify_with_cluster_toml_alone(story, tmp_path):
    cluster, public = story.cluster, tmp_path / "public"
    late_proof = cluster.proof(tmp_path / "late.json", "c8", "c5", "c6")
    public.mkdir()
    shutil.copy(story.away / "cluster.toml", public)
    for proof in (story.early_proof, late_proof):
        done = CliRunner().invoke(cli, ["evidence", "--verify", str(proof), "--dir", str(public)])
        assert done.output.startswith("valid"), done.output
    assert "c2 and c3 count no longer" in cluster.cli("evidence", "--verify", story.early_proof)
    framing = cluster.proof(tmp_path / "framing.json", "c8", "c1", "c2", "c3")
    assert "proves nothing" in cluster.cli("evidence", "--verify", framing, code=1)


def test_check_finds_nothing_wrong_although_an_address_was_used_twice(story):
    story.cluster.cli("config", "set", "protocol=sbft")
    story.cluster.cli("check")


def test_settings_are_shown_as_set_and_can_be_taken_back(story):
    cluster = story.cluster
    cluster.cli("config", "set", "capacity.c5=812.5", "location.c6=s2", "default_load=3")
    cluster.cli("config", "set", "option.idle_seconds=7")
    shown = json.loads(cluster.cli("config", "show", "--json"))["settings"]
    wanted = {
        "capacity.c5": 812.5,
        "location.c6": "s2",
        "default_load": 3,
        "option.idle_seconds": 7,
    }
    assert wanted.items() <= shown.items()
    c5, c6, *_ = cluster.status()["replicas"]
    assert (c5["capacity"], c6["location"]) == (812.5, "s2")
    cluster.cli("config", "set", "capacity.c5=null")
    assert "capacity.c5" not in cluster.cli("config", "show")


def test_a_new_client_never_trusts_the_founders(story):
    story.cluster.cli("member", "add", "alice")
    bundle = story.cluster.directory / "alice"
    assert json.loads((bundle / "charters.json").read_text())["successions"]


@pytest.mark.parametrize(
    ("command", "code", "reason"),
    [
        ("member add c1 --replica --address 127.0.0.1:1", 3, "new name"),
        ("member add c9 --replica", 2, "--address HOST:PORT"),
        ("member add c9 --replica --address nonsense", 2, "not HOST:PORT"),
        ("member add c9 --replica --address 127.0.0.1:1 --as client", 3, "may not ask"),
        ("member remove c5", 3, "use at least 4"),
        ("member remove s1", 3, "topology apply"),
        ("member remove nobody", 2, "no member"),
        ("config set f=2", 3, "use at least 7"),
        ("config set f=true", 2, "whole number"),
        ("config set protocol=pbft", 2, "use one of"),
        ("config set protocl=obft", 2, "did you mean protocol?"),
        ("config set timeout=1", 2, "edit cluster.toml"),
        ("config set protocol=mpbft capacity.c1=5", 3, "no member that has a capacity"),
        ("config set protocol=mpbft default_load=-1", 3, "not a number"),
        ("config set protocol=mpbft option.idle_seconds=1", 2, "two commands"),
        ("config set option.nonsense=1", 3, "nonsense"),
        ("member revoke c5", 3, "member remove"),
    ],
)
def test_a_mistake_changes_nothing(story, command, code, reason):
    cluster, before = story.cluster, story.cluster.status()["charter"]
    assert reason in cluster.cli(*command.split(), code=code)
    assert cluster.status()["charter"] == before
    assert not (cluster.directory / "c9").exists()
