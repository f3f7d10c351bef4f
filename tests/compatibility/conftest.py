import shutil
from pathlib import Path

import pytest


def stored(name, tmp_path):
    directory = shutil.copytree(Path(__file__).parent / name, tmp_path / name)
    for key in directory.rglob("key.pem"):
        key.chmod(0o600)  # git does not keep this
    return directory


@pytest.fixture
def v1(tmp_path):
    return stored("v1", tmp_path)


@pytest.fixture
def v2(tmp_path):
    return stored("v2", tmp_path)


@pytest.fixture
def v3(tmp_path):
    return stored("v3", tmp_path)
