"""A sparse factorisation for splines: multifrontal, in the order of nested dissection.

A plane divides the unknowns into those below it, those above it, and the *separator*, whose
supports it cuts. The two halves do not interact, and are eliminated first, in the same way. Each
separator is then eliminated in a dense *front*, by LAPACK, and hands its Schur complement on
(George 1973; Duff and Reid 1983). A symmetric matrix gets Cholesky's factors, and any other LU,
with pivots chosen within each front.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from scipy import sparse
from scipy.linalg import blas, lapack

from .._arguments import Floats, Integers
from .._kernels import inlined, kernel

# Smaller sets are not divided, as a front's calls would then cost more than its arithmetic.
_SMALLEST_SET = 96


@dataclass(eq=False)
class _Front:
    """It eliminates the unknowns from `start` to `end`, which interact with `rest` too."""

    start: int
    end: int
    n_children: int
    rest: Integers = field(init=False)
    # With P the pivot block: P = LLᵀ, `below` = F₂₁L⁻ᵀ; or P = LU, `below` = F₂₁, `right` = P⁻¹F₁₂.
    pivot: Floats = field(init=False)
    below: Floats = field(init=False)
    right: Floats = field(init=False)
    swaps: Integers = field(init=False)


class Factorisation:
    """It is planned when built, which gives its size in bytes. Then `factorise` it."""

    def __init__(self, matrix: sparse.csr_array, supports: Floats, is_symmetric: bool) -> None:
        self._is_symmetric = is_symmetric
        ends = np.ascontiguousarray(supports.reshape(len(supports), -1).T)
        orders = np.argsort(ends, axis=1, kind="stable")
        self._fronts = [_Front(*each) for each in _dissect(ends, orders)[::-1].tolist()]
        self._order = orders[0].copy()
        self._rank = np.argsort(self._order)
        # A unit diagonal puts the splines of tiny pieces on an equal footing with the others.
        self._scales = 1 / np.sqrt(np.abs(matrix.diagonal()))
        self._rows = matrix
        self._columns = matrix if is_symmetric else matrix.T.tocsr()

        waiting: list[Integers] = []
        for front in self._fronts:
            is_met = np.zeros(len(supports), bool)
            for each in (self._rows,) if is_symmetric else (self._rows, self._columns):
                _mark(each.indptr, each.indices, self._own(front), self._rank, is_met)
            for _ in range(front.n_children):
                is_met[waiting.pop()] = True
            front.rest = front.end + np.flatnonzero(is_met[front.end :])
            waiting.append(front.rest)

        own = np.array([front.end - front.start for front in self._fronts], float)
        rest = np.array([len(front.rest) for front in self._fronts], float)
        copies = 1 if is_symmetric else 2
        # The largest front stands in memory beside its children's complements and its own.
        self.held_bytes = 8 * np.sum(own * (own + copies * rest))
        self.peak_bytes = self.held_bytes + 8 * 2.5 * np.max(own + rest) ** 2

    def _own(self, front: _Front) -> Integers:
        return self._order[front.start : front.end]

    def factorise(self) -> None:
        """Raises `LinAlgError` if a symmetric matrix is not positive definite."""
        waiting: list[tuple[Integers, Floats]] = []
        place = np.empty(len(self._order), np.int64)
        for front in self._fronts:
            n_own = front.end - front.start
            n_rest = len(front.rest)
            place[front.start : front.end] = np.arange(n_own)
            place[front.rest] = n_own + np.arange(n_rest)
            # The front is [left | top over corner], with each block in Fortran's order.
            left = np.zeros((n_own + n_rest, n_own), order="F")
            top = np.zeros((0 if self._is_symmetric else n_own, n_rest), order="F")
            corner = np.zeros((n_rest, n_rest), order="F")
            self._gather(self._columns, front, place, left.T, 0)
            if not self._is_symmetric:
                self._gather(self._rows, front, place, top, n_own)
            for _ in range(front.n_children):
                unknowns, complement = waiting.pop()
                blocks = left.T, top.T, corner.T
                _extend_add(complement.T, place[unknowns], *blocks, self._is_symmetric)
            if n_own:
                corner = self._eliminate(front, left[:n_own], left[n_own:], top, corner)
            waiting.append((front.rest, corner))
        self._fronts = [front for front in self._fronts if front.end > front.start]
        del self._rows, self._columns

    def _gather(
        self, matrix: sparse.csr_array, front: _Front, place: Integers, block: Floats, first: int
    ) -> None:
        """Copy the front's own rows of a matrix into a block, from its column `first` on."""
        arrays = matrix.indptr, matrix.indices, matrix.data
        start = front.start + first
        _gather(*arrays, self._scales, self._own(front), self._rank, start, place, first, block)

    def _eliminate(
        self, front: _Front, pivot: Floats, below: Floats, top: Floats, corner: Floats
    ) -> Floats:
        """Keep the front's factors, and return its Schur complement."""
        if self._is_symmetric:
            front.pivot, failed = lapack.dpotrf(pivot, lower=True)
        else:
            front.pivot, front.swaps, failed = lapack.dgetrf(pivot)
        if failed:
            raise np.linalg.LinAlgError("A front has no factorisation.")
        front.below = np.asfortranarray(below)
        front.right = top
        if not len(corner):
            return corner
        if self._is_symmetric:
            front.below = blas.dtrsm(
                1.0, front.pivot, front.below, side=1, lower=True, trans_a=True, overwrite_b=True
            )
            return blas.dsyrk(-1.0, front.below, 1.0, corner, lower=True, overwrite_c=True)
        front.right = lapack.dgetrs(front.pivot, front.swaps, top, overwrite_b=True)[0]
        return blas.dgemm(-1.0, front.below, front.right, 1.0, corner, overwrite_c=True)

    def solve(self, loads: Floats) -> Floats:
        """For loads of shape (n, k)."""
        x = (loads * self._scales[:, None])[self._order]
        for front in self._fronts:
            own = x[front.start : front.end]
            if self._is_symmetric:
                own[:] = blas.dtrsm(1.0, front.pivot, own, lower=True)
            else:
                own[:] = lapack.dgetrs(front.pivot, front.swaps, own)[0]
            x[front.rest] -= front.below @ own
        for front in reversed(self._fronts):
            own = x[front.start : front.end]
            if self._is_symmetric:
                own -= front.below.T @ x[front.rest]
                own[:] = blas.dtrsm(1.0, front.pivot, own, lower=True, trans_a=True)
            else:
                own -= front.right @ x[front.rest]
        return x[self._rank] * self._scales[:, None]


@kernel
def _dissect(ends: Floats, orders: Integers) -> Integers:
    """The fronts' starts, ends and numbers of children, with each before its children.

    The rows of `ends` are the supports' low ends along each axis, and then their high ends.
    `orders` sorts each row. Every set is rearranged there as its lower half, its upper half and its
    separator, each still sorted, which leaves the order of elimination.
    """
    dim = len(ends) // 2
    n = ends.shape[1]
    fronts = np.empty((2 * n + 1, 3), np.int64)
    sides = np.empty(n, np.int64)
    scratch = np.empty(n, np.int64)
    n_fronts = 0
    waiting = [(0, n)]
    while waiting:
        start, end = waiting.pop()
        axis, plane, n_below, n_above = _best_plane(ends, orders, start, end)
        middle = start + n_below
        fronts[n_fronts, 0] = middle + n_above
        fronts[n_fronts, 1] = end
        fronts[n_fronts, 2] = 2 if n_below else 0
        n_fronts += 1
        if not n_below:
            continue
        for i in orders[0, start:end]:
            sides[i] = 0 if ends[dim + axis, i] <= plane else 1 if ends[axis, i] >= plane else 2
        for order in orders:
            places = [start, middle, middle + n_above]
            for i in order[start:end]:
                scratch[places[sides[i]]] = i
                places[sides[i]] += 1
            for place in range(start, end):
                order[place] = scratch[place]
        waiting.append((start, middle))
        waiting.append((middle, middle + n_above))
    return fronts[:n_fronts]


@inlined
def _best_plane(
    ends: Floats, orders: Integers, start: int, end: int
) -> tuple[int, float, int, int]:
    """The axis and plane with the least separator for the sizes of its halves, and those sizes."""
    dim = len(ends) // 2
    n = end - start
    best = (0, 0.0, 0, 0)
    least = np.inf
    for axis in range(dim if n > _SMALLEST_SET else 0):
        first_above = start
        for last_below in range(start + n // 32, end - 1):
            plane = ends[dim + axis, orders[dim + axis, last_below]]
            if ends[dim + axis, orders[dim + axis, last_below + 1]] == plane:
                continue
            while first_above < end and ends[axis, orders[axis, first_above]] < plane:
                first_above += 1
            n_below = last_below + 1 - start
            n_above = end - first_above
            cost = (n - n_below - n_above + 1) / (n_below * n_above)
            if n_above > n // 32 and cost < least:
                least = cost
                best = (axis, plane, n_below, n_above)
    return best


@kernel
def _mark(
    starts: Integers, columns: Integers, rows: Integers, rank: Integers, is_met: np.ndarray
) -> None:
    for row in rows:
        for entry in range(starts[row], starts[row + 1]):
            is_met[rank[columns[entry]]] = True


@kernel
def _gather(
    starts: Integers,
    columns: Integers,
    entries: Floats,
    scales: Floats,
    rows: Integers,
    rank: Integers,
    least_rank: int,
    place: Integers,
    first: int,
    block: Floats,
) -> None:
    for i, row in enumerate(rows):
        for entry in range(starts[row], starts[row + 1]):
            column = columns[entry]
            if rank[column] >= least_rank:
                scaled = entries[entry] * scales[row] * scales[column]
                block[i, place[rank[column]] - first] = scaled


@kernel
def _extend_add(
    complement: Floats, places: Integers, left: Floats, top: Floats, corner: Floats, is_lower: bool
) -> None:
    """Add a child's complement to the front. All come transposed: the first index is the column."""
    n_own = len(left)
    n_upper = int(np.searchsorted(places, n_own))
    for j, column in enumerate(places):
        first = j if is_lower else 0
        if column < n_own:
            for i in range(first, len(places)):
                left[column, places[i]] += complement[j, i]
            continue
        for i in range(first, n_upper):
            top[column - n_own, places[i]] += complement[j, i]
        for i in range(max(first, n_upper), len(places)):
            corner[column - n_own, places[i] - n_own] += complement[j, i]
