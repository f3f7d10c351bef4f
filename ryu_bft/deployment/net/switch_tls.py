"""TLS for switches that dial their guard. Its certificates are the operator's own."""

import ssl
from pathlib import Path

from ryu_bft.common.errors import InputError


def switch_context(certificate: Path, key: Path, authority: Path | None) -> ssl.SSLContext:
    """With an `authority`, only switches that it has certified get in."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    try:
        context.load_cert_chain(certificate, key, password="")
    except OSError as error:
        raise InputError(
            f"cannot use the certificate {certificate} with the key {key} ({error}); give two "
            "PEM files that belong together, with no password"
        ) from None
    if authority:
        context.verify_mode = ssl.CERT_REQUIRED
        try:
            context.load_verify_locations(authority)
        except OSError as error:
            raise InputError(
                f"cannot use {authority} ({error}); give the PEM file of the switches' authority"
            ) from None
    return context
