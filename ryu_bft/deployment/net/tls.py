"""Mutual TLS 1.3, and who is at the other end.

The deployment's authority vouches for a name. Whether that name may connect, and in which role,
is the roster's to say: a certificate counts only while the roster lists its key.
"""

import ssl
from collections.abc import Callable

from cryptography import x509
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey

from ryu_bft.common import levels
from ryu_bft.common.messages.service import Member
from ryu_bft.deployment import pki
from ryu_bft.deployment.bundle import AUTHORITY_FILE, CERTIFICATE_FILE, KEY_FILE, Bundle
from ryu_bft.deployment.net.link import Link


def too_old(name: str, speaks: int, level: int) -> str:
    return (
        f"{name} speaks only level {speaks}, and the cluster is at level {level}; "
        "install a newer ryu-bft there"
    )


class Tls:
    def __init__(self, bundle: Bundle) -> None:
        self._bundle = bundle
        # Members that differ in these would disagree later, and far less clearly.
        self._dialects = {
            f"ryu-bft/{level}/{bundle.fingerprint}": level
            for level in range(levels.HIGHEST, bundle.cluster.founding_level - 1, -1)
        }

    def context(self, is_server: bool) -> ssl.SSLContext:
        directory = self._bundle.directory
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER if is_server else ssl.PROTOCOL_TLS_CLIENT)
        context.minimum_version = ssl.TLSVersion.TLSv1_3
        context.check_hostname = False
        context.verify_mode = ssl.CERT_REQUIRED
        context.load_verify_locations(directory / AUTHORITY_FILE)
        context.load_cert_chain(directory / CERTIFICATE_FILE, directory / KEY_FILE)
        context.set_alpn_protocols(list(self._dialects))
        if is_server:
            context.num_tickets = 0
        return context

    def retire_below(self, level: int, context: ssl.SSLContext) -> None:
        """An older build then finds no dialect in common, and tells its own operator so."""
        context.set_alpn_protocols([name for name, its in self._dialects.items() if its >= level])

    def admit(self, link: Link, find: Callable[[str], Member | None], level: int) -> Member | None:
        """Name the link after the member at its other end, or close it. It must speak `level`."""
        assert link.tls is not None
        certificate = x509.load_der_x509_certificate(link.tls.getpeercert(binary_form=True) or b"")
        name, key = pki.name_in(certificate), certificate.public_key()
        member = find(name)
        if link.name and name != link.name:
            link.close(f"{name} answered in its place")
        elif member is None or member.role == "revoked":
            link.close(f"{name} is revoked, or was never enrolled")
        elif not isinstance(key, Ed25519PublicKey) or key.public_bytes_raw() != member.key:
            link.close(f"{name} uses a key that is not its current one")
        elif (speaks := self._dialects.get(link.tls.selected_alpn_protocol() or "")) is None:
            link.close(
                f"{name} has another topology or cluster.toml, or a build that does not speak "
                f"level {level}"
            )
        elif speaks < level:
            link.close(too_old(name, speaks, level))
        else:
            link.name, link.key, link.level = name, member.key, speaks
            link.delay = self._bundle.member.emulation.delay_ms.get(name, 0.0) / 1000
            return member
        return None
