"""Which variables each party uses, and what follows for a stencil."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from fedopt.solver.parts.driver import in_full
from fedopt.solver.parts.stencil import pairs_of
from fedopt.support.arrays import Floats, Indices, Mask


class Pattern(NamedTuple):
    """`uses` has a row for each party and a column for each variable.

    `public` gives f at each row of points. It may use all variables, and asks no party. With
    `all_pairs`, a stencil has the pairs that no party uses too, which cost the parties nothing.
    """

    uses: Mask
    public: Callable[[Floats], Floats] | None = None
    all_pairs: bool = False

    @classmethod
    def of(cls, size: int, used: Sequence[Sequence[int]] = ()) -> Pattern:
        """Without parties, one function of all variables."""
        return cls(np.array([np.isin(np.arange(size), own) for own in used or [range(size)]]))

    def among(self, free: Mask, x0: Floats) -> Pattern:
        """For the free variables, while the others stay as they are in x0."""
        public = self.public
        return self._replace(
            uses=self.uses[:, free],
            public=public and (lambda points: public(in_full(points, x0, free))),
        )

    @property
    def is_sparse(self) -> bool:
        return bool(self.widest < self.uses.shape[1])

    def favours_full_rounds(self) -> bool:
        """Whether the busiest party would evaluate less than under DFOp, by their usual counts."""
        stencil = (self.widest + 1) * (self.widest + 2) // 2 + 5
        return self.is_sparse and 9 * stencil < 25 * self.uses.shape[1]

    @property
    def widest(self) -> int:
        """The most variables that one party uses."""
        return max(int(self.uses.sum(axis=1).max()), 1)

    def together(self) -> Mask:
        """For each two variables, whether some party uses both."""
        counts = self.uses.astype(np.float32)
        return np.asarray(counts.T @ counts > 0) | self.all_pairs

    def pairs(self) -> Indices:
        return pairs_of(self.together())

    def uneven_step(self) -> Floats:
        """Along all of a stencil's axes, so that nothing cancels. No party's part exceeds 1."""
        shares = np.sqrt(np.arange(2, self.uses.shape[1] + 2) * np.pi) % 1
        return np.asarray((0.4 + 0.6 * shares) / np.sqrt(self.widest))

    def groups(self) -> list[Indices]:
        """Variables with the same users. Axes may turn within a group at no cost to any party."""
        _, group_of = np.unique(self.uses.T, axis=0, return_inverse=True)
        return [np.flatnonzero(group_of == group) for group in range(group_of.max() + 1)]
