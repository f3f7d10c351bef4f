import importlib
import pkgutil
import re
from pathlib import Path

import pytest

import ryu_bft
from ryu_bft import Router
from ryu_bft.applications import Journal
from ryu_bft.compat.module_paths import MOVED, new_path
from ryu_bft.deployment.bundle import load_factory
from tests.compatibility.releases import checkout, every_release


@every_release
def test_the_packages_and_top_modules_of_a_release_can_be_imported(release, tmp_path_factory):
    package = checkout(release, tmp_path_factory) / "ryu_bft"
    names = {module.name for module in pkgutil.iter_modules([str(package)])}
    # Importing these two runs them.
    for name in names - {"__main__", "app"}:
        assert importlib.import_module(f"ryu_bft.{name}").__name__.startswith("ryu_bft.")


@every_release
def test_every_path_in_its_manual_leads_somewhere(release, tmp_path_factory):
    pages = checkout(release, tmp_path_factory).glob("docs/*.md")
    paths = {path for page in pages for path in re.findall(r"ryu_bft(?:\.\w+)+", page.read_text())}
    assert "ryu_bft.routing.router" in paths and importlib.util.find_spec("ryu_bft.app")
    assert all(pkgutil.resolve_name(path) for path in paths - {"ryu_bft.app"})


def test_the_factories_that_deployments_have_stored_load():
    assert load_factory("ryu_bft.routing.router:Router") is Router
    assert load_factory("ryu_bft.hosting.journal:Journal") is Journal


def test_an_old_path_gives_the_same_classes_as_the_new():
    from ryu_bft.errors import InputError
    from ryu_bft.routing.records import HostRecord
    from ryu_bft.testing import Testbed
    from ryu_bft.topology.model import Topology

    assert (InputError, HostRecord) == (ryu_bft.InputError, ryu_bft.HostRecord)
    assert (Testbed, Topology) == (ryu_bft.Testbed, ryu_bft.Topology)


def test_a_path_that_never_existed_is_not_found():
    with pytest.raises(ModuleNotFoundError):
        importlib.import_module("ryu_bft.topology.nothing")


def test_every_old_path_leads_to_a_module_and_hides_none():
    def exists(path):
        place = Path(ryu_bft.__file__).parents[1] / path.replace(".", "/")
        return place.with_suffix(".py").exists() or (place / "__init__.py").exists()

    for old in MOVED:
        path = f"ryu_bft.{old}"
        while moved_to := new_path(path):
            assert not exists(path)
            path = moved_to
        assert exists(path), old


def test_a_path_that_has_moved_twice_is_followed():
    from ryu_bft.cluster import Cluster
    from ryu_bft.topology.gml import parse_gml

    assert Cluster.__module__ == "ryu_bft.consensus.membership.committee"
    assert parse_gml.__module__ == "ryu_bft.common.topology.formats.gml"
