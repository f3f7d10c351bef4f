"""Keeps C code from the network, which it would use once for each copy."""

import ctypes
import errno
import functools
import os
import platform
import struct
import sys
from collections.abc import Callable
from importlib.machinery import PathFinder
from typing import Any

from eventlet import patcher

from ryu_bft.hosting.child.imports import after_import

# What to use in place of each.
_NATIVE_CLIENTS = {
    "psycopg2": "pg8000",
    "psycopg": "pg8000",
    "MySQLdb": "PyMySQL",
    "_mysql_connector": "use_pure=True",
    "pycurl": "requests",
    "confluent_kafka": "kafka-python",
    "syslog": "logging.handlers.SysLogHandler",
    "easysnmp": "pysnmp",
    "grpc": "a program that the app runs",
    "zmq": "a plain socket",
    "pyodbc": "a driver in pure Python",
}
_DATABASE_DRIVERS = ("psycopg2", "psycopg", "MySQLdb")
# seccomp's name for the architecture, and the numbers of connect, listen and sendto.
_CALLS = {"x86_64": (0xC000003E, 42, 50, 44), "aarch64": (0xC00000B7, 203, 201, 206)}
_LOAD, _IF_EQUAL, _RETURN = 0x20, 0x15, 0x06
_ALLOW, _REFUSE = 0x7FFF0000, 0x00050000 | errno.EPERM
# Offsets in `struct seccomp_data`. The sixth argument of sendto is the length of its address.
_NUMBER, _ARCHITECTURE, _SIXTH_ARGUMENT = 0, 4, 56
_SET_NO_NEW_PRIVS, _SET_SECCOMP, _FILTER_MODE = 38, 22, 2


def shut_out_native_code(warn: Callable[[str], None]) -> None:
    class Importer:
        @staticmethod
        def find_spec(name: str, *_: Any) -> None:
            if name in _NATIVE_CLIENTS and (
                name in sys.builtin_module_names or PathFinder.find_spec(name)
            ):
                warn(_advice(name))

    for name in _DATABASE_DRIVERS:
        after_import(name, _advise_on_failure)
    # Or eventlet would import it, whatever the app uses.
    patcher.already_patched["psycopg"] = True
    sys.meta_path.insert(0, Importer)
    if problem := _forbid_connecting():
        warn(f"C code that opens its own sockets will act once for each copy: {problem}")


def _advice(name: str) -> str:
    return (
        f"{name} opens its sockets in C, past the gateway, so it gets 'Operation not permitted' "
        f"when it connects; use {_NATIVE_CLIENTS[name]}"
    )


def _advise_on_failure(driver: Any) -> None:
    """Its own error blames the server."""
    original = driver.connect

    @functools.wraps(original)
    def connect(*arguments: Any, **options: Any) -> Any:
        try:
            return original(*arguments, **options)
        except driver.OperationalError as error:
            raise driver.OperationalError(_advice(driver.__name__)) from error

    driver.connect = connect


def _forbid_connecting() -> str | None:
    if platform.machine() not in _CALLS:
        return f"there is no filter for {platform.machine()}"
    architecture, connect, listen, sendto = _CALLS[platform.machine()]
    # A jump says how many steps to skip if equal, and how many if not.
    steps = [
        (_LOAD, 0, 0, _ARCHITECTURE),
        (_IF_EQUAL, 0, 6, architecture),
        (_LOAD, 0, 0, _NUMBER),
        (_IF_EQUAL, 5, 0, connect),
        (_IF_EQUAL, 4, 0, listen),
        (_IF_EQUAL, 0, 2, sendto),
        (_LOAD, 0, 0, _SIXTH_ARGUMENT),
        (_IF_EQUAL, 0, 1, 0),
        (_RETURN, 0, 0, _ALLOW),
        (_RETURN, 0, 0, _REFUSE),
    ]
    code = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *step) for step in steps))
    program = struct.pack("HP", len(steps), ctypes.addressof(code))
    prctl, word = ctypes.CDLL(None, use_errno=True).prctl, ctypes.c_ulong
    if prctl(_SET_NO_NEW_PRIVS, *map(word, (1, 0, 0, 0))) or prctl(
        _SET_SECCOMP, word(_FILTER_MODE), program, word(0), word(0)
    ):
        return f"seccomp is not available ({os.strerror(ctypes.get_errno())})"
    return None
