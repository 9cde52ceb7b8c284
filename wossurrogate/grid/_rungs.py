"""Builds ever finer grids, the *rungs* of a ladder, and corrects those that are asked for.

The rungs depend on the problem and the seed alone. So a result does not depend on what was asked
before it, and a stored ladder that must go higher can build itself again.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._arguments import Floats
from ._correction import Corrected, corrected
from ._drives import DrivenEquation
from ._elements import LeafElements, assemble
from ._equation import Equation
from ._evolution import CorrectedEvolution, Evolution
from ._facets import UnfitError
from ._first_tree import first_tree
from ._refinement import Indicators, Marking, estimate_errors, refined_tree
from ._solution import Solution
from ._splines import Splines
from ._tree import CellTree

# Bytes for each piece, in 2-d and 3-d: the tree, the nodes, the global matrix and the corrections.
_BYTES_BESIDE = {2: 2000, 3: 4000}


@dataclass(frozen=True)
class Tuning(Marking):
    """Set on the first hundred seeds of `benchmarks/ordinary`."""

    #: The first grid's cells, in 2-d and 3-d. With fewer, the extrapolation of `Pair` fails.
    first_cells: tuple[int, int] = (500, 1500)
    #: Steps of a short walk on the coarsest leaves at the boundary. On brackets 32, 16 and 8 miss
    #: 5%, 10% and 17% of a total's error, and each halving takes a third off the noise.
    budget: float = 20.0
    #: Sixteen batches give a variance to about a third.
    n_batches: int = 16
    #: Forward walks in a batch, for each leaf and at least. More would cost more than a rung.
    walkers_per_leaf: float = 0.25
    least_walkers: int = 250
    #: Points that measure u's range, and those of them that get walks too.
    n_probes: int = 4096
    n_walked_probes: int = 400
    #: Backward walks at a probe, for a value and for a gradient, which is noisier.
    probe_walks: tuple[int, int] = (8, 128)
    #: What the probes say of a point's variance counts for this many of its own walks.
    pooled_walks: int = 7
    #: A point gets more walks if its bar is this many times the probes' RMS, whatever the aim, as
    #: the error of a few is far from normal there.
    outlier: float = 2.5
    outlier_walks: int = 32
    #: The noise at the probes is known to about a quarter, so β takes off that much more.
    noise_margin: float = 1.25
    #: A rung is judged against one whose forecast is this many times its own.
    coarser: float = 2.3
    #: Walks are taken to miss at least this fraction of the error of a point, and of a total.
    least_missed: tuple[float, float] = (0.25, 0.08)
    #: The first rung's `accuracy` of quadrature, which then falls as the error does.
    quadrature: float = 4e-6
    #: It is tightened while quadrature adds over this fraction of u's range, down to a limit
    #: at which a rough source takes seconds.
    quadrature_error: float = 2e-4
    finest_quadrature: float = 1e-9
    #: No bar is under this fraction of u's range, which covers rounding and `_STIFFENING`.
    floor: float = 1e-6
    #: The drift's and the killing's rates, times a first cell's width. Beyond them, layers and
    #: plumes would take all the memory.
    most_peclet: tuple[float, float] = (100.0, 30.0)
    most_thiele: float = 4.0
    #: The probes must span this fraction of u's range, or they say nothing of its error.
    least_seen: float = 1e-3
    #: The ladder ends after this many rungs that together gain less than this factor.
    patience: int = 5
    least_gain: float = 1.5
    #: It also ends before the rung that would need more.
    most_bytes: float = 1.6e9
    #: The last rung is cut down to fit, if it can still have this many times the cells below it.
    least_growth: float = 1.5
    #: For each cell, the next rung's factors peak at about this many times the last one's size.
    factor_growth: float = 1.6


@dataclass(eq=False)
class Rung:
    """One grid. The names of its fields are part of the stored state."""

    n_leaves: int
    #: Of the spline v, over the probes.
    range: float
    #: No bar of a value can be less.
    least_bar: float
    #: Those of `Indicators`, for a value and for a gradient.
    errors: tuple[float, float]
    totals: Floats
    corrected: Corrected | CorrectedEvolution | None = None
    #: That of `Indicators`.
    variation: float = 0.0
    #: The rounding error of each total.
    roundings: Floats | float = 0.0


class _Solved(NamedTuple):
    solution: Solution | Evolution
    indicators: Indicators


class _Top(NamedTuple):
    """What the next rung needs of the last one built. Most of its elements will serve again."""

    number: int
    solved: _Solved
    elements: LeafElements
    accuracy: float
    #: Of all the rungs' factors, even those that are freed, so that no call moves the limit.
    held_bytes: float


class Builder:
    """Adds to a list of rungs. A loaded ladder has rungs but no solutions, so it starts again."""

    def __init__(self, equation: Equation, seed: int, tuning: Tuning, rungs: list[Rung]) -> None:
        self._equation = equation
        self._seed = seed
        self._tuning = tuning
        self._rungs = rungs
        #: With their factors, until they are corrected.
        self._uncorrected: dict[int, _Solved] = {}
        self._top: _Top | None = None

    @cached_property
    def probes(self) -> Floats:
        """Fixed random points of the domain."""
        return self._equation.probes(self._tuning.n_probes, self._generator(0, 0))

    def _generator(self, *tags: int) -> np.random.Generator:
        return np.random.default_rng([self._seed, *tags])

    def corrected(self, number: int) -> Corrected | CorrectedEvolution:
        rung = self._rungs[number]
        if rung.corrected is None:
            if number not in self._uncorrected:
                self.climb_to(number)
            tuning = self._tuning
            n_walkers = max(round(tuning.walkers_per_leaf * rung.n_leaves), tuning.least_walkers)
            rng = self._generator(number, 1)
            solution, indicators = self._uncorrected[number]
            walks = indicators, tuning.n_batches, n_walkers, tuning.budget, rng
            if isinstance(solution, Evolution):
                rung.corrected = solution.corrected(*walks)
            else:
                (rung.corrected,) = corrected([solution], [1.0], *walks)
            del self._uncorrected[number]
        return rung.corrected

    def climb_to(self, number: int) -> None:
        """Raises `UnfitError` if a rung cannot be built. If it is interrupted, it starts again."""
        while self._top is None or self._top.number < number:
            top = self._next_top()
            if top.number == len(self._rungs):
                self._rungs.append(self._rung(top.solved))
            if self._rungs[top.number].corrected is None:
                self._uncorrected[top.number] = top.solved
            self._top = top

    def _next_top(self) -> _Top:
        if self._top is None:
            return self._first_top()
        number, (solution, _), elements, accuracy, held_bytes = self._top
        number += 1
        errors = [rung.errors[0] for rung in self._rungs[:number]]
        earlier = errors[: -self._tuning.patience]
        if earlier and min(errors) > min(earlier) / self._tuning.least_gain:
            raise UnfitError("finer grids gain nothing")
        tree = self._next_tree(self._top)
        leaves = tree.leaves[tree.leaves >= len(solution.tree.level)]
        if not len(leaves):
            raise UnfitError("its cells cannot be made smaller")
        self._check(held_bytes + self._bytes_to_assemble(tree))

        self._top = None  # Which frees the elements of the leaves that were split.
        elements = elements.on_leaves(tree)
        rng = self._generator(number, 2)
        accuracy /= 2
        elements = elements.extended(assemble(self._equation, tree, leaves, accuracy, rng))
        solved = self._solve(tree, elements, held_bytes, solution, rng)
        held_bytes += solved.solution.held_bytes
        return _Top(number, solved, elements, accuracy, held_bytes)

    def _next_tree(self, top: _Top) -> CellTree:
        """If the usual step would pass the limit on memory, a smaller one may be worth taking."""
        tuning = self._tuning
        solution, indicators = top.solved
        tree = refined_tree(solution.tree, indicators, tuning)
        n_old = len(indicators.weighted)
        last_bytes = top.elements.n_bytes + _BYTES_BESIDE[tree.dim] * n_old
        last_bytes += tuning.factor_growth * solution.held_bytes
        allowed = (tuning.most_bytes - top.held_bytes) / last_bytes
        growth = len(tree.leaves) / n_old
        if not tuning.least_growth < allowed < growth:
            return tree
        fraction = 0.95 * (allowed - 1) / (growth - 1)
        return refined_tree(solution.tree, indicators, tuning, fraction)

    def _first_top(self) -> _Top:
        """Its quadrature is tightened until it will do, as later rungs keep most elements."""
        tuning = self._tuning
        rng = self._generator(0, 2)
        tree = first_tree(self._equation, rng, lambda x: self._check(self._bytes_to_assemble(x)))
        accuracy = tuning.quadrature
        before = np.inf
        while True:
            batches = assemble(self._equation, tree, tree.leaves, accuracy, rng)
            elements = next(batches).extended(batches)
            solved = self._solve(tree, elements, 0.0, None, rng)
            allowed = tuning.quadrature_error * max(solved.indicators.range, 1e-100)
            excess = solved.solution.quadrature_error(rng) / allowed
            # What cut cells miss of a coefficient falls only with their size.
            is_stalled = excess > before / tuning.least_gain
            if excess <= 1 or is_stalled or accuracy <= tuning.finest_quadrature:
                return _Top(0, solved, elements, accuracy, solved.solution.held_bytes)
            before = excess
            # At a jump the error falls about as accuracy^⅔. This aims at half of what is allowed.
            accuracy = max(accuracy / (2 * excess) ** 1.5, tuning.finest_quadrature)

    def _solve(
        self,
        tree: CellTree,
        elements: LeafElements,
        held_bytes: float,
        coarser: Solution | Evolution | None,
        rng: np.random.Generator,
    ) -> _Solved:
        other_bytes = held_bytes + elements.n_bytes + _BYTES_BESIDE[tree.dim] * len(elements.plain)

        def check(factor_bytes: float) -> None:
            self._check(other_bytes + factor_bytes)

        equation = self._equation
        splines = Splines.on(tree)
        solution: Solution | Evolution
        if isinstance(equation, DrivenEquation):
            depth = coarser.depth if isinstance(coarser, Evolution) else 0
            solution = Evolution(equation, tree, splines, elements, check, depth)
        else:
            may_float = not isinstance(coarser, Solution) or coarser.floating is not None
            solution = Solution(equation, tree, splines, elements, check, may_float)
        return _Solved(solution, estimate_errors(solution, self._tuning, rng))

    def _rung(self, solved: _Solved) -> Rung:
        solution, indicators = solved
        values = solution.values_at(self.probes)
        size = float(np.abs(values).max())
        spread = float(np.ptp(values))
        if spread < self._tuning.least_seen * indicators.range - 1e-9 * size:
            raise UnfitError("its solution varies only in a very small region")
        # A constant solution has no range, so its rounding is taken relative to |u|.
        least = (self._tuning.floor + self._equation.surface.relative_error) * spread
        least += 1e-10 * size
        n_leaves = len(indicators.weighted)
        return Rung(
            n_leaves,
            spread,
            least,
            indicators.errors,
            solution.totals,
            variation=indicators.variation,
            roundings=solution.total_roundings(solution.values),
        )

    def _bytes_to_assemble(self, tree: CellTree) -> float:
        """Each piece's matrix, its penalty on a Dirichlet part, and the sparse products."""
        pieces = np.flatnonzero(tree.is_leaf[tree.piece_cell])
        held = np.isin(pieces, tree.cut_piece[self._equation.is_dirichlet[tree.cut_facet]])
        matrix_bytes = 8 * 9**tree.dim
        return len(pieces) * _BYTES_BESIDE[tree.dim] + (2 * len(pieces) + held.sum()) * matrix_bytes

    def _check(self, n_bytes: float) -> None:
        most = self._tuning.most_bytes
        if n_bytes > most:
            raise UnfitError(f"a finer grid would need more than {most / 1e9:.2g} GB")
