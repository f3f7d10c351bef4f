import pytest

from ryu_bft.common.topology.load import load_topology


@pytest.fixture
def warnings():
    return []


@pytest.fixture
def load(tmp_path, warnings):
    """Save text as a file and load it. The name may end in `:choice`, for Python files."""

    def load(name, text, encoding="utf-8"):
        (tmp_path / name.partition(":")[0]).write_bytes(text.encode(encoding))
        return load_topology(str(tmp_path / name), warnings.append)

    return load
