"""A ladder of ever finer grids, and the error bar that two of its rungs give.

Each grid is a *rung*. Short walks add a correction ê to its spline v. They find most of v's error
but not all, so their scatter alone is too small a bar. The rest is found by extrapolation, as in
Richardson's method, from fixed random points called *probes*:

- E is the RMS of the fine rung's ê at the probes, and q is E over that of a coarser rung. That is
  the highest one, two or more below if there is such a one, for which q ≤ ½.
- D is the RMS there of the difference between the two corrected solutions.

If both corrections miss the same fraction of their grid's error, the fine rung's bias is
F = q/(1 − q) times that difference. So the bar adds, in quadrature to the scatter,

    F D max(1, |ê|/E)  for a point,        F max(|J − J′|, D |ê|/E)  for a total,

where J and J′ are the total on the two rungs. That holds the biases of walks and elements at once.

The rungs depend on the problem and the seed alone. So a result does not depend on what was asked
before it, and a stored ladder that must go higher can build itself again.
"""

from __future__ import annotations

import itertools
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from .._arguments import Floats, Integers
from .._threads import one_blas_thread
from ..problems import PreparedProblem
from ..sampling import Words, point_keys
from ._correction import STUDENT, Corrected, CorrectedValues, corrected
from ._elements import LeafElements, assemble
from ._equation import Equation, Placement
from ._first_tree import first_tree
from ._refinement import estimate_errors, refined_tree
from ._solution import Solution
from ._splines import GRADIENT, LAPLACIAN, VALUE, Splines, jets
from ._surface import UnfitError, facets_of
from ._tree import NONE, locate, strictly_inside


@dataclass(frozen=True)
class Tuning:
    """Set on the first hundred seeds of `benchmarks/ordinary`."""

    #: The first grid's cells, in 2-d and 3-d. With fewer, the module's extrapolation fails.
    first_cells: tuple[int, int] = (500, 1500)
    #: Each rung refines the leaves with this share of the indicators, which halves the error…
    marked_share: float = 0.9
    #: …but this share of all at least, so that one singular point cannot stall the rest, and at
    #: most, so that a rung does not overshoot the aim by far.
    marked_leaves: tuple[float, float] = (0.03, 0.15)
    #: Steps of a short walk on the coarsest leaves. With 8, nearly half of the error is missed.
    budget: float = 32.0
    #: Sixteen batches give a variance to about a third.
    n_batches: int = 16
    #: Forward walks in a batch, for each leaf and at least. More would cost more than a rung.
    walkers_per_leaf: float = 0.25
    least_walkers: int = 500
    #: Points that measure a rung's change, and those of them that get walks too.
    n_probes: int = 4096
    n_walked_probes: int = 400
    #: Backward walks at a probe, for a value and for a gradient, which is noisier.
    probe_walks: tuple[int, int] = (16, 128)
    #: What the probes say of a point's variance counts for this many of its own walks.
    pooled_walks: int = 7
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
    #: The ladder ends after this many rungs that together gain little, as when rounding rules.
    patience: int = 5
    #: It also ends before the rung that would need more.
    most_bytes: float = 1.8e9


@dataclass(eq=False)
class Rung:
    """One grid. The names of its fields are part of the stored state."""

    n_leaves: int
    #: Of the spline v, over the probes.
    range: float
    #: No bar of a value can be less.
    least_bar: float
    #: Guesses at the RMS errors of v and of its gradient, which need no walks.
    errors: tuple[float, float]
    totals: Floats
    #: With its factors. It is dropped once the rung is corrected, and is never stored.
    solution: Solution | None
    corrected: Corrected | None = None


class WalksPerPoint(NamedTuple):
    """A point gets from `least` to `most` backward walks: enough for a bar of `aim`."""

    aim: float
    least: int
    most: int

    def counts(self, walk_variances: Floats, other_variances: Floats) -> Integers:
        """`least` times a power of 2, with a margin for the error of so few walks' variance.

        The walks may have what the other variances leave of aim². If those use it up, the walks
        are brought to a quarter of them, as more would not show in the bar.
        """
        room = np.maximum(self.aim**2 - other_variances, other_variances / 4) + 1e-200
        needed = (walk_variances / room).max(axis=1) / self.least
        doublings = np.where(needed > 1, np.ceil(np.log2(2 * needed.clip(1, 2.0**40))), 0)
        return np.minimum(self.least * 2**doublings, max(self.most, self.least)).astype(np.int64)


class Spread(NamedTuple):
    """The module's E and D."""

    correction: float
    difference: float


class Ladder:
    """Rungs are built and corrected when they are first needed."""

    def __init__(self, equation: Equation, seed: int, tuning: Tuning, rungs: list[Rung]) -> None:
        self.equation = equation
        self.seed = seed
        self.tuning = tuning
        self.rungs = rungs
        self._builder = _Builder(self)
        self._pairs: dict[int, Pair | None] = {}
        #: Why it can go no higher, once it cannot.
        self.limit: str | None = None
        self._lock = threading.RLock()

    @classmethod
    def of(cls, problem: PreparedProblem, seed: int, tuning: Tuning) -> Self:
        """With no rung yet. Raises `UnfitError` if no grid could serve."""
        n_cells = tuning.first_cells[problem.domain.dim - 2]
        facets = facets_of(problem)
        equation = Equation(problem, facets, Placement.of(problem, facets, n_cells))
        ladder = cls(equation, seed, tuning, [])
        forms = equation.inner_forms(ladder.probes, equation.materials_at(ladder.probes), False)
        width = 0.5**ladder.equation.first_level
        drifts = np.linalg.norm(forms[:, GRADIENT], axis=1) / forms[:, LAPLACIAN]
        killings = np.sqrt(-forms[:, VALUE] / forms[:, LAPLACIAN])
        if np.median(drifts) * width > tuning.most_peclet[problem.domain.dim - 2]:
            raise UnfitError("its drift is too strong")
        if np.median(killings) * width > tuning.most_thiele:
            raise UnfitError("its killing is so strong that whole walks are short")
        return ladder

    @cached_property
    def probes(self) -> Floats:
        domain = self.equation.problem.domain
        return self.equation.from_user(domain.sample(self.tuning.n_probes, self.generator(0, 0)))

    def generator(self, *tags: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, *tags])

    def first_range(self) -> float:
        """The range of the spline on the first rung."""
        if not self._has_rung(0):
            raise UnfitError(self.limit)
        return self.rungs[0].range

    def pairs(self, first: int, is_promising: Callable[[Rung, Rung], bool]) -> Iterator[Pair]:
        """The pairs from the rung `first` up, skipping a rung unless `is_promising(below, rung)`.

        The top rung is never skipped.
        """
        was_skipped = False
        for number in itertools.count(max(first, 1)):
            if self._has_rung(number):
                was_skipped = not is_promising(*self.rungs[number - 1 : number + 1])
                pair = None if was_skipped else self.pair(number)
            elif was_skipped:
                was_skipped = False
                pair = self.pair(len(self.rungs) - 1)
            else:
                return
            if pair is not None:
                yield pair

    def _has_rung(self, number: int) -> bool:
        """Builds the rungs up to this one, unless a `limit` is met."""
        with self._lock, one_blas_thread():
            while number >= len(self.rungs) and self.limit is None:
                try:
                    self._builder.climb_to(len(self.rungs))
                except UnfitError as error:
                    self.limit = str(error)
            return number < len(self.rungs)

    def pair(self, number: int) -> Pair | None:
        """None if no lower rung is coarse enough to judge this one."""
        with self._lock, one_blas_thread():
            if number not in self._pairs:
                self._pairs[number] = self._find_pair(number)
            return self._pairs[number]

    def _find_pair(self, number: int) -> Pair | None:
        for lower in range(max(number - 2, 0), -1, -1):
            pair = Pair(self, number, self._corrected(number), self._corrected(lower))
            if pair.ratio <= 0.5:
                return pair
        return None

    def _corrected(self, number: int) -> Corrected:
        rung = self.rungs[number]
        if rung.corrected is None:
            if rung.solution is None:
                self._builder.climb_to(number)
            assert rung.solution is not None
            tuning = self.tuning
            n_walkers = round(tuning.walkers_per_leaf * len(rung.solution.tree.leaves))
            n_walkers = max(n_walkers, tuning.least_walkers)
            rng = self.generator(number, 1)
            rung.corrected = corrected(
                rung.solution, tuning.n_batches, n_walkers, tuning.budget, rng
            )
            rung.solution = None
        return rung.corrected


class _Top(NamedTuple):
    """What the next rung needs of the last one built."""

    solution: Solution
    elements: LeafElements
    jets_at_probes: Floats


class _Builder:
    """Keeps the top rung's elements, as a refinement changes only some of them."""

    def __init__(self, ladder: Ladder) -> None:
        self._ladder = ladder
        self._n_built = 0
        self._accuracy = ladder.tuning.quadrature
        # The lower rungs' factors count even once they are freed, so that no call moves the limit.
        self._held_bytes = 0.0
        self._top: _Top | None = None

    def climb_to(self, number: int) -> None:
        """A loaded ladder has rungs but no solutions, so it starts again from the first."""
        rungs = self._ladder.rungs
        while self._n_built <= number:
            rung = self._next_rung()
            if self._n_built == len(rungs):
                rungs.append(rung)
            elif rungs[self._n_built].corrected is None:
                rungs[self._n_built].solution = rung.solution
            self._n_built += 1

    def _next_rung(self) -> Rung:
        ladder = self._ladder
        equation = ladder.equation
        tuning = ladder.tuning
        rng = ladder.generator(self._n_built, 2)
        guesses = [rung.errors[0] for rung in ladder.rungs[1 : self._n_built]]
        earlier = guesses[: -tuning.patience]
        if earlier and min(guesses) > min(earlier) / 1.5:
            raise UnfitError("finer grids gain nothing")
        kept = []
        if self._top is None:
            tree = first_tree(equation, rng, self._check_pieces)
            leaves = tree.leaves
        else:
            below, elements, _ = self._top
            tree = refined_tree(below, tuning.marked_share, tuning.marked_leaves)
            leaves = tree.leaves[tree.leaves >= len(below.tree.level)]
            kept = [elements.on_leaves(tree)]
        if not len(leaves):
            raise UnfitError("its cells cannot be made smaller")
        taken = self._check_pieces(int(tree.is_leaf[tree.piece_cell].sum()))

        splines = Splines.on(tree)
        is_first = self._top is None
        while True:
            accuracy = self._accuracy * 0.5**self._n_built
            elements = LeafElements.joined(*kept, *assemble(equation, tree, leaves, accuracy, rng))
            kept = []
            solution = Solution(
                equation, tree, splines, elements, lambda n: self._check(taken + n), is_first
            )
            estimate_errors(solution, rng)
            # A weak sink magnifies every error in a source, and no later rung would mend them all.
            excess = solution.quadrature_error(rng) / tuning.quadrature_error if is_first else 0.0
            if excess <= 1 or self._accuracy <= tuning.finest_quadrature:
                break
            self._accuracy = max(self._accuracy / (2 * excess) ** 1.5, tuning.finest_quadrature)

        inside = strictly_inside(tree, ladder.probes)
        pieces = locate(tree, inside, np.full(len(inside), NONE))
        at_probes = jets(tree, solution.splines.nodes, solution.values, pieces, inside)
        change = at_probes - (0.0 if self._top is None else self._top.jets_at_probes)
        # The change is about the error of the rung below. This one's is less by the root of the
        # indicators' ratio, kept between a fifth and 1.
        before = 0.0 if self._top is None else self._top.solution.indicators.sum()
        now = solution.indicators.sum()
        fall = np.sqrt(max(now / max(before, now, 1e-300), 0.04))
        slopes = equation.gradients_to_user(change[:, GRADIENT])
        errors = fall * _rms(change[:, VALUE]), fall * _rms(slopes)
        self._top = _Top(solution, elements, at_probes)
        self._held_bytes += solution.factors.held_bytes
        size = float(np.abs(at_probes[:, VALUE]).max())
        spread = float(np.ptp(at_probes[:, VALUE]))
        if spread < tuning.least_seen * solution.range - 1e-9 * size:
            raise UnfitError("its solution varies only in a very small region")
        # A constant solution has no range, so its rounding is taken relative to |u|.
        least = (tuning.floor + equation.surface.relative_error) * spread
        least += 1e-10 * size
        return Rung(len(tree.leaves), spread, least, errors, solution.totals, solution)

    def _check_pieces(self, n_pieces: int) -> float:
        """The bytes for so many pieces: each one's matrix is held about three times in assembly."""
        n_bytes = n_pieces * (3 * 8 * 9**self._ladder.equation.dim + 2000)
        self._check(n_bytes)
        return n_bytes

    def _check(self, n_bytes: float) -> None:
        most = self._ladder.tuning.most_bytes
        if n_bytes + self._held_bytes > most:
            raise UnfitError(f"a finer grid would need more than {most / 1e9:.2g} GB")


class Pair:
    """A corrected rung, with the coarser one that measures its bias."""

    def __init__(self, ladder: Ladder, number: int, fine: Corrected, coarse: Corrected) -> None:
        self.number = number
        self.fine = fine
        self.coarse = coarse
        self.range = ladder.rungs[number].range
        self._tuning = ladder.tuning
        self._probes = ladder.probes[: self._tuning.n_walked_probes]
        self._seed = ladder.seed
        self._at_probes: dict[bool, tuple[CorrectedValues, CorrectedValues]] = {}
        self._least = ladder.rungs[number].least_bar

    def at_probes(self, for_gradient: bool) -> tuple[CorrectedValues, CorrectedValues]:
        """The fine rung's answer and the coarse one's, which are computed once."""
        if for_gradient not in self._at_probes:
            n_walks = self._tuning.probe_walks[for_gradient]
            self._at_probes[for_gradient] = (
                self.fine.answer(self._probes, self._keys(0), n_walks, for_gradient),
                self.coarse.answer(self._probes, self._keys(1), n_walks, for_gradient),
            )
        return self._at_probes[for_gradient]

    def _keys(self, grid: int) -> Words:
        return point_keys(self._seed ^ (grid + 1), self._probes)

    @cached_property
    def ratio(self) -> float:
        """The module's q. It is at most ½ if E is under the least bar, and so only rounding."""
        fine, coarse = (
            _signal(x.corrections, self._noise(x, False)) for x in self.at_probes(False)
        )
        return min(fine / max(coarse, 1e-100), 0.5 if fine <= self._least else np.inf)

    @property
    def _factor(self) -> float:
        """The module's F = q/(1 − q)."""
        return self.ratio / (1 - self.ratio)

    def spread(self, for_gradient: bool) -> Spread:
        fine, coarse = self.at_probes(for_gradient)
        noise = self._noise(fine, for_gradient)
        difference = _signal(fine.values - coarse.values, noise + self._noise(coarse, for_gradient))
        return Spread(max(_signal(fine.corrections, noise), 1e-100), difference)

    def _noise(self, answer: CorrectedValues, for_gradient: bool) -> Floats:
        return (
            answer.grid_variances + answer.walk_variances / self._tuning.probe_walks[for_gradient]
        )

    def bias_variances(self, answer: CorrectedValues, for_gradient: bool) -> Floats:
        """The squared bar that a finer grid would lessen, and more backward walks would not."""
        correction, difference = self.spread(for_gradient)
        noise = answer.grid_variances + answer.walk_variances / answer.n_walks
        sizes = np.sqrt(np.mean(answer.corrections**2 - noise, axis=1, keepdims=True).clip(0))
        biases = self._factor * difference * np.maximum(1, sizes / correction)
        return answer.grid_variances + biases**2 + self.least_bar(for_gradient) ** 2

    def least_bar(self, for_gradient: bool) -> float:
        bounds = self.fine.equation.problem.domain.bounds
        return self._least / float(np.ptp(bounds, axis=0).min()) if for_gradient else self._least

    def least_total_bar(self, is_flux: bool) -> float:
        """A flux may be a small difference of large ones, whose rounding it then has."""
        if not is_flux:
            return self._least
        equation = self.fine.equation
        _, flux_rows = equation.total_rows(np.unique(equation.surface.parts))
        flows = self.fine.totals[flux_rows]
        relative = self._tuning.floor + equation.surface.relative_error
        return relative * np.abs(flows).sum() / 2 + 1e-3 * self._least * equation.flux_scale

    def estimate(
        self, points: Floats, keys: Words, effort: WalksPerPoint, for_gradient: bool
    ) -> tuple[Floats, Floats, Integers, Floats]:
        """Values or gradients, their bars, and each point's walks and their mean steps.

        A point whose first walks scatter too much for the aim is given fresh ones.
        """
        answer = self._answer(points, keys, effort.least, for_gradient)
        values = answer.values
        variances = self.bias_variances(answer, for_gradient)
        counts = effort.counts(answer.walk_variances, variances)
        variances += answer.walk_variances / effort.least
        steps = answer.steps / effort.least
        for count in np.unique(counts[counts > effort.least]).tolist():
            rows = np.flatnonzero(counts == count)
            again = self._answer(points[rows], ~keys[rows], count, for_gradient)
            values[rows] = again.values
            variances[rows] = self.bias_variances(again, for_gradient)
            variances[rows] += again.walk_variances / count
            steps[rows] = again.steps / count
        return values, np.sqrt(variances), counts, steps

    def _answer(
        self, points: Floats, keys: Words, n_walks: int, for_gradient: bool
    ) -> CorrectedValues:
        """The fine rung's answer, with a safer variance for its backward walks.

        A few walks may agree by chance, and give far too small a one. The forward walks' variance
        is steadier, and is large in the same places. Times the ratio of the two at the probes, it
        is a second estimate, with which a point's own is pooled if that is lower.
        """
        answer = self.fine.answer(points, keys, n_walks, for_gradient)
        probed = self.at_probes(for_gradient)[0]
        ratio = np.median(probed.walk_variances) / max(np.median(probed.grid_variances), 1e-100)
        weight = self._tuning.pooled_walks / (self._tuning.pooled_walks + n_walks - 1)
        lacking = np.maximum(ratio * answer.grid_variances - answer.walk_variances, 0.0)
        return answer._replace(walk_variances=answer.walk_variances + weight * lacking)

    def typical_bar(self, effort: WalksPerPoint, for_gradient: bool) -> float:
        """The RMS of the bar that `estimate` would give at the probes."""
        answer = self.at_probes(for_gradient)[0]
        variances = self.bias_variances(answer, for_gradient)
        counts = effort.counts(answer.walk_variances, variances)
        return _rms(np.sqrt(variances + answer.walk_variances / counts[:, None]))

    def total(self, weights: Floats, is_flux: bool) -> tuple[float, float]:
        """A sum of the totals, which is a flux or a mean, and its bar."""
        fine, coarse = (
            weights @ (grid.totals[:, None] + grid.total_corrections)
            for grid in (self.fine, self.coarse)
        )
        noise = np.var([fine, coarse], axis=1, ddof=STUDENT) / len(fine)
        value = fine.mean()
        change = _signal(np.array([value - coarse.mean()]), noise.sum(keepdims=True))
        own = _signal(np.array([value - weights @ self.fine.totals]), noise[:1])
        correction, difference = self.spread(False)
        bias = self._factor * max(change, difference * own / correction)
        least = self.least_total_bar(is_flux)
        return float(value), float(np.sqrt(noise[0] + bias**2 + least**2))


def _rms(values: Floats) -> float:
    return float(np.sqrt(np.mean(values**2)))


def _signal(values: Floats, variances: Floats) -> float:
    """The RMS of what the values estimate, given their noise.

    The noisiest twentieth is left out, so that no probe beside a singularity dominates. The noise
    is correlated, and known only roughly, so at most three quarters of the square is taken off.
    """
    is_kept = variances <= np.quantile(variances, 0.95)
    square = np.mean(values[is_kept] ** 2)
    return float(np.sqrt(max(square - np.mean(variances[is_kept]), square / 4)))
