"""An SQLite database as a snapshot has it. Its files alone would differ between copies."""

from contextlib import closing
from sqlite3 import Connection, connect
from urllib.parse import quote

from ryu_bft.hosting.files import real
from ryu_bft.hosting.files.real import real_open


def read(path: str, scratch: str) -> bytes:
    with closing(connect(f"file:{quote(path)}?mode=ro", uri=True)) as source:
        _copy(source, scratch)
    with real_open(scratch, "rb") as file:
        content = file.read()
    real.remove_tree(scratch)
    return content


def write(path: str, scratch: str, content: bytes) -> None:
    """Connections that are open see it as a change."""
    with real_open(scratch, "wb") as file:
        file.write(content)
    with closing(connect(scratch)) as source:
        _copy(source, path)
    real.remove_tree(scratch)


def _copy(source: Connection, path: str) -> None:
    with closing(connect(path)) as target:
        source.backup(target)
