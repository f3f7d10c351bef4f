"""Which files are an app's code, and what in them keeps state where no snapshot looks."""

from hashlib import sha256

import pytest

from ryu_bft.hosting.spec import Spec
from ryu_bft.lab.app_check.suspects import unseen_state
from ryu_bft.replica.hosted.code import hash_of_code, is_unchanged
from ryu_bft.replica.ready import CodeInUse

IMPORTED = {
    "apps/main.py": "import json, beside\nfrom ryu import cfg\ndef f(): from lib.deep import leaf",
    "apps/beside.py": "import main\nfrom above import (\n  name,\n)",
    "above.py": "name = 1",
    "lib/__init__.py": "",
    "lib/deep/leaf.py": "from . import sibling\nfrom ..uncle import *\nfrom ..... import beyond",
    "lib/deep/sibling.py": "def unfinished(",
    "lib/uncle.py": "",
}
OTHERS = {"apps/unused.py": "", "lib/unused.py": "", "ryu/cfg.py": ""}


def write(directory, files, app):
    for name, source in files.items():
        (directory / name).parent.mkdir(parents=True, exist_ok=True)
        (directory / name).write_text(source)
    return Spec(apps=(app,), framework="ryu", directory=str(directory))


def test_an_edit_of_any_module_of_its_own_is_noticed(tmp_path):
    spec = write(tmp_path, IMPORTED | OTHERS, "apps/main.py")
    in_use = CodeInUse(1, 0, hash_of_code(spec))
    for name, source in (IMPORTED | OTHERS).items():
        (tmp_path / name).write_text(f"{source}\n# edited")
        assert is_unchanged(tmp_path, spec, in_use) == (name in OTHERS), name
        (tmp_path / name).write_text(source)


def test_an_installed_app_counts_with_its_package_and_without_other_libraries(
    tmp_path, monkeypatch
):
    own = {"suite/app.py": "import other\nfrom suite import part", "suite/part.py": "x = 1"}
    write(tmp_path / "site", own | {"other.py": "y = 2"}, "")
    monkeypatch.syspath_prepend(tmp_path / "site")
    spec = write(tmp_path, {}, "suite.app")
    assert hash_of_code(spec) == sha256("".join(own.values()).encode()).digest()


@pytest.mark.parametrize(
    ("source", "named"),
    [
        ("import functools\n@functools.lru_cache(9)\ndef f(): pass", "line 2: lru_cache"),
        ("from functools import cache\n@cache\ndef f(): pass", "line 2: cache"),
        ("import json as j\ndef f(): j.count += 1", "line 2: j.count is"),
        ("from ryu.lib import mac\ndef f(k): mac.seen[k][0] = 1", "line 2: mac.seen is"),
        ("import os.path\ndef f(k): os.environ.update(k)", "line 2: os.environ is"),
        ("import json\njson.n = 0\nclass A:\n def __init__(self): json.n = 1", None),
        ("import beside\ndef f(self): beside.n = 1; self.cache.add(1)", None),
        ("import os\ndef f(path): os.remove(path)", None),
        ("from ryu.lib import packet\ndef f(packet): packet.data = 1", None),
    ],
)
def test_state_that_no_snapshot_looks_at_is_named(tmp_path, source, named):
    found = unseen_state(write(tmp_path, {"app.py": source, "beside.py": ""}, "app.py"))
    assert [named in each for each in found] == ([True] if named else [])
