"""Name lookups, which each machine might answer otherwise."""

import _socket
import json
import socket
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

from ryu_bft.common.messages.gateway import Found, LookUp, Resolver
from ryu_bft.hosting.child.outside.channel import AppChannel
from ryu_bft.hosting.child.outside.client import GatewayClient

_RESOLVERS: tuple[Resolver, ...] = (
    "getaddrinfo",
    "gethostbyname_ex",
    "gethostbyaddr",
    "getnameinfo",
)
_real: dict[str, Callable[..., Any]] = {name: getattr(_socket, name) for name in _RESOLVERS}
_real["gethostbyname"] = _socket.gethostbyname


def redirect_lookups(client: GatewayClient) -> None:
    """Without a gateway, each copy asks its own machine."""

    def ask(function: Resolver, *arguments: Any) -> Any:
        if not client.is_enrolled:
            return _real[function](*arguments)
        client.require(f"look up {arguments[0]}")
        words = [each.decode() if isinstance(each, bytes) else each for each in arguments]
        # Each machine has a name of its own, and the gateway's stands for all.
        words[0] = "" if words[0] == socket.gethostname() else words[0]
        channel = client.open(AppChannel)
        try:
            client.order(LookUp(channel.number, function, json.dumps(words).encode()))
            found = channel.wait()
        finally:
            channel.is_done = True
        assert isinstance(found, Found)
        result = json.loads(found.result)
        if function == "getaddrinfo":
            return [(*each[:4], tuple(each[4])) for each in result]
        return tuple(result)

    def getaddrinfo(
        host: Any, port: Any, family: int = 0, type: int = 0, proto: int = 0, flags: int = 0
    ) -> Any:
        with suppress(socket.gaierror):
            numeric = flags & ~socket.AI_ADDRCONFIG | socket.AI_NUMERICHOST
            return _real["getaddrinfo"](host, port, family, type, proto, numeric)
        call = (
            _real["getaddrinfo"] if flags & socket.AI_NUMERICHOST else partial(ask, "getaddrinfo")
        )
        return call(host, port, family, type, proto, flags)

    def getnameinfo(address: Any, flags: int) -> Any:
        is_numeric = flags & socket.NI_NUMERICHOST
        return (
            _real["getnameinfo"](address, flags)
            if is_numeric
            else ask("getnameinfo", address, flags)
        )

    def gethostbyname(host: Any) -> Any:
        return getaddrinfo(host or "0.0.0.0", None, socket.AF_INET, socket.SOCK_STREAM)[0][4][0]

    replacements = {name: partial(ask, name) for name in _RESOLVERS} | {
        "getaddrinfo": getaddrinfo,
        "getnameinfo": getnameinfo,
        "gethostbyname": gethostbyname,
    }
    for module in [each for name, each in sys.modules.items() if "socket" in name]:
        for name, replacement in replacements.items():
            if getattr(module, name, None) is _real[name]:
                setattr(module, name, replacement)
