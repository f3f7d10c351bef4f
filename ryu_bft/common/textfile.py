"""The one place that reads files which people wrote."""

import json
from collections.abc import Callable
from pathlib import Path

from ryu_bft.common.errors import InputError

MAX_FILE_BYTES = 8 * 2**20


def read_text(
    path: Path,
    limit: int = MAX_FILE_BYTES,
    encoding_of: Callable[[bytes], str] = json.detect_encoding,
) -> str:
    """Unicode text with plain newlines, unless the file's format has a rule of its own."""
    data = _read_bytes(path, limit)
    try:
        text = data.decode(encoding_of(data))
    except UnicodeDecodeError as error:
        line = data[: error.start].count(b"\n") + 1
        raise InputError(
            f"{path}: line {line} is not {error.encoding.upper()} text; save the file as UTF-8"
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
