"""A few rough walks from all over the domain, on which any control can be tried."""

from __future__ import annotations

import numpy as np

from .._arguments import Floats, Integers
from ..problems import EllipticProblem
from ..walks import Walker, Walks
from ._boundary import Boundary, BoundaryPoints
from ._control import Control

_WALKS_PER_START = 4
_BESSEL = (_WALKS_PER_START / (_WALKS_PER_START - 1)) ** 0.5
# A control is judged by ratios of variances, which a thick shell and an early stop hardly change.
_SHELL = 0.02


class Pilot:
    """The walks' exits and source samples.

    Attributes
    ----------
    exits : BoundaryPoints
    scale : float
        The size of the payoffs.
    visits_per_walk : float
        How often a walk samples the source.
    """

    def __init__(
        self,
        problem: EllipticProblem,
        walker: Walker,
        boundary: Boundary,
        n_walks: int,
        max_steps: int,
    ) -> None:
        self._n_starts = n_walks // _WALKS_PER_START
        self._count = self._n_starts * _WALKS_PER_START
        self._source_payoffs = np.zeros(self._count)
        exits = []
        visits = []
        self._contacts = []
        self._has_walls = boundary.walls is not None
        self._keeps_weight = not (problem.killing or problem.data.boundary.constant_transfers.any())
        for block in _walks(walker, self._n_starts, max_steps, boundary.rng):
            if not len(block.walks):
                continue
            start, repeat = np.divmod(block.walks.astype(np.intp), _WALKS_PER_START)
            walks = repeat * self._n_starts + start
            weights = np.ones(len(walks)) if block.weights is None else block.weights.copy()
            if block.points is None:
                self._source_payoffs[walks] += weights * (problem.data.source.constant or 0.0)
            elif block.parts is not None and block.conormals is not None:
                on_walls = boundary.on_walls(block.points, block.parts, block.conormals, weights)
                self._contacts.append((walks, on_walls))
            elif block.parts is not None:
                exits.append((walks, weights, boundary.samples(block.points, block.parts)))
            else:
                visits.append((walks, weights, boundary.equation.to_lanes(block.points)))
                self._source_payoffs += self._by_walk(
                    walks, weights * problem.data.source(block.points)
                )
        none = np.empty(0, np.intp), np.empty(0), boundary.spread.take(np.empty(0, np.intp))
        exits.append(none)
        ended = np.concatenate([walks for walks, _, _ in exits])
        order = np.argsort(ended)
        self._ended = ended[order]
        self._weights = np.concatenate([weights for _, weights, _ in exits])[order]
        self.exits = BoundaryPoints.joined(*(samples for _, _, samples in exits)).take(order)
        self._visits = visits
        self.visits_per_walk = sum(len(walks) for walks, _, _ in visits) / self._count
        self.contacts_per_walk = sum(len(walks) for walks, _ in self._contacts) / self._count
        self.scale = float(np.abs(np.append(self.exits.values, self._source_payoffs)).max())

    def variances(self, control: Control, scale: float) -> tuple[float, float]:
        """The mean variance of one walk in units of scale², and that of its source terms alone."""
        boundary, source = self.deviations(control)
        return float(np.mean(((boundary + source) / scale) ** 2)), float(
            np.mean((source / scale) ** 2)
        )

    def deviations(self, control: Control) -> tuple[Floats, Floats]:
        """Each walk's boundary and source terms with this control, about their start's mean."""
        source_payoffs = (
            np.zeros(self._count) if control.covers_source else self._source_payoffs.copy()
        )
        if control.source is not None:
            for walks, weights, lanes in self._visits:
                modelled = control.source_model.source_program(lanes)[0]
                source_payoffs -= self._by_walk(walks, weights * modelled)
        misfits = control.misfits(self.exits)
        if self._has_walls and len(misfits) and self._keeps_weight:
            misfits -= np.median(misfits)
        boundary = self.exit_deviations(misfits)
        for walks, contacts in self._contacts:
            boundary += self._by_walk(walks, control.misfits(contacts))
        return boundary, self._centred(source_payoffs)

    def exit_deviations(self, values: Floats) -> Floats:
        """Values at the exits, along the last axis, weighted and taken about their start's mean."""
        if len(self._ended) == self._count:
            return self._centred(values * self._weights)
        terms = np.zeros((*values.shape[:-1], self._count))  # Walks that escape are paid nothing.
        terms[..., self._ended] = values * self._weights
        return self._centred(terms)

    def _centred(self, terms: Floats) -> Floats:
        if self._has_walls:  # Roulette, later in these walks, turns their mean into variance.
            return terms
        grouped = terms.reshape(*terms.shape[:-1], _WALKS_PER_START, self._n_starts)
        return (grouped - grouped.mean(axis=-2, keepdims=True)).reshape(terms.shape) * _BESSEL

    def _by_walk(self, walks: Integers, terms: Floats) -> Floats:
        return np.bincount(walks, terms, self._count).astype(np.float64, copy=False)


def _walks(walker: Walker, n_starts: int, max_steps: int, rng: np.random.Generator) -> Walks:
    points = walker.problem.domain.sample(n_starts, rng)
    if walker.problem.can_escape:
        # From most of the window, few walks would reach the boundary.
        feet = walker.problem.domain.closest_points(points)[0]
        points = feet + rng.uniform(0.01, 1, (n_starts, 1)) ** 2 * (points - feet)
    radii = walker.problem.distances(points)
    shells = _SHELL * np.minimum(radii, radii.mean())
    starts = walker.starts(points, int(rng.integers(2**63)), shell=shells)
    return walker.run(starts, np.full(n_starts, _WALKS_PER_START), max_steps)
