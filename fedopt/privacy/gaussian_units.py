"""Turns per-record losses into per-unit losses, and lines the units up across a batch."""

import struct
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fedopt.errors import ObjectiveError
from fedopt.support.arrays import Floats

# The number of units and the NumPy type of their ids, which is blank without groups.
_HEADER = struct.Struct("<Q16s")
_NO_ID = ("", "nan", "None", "<NA>", "NaT")
_EXPECTED = (
    "with Gaussian privacy the objective must return a 1-D array of one loss per record, "
    "or a tuple (losses, group_ids) of two such arrays of one length"
)


class _Units(NamedTuple):
    losses: Floats
    ids: NDArray[Any] | None


def pack_units(returned: object) -> bytes:
    """One point's loss for each unit. Errors quote neither a value nor a length."""
    if not isinstance(returned, tuple):
        return _pack(_read_losses(returned), None)
    if len(returned) != 2:
        raise ObjectiveError(f"{_EXPECTED}.")
    losses = _read_losses(returned[0])
    if returned[1] is None:
        return _pack(losses, None)
    stated = _read_ids(returned[1], len(losses))
    # Records without an id are left out: as one shared unit, each could move it by two clips.
    known = ~np.isin(stated, _NO_ID) if stated.dtype.kind == "U" else stated == stated
    ids, unit_of_record = np.unique(stated[known], return_inverse=True)
    return _pack(np.bincount(unit_of_record, weights=losses[known], minlength=len(ids)), ids)


def aligned_losses(evaluations: Sequence[bytes]) -> list[Floats]:
    """For each point, the losses of the same units in the same order."""
    points = [_unpack(evaluation) for evaluation in evaluations]
    ids = [point.ids for point in points if point.ids is not None]
    if len(ids) == len(points):
        return _align_by_id([point.losses for point in points], ids)
    # One record dropped at one point would shift all later ones, and no clip could bound that.
    if ids or len({len(point.losses) for point in points}) > 1:
        raise ObjectiveError(
            "the objective returned different records at different points. Return every record "
            "in the same order, with NaN where it has no loss, or always return group ids."
        )
    return [point.losses for point in points]


def _align_by_id(losses: list[Floats], ids: list[NDArray[Any]]) -> list[Floats]:
    if all(np.array_equal(ids[0], other) for other in ids[1:]):
        return losses
    everyone, places = np.unique(np.concatenate(ids), return_inverse=True)
    places_by_point = np.split(places, np.cumsum([len(some) for some in ids[:-1]]))
    return [
        np.bincount(place, weights=loss, minlength=len(everyone)).astype(np.float64)
        for place, loss in zip(places_by_point, losses, strict=True)
    ]


def _read_losses(returned: Any) -> Floats:
    try:
        if np.iscomplexobj(returned):
            raise TypeError
        with np.errstate(all="ignore"):
            losses: Floats = np.asarray(returned, dtype=np.float64)
    except (TypeError, ValueError, OverflowError):
        raise ObjectiveError(f"{_EXPECTED}. The losses were not real numbers.") from None
    if losses.ndim == 0:
        raise ObjectiveError(f"{_EXPECTED}. It returned a single value: leave out the sum or mean.")
    if losses.shape[1:] not in ((), (1,)):
        raise ObjectiveError(f"{_EXPECTED}. It returned a table: add up each record's row.")
    if np.ma.isMaskedArray(returned):
        losses = np.where(np.ma.getmaskarray(returned), np.nan, losses)
    return losses.ravel()


def _read_ids(returned: Any, count: int) -> NDArray[Any]:
    try:
        # A list has no type of its own, and one NaN would make floats of all its integers.
        ids = np.asarray(returned, dtype=object if isinstance(returned, list | tuple) else None)
        if ids.dtype.kind not in "iufSU":
            ids = np.array(list(map(_id_text, ids.flat)), dtype=str).reshape(ids.shape)
    except (TypeError, ValueError):
        raise ObjectiveError(f"{_EXPECTED}. The group ids were not numbers or text.") from None
    if ids.shape not in ((count,), (count, 1)):
        raise ObjectiveError(f"{_EXPECTED}. There was not one group id for each loss.")
    if ids.dtype.kind == "f" and _have_lost_digits(ids):
        raise ObjectiveError(
            "the group ids are floats too long to tell people apart, as when pandas meets one "
            "missing id. Read them as text, with dtype=str."
        )
    return ids.ravel()


def _id_text(value: object) -> str:
    is_whole = isinstance(value, float | np.floating) and value.is_integer()
    return str(int(value) if is_whole else value)  # type: ignore[call-overload]


def _have_lost_digits(ids: NDArray[Any]) -> bool:
    return bool((np.abs(ids[np.isfinite(ids)]) >= 2.0 ** (np.finfo(ids.dtype).nmant + 1)).any())


def _pack(losses: NDArray[Any], ids: NDArray[Any] | None) -> bytes:
    id_type, id_bytes = ("", b"") if ids is None else (ids.dtype.str, ids.tobytes())
    return _HEADER.pack(len(losses), id_type.encode()) + losses.astype("<f8").tobytes() + id_bytes


def _unpack(evaluation: bytes) -> _Units:
    count, padded_type = _HEADER.unpack_from(evaluation)
    losses = np.frombuffer(evaluation, "<f8", count, _HEADER.size)
    id_type = padded_type.rstrip(b"\0").decode()
    if not id_type:
        return _Units(losses, None)
    return _Units(losses, np.frombuffer(evaluation, id_type, count, _HEADER.size + losses.nbytes))
