"""The interpolation points, and the inverse of their KKT matrix.

The least Frobenius norm quadratic D(y) = c + g·y + ½ Σ λ_j (y·y_j)² with D(y_j) = r_j solves

    W (c, g, λ) = (0, 0, r),   W = [[0, Pᵀ], [P, A]],   P_j = (1, y_j),   A_ij = ½ (y_i·y_j)².

This is the paper's system with the linear part first, so that a new point adds a last row.
The paper calls the inverse H. It depends on the points alone, so any number of models share it.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dgemm
from scipy.linalg.lapack import dgetrf, dgetri

from fedopt.support.arrays import Floats

# The inverse has drifted when a solve misses its right-hand side by this share. Below that,
# one step of iterative refinement makes up for it.
DRIFT = 1e-4
# If a fresh inverse misses by this share, the points do not determine a model.
SINGULAR = 1e-2
# H is stored with rows and columns of zeros for this many more points, so it can grow in place.
SPARE = 12


class Candidate(NamedTuple):
    """A point that may join the set. Valid until the set next changes."""

    offset: Floats
    solved: Floats  # H w, where w is the column that the point would add to W.
    beta: float  # The paper's β: how much the point tells that the set does not.
    lagrange: Floats  # The value of each member's Lagrange function at the point.


class Quadratic(NamedTuple):
    """constant + gradient·y + ½ Σ weights_j (y·y_j)², for an offset y from the base."""

    constant: float
    gradient: Floats
    weights: Floats


class InterpolationSet:
    """m points, held as `offsets` (one per row) from a base point that should lie near them.

    Adding, replacing or removing a point takes O(m²).
    """

    def __init__(self, offsets: Floats) -> None:
        self.offsets = np.array(offsets, dtype=float)
        self._head = self.offsets.shape[1] + 1
        self._end = self._head + len(self.offsets)  # Rows head to end belong to the points.
        self.is_singular = False  # As found by the last call of `interpolate`.
        self._inverse: Floats
        self._matrix: Floats
        self.rebuild()

    def __len__(self) -> int:
        return len(self.offsets)

    @property
    def inverse(self) -> Floats:
        return self._inverse[: self._end, : self._end]

    def squared_distances(self, offset: Floats) -> Floats:
        differences = self.offsets - offset
        return row_products(differences, differences)

    def interpolate(self, values: Floats, negligible: float = 0.0) -> Quadratic:
        """The quadratic through `values` whose Hessian has the least Frobenius norm.

        A miss below `negligible` is not held against the set.
        """
        head, end = self._head, self._end
        functions = self._inverse[head:end]
        solution = values.dot(functions)
        miss = values - self._matrix[head:end].dot(solution)
        error, size = miss.dot(miss), values.dot(values)
        if self._is_updated and not error <= DRIFT**2 * size:
            self.rebuild()
            return self.interpolate(values)
        self.is_singular = not error <= SINGULAR**2 * size + negligible * negligible
        solution += miss.dot(functions)
        return Quadratic(solution[0], solution[1:head], solution[head:end])

    def weights(self, values: Floats) -> Floats:
        """λ alone. For two sets of values, weights(a)·b is ½ the product of their Hessians."""
        head, end = self._head, self._end
        weights: Floats = values.dot(self._inverse[head:end])[head:end]
        return weights

    def hessian(self, weights: Floats) -> Floats:
        hessian: Floats = (self.offsets.T * weights).dot(self.offsets)
        return hessian

    def lagrange_gradient(self, index: int, offset: Floats) -> Floats:
        """Of the least-norm quadratic that is 1 at one member and 0 at the others."""
        row = self._inverse[self._head + index]
        bend = (row[self._head : self._end] * self.offsets.dot(offset)).dot(self.offsets)
        gradient: Floats = row[1 : self._head] + bend
        return gradient

    def alpha(self, index: int) -> float:
        """The paper's α. It is 0 if the other members alone cannot fix a linear function."""
        return float(self._inverse[self._head + index, self._head + index])

    def examine(self, centre: int, step: Floats) -> Candidate:
        """The point at `step` from member `centre`.

        The centre's own column of W is taken out of w first, which avoids most cancellation.
        """
        head, end, origin = self._head, self._end, self.offsets[centre]
        along, products = self.offsets.dot(step), self.offsets.dot(origin)
        column = np.zeros(len(self._inverse))
        column[1:head] = step
        column[head:end] = along * (0.5 * along + products)
        solved = self._inverse.dot(column)
        cross, length = along.item(centre), float(step.dot(step))
        beta = cross * cross + length * (products.item(centre) + 2 * cross + 0.5 * length)
        beta -= float(column.dot(solved))
        solved[head + centre] += 1.0
        return Candidate(origin + step, solved, beta, solved[head:end])

    def denominators(self, candidate: Candidate) -> Floats:
        """The paper's σ = αβ + τ² for each member that the candidate could replace.

        It is the factor by which det W would change, so a large one keeps the set well poised.
        """
        alphas = self._inverse.diagonal()[self._head : self._end]
        return alphas * max(candidate.beta, 0.0) + candidate.lagrange * candidate.lagrange

    def denominator(self, index: int, candidate: Candidate) -> float:
        tau: float = candidate.lagrange.item(index)
        return self.alpha(index) * max(candidate.beta, 0.0) + tau * tau

    def replace(self, index: int, candidate: Candidate) -> None:
        """Swaps a member for the candidate, by the paper's rank-two update of H."""
        row = self._head + index
        alpha, beta, tau = self.alpha(index), candidate.beta, candidate.lagrange.item(index)
        sigma = alpha * beta + tau * tau
        self.offsets[index] = candidate.offset
        if not sigma > 0.5 * tau * tau:  # In exact arithmetic α and β are never negative.
            self.rebuild()
            return
        vectors = np.array((candidate.solved, self._inverse[row]))
        vectors[0, row] -= 1.0
        mixing = np.array(((alpha, -tau), (-tau, -beta)))
        self._add_to_inverse(vectors, mixing.dot(vectors), 1 / sigma)
        self._write_row(index)

    def append(self, candidate: Candidate) -> None:
        """Adds a member by bordering H. The candidate's β must be positive."""
        if self._end == len(self._inverse):
            self._inverse, self._matrix = _padded(self._inverse), _padded(self._matrix)
        vector = np.zeros((1, len(self._inverse)))
        vector[0, : self._end] = candidate.solved[: self._end]
        vector[0, self._end] = -1.0
        self._add_to_inverse(vector, vector, 1 / candidate.beta)
        self.offsets = np.concatenate((self.offsets, candidate.offset[None]))
        self._end += 1
        self._write_row(len(self.offsets) - 1)

    def remove(self, index: int) -> None:
        """Takes out a member whose α is positive. The last member takes its place."""
        row, last = self._head + index, self._end - 1
        vector = self._inverse[row : row + 1].copy()
        self._add_to_inverse(vector, vector, -1 / self.alpha(index))
        for matrix in (self._inverse, self._matrix):
            matrix[row] = matrix[last]
            matrix[:, row] = matrix[:, last]
        self._inverse[last] = self._inverse[:, last] = 0.0
        self.offsets[index] = self.offsets[-1]
        self.offsets, self._end = self.offsets[:-1], last

    def shift_base(self, shift: Floats) -> None:
        """Moves the base to the offset `shift`. Each model on the set must be shifted too."""
        head, end, inverse = self._head, self._end, self._inverse
        midway = self.offsets - 0.5 * shift
        along = midway.dot(shift)
        # The new inverse is M H Mᵀ, where M is the identity but for these first rows.
        change = np.eye(head, len(inverse))
        change[0, 1:head] = shift
        change[0, head:end] = along * (0.25 * shift.dot(shift) + 0.5 * along)
        change[1:, head:end] = midway.T * along
        inverse[:head] = change.dot(inverse)
        inverse[:, :head] = inverse.dot(change.T)
        self.offsets -= shift
        self._matrix[:end, :end] = _kkt_matrix(self.offsets)
        self._is_updated = True

    def rebuild(self) -> None:
        """Inverts W afresh, in O(m³)."""
        matrix = _kkt_matrix(self.offsets)
        self._inverse = _padded(_balanced_inverse(matrix, self.offsets))
        self._matrix = _padded(matrix)
        self._is_updated = False

    def _add_to_inverse(self, left: Floats, right: Floats, factor: float) -> None:
        # The transpose is in Fortran order, so BLAS updates it in place.
        self._inverse = dgemm(factor, left.T, right.T, 1.0, self._inverse.T, 0, 1, 1).T
        self._is_updated = True

    def _write_row(self, index: int) -> None:
        head, offset = self._head, self.offsets[index]
        products = self.offsets.dot(offset)
        row = self._matrix[head + index]
        row[0], row[1:head], row[head : self._end] = 1.0, offset, 0.5 * products * products
        self._matrix[:, head + index] = row


def _einsum_row_products(left: Floats, right: Floats) -> Floats:
    products: Floats = np.einsum("ij,ij->i", left, right)
    return products


# The dot product of each pair of rows. NumPy 2's own has less overhead.
row_products: Callable[[Floats, Floats], Floats] = getattr(np, "vecdot", _einsum_row_products)


def _kkt_matrix(offsets: Floats) -> Floats:
    count, head = len(offsets), offsets.shape[1] + 1
    matrix = np.zeros((head + count, head + count))
    matrix[head:, 0] = matrix[0, head:] = 1.0
    matrix[head:, 1:head] = offsets
    matrix[1:head, head:] = offsets.T
    matrix[head:, head:] = 0.5 * offsets.dot(offsets.T) ** 2
    return matrix


def _balanced_inverse(matrix: Floats, offsets: Floats) -> Floats:
    """Rows of W scale with the fourth power of distance, so they are evened out first."""
    squares = row_products(offsets, offsets)
    near = np.sort(squares)[offsets.shape[1] // 2 + 1]
    balance = np.concatenate(([near], np.full(offsets.shape[1], near**0.5), 1 / (squares + near)))
    weights = balance[:, None] * balance
    balanced = matrix * weights
    factors, pivots, singular = dgetrf(balanced.T)
    if singular:
        inverse = np.linalg.pinv(balanced, hermitian=True)
    else:
        inverse = dgetri(factors, pivots, lwork=64 * len(matrix), overwrite_lu=True)[0]
    result: Floats = (inverse + inverse.T) * (0.5 * weights)
    return result


def _padded(matrix: Floats) -> Floats:
    size = len(matrix)
    larger = np.zeros((size + SPARE, size + SPARE))
    larger[:size, :size] = matrix
    return larger
