"""The one place that reads files which people wrote."""

import codecs
import re
from pathlib import Path

from ryu_bft.common.errors import InputError

MAX_FILE_BYTES = 8 * 2**20

# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_XML_LEGACY_ENCODING = re.compile(
    rb"""<\?xml[^>]{1,80}encoding=["'](iso-8859-(?:[1-9]|1[013-6])|latin1|windows-125[0-8])["']""",
    re.IGNORECASE,
)


def read_text(path: Path, limit: int = MAX_FILE_BYTES, fallback: str | None = None) -> str:
    """The text of a file, with no byte order mark and with plain newlines.

    It may be UTF-8, UTF-16, UTF-32, or XML that declares its code page. Nothing else is guessed,
    unless the format has an encoding of its own, which is the `fallback`.
    """
    data = _read_bytes(path, limit)
    encoding = _encoding(data)
    if fallback and encoding == "utf-8" and not _has_utf_8(data):
        encoding = fallback
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data[: error.start].count(b"\n") + 1
        raise InputError(
            f"{path}: line {line} is not {encoding.upper()} text; save the file as UTF-8"
        ) from None
    if "\0" in text:
        raise InputError(f"{path}: not a text file; save it as UTF-8 text")
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")


def _read_bytes(path: Path, limit: int) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(limit + 1)
    except FileNotFoundError:
        raise InputError(f"{path}: no such file; check the path") from None
    except IsADirectoryError:
        raise InputError(f"{path}: is a directory; name a file") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    except ValueError:
        raise InputError(f"{str(path)!r} is not a possible file name") from None
    if len(data) > limit:
        raise InputError(f"{path}: larger than the limit of {limit:,} bytes; give a smaller file")
    return data


def _has_utf_8(data: bytes) -> bool:
    """Then a byte that does not fit is damage, and no sign of another encoding."""
    return not data.decode(errors="ignore").isascii()


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    if declared := _XML_LEGACY_ENCODING.match(data):
        return declared[1].decode()
    # Every format we read starts in ASCII, so a zero byte gives away unmarked UTF-16.
    if data[1:2] == b"\0":
        return "utf-16-le"
    return "utf-16-be" if data[:1] == b"\0" else "utf-8"
