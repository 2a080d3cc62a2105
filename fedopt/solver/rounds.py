"""What passes between the algorithm, which is written as a generator, and its driver."""

from __future__ import annotations

from collections.abc import Generator
from typing import NamedTuple, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

from fedopt.arrays import Floats

T = TypeVar("T")
Indices: TypeAlias = NDArray[np.intp]


class Round(NamedTuple):
    """Points to evaluate. The first len(repeated) are those rows of the round before."""

    points: Floats
    repeated: Indices


# Yields rounds, is sent each one's values (NaN for a failed point), and returns a T.
Rounds: TypeAlias = Generator[Round, Floats, T]
