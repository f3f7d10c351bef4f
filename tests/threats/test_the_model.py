import re
from pathlib import Path

ROOT = Path(__file__).parents[2]


def test_every_test_that_is_named_for_a_promise_exists():
    named = set(re.findall(r"`(test_\w+)`", Path(__file__).with_name("README.md").read_text()))
    sources = "".join(path.read_text() for path in (ROOT / "tests").rglob("test_*.py"))
    assert len(named) > 20
    assert named - set(re.findall(r"def (test_\w+)", sources)) == set()
