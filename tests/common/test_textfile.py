from pathlib import Path

import pytest

from ryu_bft.common.errors import InputError
from ryu_bft.common.textfile import read_text


@pytest.fixture
def path(tmp_path):
    return tmp_path / "file.txt"


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    ("mark", "encoding"),
    [
        *[(mark, e) for mark in ("", "\ufeff") for e in ("utf-8", "utf-16-le", "utf-16-be")],
        ("\ufeff", "utf-32-le"),
        ("\ufeff", "utf-32-be"),
    ],
)
def test_encodings_and_newlines(path, mark, encoding, newline):
    path.write_bytes(f"{mark}Zürich{newline}Łódź{newline}".encode(encoding))
    assert read_text(path) == "Zürich\nŁódź\n"


@pytest.mark.parametrize(
    ("data", "message"),
    [(b"one\nZ\xfcrich", "line 2 is not UTF-8"), (b"PK\3\4\0\0", "not a text file")],
)
def test_other_bytes_are_not_guessed_at(path, data, message):
    path.write_bytes(data)
    with pytest.raises(InputError, match=f"file.txt: {message}"):
        read_text(path)


def test_size_limit(path):
    path.write_text("12345")
    assert read_text(path, limit=5) == "12345"
    with pytest.raises(InputError, match="limit of 4 bytes"):
        read_text(path, limit=4)


def test_an_endless_file_is_cut_short():
    with pytest.raises(InputError, match="limit"):
        read_text(Path("/dev/zero"))


def test_missing_file_and_directory(path):
    with pytest.raises(InputError, match="no such file"):
        read_text(path)
    with pytest.raises(InputError, match="is a directory"):
        read_text(path.parent)
