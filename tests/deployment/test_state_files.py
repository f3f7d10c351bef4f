"""No flipped bit in a small state file goes unnoticed and changes what the file says."""

import pytest

from ryu_bft.common import levels
from ryu_bft.common.errors import RyuBftError
from ryu_bft.common.messages.charter import Succession
from ryu_bft.common.messages.records import Abstention
from ryu_bft.deployment.bundle import Bundle
from ryu_bft.deployment.charter_files import read_charters, write_charters
from ryu_bft.deployment.check import check_bundles
from ryu_bft.deployment.control_plan import plan_endpoints
from ryu_bft.deployment.in_band import InBandPlan
from ryu_bft.deployment.state_files import (
    pack_bootstrap,
    read_bootstrap,
    read_code_hash,
    read_watermarks,
    write_code_hash,
)
from ryu_bft.deployment.store import Store
from ryu_bft.deployment.surroundings import recall, remember
from ryu_bft.guard.watermarks import Watermarks
from tests.compatibility.releases import Installation, checkout
from tests.rig import ryu_bft


@pytest.fixture(scope="module")
def guard(tmp_path_factory):
    directory = tmp_path_factory.mktemp("files")
    ryu_bft("init", directory, "--topology", "linear:2")
    return Bundle(directory / "s1")


@pytest.fixture
def readers(guard):
    """Writes every file, and gives for each a function that reads it."""
    state = guard.state
    keep_watermarks(guard, 7, 2**60)
    remember(guard, recall(guard))
    guard.remember_keys(3, guard.cluster.founders[:1])
    write_charters(state, [Succession(guard.cluster.committee.charter, ())])
    InBandPlan(guard.topology, plan_endpoints(guard.topology, {"c1": "s1"})).save(state)
    write_code_hash(state, "12", "ab" * 32)
    yield {
        "app.code": lambda: read_code_hash(state),
        "switch.version": lambda: read_watermarks(state, guard.authority_key),
        "surroundings.json": lambda: recall(guard),
        "replica-keys.json": guard.known_keys,
        "charters.json": lambda: read_charters(state / "charters.json"),
        "control-plan.json": lambda: InBandPlan.find(state, guard, guard.topology).endpoints,
    }
    for path in state.iterdir():
        path.unlink()


def keep_watermarks(guard, version, counter):
    kept = Watermarks(guard)
    kept.write(version, counter)
    kept.close()


def flips(path):
    whole = path.read_bytes()
    number = int.from_bytes(whole, "big")
    with path.open("r+b", buffering=0) as file:
        for flipped in (*(number ^ 1 << bit for bit in range(8 * len(whole))), number):
            file.seek(0)
            file.write(flipped.to_bytes(len(whole), "big"))
            yield


def outcome(read):
    try:
        return read()
    except RyuBftError as error:
        return str(error)


def test_each_flipped_bit_is_named_or_changes_nothing(guard, readers):
    for name, read in readers.items():
        path, whole = guard.state / name, read()
        for _ in flips(path):
            found = outcome(read)
            assert found == whole or f"{path} is damaged" in found
        assert read() == whole


def test_so_it_is_for_a_guards_bootstrap_rules_and_older_ones_are_read(guard):
    plan = InBandPlan(guard.topology, plan_endpoints(guard.topology, {"c1": "s1"}))
    path, rules = guard.directory / "bootstrap.of", list(plan.rules()["s1"][:3])
    path.write_bytes(b"".join(rules))
    assert read_bootstrap(path) == rules
    path.write_bytes(whole := pack_bootstrap(rules))
    found = [outcome(lambda: read_bootstrap(path)) for _ in flips(path)]
    assert found.pop() == rules and all(f"{path} is damaged" in each for each in found)
    for size in (0, len(rules[0])):
        path.write_bytes(whole[:size])
        assert f"{path} is damaged" in "".join(check_bundles([guard.directory]))
    path.unlink()


def test_so_it_is_for_the_count_beside_a_store(tmp_path):
    def load():
        store = Store(tmp_path)
        try:
            return store.load("c1", "print")
        finally:
            store.close()

    store = Store(tmp_path)
    store.load("c1", "print")
    store.append([Abstention(4)] * 6, levels.HIGHEST)
    store.close()
    found = [outcome(load) for _ in flips(tmp_path / "replica.mark")]
    assert len(found.pop()) == 7
    assert all("checksum of replica.mark is wrong" in each for each in found)


def test_check_and_the_guard_name_a_damaged_version(guard, readers):
    path = guard.state / "switch.version"
    data = bytearray(path.read_bytes())
    data[5] ^= 1
    path.write_bytes(data)
    (guard.state / "charters.json").unlink()
    assert f"{path} is damaged" in "".join(check_bundles([guard.directory]))
    done = ryu_bft("guard", guard.directory, check=False)
    assert (done.returncode, f"{path} is damaged" in done.stderr) == (2, True)


def test_release_2_reads_them_and_what_it_writes_over_them_is_read(
    guard, readers, tmp_path, tmp_path_factory
):
    before = {name: read() for name, read in readers.items()}
    script = f"""
from pathlib import Path
from types import SimpleNamespace
from ryu_bft.deployment import bundle, charter_files, in_band, surroundings
from ryu_bft.guard.marks import Marks
state = Path({str(guard.state)!r})
guard = SimpleNamespace(state=state)
run, code = (state / "app.code").read_text().split()
(state / "app.code").write_text(run + " " + code)
marks = Marks(state)
marks.keep(marks.version + 1, marks.counter + 1)
surroundings.remember(guard, surroundings.recall(guard))
keys = bundle.Deployment.known_keys(guard)
bundle.Deployment.remember_keys(guard, keys.number, keys.replicas)
charter_files.write_charters(state, charter_files.read_charters(state / "charters.json"))
in_band.InBandPlan.find(state, None, SimpleNamespace(switches=())).save(state)
"""
    Installation(tmp_path, checkout(2, tmp_path_factory)).python("-c", script)
    assert not (guard.state / "surroundings.json").read_text().endswith("\n")
    after = {name: read() for name, read in readers.items()}
    assert after == before | {"switch.version": (8, 2**60 + 1)}
