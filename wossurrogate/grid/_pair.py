"""The error bar that two grids give.

Short walks add a correction ê to a grid's spline v. They find most of v's error but not all, so
their scatter alone is too small a bar. The rest is found by extrapolation from a coarser grid, as
in Richardson's method, at fixed random points called *probes*:

- E is the RMS of the fine grid's ê at the probes, and q is E over that of the coarse one.
- D is the RMS there of the difference between the two corrected solutions.

If both corrections miss the same fraction of their grid's error, the fine grid's bias is
F = q/(1 − q) times that difference. So the walks miss the fraction β = F D/E, where D is cleared of
its noise, and β is not taken below a floor. In quadrature to its scatter, a point's bar adds
max(F D, β |ê|). That holds the biases of walks and elements at once.

A total, which is J and J′ on the two grids, adds  max(F |J − J′|, β |ê|).  Here q is the ratio of
its own two corrections, kept between the probes' q and q², as its error is at best of double order.
The second term guards against J = J′ by chance.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._arguments import Floats, Integers
from ..sampling import Words, point_keys
from ._correction import STUDENT, CorrectedValues
from ._rungs import Rung, Tuning

# The extrapolation is trusted up to this q.
_MOST_RATIO = 0.5
# The q of a grid that gains next to nothing on the coarse one, which gives a very wide bar.
_STALLED_RATIO = 0.9
# Noise is known only roughly, so taking it off a square leaves this fraction at least.
_LEAST_SIGNAL = 0.25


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


class _Probed(NamedTuple):
    """What the probes say of values, or of gradients."""

    #: The fine grid's answer, with pooled variances.
    answer: CorrectedValues
    #: A walk's variance over `expected_variances`.
    variance_scale: float
    #: The RMS of ê on each grid, of which the first is the module's E.
    corrections: list[float]
    #: E with none of its noise.
    clear_correction: float
    #: The module's D, with some of its noise and with none.
    difference: float
    clear_difference: float


class Total(NamedTuple):
    """A flux or a mean. Its `bar` is no less than `least`, and lacks the facets' `area_error`."""

    value: float
    bar: float
    least: float
    area_error: float


class Pair:
    """A corrected rung, with the coarser one that measures its bias."""

    def __init__(
        self, number: int, rung: Rung, lower: Rung, probes: Floats, seed: int, tuning: Tuning
    ) -> None:
        assert rung.corrected is not None
        assert lower.corrected is not None
        self.number = number
        self.fine = rung.corrected
        self.coarse = lower.corrected
        self.range = rung.range
        self._expected_ratio = rung.errors[0] / max(lower.errors[0], 1e-100)
        self._least = rung.least_bar
        self._variation = rung.variation
        self._roundings = rung.roundings
        self._tuning = tuning
        self._probes = probes[: tuning.n_walked_probes]
        self._seed = seed
        self._at_probes: dict[bool, _Probed] = {}

    def at_probes(self, for_gradient: bool) -> _Probed:
        if for_gradient not in self._at_probes:
            self._at_probes[for_gradient] = self._probe(for_gradient)
        return self._at_probes[for_gradient]

    def _probe(self, for_gradient: bool) -> _Probed:
        n_walks = self._tuning.probe_walks[for_gradient]
        fine, coarse = (
            grid.answer(
                self._probes, point_keys(self._seed ^ tag, self._probes), n_walks, for_gradient
            )
            for tag, grid in enumerate([self.fine, self.coarse], 1)
        )
        scale = _variance_scale(fine)
        pooled = self._pooled(fine, scale)
        # The measured noise is taken off, but the safer, pooled variances choose the probes.
        doubts = _noise(pooled) + _noise(self._pooled(coarse, _variance_scale(coarse)))
        sizes = [max(_signal(x.corrections, _noise(x), doubts), 1e-100) for x in (fine, coarse)]
        noise = _noise(fine) + _noise(coarse)
        margin = self._tuning.noise_margin
        changes = fine.values - coarse.values
        return _Probed(
            answer=pooled,
            variance_scale=scale,
            corrections=sizes,
            clear_correction=_signal(fine.corrections, margin * _noise(fine), doubts, least=0.0),
            difference=_signal(changes, noise, doubts),
            clear_difference=_signal(changes, margin * noise, doubts, least=0.0),
        )

    @cached_property
    def ratio(self) -> float:
        """The module's q. It is at most ½ if E is under the least bar, and so only rounding."""
        probed = self.at_probes(False)
        fine, coarse = probed.corrections
        # If the fine correction is little but noise, the residuals give a better ratio.
        fine = min(fine, max(probed.clear_correction, self._expected_ratio * coarse))
        return min(fine / coarse, _MOST_RATIO if fine <= self._least else _STALLED_RATIO)

    @property
    def is_trusted(self) -> bool:
        return self.ratio <= _MOST_RATIO

    def _missed(self, for_gradient: bool) -> float:
        """The module's β, before its floor.

        Walks freeze k in each piece, so they miss at least the fraction by which it varies there.
        """
        probed = self.at_probes(for_gradient)
        measured = _factor(self.ratio) * probed.clear_difference / probed.corrections[0]
        return max(measured, self._variation)

    def bias_variances(self, answer: CorrectedValues, for_gradient: bool) -> Floats:
        """The squared bar that a finer grid would lessen, and more backward walks would not."""
        squares = np.mean(answer.corrections**2 - _noise(answer), axis=1, keepdims=True)
        missed = max(self._missed(for_gradient), self._tuning.least_missed[0])
        typical = _factor(self.ratio) * self.at_probes(for_gradient).difference
        biases = np.maximum(typical**2, missed**2 * squares)
        return answer.grid_variances + biases + self.least_bar(for_gradient) ** 2

    def least_bar(self, for_gradient: bool) -> float:
        bounds = self.fine.equation.problem.domain.bounds
        return self._least / float(np.ptp(bounds, axis=0).min()) if for_gradient else self._least

    def _least_total_bar(self, totals: Floats, is_flux: bool) -> float:
        """A flux may be a small difference of large ones, whose rounding it then has."""
        if not is_flux:
            return self._least
        equation = self.fine.equation
        relative = self._tuning.floor + equation.surface.relative_error
        # With no flow at all, what is left is a small part of the flux that u's least bar drives.
        return relative * equation.flow(totals) + 1e-3 * self._least * equation.flux_scale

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
        if not for_gradient:  # A gradient has many walks in any case.
            outliers = self._for_outliers(effort.least).counts(answer.walk_variances, variances)
            counts = np.maximum(counts, outliers.clip(max=effort.most))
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

    def _for_outliers(self, least: int) -> WalksPerPoint:
        typical = self.typical_bar(WalksPerPoint(np.inf, least, least), False)
        return WalksPerPoint(self._tuning.outlier * typical, least, self._tuning.outlier_walks)

    def _answer(
        self, points: Floats, keys: Words, n_walks: int, for_gradient: bool
    ) -> CorrectedValues:
        answer = self.fine.answer(points, keys, n_walks, for_gradient)
        return self._pooled(answer, self.at_probes(for_gradient).variance_scale)

    def _pooled(self, answer: CorrectedValues, variance_scale: float) -> CorrectedValues:
        """The answer with a safer variance for its backward walks.

        A few walks may agree by chance, or all miss a small region with a large residual. Their
        own variance is then far too small. So it is pooled with two other estimates, where those
        are higher: their mean square, and what the grid expects.
        """
        weight = self._tuning.pooled_walks / (self._tuning.pooled_walks + answer.n_walks - 1)
        own = answer.walk_variances + weight * answer.short_squares
        lacking = np.maximum(variance_scale * answer.expected_variances - own, 0.0)
        return answer._replace(walk_variances=own + weight * lacking)

    def typical_bar(self, effort: WalksPerPoint, for_gradient: bool) -> float:
        """The RMS of the bar that `estimate` would give at the probes."""
        answer = self.at_probes(for_gradient).answer
        variances = self.bias_variances(answer, for_gradient)
        counts = effort.counts(answer.walk_variances, variances)
        return _rms(np.sqrt(variances + answer.walk_variances / counts[:, None]))

    def total(self, weights: Floats, is_flux: bool, time: float | None = None) -> Total:
        """A sum of the totals, which is a flux or a mean."""
        grids = self.fine.totals_at(time), self.coarse.totals_at(time)
        corrections = np.array([weights @ each.corrections for each in grids])
        noise = corrections.var(axis=1, ddof=STUDENT) / corrections.shape[1]
        own, coarse_own = corrections.mean(axis=1)
        fine = own + weights @ grids[0].values
        square = (fine - coarse_own - weights @ grids[1].values) ** 2
        change = np.sqrt(max(square - noise.sum(), _LEAST_SIGNAL * square))
        ratio = np.clip(abs(own) / max(abs(coarse_own), 1e-100), self.ratio**2, self.ratio)
        missed = max(self._missed(False), self._tuning.least_missed[1])
        bias = max(_factor(ratio) * change, missed * abs(own))
        least = self._least_total_bar(grids[0].values, is_flux)
        least += float(np.sum(weights * self._roundings))
        bar = float(np.sqrt(noise[0] + bias**2 + least**2))
        return Total(float(fine), bar, least, float(weights @ grids[0].area_errors))


def _noise(answer: CorrectedValues) -> Floats:
    return answer.grid_variances + answer.walk_variances / answer.n_walks


def _variance_scale(answer: CorrectedValues) -> float:
    expected = max(np.median(answer.expected_variances), 1e-100)
    return float(np.median(answer.walk_variances) / expected)


def _factor(ratio: float) -> float:
    """The module's F."""
    return ratio / (1 - ratio)


def _rms(values: Floats) -> float:
    return float(np.sqrt(np.mean(values**2)))


def _signal(
    values: Floats, variances: Floats, doubts: Floats, least: float = _LEAST_SIGNAL
) -> float:
    """The RMS of what the values estimate, given their noise.

    The most doubtful twentieth is left out, so that no probe beside a singularity dominates. The
    fraction `least` of the square is always kept.
    """
    is_kept = doubts <= np.sort(doubts, axis=None)[doubts.size * 19 // 20]
    square = np.mean(values[is_kept] ** 2)
    return float(np.sqrt(max(square - np.mean(variances[is_kept]), least * square)))
