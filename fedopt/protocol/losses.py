"""How a table party without a model names its loss, so that a mismatch can be seen.

The name is hashed into the end of the offer's nonce, which an earlier release takes for random.
"""

import hashlib

WITHOUT_SIGMA = "least-squares without sigma"
_LOSSES = ("least-squares", WITHOUT_SIGMA, "logistic", "poisson", "huber", "quantile", "cox")
_RANDOM_BYTES = 24


def naming_loss(nonce: bytes, loss: str) -> bytes:
    if loss not in _LOSSES:
        return nonce
    random = nonce[:_RANDOM_BYTES]
    return random + hashlib.sha256(random + loss.encode()).digest()[: len(nonce) - len(random)]


def named_loss(nonce: bytes) -> str | None:
    if len(nonce) <= _RANDOM_BYTES:
        return None
    return next((loss for loss in _LOSSES if naming_loss(nonce, loss) == nonce), None)
