"""TLS with the app's settings."""

import json
import os
import ssl
from collections.abc import Callable
from contextlib import suppress

from ryu_bft.common import limits
from ryu_bft.common.messages.gateway import Secured, TlsSettings


def tls_context(settings: TlsSettings, is_server: bool) -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER if is_server else ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname = False
    context.verify_mode = ssl.VerifyMode(settings.verify_mode)
    context.check_hostname = settings.check_hostname
    context.verify_flags = ssl.VerifyFlags(settings.verify_flags)
    context.options = ssl.Options(settings.options)
    context.minimum_version = ssl.TLSVersion(settings.minimum_version)
    context.maximum_version = ssl.TLSVersion(settings.maximum_version)
    if settings.trusts_the_system:
        context.set_default_verify_paths()
    for directory in settings.authority_directories:
        context.load_verify_locations(capath=directory)
    for contents in settings.authorities:
        _load(contents, context.load_verify_locations)
    for contents, password in settings.identities:
        _load(contents, context.load_cert_chain, password=password)
    if settings.ciphers:
        context.set_ciphers(settings.ciphers)
    if settings.protocols:
        context.set_alpn_protocols(settings.protocols)
    return context


def _load(contents: bytes, load: Callable[..., None], **options: bytes) -> None:
    """`ssl` takes a key only from a file, and it must reach no disk."""
    with open(os.memfd_create("pem"), "wb", buffering=0) as file:
        file.write(contents)
        load(f"/proc/self/fd/{file.fileno()}", **options)


def decrypted(tls: ssl.SSLObject) -> bytes:
    """As for Python's own sockets, an end without notice is an end."""
    with suppress(ssl.SSLEOFError, ssl.SSLZeroReturnError):
        return tls.read(limits.CHANNEL_WINDOW_BYTES)
    return b""


def secured(channel: int, tls: ssl.SSLObject) -> Secured:
    version, cipher = tls.version(), tls.cipher()
    assert version and cipher
    described = json.dumps(tls.getpeercert()).encode()
    protocol, certificate = tls.selected_alpn_protocol(), tls.getpeercert(binary_form=True)
    return Secured(channel, version, cipher, protocol, certificate, described)
