"""The rules for folders and names. Import-linter has those for imports."""

import ast
import re
from collections import defaultdict
from pathlib import Path

import ryu_bft

PACKAGE = Path(ryu_bft.__file__).parent
MOST_MODULES = 20


def test_no_folder_lists_more_than_20_modules():
    sizes = {
        str(folder): len([*folder.glob("*.py"), *folder.glob("*/__init__.py")])
        for folder in (init.parent for init in PACKAGE.rglob("__init__.py"))
    }
    assert {folder: size for folder, size in sizes.items() if size > MOST_MODULES} == {}


def test_no_class_name_is_used_twice_outside_the_lab():
    homes = defaultdict(list)
    for path in set(PACKAGE.rglob("*.py")) - set((PACKAGE / "lab").rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.ClassDef):
                homes[node.name].append(str(path.relative_to(PACKAGE)))
    assert {name: paths for name, paths in homes.items() if len(paths) > 1} == {}


def test_the_code_is_where_the_architecture_page_says():
    page = (Path(__file__).parents[1] / "docs/architecture.md").read_text()
    places = re.findall(r"(?:`(\w+)` in )?`(?:ryu_bft/)?([\w/]+(?:/|\.py))`", page)
    assert ("carried_runs", "consensus/closing/reports.py") in places
    for name, place in places:
        assert (PACKAGE / place.removeprefix("ryu_bft/")).exists()
        assert not name or re.search(rf"(def|class) {name}\b", (PACKAGE / place).read_text())
