"""Noise drawn from cryptographic bytes: the OS's, or a ChaCha20 stream's."""

import hashlib
import math
from collections.abc import Callable
from typing import TypeAlias

from cryptography.hazmat.primitives.ciphers import Cipher, CipherContext
from cryptography.hazmat.primitives.ciphers.algorithms import ChaCha20

Entropy: TypeAlias = Callable[[int], bytes]
"""Returns that many random bytes, as `os.urandom` does."""


def chacha20(key: bytes) -> CipherContext:
    return Cipher(ChaCha20(key, bytes(16)), mode=None).encryptor()


def seeded(seed: int, label: str) -> Entropy:
    """A repeatable source. For simulation only: whoever knows the seed knows the noise."""
    stream = chacha20(hashlib.sha256(f"{seed}/{label}".encode()).digest())
    return lambda count: stream.update(bytes(count))


def symmetric_uniform(eight_bytes: bytes) -> float:
    """Uniform on the open interval (-1, 1)."""
    return ((int.from_bytes(eight_bytes, "little") >> 12) + 0.5) * 2.0**-51 - 1.0


def discrete_laplace(scale: int, entropy: Entropy) -> int:
    """An integer z with probability proportional to exp(-|z| / scale).

    Scaling a float sample would leave gaps in the low bits, and the value that the noise hides
    would show through them. So |z| = remainder + scale * quotient is drawn in integers.
    """
    if scale == 0:
        return 0
    width = scale.bit_length() // 8 + 17
    while True:
        draw = entropy(width + 8)
        remainder = int.from_bytes(draw[8:], "little") % scale
        coin = symmetric_uniform(draw[:8])
        if abs(coin) >= math.exp(-remainder / scale):
            continue
        size = remainder
        while abs(symmetric_uniform(entropy(8))) < math.exp(-1):
            size += scale
        if size or coin > 0:  # Otherwise zero would come up under both signs.
            return size if coin > 0 else -size
