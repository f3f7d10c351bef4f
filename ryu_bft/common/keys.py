"""Signing and checking messages."""

from collections.abc import Iterable, Mapping
from hashlib import sha256
from typing import Protocol, TypeVar

from msgspec.structs import replace
from nacl import bindings
from nacl.exceptions import CryptoError

from ryu_bft.common import limits
from ryu_bft.common.messages.base import Signed, encode
from ryu_bft.common.messages.service import Member

S = TypeVar("S", bound=Signed)


class Scheme(Protocol):
    def keypair(self, seed: bytes) -> tuple[bytes, bytes]:
        """The public and the secret key for a 32-byte seed."""

    def sign(self, secret: bytes, payload: bytes) -> bytes: ...

    def verify(self, public: bytes, payload: bytes, signature: bytes) -> bool: ...


class Ed25519:
    def keypair(self, seed: bytes) -> tuple[bytes, bytes]:
        return bindings.crypto_sign_seed_keypair(seed)

    def sign(self, secret: bytes, payload: bytes) -> bytes:
        return bindings.crypto_sign(payload, secret)[: bindings.crypto_sign_BYTES]

    def verify(self, public: bytes, payload: bytes, signature: bytes) -> bool:
        if len(signature) != bindings.crypto_sign_BYTES:
            return False
        try:
            bindings.crypto_sign_open(signature + payload, public)
        except CryptoError:
            return False
        return True


ED25519 = Ed25519()


class Verifier:
    """Checks signatures against the roster of one deployment."""

    def __init__(
        self, deployment: str, roster: Mapping[str, Member], scheme: Scheme = ED25519
    ) -> None:
        self.roster = roster
        self._scheme = scheme
        self._prefix = encode(("ryu-bft", deployment))
        self._valid: dict[tuple[bytes, bytes, bytes], None] = {}

    def verify(self, message: Signed) -> bool:
        member = self.roster.get(message.signer)
        if member is None or member.role == "revoked":
            return False
        signed = member.key, self._payload(replace(message, signature=b"")), message.signature
        if signed in self._valid:
            return True
        if not self._scheme.verify(*signed):
            return False
        self._remember(signed)
        return True

    def by_replica(self, message: Signed) -> bool:
        member = self.roster.get(message.signer)
        return member is not None and member.role == "replica" and self.verify(message)

    def count_replicas(self, messages: Iterable[Signed]) -> int:
        """How many distinct replicas validly signed one of `messages`."""
        return len({message.signer for message in messages if self.by_replica(message)})

    def _payload(self, unsigned: Signed) -> bytes:
        # The encoding starts with the message's type, so no signature fits two types.
        return sha256(self._prefix + encode(unsigned)).digest()

    def _remember(self, signed: tuple[bytes, bytes, bytes]) -> None:
        if len(self._valid) >= limits.SIGNATURE_CACHE:
            self._valid.clear()
        self._valid[signed] = None


class Keyring(Verifier):
    """A verifier that also holds one member's secret key."""

    def __init__(
        self,
        name: str,
        seed: bytes,
        deployment: str,
        roster: Mapping[str, Member],
        scheme: Scheme = ED25519,
    ) -> None:
        super().__init__(deployment, roster, scheme)
        self.name = name
        self.public, self._secret = scheme.keypair(seed)

    def sign(self, message: S) -> S:
        unsigned = replace(message, signer=self.name, signature=b"")
        payload = self._payload(unsigned)
        signature = self._scheme.sign(self._secret, payload)
        self._remember((self.public, payload, signature))
        return replace(unsigned, signature=signature)
