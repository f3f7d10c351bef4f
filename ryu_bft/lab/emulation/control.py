"""The socket on which a running emulation takes orders: one line of JSON each way."""

import inspect
import json
import logging
import os
import socket
import struct
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from ryu_bft.common.address import Address
from ryu_bft.common.errors import InputError, RefusedError, RyuBftError

SOCKET_NAME = "control.sock"
MAX_MESSAGE_BYTES = 1 << 20
MAX_CONNECTIONS = 64
REQUEST_TIMEOUT_SECONDS = 5
ANSWER_TIMEOUT_SECONDS = 120

_ERRORS = {kind.exit_code: kind for kind in (RyuBftError, InputError, RefusedError)}
_log = logging.getLogger(__name__)


class ControlServer:
    """Serves while its `with` block lasts. Handlers run concurrently, each on its own thread."""

    def __init__(self, directory: Path) -> None:
        self._path = directory / SOCKET_NAME
        self._handlers: dict[str, Callable[..., object]] = {}
        self._slots = threading.Semaphore(MAX_CONNECTIONS)

    def register(self, verb: str, handler: Callable[..., object]) -> None:
        self._handlers[verb] = handler

    def __enter__(self) -> "ControlServer":
        self._listener = socket.socket(socket.AF_UNIX)
        self._path.unlink(missing_ok=True)
        with Address(path=self._path).for_socket() as address:
            self._listener.bind(address)
            os.chmod(address, 0o600)
        self._listener.listen(MAX_CONNECTIONS)
        threading.Thread(target=self._accept, name="control", daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self._path.unlink(missing_ok=True)
        self._listener.shutdown(socket.SHUT_RDWR)  # wakes the thread; close alone does not
        self._listener.close()

    def _accept(self) -> None:
        with suppress(OSError):
            while self._slots.acquire():
                connection, _ = self._listener.accept()
                threading.Thread(target=self._serve, args=(connection,), daemon=True).start()

    def _serve(self, connection: socket.socket) -> None:
        with connection, suppress(OSError):  # the caller may have left
            connection.settimeout(REQUEST_TIMEOUT_SECONDS)
            connection.sendall(self._answer(connection))
        self._slots.release()

    def _answer(self, connection: socket.socket) -> bytes:
        try:
            return _encode({"result": self._dispatch(_receive(connection))})
        except RyuBftError as error:
            return _encode({"error": str(error)[:4096], "exit_code": error.exit_code})
        except Exception as error:
            _log.exception("a control request failed")
            return _encode({"error": f"the emulation failed: {error!r:.4096}", "exit_code": 1})

    def _dispatch(self, request: object) -> object:
        if not (isinstance(request, list) and request and all(isinstance(w, str) for w in request)):
            raise InputError("a control request is a JSON list of strings, the verb first")
        verb, *arguments = request
        if verb not in self._handlers:
            raise InputError(f"unknown verb {verb!r}; known: {', '.join(sorted(self._handlers))}")
        try:
            inspect.signature(self._handlers[verb]).bind(*arguments)
        except TypeError as error:
            raise InputError(f"{verb}: {error}") from None
        return self._handlers[verb](*arguments)


def call(directory: Path, verb: str, *arguments: str) -> Any:
    """Return what the handler returned, or raise what it raised."""
    with _connected(directory) as connection:
        connection.sendall(_encode([verb, *arguments]))
        answer = _receive(connection)
    if "error" in answer:
        raise _ERRORS.get(answer["exit_code"], RyuBftError)(answer["error"])
    return answer["result"]


def server_pid(directory: Path) -> int:
    """The emulation's process id as the caller's namespace numbers it; 0 if it is out of sight."""
    with _connected(directory) as connection:
        credentials = connection.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12)
    return int(struct.unpack("iII", credentials)[0])


@contextmanager
def _connected(directory: Path) -> Iterator[socket.socket]:
    server = Address(path=directory / SOCKET_NAME)
    try:
        with socket.socket(socket.AF_UNIX) as connection, server.for_socket() as address:
            connection.connect(address)
            connection.settimeout(ANSWER_TIMEOUT_SECONDS)
            yield connection
    except PermissionError:
        raise RyuBftError(f"the emulation in {directory} belongs to root; use sudo") from None
    except (FileNotFoundError, ConnectionError):
        raise RyuBftError(f"the emulation in {directory} is still starting, or has ended") from None
    except OSError as error:
        raise RyuBftError(f"no answer from the emulation in {directory}: {error}") from None


def _encode(message: object) -> bytes:
    line = json.dumps(message).encode() + b"\n"
    if len(line) > MAX_MESSAGE_BYTES:
        raise InputError(f"a control message holds at most {MAX_MESSAGE_BYTES} bytes")
    return line


def _receive(connection: socket.socket) -> Any:
    try:
        with connection.makefile("rb") as stream:
            line = stream.readline(MAX_MESSAGE_BYTES)
    except TimeoutError:
        raise RyuBftError("timed out waiting for a control message") from None
    if not line:
        raise RyuBftError("the control connection was closed; has the emulation ended?")
    try:
        return json.loads(line)
    except (ValueError, RecursionError):
        raise InputError(
            f"a control message is one line of JSON, of at most {MAX_MESSAGE_BYTES} bytes"
        ) from None
