"""Tells a script or the app's own page from a page of another origin, which must not drive it."""

import ipaddress
from contextlib import suppress
from email.message import Message
from urllib.parse import urlsplit


def has_foreign_host(headers: Message, listening_on: str) -> bool:
    """A page that points its own name at this machine still sends that name."""
    hosts = headers.get_all("Host", [])
    return len(hosts) > 1 or not all(_is_own_name(host, listening_on) for host in hosts)


def is_from_another_origin(headers: Message) -> bool:
    sites = set(headers.get_all("Sec-Fetch-Site", []))
    named = {*headers.get_all("Origin", []), *headers.get_all("Referer", [])}
    if sites == {"same-origin"}:
        # A page may ask its browser to name no origin.
        named.discard("null")
    own = f"http://{headers.get('Host', '')}/".lower()
    is_own = all(f"{each}/".lower().startswith(own) for each in named)
    return not (is_own and sites <= {"same-origin", "none"})


def is_of_unknown_origin(headers: Message) -> bool:
    """Beyond loopback, a browser sends the same for a typed address as for a secretive page."""
    is_browser = "Accept-Language" in headers and headers.get("User-Agent", "")[:8] == "Mozilla/"
    return is_browser and not any(
        name in headers for name in ("Sec-Fetch-Site", "Origin", "Referer")
    )


def _is_own_name(host: str, listening_on: str) -> bool:
    with suppress(ValueError):
        name = urlsplit(f"//{host}").hostname or ""
        return name in ("localhost", listening_on.lower()) or bool(ipaddress.ip_address(name))
    return False
