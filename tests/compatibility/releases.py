"""The real releases, taken from git."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

import ryu_bft
from tests.conftest import need

# A release's number is that of its level.
COMMITS = {1: "3882e86", 2: "35d9f42"}
THIS_BUILD = Path(ryu_bft.__file__).parents[1]

every_release = pytest.mark.parametrize("release", COMMITS)


def checkout(release, tmp_path_factory):
    directory = tmp_path_factory.getbasetemp() / f"release-{release}"
    if not directory.exists():
        command = ["git", "archive", COMMITS[release]]
        archive = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True)
        need(archive.returncode == 0, "the project's git history")
        directory.mkdir()
        subprocess.run(["tar", "-x"], input=archive.stdout, cwd=directory, check=True)
    return directory


@pytest.fixture
def release_1(tmp_path_factory):
    return checkout(1, tmp_path_factory)


class Installation:
    """Each process that starts runs whichever build is installed at that moment."""

    def __init__(self, directory, build):
        self._hook = directory / "site" / "sitecustomize.py"
        self._hook.parent.mkdir()
        self.env = {"PYTHONPATH": str(self._hook.parent), "PYTHONDONTWRITEBYTECODE": "1"}
        self.install(build)

    def install(self, build):
        """A replica's copies of a hosted app keep to the build that it started with."""
        self._hook.write_text(
            "import os, sys\n"
            "if 'ryu_bft.hosting.child' not in sys.orig_argv:\n"
            f"    os.environ['BUILD'] = {str(build)!r}\n"
            "sys.path.insert(0, os.environ['BUILD'])"
        )

    def python(self, *arguments):
        """What it prints. It runs in the installation's directory."""
        options = {"cwd": self._hook.parents[1], "env": os.environ | self.env, "text": True}
        done = subprocess.run([sys.executable, *arguments], capture_output=True, **options)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout
