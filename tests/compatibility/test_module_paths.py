import importlib
import subprocess

import pytest

from tests.compatibility.test_release_1 import RELEASE_1, THIS_BUILD


def modules_of_release_1():
    command = ["git", "ls-tree", "-r", "--name-only", RELEASE_1, "ryu_bft"]
    files = subprocess.check_output(command, cwd=THIS_BUILD, text=True).split()
    return [name[:-3].replace("/", ".") for name in files if name.endswith(".py")]


def test_the_packages_and_top_modules_of_release_1_can_be_imported():
    names = {name.split(".")[1] for name in modules_of_release_1()}
    # Importing these two runs them.
    for name in names - {"__init__", "__main__", "app"}:
        assert importlib.import_module(f"ryu_bft.{name}").__name__.startswith("ryu_bft.")


def test_an_old_path_gives_the_same_classes_as_the_new():
    from ryu_bft.errors import InputError
    from ryu_bft.routing.records import HostRecord
    from ryu_bft.topology.model import Topology

    import ryu_bft
    from ryu_bft.testing import Testbed

    assert (InputError, HostRecord) == (ryu_bft.InputError, ryu_bft.HostRecord)
    assert (Testbed, Topology) == (ryu_bft.Testbed, ryu_bft.Topology)


def test_a_path_that_never_existed_is_not_found():
    with pytest.raises(ModuleNotFoundError):
        importlib.import_module("ryu_bft.topology.nothing")
