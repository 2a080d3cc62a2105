"""What the parties share and the coordinator lacks: pairwise masks and the common γ."""

import hashlib
from collections.abc import Sequence

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from fedopt.privacy import ring
from fedopt.privacy.entropy import chacha20, symmetric_uniform

MOST_NEIGHBOURS = 16
SEALED_BYTES = 48


def neighbours(index: int, parties: int) -> list[int]:
    """Whom a party shares masks with: everyone, or the nearest on a circle in roster order.

    That graph stays connected unless MOST_NEIGHBOURS parties are taken out of it.
    """
    reach = MOST_NEIGHBOURS // 2
    return sorted({(index + step) % parties for step in range(-reach, reach + 1)} - {index})


class Keyring:
    """One party's X25519 secrets with every party on its own copy of the roster."""

    def __init__(self, secret_key: bytes, roster: Sequence[bytes], index: int) -> None:
        own = X25519PrivateKey.from_private_bytes(secret_key)
        self.index = index
        self.roster = roster
        self._shared = [own.exchange(X25519PublicKey.from_public_bytes(key)) for key in roster]

    def derive(self, other: int, purpose: bytes) -> bytes:
        return HKDF(SHA256(), length=32, salt=None, info=purpose).derive(self._shared[other])

    def seal(self, contribution: bytes, context: bytes) -> bytes:
        """A copy of this party's part of the common secret for each party, in roster order."""
        return b"".join(
            self._box(other, self.index, context).encrypt(bytes(12), contribution, None)
            for other in range(len(self.roster))
        )

    def common_secret(self, sealed: bytes, contexts: Sequence[bytes]) -> bytes | None:
        """The hash of every party's part; None if one of them was not sealed by its owner."""
        secret = hashlib.sha256()
        for sender, context in enumerate(contexts):
            part = sealed[sender * SEALED_BYTES : (sender + 1) * SEALED_BYTES]
            try:
                secret.update(self._box(sender, sender, context).decrypt(bytes(12), part, None))
            except InvalidTag:
                return None
        return secret.digest()

    def _box(self, other: int, sender: int, context: bytes) -> ChaCha20Poly1305:
        # The context holds the sender's fresh nonce, so each key seals one text only.
        return ChaCha20Poly1305(self.derive(other, b"fedopt seal" + self.roster[sender] + context))


class Masks:
    """One party's masks for one run. They cancel only among parties that got the same query."""

    def __init__(self, keyring: Keyring, run_id: bytes) -> None:
        self._pairs = []
        for other in neighbours(keyring.index, len(keyring.roster)):
            stream = chacha20(keyring.derive(other, b"fedopt mask" + run_id))
            # A keyed hash, so that nobody outside the pair can search for two queries that collide.
            nonces = hashlib.blake2s(
                key=keyring.derive(other, b"fedopt nonce" + run_id), digest_size=12
            )
            self._pairs.append((stream, nonces, keyring.index < other))

    def apply(self, lanes: bytes, query_digest: bytes) -> bytes:
        zeros = bytes(len(lanes))
        plus: list[bytes] = [lanes]
        minus: list[bytes] = []
        for stream, nonces, adds in self._pairs:
            nonce = nonces.copy()
            nonce.update(query_digest)
            stream.reset_nonce(b"\0\0\0\0" + nonce.digest())
            (plus if adds else minus).append(stream.update(zeros))
        return ring.combine(len(lanes), plus, minus)


def common_draw(secret: bytes, query_digest: bytes) -> tuple[float, bool]:
    """The round's γ/u, uniform on (-1, 1), and a fair coin. All parties get the same."""
    draw = hashlib.blake2s(query_digest, key=secret).digest()
    return symmetric_uniform(draw[:8]), bool(draw[8] & 1)
