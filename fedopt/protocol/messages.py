"""The wire: each message is one flat msgpack array, [version, kind, *fields].

Version 2 adds `Query.extras` and nothing else, so a message is written in version 1 unless it has
those, or belongs to a study that release 1 must not join.
"""

import typing
from enum import IntEnum
from typing import Any, NamedTuple, TypeAlias

import msgpack

from fedopt.support.limits import MAX_BYTES_TO_PARTY

VERSION = 2
NONCE_BYTES = 32


class MalformedError(Exception):
    """The peer's fault: this message means nothing. It is dropped."""


class VersionError(MalformedError):
    def __init__(self, version: int) -> None:
        super().__init__(
            f"it speaks protocol version {version} and this fedopt speaks up to {VERSION}. "
            "Install the same release on both sides"
        )


class Reason(IntEnum):
    """Why a party declines. A code, so that nothing private can travel with it."""

    STUDY_DIFFERS = 1
    UNMASKED = 2
    TOO_FEW_PARTIES = 3
    OUTSIDE_BOX = 4
    POINT_LIMIT = 5
    BUDGET = 6
    OBJECTIVE_FAILED = 7
    STORAGE = 8
    UNSUITED = 9
    NOISE_NOT_SHARED = 10


REASONS = {
    Reason.STUDY_DIFFERS: "its copy of the study differs from the coordinator's",
    Reason.UNMASKED: "its policy requires masking, and this run is not masked",
    Reason.TOO_FEW_PARTIES: "its policy requires a sum over more parties",
    Reason.OUTSIDE_BOX: "a point lies outside the box that it answers in",
    Reason.POINT_LIMIT: "it has reached its limit on distinct points",
    Reason.BUDGET: "its privacy budget is spent",
    Reason.OBJECTIVE_FAILED: "its objective raised an error, which only its own log shows",
    Reason.STORAGE: "it cannot write its ledger",
    Reason.UNSUITED: "its settings do not suit this study",
    Reason.NOISE_NOT_SHARED: "the other parties add less noise than its guarantee counts on",
}


class Hello(NamedTuple):
    """After each handshake, and whenever the party has lost the thread."""


class Probe(NamedTuple):
    """Asks for a `Welcome` without taking the place of a running party."""


class Welcome(NamedTuple):
    nonce: bytes
    terms: bytes


class Join(NamedTuple):
    nonce: bytes
    offer: bytes
    sealed: bytes


class Reject(NamedTuple):
    """The party's offer is not the one with which this run began."""

    nonce: bytes


class Start(NamedTuple):
    nonce: bytes
    offers: bytes
    sealed: bytes
    round: int


class Ready(NamedTuple):
    run: bytes
    round: int
    spread: float


class Query(NamedTuple):
    """`kept` has an int32 per point: its row in round `base`, or -1 for the next in `fresh`.

    If `extras` say so, `fresh` is a stencil that holds all the points.
    """

    run: bytes
    round: int
    base: int
    kept: bytes
    fresh: bytes
    public: bytes
    spread: float
    share: float
    stage: int
    extras: bytes = b""


class Answer(NamedTuple):
    run: bytes
    round: int
    lanes: bytes
    next_spread: float


class Skip(NamedTuple):
    """The party has used up the numbers below `round`, so the query needs a new one."""

    run: bytes
    round: int


class Decline(NamedTuple):
    nonce: bytes
    reason: int
    where: str


class Finish(NamedTuple):
    nonce: bytes
    status: int
    x: bytes


class Bye(NamedTuple):
    nonce: bytes


Message: TypeAlias = (
    Hello
    | Probe
    | Welcome
    | Join
    | Reject
    | Start
    | Ready
    | Query
    | Answer
    | Skip
    | Decline
    | Finish
    | Bye
)

# A message's place in the union is its kind on the wire, so new ones go last.
_CLASSES = typing.get_args(Message)
_KINDS = {cls: kind for kind, cls in enumerate(_CLASSES)}
_FIELD_TYPES = [list(typing.get_type_hints(cls).values()) for cls in _CLASSES]


def encode(message: Message, version: int = 1) -> bytes:
    """`version` is the lowest that may be used."""
    fields: tuple[Any, ...] = message
    if type(message) is Query:
        version = 2 if message.extras else version
        fields = message if version > 1 else message[:-1]
    data: bytes = msgpack.packb((version, _KINDS[type(message)], *fields))
    return data


def decode(data: bytes) -> Message:
    arrays = 0

    def flat(array: list[Any]) -> list[Any]:
        # A megabyte of nested empty containers would unpack to seventy.
        nonlocal arrays
        arrays += 1
        if arrays > 1:
            raise ValueError("nested")
        return array

    try:
        version, kind, *fields = msgpack.unpackb(
            data,
            list_hook=flat,
            max_array_len=32,
            max_map_len=0,
            max_ext_len=0,
            max_str_len=2048,
            max_bin_len=MAX_BYTES_TO_PARTY,
        )
    except (ValueError, TypeError, msgpack.UnpackException):
        raise MalformedError("it is not a flat msgpack array") from None
    if arrays != 1 or type(version) is not int or type(kind) is not int:
        raise MalformedError("it has no version and kind")
    if not 1 <= version <= VERSION:
        raise VersionError(version)
    if version == 1 and kind == _KINDS[Query]:
        fields.append(b"")
    if not 0 <= kind < len(_CLASSES) or list(map(type, fields)) != _FIELD_TYPES[kind]:
        raise MalformedError("its fields do not fit its kind")
    message: Message = _CLASSES[kind](*fields)
    return message
