"""X25519 keys: one pair serves CURVE and the pairwise masks. Secret keys stay in 0600 files."""

import logging
import os
from pathlib import Path

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey

from fedopt.errors import SetupError
from fedopt.support.settings import Section

FORMAT = 1
KEY_BYTES = 32

log = logging.getLogger("fedopt")


def public_key(secret_key: bytes) -> bytes:
    return X25519PrivateKey.from_private_bytes(secret_key).public_key().public_bytes_raw()


def parse_public_key(text: str) -> bytes:
    try:
        key = bytes.fromhex(text)
        # The exchange fails for the few keys that would make a pair's secret known to all.
        X25519PrivateKey.generate().exchange(X25519PublicKey.from_public_bytes(key))
    except ValueError:
        raise SetupError(
            "not a public key: it must be the 64 hexadecimal digits that `fedopt key FILE` shows."
        ) from None
    return key


def create_key_file(path: Path) -> bytes:
    """Writes a new secret key, never over an old one, and returns its public key."""
    secret = os.urandom(KEY_BYTES)
    public = public_key(secret)
    try:
        with open(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w") as file:
            file.write(
                "# A fedopt secret key. It never leaves this machine: share only `public`.\n"
                f'format = {FORMAT}\npublic = "{public.hex()}"\nsecret = "{secret.hex()}"\n'
            )
            file.flush()
            os.fsync(file.fileno())
    except FileExistsError:
        raise SetupError(f"{path} exists, and a key is never overwritten.") from None
    except OSError as error:
        raise SetupError(f"cannot write {path}: {error.strerror}.") from None
    return public


def read_key_file(path: Path) -> bytes:
    """The secret key."""
    if not path.exists():
        raise SetupError(
            f"the key file {path} is missing. Restore it, or make a new key with "
            "`fedopt key FILE` and put its public key in the study."
        )
    file = Section.read(path).check_format(FORMAT)
    try:
        secret = bytes.fromhex(file.values["secret"])
        whole = public_key(secret).hex() == file.values["public"]
    except (KeyError, TypeError, ValueError):
        whole = False
    if not whole:
        raise SetupError(f"{path} is damaged, or is not a fedopt key file. Restore it.")
    if os.name == "posix" and path.stat().st_mode & 0o077:
        log.warning("Other users can read the secret key %s. Use chmod 600.", path)
    return secret
