"""The manual holds together: its links, its index, and the pages that the code names."""

import re
from pathlib import Path

from tests.guide import DOCS

ROOT = DOCS.parent
PAGES = [ROOT / "README.md", *DOCS.rglob("*.md"), *(ROOT / "tests").rglob("README.md")]
CODE_FOLDERS = "ryu_bft", "tests", "scripts", "docker", "examples", "topologies"


def prose(page):
    return re.sub(r"^ *```.*?^ *```$", "", page.read_text(), flags=re.MULTILINE | re.DOTALL)


def anchors(page):
    """As GitHub makes them of headings."""
    headings = re.findall(r"^#+ (.*)$", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def links(page):
    targets = re.findall(r'(?:\]\(|src=")([^)"\s]+)', prose(page))
    return [target for target in targets if "://" not in target]


def resolves(link, page):
    path, _, anchor = link.partition("#")
    target = page.parent / path if path else page
    return target.exists() and (not anchor or anchor in anchors(target))


def test_every_link_and_anchor_resolves():
    found = [(link, page) for page in PAGES for link in links(page)]
    assert len(found) > 100
    assert [f"{page.name}: {link}" for link, page in found if not resolves(link, page)] == []


def test_the_index_lists_every_page():
    pages = {page.name for page in DOCS.glob("*.md")} - {"README.md"}
    assert set(links(DOCS / "README.md")) == pages


def test_every_page_that_the_code_names_exists():
    files = [path for folder in CODE_FOLDERS for path in (ROOT / folder).rglob("*")]
    named = {
        name.decode()
        for path in filter(Path.is_file, files)
        if path.suffix != ".pyc"
        for name in re.findall(rb"docs/[\w-]+\.md(?:#[\w-]+)?", path.read_bytes())
    }
    assert "docs/deployment.md" in named
    assert [name for name in named if not resolves(name, ROOT / "README.md")] == []
