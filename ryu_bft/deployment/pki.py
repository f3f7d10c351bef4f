"""Keys and certificates. A member's one Ed25519 key serves for both TLS and signed messages."""

import os
from datetime import datetime, timedelta, timezone
from pathlib import Path

from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey
from cryptography.x509.oid import NameOID

from ryu_bft.common.errors import InputError
from ryu_bft.common.textfile import read_text

# The roster revokes, so expiry would add nothing but a day on which the network stops.
_LIFETIME = timedelta(days=100 * 365)
# A machine with no battery for its clock starts here.
_EPOCH = datetime(1970, 1, 1, tzinfo=timezone.utc)
_REPLICA = x509.NameAttribute(NameOID.ORGANIZATIONAL_UNIT_NAME, "replica")


def certify(
    name: str,
    key: Ed25519PublicKey,
    deployment: str,
    authority: Ed25519PrivateKey,
    is_replica: bool = False,
) -> x509.Certificate:
    """The authority's own certificate if `key` is its key; otherwise a member's."""
    is_authority = key == authority.public_key()
    issuer = _subject(f"ryu-bft {deployment}")
    return (
        x509.CertificateBuilder()
        .subject_name(issuer if is_authority else _subject(name, is_replica))
        .issuer_name(issuer)
        .public_key(key)
        .serial_number(x509.random_serial_number())
        .not_valid_before(_EPOCH)
        .not_valid_after(datetime.now(timezone.utc) + _LIFETIME)
        .add_extension(x509.BasicConstraints(is_authority, 0 if is_authority else None), True)
        .sign(authority, None)
    )


def name_in(certificate: x509.Certificate) -> str:
    names = certificate.subject.get_attributes_for_oid(NameOID.COMMON_NAME)
    return str(names[0].value) if names else ""


def key_in(certificate: x509.Certificate) -> bytes:
    """Empty if it is of a kind that no member has."""
    key = certificate.public_key()
    return key.public_bytes_raw() if isinstance(key, Ed25519PublicKey) else b""


def is_issued_by(certificate: x509.Certificate, authority: x509.Certificate) -> bool:
    try:
        certificate.verify_directly_issued_by(authority)
    except (ValueError, TypeError, InvalidSignature):
        return False
    return True


def is_for_a_replica(certificate: x509.Certificate) -> bool:
    """Release 1 marks none."""
    return _REPLICA in certificate.subject


def write_certificate(path: Path, certificate: x509.Certificate) -> None:
    path.write_bytes(certificate.public_bytes(serialization.Encoding.PEM))


def read_certificate(path: Path) -> x509.Certificate:
    try:
        return x509.load_pem_x509_certificate(read_text(path).encode())
    except ValueError:
        raise InputError(f"{path} is not a PEM certificate; copy the bundle again") from None


def read_certificates(path: Path) -> list[x509.Certificate]:
    """A file of the operator's own may hold a chain."""
    try:
        return x509.load_pem_x509_certificates(read_text(path).encode())
    except ValueError:
        raise InputError(f"{path} is not a PEM certificate; copy it again") from None


def write_key(path: Path, key: Ed25519PrivateKey) -> None:
    pem = key.private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
    with open(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb") as file:
        file.write(pem)


def read_key(path: Path) -> Ed25519PrivateKey:
    try:
        key = serialization.load_pem_private_key(read_text(path).encode(), None)
    except (ValueError, TypeError, UnsupportedAlgorithm):
        key = None
    if not isinstance(key, Ed25519PrivateKey):
        raise InputError(f"{path} is not an Ed25519 key in PEM form; copy the bundle again")
    return key


def _subject(name: str, is_replica: bool = False) -> x509.Name:
    common = x509.NameAttribute(NameOID.COMMON_NAME, name)
    return x509.Name([_REPLICA, common] if is_replica else [common])
