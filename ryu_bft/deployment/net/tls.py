"""Mutual TLS 1.3, and who is at the other end.

The deployment's authority vouches for a name. Whether that name may connect, and in which role,
is the roster's to say: a certificate counts only while the roster lists its key.

A replica that this member has not heard of yet, or that was removed, is let in for a moment as a
*stranger*. The two can then only show each other charters, which prove themselves.
"""

import ssl
from collections.abc import Callable

from cryptography import x509

from ryu_bft.common import levels
from ryu_bft.common.messages.service import Member
from ryu_bft.consensus.membership.charter_history import CharterHistory
from ryu_bft.deployment import pki
from ryu_bft.deployment.bundle import AUTHORITY_FILE, CERTIFICATE_FILE, KEY_FILE, Bundle
from ryu_bft.deployment.net.link import SocketLink

# No member's name starts with this.
STRANGER = "?"
STRANGER_SECONDS = 5.0


def too_old(name: str, speaks: int, level: int) -> str:
    return (
        f"{name} speaks only level {speaks}, and the cluster is at level {level}; "
        "install a newer ryu-bft there"
    )


class Tls:
    def __init__(self, bundle: Bundle, charter_history: CharterHistory | None = None) -> None:
        self._charter_history = charter_history or bundle.charter_history()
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

    def admit(
        self, link: SocketLink, find: Callable[[str], Member | None], level: int
    ) -> Member | None:
        """Name the link after the member at its other end, or close it. It must speak `level`.

        A stranger comes back as a member whose role is "revoked".
        """
        assert link.tls is not None
        certificate = x509.load_der_x509_certificate(link.tls.getpeercert(binary_form=True) or b"")
        name, raw = pki.name_in(certificate), pki.key_in(certificate)
        member = find(name)
        speaks = self._dialects.get(link.tls.selected_alpn_protocol() or "")
        is_known = member is not None and member.role != "revoked" and member.key == raw
        if (
            not is_known
            and speaks
            and levels.CHARTERS.at(speaks)
            and self._is_stranger(name, raw, certificate)
        ):
            link.name, link.key, link.level = STRANGER + name, raw, speaks
            return Member(link.name, "revoked", raw)
        if link.name and name != link.name:
            link.close(f"{name} answered in its place")
        elif member is None or member.role == "revoked":
            link.close(f"{name} is revoked, or was never enrolled")
        elif raw != member.key:
            link.close(f"{name} uses a key that is not its current one")
        elif speaks is None:
            plug_in = "protocol plug-in, " if self._bundle.config.consensus.is_plug_in else ""
            link.close(
                f"{name} has another {plug_in}topology or cluster.toml, or a build that does not "
                f"speak level {level}"
            )
        elif speaks < level:
            link.close(too_old(name, speaks, level))
        else:
            link.name, link.key, link.level = name, member.key, speaks
            link.delay = self._bundle.member.emulation.delay_ms.get(name, 0.0) / 1000
            return member
        return None

    def _is_stranger(self, name: str, key: bytes, certificate: x509.Certificate) -> bool:
        """A key that was replaced may be stolen, and gets no hearing."""
        listed = (charter.everyone.get(name) for charter in self._charter_history.charters)
        keys = [replica.key for replica in listed if replica]
        if name == self._bundle.name:
            return False
        if key not in keys:
            founder = self._bundle.config.founders.get(name)
            return pki.is_for_a_replica(certificate) and not (founder and founder.key == key.hex())
        return key == keys[-1] and name not in self._charter_history.latest.everyone
