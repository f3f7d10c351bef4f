"""A stand-in for Ed25519 that is a hundred times quicker, for simulations only.

Anyone could forge these. The simulated attackers do not, which is all that Ed25519 ensures.
"""

from hashlib import blake2b


class HashSignatures:
    def keypair(self, seed: bytes) -> tuple[bytes, bytes]:
        return seed, seed

    def sign(self, secret: bytes, payload: bytes) -> bytes:
        return blake2b(secret + payload).digest()

    def verify(self, public: bytes, payload: bytes, signature: bytes) -> bool:
        return signature == self.sign(public, payload)
