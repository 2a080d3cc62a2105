"""Fills the digits that a value's rounding left empty.

Answers are added exactly. Without dither, the sum's digits below one party's last would belong to
the other parties alone, and a common divisor of a round's differences would be 1 + γ.
"""

import hashlib
import math
import re
import struct
from collections.abc import Sequence
from fractions import Fraction
from typing import Any

import numpy as np

from fedopt.errors import SetupError
from fedopt.privacy.ring import FRACTION_BITS

EXACT = "exact"

_TYPES = {"float32": np.float32, "float64": np.float64}
_PRINTED = re.compile(r"%\d*\.(\d{1,2})([efgEFG])")
_VALUE_AND_STEP = struct.Struct("<dd")
_DRAW_BYTES = 32


def check_rounding(rounding: object) -> None:
    named = rounding in (None, EXACT, *_TYPES)
    if not (named or (isinstance(rounding, str) and _PRINTED.fullmatch(rounding))):
        raise SetupError(
            'rounding must be the format in which the objective prints its value, such as "%.6g" '
            f'or "%.2f", or else "float32", "float64" or "{EXACT}"; not {rounding!r}.'
        )


def rounding_step(value: float, rounding: str | None = None, returned: Any = None) -> float:
    """The gap between `value` and the next that the objective could have given; 0 if exact.

    Unless the party declares its `rounding`, only the type of what was `returned` tells. Digits
    cannot: 7 may be exact, or may have been printed short. Either way, dither in its type's last
    place would hide nothing, so a short value gets none.
    """
    if rounding == EXACT or not math.isfinite(value):
        return 0.0
    if rounding is None:
        # NumPy is slow to name a type, and its float64 is a float.
        kind = "" if isinstance(returned, float) else getattr(returned, "dtype", "")
        is_single = str(kind).endswith("float32")
        if _is_short(value, is_single):
            return 0.0
        if not is_single:
            return math.ulp(value)
        rounding = "float32"
    if rounding == "float32":
        return max(math.ulp(value) * 2**29, 2.0**-149)
    return max(math.ulp(value), _printed_step(value, rounding))


def _is_short(value: float, is_single: bool) -> bool:
    """With 12 bits or 4 decimals to spare, which a rounded value has once in thousands."""
    bits, digits, kind = (12, 3, np.float32) if is_single else (41, 11, float)
    is_dyadic = math.ldexp(math.frexp(value)[0], bits).is_integer()
    return is_dyadic or float(kind(f"{value:.{digits}g}")) == value


def _printed_step(value: float, rounding: str) -> float:
    match = _PRINTED.fullmatch(rounding)
    if match is None:
        return 0.0
    places, style = int(match[1]), match[2].lower()
    if style == "f":
        return 10.0**-places
    exponent = int(f"{value:.14e}".partition("e")[2])
    return 10.0 ** (exponent - places + (style == "g" and places > 0)) if value else 0.0


class Dither:
    """The same at each visit to a point, so that neither a repeat nor a new run averages it out."""

    def __init__(self, secret: bytes) -> None:
        key = hashlib.sha256(b"fedopt dither" + secret).digest()
        self._keyed = hashlib.blake2s(key=key, digest_size=_DRAW_BYTES)

    def __call__(self, point: bytes, value: float, step: float) -> int:
        """In fixed point, uniform over one `step` around zero."""
        draw = self._keyed.copy()
        draw.update(_VALUE_AND_STEP.pack(value, step) + point)
        return within(step, draw.digest())

    def together(self, point: bytes, values: Sequence[float], steps: Sequence[float]) -> list[int]:
        """For a cost and then its totals. Two draws on the same digits would partly average out."""
        first_with: dict[float, int] = {}
        draws: list[int] = []
        for at, (value, step) in enumerate(zip(values, steps, strict=True)):
            first = first_with.setdefault(abs(math.frexp(value)[0]), at)
            if value and first < at and steps[first]:
                draws.append(int(draws[first] * Fraction(value) / Fraction(values[first])))
            else:
                draws.append(self(b"total %d " % (at - 1) + point if at else point, value, step))
        return draws


def within(step: float, random: bytes) -> int:
    """A fixed-point number from the `step` around zero, as uniform as the bytes are."""
    top, bottom = step.as_integer_ratio()
    width = (top << FRACTION_BITS) // bottom
    return (int.from_bytes(random, "little") * width >> 8 * len(random)) - width // 2
