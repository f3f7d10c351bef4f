"""The small files that a member keeps, each with a checksum.

Releases 1 and 2 write none, and may be run again until the cluster is upgraded. So a file without
one is accepted, and the checksum stands where those releases do not look.
"""

import os
import re
import struct
from collections.abc import Sequence
from pathlib import Path
from typing import TypeVar
from zlib import crc32

import msgspec

from ryu_bft.common import limits
from ryu_bft.common.disk import replace_file
from ryu_bft.common.errors import InputError
from ryu_bft.common.messages.codec import MalformedError
from ryu_bft.common.messages.history import Misdated
from ryu_bft.common.openflow import wire
from ryu_bft.common.openflow.wire import Type
from ryu_bft.common.textfile import MAX_FILE_BYTES, read_text

T = TypeVar("T")

_CODE_FILE = "app.code"
_MISDATED_FILE, _MISDATED_BYTES = "misdated.json", 64 * limits.MIB
VERSION_FILE = "switch.version"
# The switch's version, the guard's counter and a checksum. They fit one sector, which a disk writes
# whole. Release 1 wrote only the first, and release 2 the first two.
_WATERMARKS, _CHECKSUM = struct.Struct("!QQ"), struct.Struct("!I")
# In the version. Earlier releases ignore this bit, and clear it when they write.
_HAS_CHECKSUM = 2**63
_BITS = str.maketrans("01", " \t")
_WRONG_CHECKSUM = "its checksum is wrong"


def write_json(path: Path, document: object) -> None:
    _write_line(path, msgspec.json.encode(document).decode())


def read_json(path: Path, kind: type[T], remedy: str, limit: int = MAX_FILE_BYTES) -> T:
    try:
        return msgspec.json.decode(_read_line(path, remedy, limit), type=kind)
    except (msgspec.DecodeError, RecursionError) as error:
        raise _damaged(path, str(error), remedy) from None


def write_code_hash(state: Path, label: str, digest: str) -> None:
    _write_line(state / _CODE_FILE, f"{label} {digest}")


def read_code_hash(state: Path) -> dict[str, str]:
    """Of the files that a hosted app began with, by the label of its run. One at most."""
    path, remedy = state / _CODE_FILE, "the replica writes it anew when it starts the app"
    if not path.exists():
        return {}
    if not (found := re.fullmatch(r"([0-9.]+) ([0-9a-f]{64})", _read_line(path, remedy))):
        raise _damaged(path, "it holds no run and hash", remedy)
    return {found[1]: found[2]}


def write_misdated(state: Path, notes: list[Misdated]) -> None:
    write_json(state / _MISDATED_FILE, notes)


def read_misdated(state: Path) -> list[Misdated]:
    path, remedy = state / _MISDATED_FILE, "delete it; the other replicas have their own"
    return read_json(path, list[Misdated], remedy, _MISDATED_BYTES) if path.exists() else []


def _write_line(path: Path, body: str) -> None:
    replace_file(path, f"{body}\n{_blank_checksum(body)}\n".encode())


def _read_line(path: Path, remedy: str, limit: int = MAX_FILE_BYTES) -> str:
    try:
        text = read_text(path, limit)
    except InputError:
        if not (path.is_file() and os.access(path, os.R_OK)):
            raise
        raise _damaged(path, "it is not text, or too long", remedy) from None
    body = text.rstrip(" \t\n")
    if text[len(body) :].strip("\n") not in ("", _blank_checksum(body)):
        raise _damaged(path, _WRONG_CHECKSUM, remedy)
    return body


def _blank_checksum(body: str) -> str:
    """A line of spaces and tabs, which is all that JSON lets follow a document."""
    return f"{crc32(body.encode()):032b}".translate(_BITS)


def pack_watermarks(version: int, counter: int, authority: bytes) -> bytes:
    """The checksum covers the authority's key, as a restored cluster counts its own versions."""
    numbers = _WATERMARKS.pack(version | _HAS_CHECKSUM, counter)
    return numbers + _CHECKSUM.pack(crc32(authority + numbers))


def read_watermarks(state: Path, authority: bytes) -> tuple[int, int]:
    """The version and the counter; zero while there is no file."""
    path = state / VERSION_FILE
    try:
        with path.open("rb") as file:
            raw = file.read(_WATERMARKS.size + _CHECKSUM.size)
    except FileNotFoundError:
        raw = b""
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    flagged, counter = _WATERMARKS.unpack_from(raw.ljust(_WATERMARKS.size, b"\0"))
    version = flagged % _HAS_CHECKSUM
    if flagged != version and raw != pack_watermarks(version, counter, authority):
        raise _damaged(
            path,
            f"{_WRONG_CHECKSUM}, or it is from before a restore",
            "once `ryu-bft status` shows every replica active, delete it and start the guard",
        )
    return version, counter % 2**62


def pack_bootstrap(messages: Sequence[bytes]) -> bytes:
    """The checksum of all stands in each flow-mod's cookie mask, which an ADD ignores."""
    return b"".join(_with_cookie_mask(messages, crc32(b"".join(messages))))


def read_bootstrap(path: Path) -> list[bytes]:
    """Out of band there is no such file, and there are no rules."""
    try:
        whole = path.read_bytes()
    except FileNotFoundError:
        return []
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    buffer = bytearray(whole)
    try:
        messages = _with_cookie_mask(list(iter(lambda: wire.take_message(buffer), None)), 0)
        if buffer or {raw[1] for raw in messages} - {Type.GROUP_MOD} != {Type.FLOW_MOD}:
            raise MalformedError("it does not consist of whole flow-mods and group-mods")
        if whole not in (b"".join(messages), pack_bootstrap(messages)):
            raise MalformedError(_WRONG_CHECKSUM)
    except MalformedError as error:
        raise _damaged(path, str(error), "copy the bundle again") from None
    return messages


def _with_cookie_mask(messages: Sequence[bytes], mask: int) -> list[bytes]:
    field = mask.to_bytes(8, "big")
    return [raw[:16] + field + raw[24:] if raw[1] == Type.FLOW_MOD else raw for raw in messages]


def _damaged(path: Path, how: str, remedy: str) -> InputError:
    return InputError(f"{path} is damaged ({how}); {remedy}")
