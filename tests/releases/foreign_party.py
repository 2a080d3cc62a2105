"""A party written from docs/protocol.md, with none of fedopt's code. It keeps no state on disk."""

import hashlib
import json
import os
import struct

import msgpack
import zmq
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

HELLO, WELCOME, JOIN, START, READY, QUERY, ANSWER, FINISH, BYE = 0, 2, 3, 5, 6, 7, 8, 11, 12


def sha256(*parts):
    return hashlib.sha256(b"".join(parts)).digest()


def chunks(data, size):
    return [data[start : start + size] for start in range(0, len(data), size)]


def floats(data):
    return struct.unpack(f"<{len(data) // 8}d", data)


class ForeignParty:
    def __init__(self, secret_key, roster, objective):
        self.secret_key, self.roster, self.objective = secret_key, roster, objective
        self.key = X25519PrivateKey.from_private_bytes(secret_key)
        self.index = roster.index(self.key.public_key().public_bytes_raw())
        self.offer, self.contribution = os.urandom(32) + bytes(19), os.urandom(32)
        self.rows = []

    def serve(self, address, coordinator_key):
        with zmq.Context() as context, context.socket(zmq.DEALER) as socket:
            socket.curve_secretkey, socket.curve_publickey = (
                self.secret_key,
                self.roster[self.index],
            )
            socket.curve_serverkey, socket.rcvtimeo, socket.linger = coordinator_key, 60_000, 1000
            socket.connect(f"tcp://{address}")
            socket.send(msgpack.packb([1, HELLO]))
            handlers = {WELCOME: self.join, START: self.ready, QUERY: self.answer}
            while (message := msgpack.unpackb(socket.recv()))[1] != FINISH:
                socket.send(msgpack.packb([1, *handlers[message[1]](*message[2:])]))
            socket.send(msgpack.packb([1, BYE, message[2]]))
            return floats(message[4])

    def derive(self, other, info):
        shared = self.key.exchange(X25519PublicKey.from_public_bytes(self.roster[other]))
        return HKDF(SHA256(), 32, None, info).derive(shared)

    def box(self, other, sender, offer):
        info = b"fedopt seal" + self.roster[sender] + sha256(self.terms) + self.nonce + offer
        return ChaCha20Poly1305(self.derive(other, info))

    def join(self, nonce, terms):
        self.nonce, self.terms = nonce, terms
        self.size = len(json.loads(terms)["variables"])
        boxes = [self.box(other, self.index, self.offer) for other in range(len(self.roster))]
        sealed = b"".join(box.encrypt(bytes(12), self.contribution, None) for box in boxes)
        return JOIN, nonce, self.offer, sealed

    def ready(self, nonce, offers, sealed, number):
        pairs = enumerate(zip(chunks(offers, 51), chunks(sealed, 48), strict=True))
        parts = [self.box(j, j, offer).decrypt(bytes(12), part, None) for j, (offer, part) in pairs]
        self.common = sha256(*parts)
        return READY, sha256(sha256(self.terms), nonce, offers), number, 0.0

    def answer(self, run, number, base, kept, fresh, public, spread, share, stage):
        new = iter(chunks(fresh, 8 * self.size))
        places = struct.unpack(f"<{len(kept) // 4}i", kept)
        self.rows = [self.rows[place] if place >= 0 else next(new) for place in places]
        head = struct.pack("<IIddI", number, len(places), spread, share, stage)
        digest = sha256(run, head, *self.rows, public)
        word = int.from_bytes(hashlib.blake2s(digest, key=self.common).digest()[:8], "little")
        top, bottom = (1 + spread * (((word >> 12) + 0.5) * 2**-51 - 1)).as_integer_ratio()
        lanes = []
        for row, f in zip(self.rows, floats(public), strict=True):
            value, part = (
                int(self.objective(floats(row)) * 2**128),
                int(f / len(self.roster) * 2**128),
            )
            lanes.append(((value + part) * top // bottom - part) << 64)
        return ANSWER, run, number, self.masked([*lanes, 0], run, digest), 0.0

    def masked(self, lanes, run, digest):
        for other in set(range(len(self.roster))) - {self.index}:  # All are within 8 places.
            nonce_key = self.derive(other, b"fedopt nonce" + run)
            nonce = hashlib.blake2s(digest, key=nonce_key, digest_size=12).digest()
            cipher = algorithms.ChaCha20(self.derive(other, b"fedopt mask" + run), bytes(4) + nonce)
            stream = Cipher(cipher, None).encryptor().update(bytes(40 * len(lanes)))
            sign = 1 if self.index < other else -1
            masks = [int.from_bytes(chunk, "little") for chunk in chunks(stream, 40)]
            lanes = [lane + sign * mask for lane, mask in zip(lanes, masks, strict=True)]
        return b"".join((lane % 2**320).to_bytes(40, "little") for lane in lanes)
