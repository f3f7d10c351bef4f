"""What an administrator cannot do without the authority's key. The handshakes are in memory."""

import shutil
import ssl
from contextlib import suppress
from datetime import datetime
from types import SimpleNamespace

import pytest
from cryptography import x509
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from cryptography.hazmat.primitives.serialization import Encoding
from msgspec.structs import replace

from ryu_bft.deployment import pki
from ryu_bft.deployment.bundle import CERTIFICATE_FILE, KEY_FILE, Bundle
from ryu_bft.deployment.net.tls import Tls
from tests.rig import ryu_bft

NEW_KEY = Ed25519PrivateKey.from_private_bytes(bytes(range(32)))


@pytest.fixture(scope="module")
def deployment(tmp_path_factory):
    directory = tmp_path_factory.mktemp("deployment")
    ryu_bft("init", directory, "--topology", "linear:2")
    return directory


def admitted(deployment, scratch, key, chain):
    """Whom c1 takes the holder for, once the administrator has enrolled `key` as that of c2."""
    server, client = Bundle(deployment / "c1"), Bundle(deployment / "admin")
    client.directory = shutil.copytree(client.directory, scratch / "forged")
    (client.directory / KEY_FILE).unlink()
    pki.write_key(client.directory / KEY_FILE, key)
    pems = b"".join(certificate.public_bytes(Encoding.PEM) for certificate in chain)
    (client.directory / CERTIFICATE_FILE).write_bytes(pems)
    there, back, tls = ssl.MemoryBIO(), ssl.MemoryBIO(), Tls(server)
    near = Tls(client).context(is_server=False).wrap_bio(back, there)
    far = tls.context(is_server=True).wrap_bio(there, back, server_side=True)
    try:
        for end in (near, far, near, far):
            with suppress(ssl.SSLWantReadError):
                end.do_handshake()
    except ssl.SSLCertVerificationError:
        return None
    roster = server.cluster.roster()
    roster["admin"] = replace(roster["admin"], key=bytes(32))
    roster["c2"] = replace(roster["c2"], key=key.public_key().public_bytes_raw())
    link = SimpleNamespace(tls=far, name="", close=lambda reason: None)
    member = tls.admit(link, roster.get, server.cluster.founding_level)
    return member and member.name


def certificate(deployment, signer):
    return pki.certify(
        "c2", NEW_KEY.public_key(), Bundle(deployment / "c1").config.deployment, signer
    )


def own(deployment):
    directory = deployment / "admin"
    return pki.read_key(directory / KEY_FILE), pki.read_certificate(directory / CERTIFICATE_FILE)


def test_the_authoritys_certificate_admits_a_new_key(deployment, tmp_path):
    authority = pki.read_key(deployment / "authority" / KEY_FILE)
    assert admitted(deployment, tmp_path, NEW_KEY, [certificate(deployment, authority)]) == "c2"


def test_one_from_a_namesake_of_the_authority_does_not(deployment, tmp_path):
    key, _ = own(deployment)
    root = pki.certify("", key.public_key(), Bundle(deployment / "c1").config.deployment, key)
    assert admitted(deployment, tmp_path, NEW_KEY, [certificate(deployment, key), root]) is None


def test_nor_does_one_that_the_administrators_own_certificate_vouches_for(deployment, tmp_path):
    key, mine = own(deployment)
    model = certificate(deployment, key)
    issued = x509.CertificateBuilder(
        mine.subject,
        model.subject,
        NEW_KEY.public_key(),
        model.serial_number,
        datetime(2000, 1, 1),
        datetime(2200, 1, 1),
    ).sign(key, None)
    assert admitted(deployment, tmp_path, NEW_KEY, [issued, mine]) is None


def test_nor_does_moving_its_own_certified_key_to_a_replica(deployment, tmp_path):
    key, mine = own(deployment)
    assert admitted(deployment, tmp_path, key, [mine]) is None
