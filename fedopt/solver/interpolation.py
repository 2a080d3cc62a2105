"""The interpolation points, and the inverse of their KKT matrix.

The least Frobenius norm quadratic D(y) = c + g·y + ½ Σ λ_j (y·y_j)² with D(y_j) = r_j solves

    W (c, g, λ) = (0, 0, r),   W = [[0, Pᵀ], [P, A]],   P_j = (1, y_j),   A_ij = ½ (y_i·y_j)².

This is the paper's system with the linear part first, so that a new point adds a last row.
The paper calls the inverse H. It depends on the points alone, so any number of models share it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dgemm
from scipy.linalg.lapack import dgetrf, dgetri

from fedopt.arrays import Floats

# The inverse has drifted when a solve misses its right-hand side by this share.
DRIFT = 1e-6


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
    """m points, held as `offsets` (one per row) from a base point that should lie near them."""

    def __init__(self, offsets: Floats) -> None:
        self.offsets = np.array(offsets, dtype=float)
        self._head = self.offsets.shape[1] + 1  # Rows of W before the first point's.
        self.inverse: Floats
        self._matrix: Floats
        self.rebuilds = 0
        self.rebuild()

    def __len__(self) -> int:
        return len(self.offsets)

    def squared_distances(self, offset: Floats) -> Floats:
        differences = self.offsets - offset
        distances: Floats = np.einsum("ij,ij->i", differences, differences)
        return distances

    def interpolate(self, values: Floats) -> Quadratic:
        """The quadratic through `values` whose Hessian has the least Frobenius norm."""
        head = self._head
        solution = values.dot(self.inverse[head:])
        miss = values - self._matrix[head:].dot(solution)
        if self._updates and not miss.dot(miss) <= DRIFT**2 * values.dot(values):
            self.rebuild()
            return self.interpolate(values)
        solution += miss.dot(self.inverse[head:])
        return Quadratic(solution[0], solution[1:head], solution[head:])

    def weights(self, values: Floats) -> Floats:
        """λ alone. For two sets of values, weights(a)·b is ½ the product of their Hessians."""
        weights: Floats = values.dot(self.inverse[self._head :])[self._head :]
        return weights

    def lagrange_function(self, index: int) -> Quadratic:
        """The least-norm quadratic that is 1 at one member and 0 at the others."""
        row = self.inverse[self._head + index]
        return Quadratic(row[0], row[1 : self._head], row[self._head :])

    def hessian(self, weights: Floats) -> Floats:
        hessian: Floats = (self.offsets.T * weights).dot(self.offsets)
        return hessian

    def examine(self, centre: int, step: Floats) -> Candidate:
        """The point at `step` from member `centre`.

        The centre's own column of W is taken out of w first, which avoids most cancellation.
        """
        head, origin = self._head, self.offsets[centre]
        along = self.offsets.dot(step)
        column = np.zeros(len(self.inverse))
        column[1:head] = step
        column[head:] = along * (0.5 * along + self.offsets.dot(origin))
        solved = self.inverse.dot(column)
        cross, length = float(along[centre]), float(step.dot(step))
        beta = cross * cross + length * (origin.dot(origin) + 2 * cross + 0.5 * length)
        beta -= column.dot(solved)
        solved[head + centre] += 1.0
        return Candidate(origin + step, solved, float(beta), solved[head:])

    def denominators(self, candidate: Candidate) -> Floats:
        """The paper's σ = αβ + τ² for each member that the candidate could replace.

        It is the factor by which det W would change, so a large one keeps the set well poised.
        """
        alphas = self.inverse.diagonal()[self._head :]
        return alphas * max(candidate.beta, 0.0) + candidate.lagrange * candidate.lagrange

    def denominators_of_steps(self, centre: int, index: int, steps: Floats) -> Floats:
        """σ for replacing member `index` by each row of `steps` from member `centre`."""
        head, origin = self._head, self.offsets[centre]
        along = steps.dot(self.offsets.T)
        columns = np.zeros((len(steps), len(self.inverse)))
        columns[:, 1:head] = steps
        columns[:, head:] = along * (0.5 * along + self.offsets.dot(origin))
        solved = columns.dot(self.inverse)
        cross, lengths = along[:, centre], (steps * steps).sum(axis=1)
        betas = cross * cross + lengths * (origin.dot(origin) + 2 * cross + 0.5 * lengths)
        betas -= (columns * solved).sum(axis=1)
        alpha, taus = self.inverse[head + index, head + index], solved[:, head + index]
        sigmas: Floats = alpha * np.maximum(betas, 0.0) + (taus + (index == centre)) ** 2
        return sigmas

    def lagrange_gradient(self, index: int, offset: Floats) -> Floats:
        function = self.lagrange_function(index)
        bend = (function.weights * self.offsets.dot(offset)).dot(self.offsets)
        gradient: Floats = function.gradient + bend
        return gradient

    def replace(self, index: int, candidate: Candidate) -> None:
        """Swaps a member for the candidate, by the paper's rank-two update of H."""
        row = self._head + index
        vectors = np.array((-candidate.solved, self.inverse[row]))
        vectors[0, row] += 1.0
        alpha, beta = float(vectors[1, row]), candidate.beta
        tau = float(candidate.solved[row])
        sigma = alpha * beta + tau * tau
        self.offsets[index] = candidate.offset
        if not sigma > 0.5 * tau * tau:  # In exact arithmetic α and β are never negative.
            self.rebuild()
            return
        mixing = np.array(((alpha, tau), (tau, -beta)))
        self._add_to_inverse(vectors, mixing.dot(vectors), 1 / sigma)
        self._write_row(index)

    def append(self, candidate: Candidate) -> None:
        """Adds a member by bordering H. The candidate's β must be positive."""
        self.offsets = np.concatenate((self.offsets, candidate.offset[None]))
        self.inverse, self._matrix = _bordered(self.inverse), _bordered(self._matrix)
        vector = np.append(candidate.solved, -1.0)[None]
        self._add_to_inverse(vector, vector, 1 / candidate.beta)
        self._write_row(len(self) - 1)

    def remove(self, index: int) -> None:
        """Takes a member out; the last takes its place. Its α must be positive."""
        row = self._head + index
        vector = self.inverse[row][None].copy()
        self._add_to_inverse(vector, vector, -1 / vector[0, row])
        self.inverse, self._matrix = _without(self.inverse, row), _without(self._matrix, row)
        self.offsets[index] = self.offsets[-1]
        self.offsets = self.offsets[:-1]

    def shift_base(self, shift: Floats) -> None:
        """Moves the base to the offset `shift`. Each model on the set must be shifted too."""
        head, inverse = self._head, self.inverse
        midway = self.offsets - 0.5 * shift
        along = midway.dot(shift)
        # The new inverse is M H Mᵀ, where M is the identity but for these first rows.
        change = np.eye(head, len(inverse))
        change[0, 1:head] = shift
        change[0, head:] = along * (0.25 * shift.dot(shift) + 0.5 * along)
        change[1:, head:] = midway.T * along
        inverse[:head] = change.dot(inverse)
        inverse[:, :head] = inverse.dot(change.T)
        self.offsets -= shift
        self._matrix = _kkt_matrix(self.offsets)
        self._updates += 1

    def rebuild(self) -> None:
        """Inverts W afresh, in O(m³)."""
        self._matrix = _kkt_matrix(self.offsets)
        self.inverse = _balanced_inverse(self._matrix, self.offsets)
        self._updates = 0
        self.rebuilds += 1

    def _add_to_inverse(self, left: Floats, right: Floats, factor: float) -> None:
        # The transpose is in Fortran order, so BLAS updates it in place.
        self.inverse = dgemm(factor, left.T, right.T, 1.0, self.inverse.T, 0, 1, 1).T
        self._updates += 1

    def _write_row(self, index: int) -> None:
        head, offset = self._head, self.offsets[index]
        products = self.offsets.dot(offset)
        row = self._matrix[head + index]
        row[0], row[1:head], row[head:] = 1.0, offset, 0.5 * products * products
        self._matrix[:, head + index] = row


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
    squares = np.einsum("ij,ij->i", offsets, offsets)
    near = np.sort(squares)[offsets.shape[1] // 2 + 1]
    balance = np.concatenate(([near], np.full(offsets.shape[1], near**0.5), 1 / (squares + near)))
    weights = balance[:, None] * balance
    balanced = matrix * weights
    factors, pivots, singular = dgetrf(balanced)
    if singular:
        inverse = np.linalg.pinv(balanced, hermitian=True)
    else:
        inverse = dgetri(factors, pivots, lwork=64 * len(matrix), overwrite_lu=True)[0]
    result: Floats = np.ascontiguousarray((inverse + inverse.T) * (0.5 * weights))
    return result


def _bordered(matrix: Floats) -> Floats:
    larger = np.zeros((len(matrix) + 1, len(matrix) + 1))
    larger[:-1, :-1] = matrix
    return larger


def _without(matrix: Floats, row: int) -> Floats:
    matrix[row] = matrix[-1]
    matrix[:, row] = matrix[:, -1]
    return matrix[:-1, :-1].copy()
