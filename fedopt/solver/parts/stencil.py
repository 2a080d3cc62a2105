"""Points around a centre, and the quadratic model that their values give."""

from typing import NamedTuple

import numpy as np

from fedopt.support.arrays import Floats, Indices, Mask


def pairs_of(together: Mask) -> Indices:
    """The pairs i < j that a symmetric table marks, one per row."""
    return np.argwhere(np.triu(together, 1))


class Stencil(NamedTuple):
    """A step along each row of `axes`; a second, `seconds` times as long; and one along each pair.

    Without `seconds` it measures slopes alone. `mirrored` adds the opposite of each pair's point,
    which cancels the third derivatives.
    """

    axes: Floats
    seconds: Floats = np.zeros(0)
    pairs: Indices = np.zeros((0, 2), dtype=np.intp)
    mirrored: bool = False

    @property
    def size(self) -> int:
        return len(self.axes) + len(self.seconds) + len(self.pairs) * (1 + self.mirrored)

    def offsets(self, part: slice = slice(None)) -> Floats:
        """From the centre, which is not among them. A large stencil is laid a part at a time."""
        each, (one, other) = np.arange(len(self.axes)), self.pairs.T
        one, other = np.tile(one, 1 + self.mirrored), np.tile(other, 1 + self.mirrored)
        signs = np.repeat([1.0, -1.0][: 1 + self.mirrored], len(self.pairs))
        first = np.concatenate((each, each[: len(self.seconds)], one))[part]
        second = np.concatenate((np.full(self.size - len(other), -1), other))[part]
        offsets: Floats = self.axes[first]
        offsets[second >= 0] += self.axes[second[second >= 0]]
        offsets *= np.concatenate((np.ones(len(each)), self.seconds, signs))[part, None]
        return offsets

    def fit(self, rises: Floats) -> tuple[Floats, Floats]:
        """The slopes and the Hessian, in steps along the axes, from each offset's rise."""
        size, (one, other) = len(self.axes), self.pairs.T
        first, second, both = np.split(rises, [size, 2 * size])
        bends = 2 * (second / self.seconds - first) / (self.seconds - 1)
        if self.mirrored:
            mixed = (both.reshape(2, -1).sum(axis=0) - bends[one] - bends[other]) / 2
        else:
            mixed = both - first[one] - first[other]
        hessian = np.diag(bends)
        hessian[one, other] = hessian[other, one] = mixed
        return first - bends / 2, hessian
