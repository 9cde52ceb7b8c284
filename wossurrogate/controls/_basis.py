"""The solutions that a control may use, and the boundary points that they are fitted on."""

from __future__ import annotations

import math

import numpy as np

from .._arguments import Floats
from . import _costs
from ._boundary import Boundary, BoundaryPoints
from ._bounded import PolePairs, bounded_layers
from ._budget import FitBudget
from ._exponentials import Exponentials
from ._family import Family
from ._harmonics import Harmonics, has_harmonics, leads_up_to
from ._jumps import Jumps, find_jumps, find_junctions
from ._multipoles import Multipoles
from ._placement import (
    Poles,
    along_gaps,
    behind_faces,
    beyond_faces,
    mirror_images,
    refine,
    thinned,
    under_peak,
    within_obstacle,
)
from ._poles import Dipoles, Monopoles
from ._polynomials import Monomial, times, to_table

# By dimension, the degree of the complete set of harmonics at each stage.
_DEGREES = {1: (1,), 2: (5, 7, 9), 3: (3, 5, 7), 4: (3, 4, 5), 5: (2, 3, 4)}
_MAX_QUADRATICS = 140
_MAX_SCREENED_DEGREE = 6
# By dimension, the fewest poles that a stage adds, and their share of those already there.
_POLE_GROWTH = {2: (14, 0.5), 3: (48, 1.2)}
_ROWS_PER_COLUMN = 4


class Basis:
    """Starts with low harmonics, and grows by stages towards what the last fit missed.

    Attributes
    ----------
    training : BoundaryPoints
        Graded finer than the poles, so that a fit cannot hide a spike between the points.
    """

    def __init__(self, boundary: Boundary, budget: FitBudget) -> None:
        self.boundary = boundary
        self.budget = budget
        self._equation = boundary.equation
        self._stage = self._n_lining = 0
        self._leads: list[Monomial] = []
        self._poles = Poles.none(self._equation.dim)
        self._jumps: Jumps | None = None
        self._junctions = self._poles.points
        self._exponentials: list[Family] = []
        if self._equation.is_open:
            can_escape = budget.walker.problem.can_escape
            self._exponentials = bounded_layers(self._equation, boundary.domain, can_escape)
        elif self._equation.kappa:
            self._exponentials.append(Exponentials.for_box(self._equation, boundary.domain.bounds))
        self._cores = within_obstacle(boundary)
        behind = behind_faces(boundary, np.vstack([boundary.sources, self._cores.points]))
        images = Poles.joined(mirror_images(boundary), behind, self._cores)
        if self._equation.is_open and not len(images.depths):
            images = under_peak(boundary)
        self._images = images.take(thinned(images.points, 1e-6 * images.depths, len(images.depths)))
        self._add_leads(self._planned_leads())
        if len(self._images.depths) and self._equation.dim > 1:
            self._add_poles(self._images, [boundary.spread])
        else:
            self._settle(boundary.spread)

    def skip_stage(self) -> None:
        """In many dimensions, take up what the second stage holds whatever the first one misses."""
        self._stage += 1
        self._add_leads(self._planned_leads())
        self._add_poles(beyond_faces(self.boundary), [self.training])

    @property
    def size(self) -> int:
        return sum(family.size for family in self.families)

    @property
    def next_shape(self) -> tuple[int, int]:
        """About how many points and solutions the next stage would have."""
        dim = self._equation.dim
        poles = self._pole_quota()
        harmonics = max(len(self._leads) // 2, 4 * dim) if dim > 3 else 0
        added = poles * (2 if dim == 2 else 1) + harmonics
        rows = len(self.training.values) + (_ROWS_PER_COLUMN + 1) * added + 128
        return rows, self.size + added

    def columns(self, lanes: Floats) -> Floats:
        """Every solution at every point, of shape (size, n)."""
        return np.vstack([lanes[:0], *(family.columns(lanes) for family in self.families)])

    def slopes(self, lanes: Floats, directions: Floats) -> Floats:
        """Every solution's derivative along each point's direction, of shape (size, n)."""
        return np.vstack([lanes[:0], *(each.slopes(lanes, directions) for each in self.families)])

    def validation(self) -> BoundaryPoints:
        """Fresh points: even ones, and graded ones under every pole and around every jump."""
        boundary = self.boundary
        several = [boundary.uniform(128 + self.size // 2), self._poles.samples(boundary, 1)]
        if self._jumps is None:
            return BoundaryPoints.joined(*several)
        return self._jumps.settle(BoundaryPoints.joined(*several, self._jumps.samples(boundary)))

    def grow(self, validation: BoundaryPoints, errors: Floats) -> None:
        """Add a stage, given the errors at the training and then the validation points."""
        boundary = self.boundary
        dim = self._equation.dim
        seen = BoundaryPoints.joined(self.training, validation)
        errors = errors / (np.abs(errors).max() or 1.0)
        missed = np.abs(errors[len(self.training.values) :])
        several = [self.training, validation.take(missed > np.quantile(missed, 0.75))]
        self._stage += 1

        if dim > 3 and self._leads and not self._equation.is_open:
            self._add_leads(self._screened_leads(seen.lanes, errors))
        self._add_leads(self._planned_leads())
        if dim == 2 and self._stage == 1:
            self._jumps = find_jumps(boundary, boundary.spread)
            self.budget.spent += _costs.jump_search(self.budget.walker)
            if boundary.walls is not None:
                self._junctions = find_junctions(boundary)
        if self._jumps is not None and self._stage == 1:
            several.append(self._jumps.samples(boundary))
        added = refine(
            boundary,
            self._poles,
            seen.points,
            errors,
            self._pole_quota(),
            self.budget.rarest,
            self._junctions,
        )
        if boundary.walls is not None and dim <= 3 and self._stage == 1:
            lining = along_gaps(boundary)
            added = Poles.joined(added, lining)
            self._n_lining = len(lining.depths)
        if dim > 3 and self._stage == 1:
            added = Poles.joined(added, beyond_faces(boundary))
        self._add_poles(added, several)

    def _add_poles(self, added: Poles, kept: list[BoundaryPoints]) -> None:
        self._poles = Poles.joined(self._poles, added)
        graded = added.samples(self.boundary, 3 if self._equation.dim == 2 else 1)
        self._settle(BoundaryPoints.joined(*kept, self.boundary.nearest(added.points), graded))

    def _settle(self, training: BoundaryPoints) -> None:
        equation = self._equation
        poles = self._poles
        self.families: list[Family] = [*self._exponentials]
        if self._leads and equation.is_open:
            core = self._cores.points[0], float(self._cores.depths[0])
            self.families.append(Multipoles(equation, to_table(self._leads), *core))
        elif self._leads:
            self.families.append(Harmonics(equation, to_table(self._leads)))
        if len(poles.depths) and equation.dim == 2:
            self.families.append(Dipoles.at(equation, poles.points, poles.depths))
            # Dipoles carry no flux, so each hole needs a monopole.
            poles = Poles.joined(self._images, poles.deepest())
        if equation.is_open and equation.dim == 2 and not equation.kappa:
            self.families += [PolePairs(equation, poles.points)] * (len(poles.depths) > 1)
        elif len(poles.depths):
            self.families.append(Monopoles.at(equation, poles.points, poles.depths))
        if self._jumps is not None:
            self.families.append(self._jumps.family)
        lacking = _ROWS_PER_COLUMN * self.size + 128 - len(training.values)
        if lacking > 0:
            training = BoundaryPoints.joined(training, self.boundary.uniform(lacking))
        self.training = training if self._jumps is None else self._jumps.settle(training)

    def _pole_quota(self) -> int:
        dim = self._equation.dim
        fewest, share = _POLE_GROWTH.get(dim, (max(8, 192 // dim), 0.5))
        narrowing = min(math.sqrt(1 + self._equation.kappa / 16), 3.0)
        return int(max(fewest * narrowing, share * (len(self._poles.depths) - self._n_lining)))

    def _add_leads(self, leads: list[Monomial]) -> None:
        # Outside a shape they are multipoles. In 2-d and 3-d, simple poles do as well.
        has_core = len(self._cores.depths) > 0 and self._equation.dim > 3
        if has_core if self._equation.is_open else has_harmonics(self._equation):
            self._leads = list(dict.fromkeys(self._leads + leads))

    def _planned_leads(self) -> list[Monomial]:
        dim = self._equation.dim
        if dim in _DEGREES:
            return leads_up_to(_DEGREES[dim][min(self._stage, len(_DEGREES[dim]) - 1)], dim)
        degree = min(2 + 2 * self._stage, _MAX_SCREENED_DEGREE)
        powers = [(axis,) * power for power in range(2, degree + 1) for axis in range(dim)]
        return leads_up_to(2 if dim * (dim + 3) <= 2 * _MAX_QUADRATICS else 1, dim) + powers

    def _screened_leads(self, lanes: Floats, errors: Floats) -> list[Monomial]:
        """Of the leads times one more coordinate, those that clearly correlate with the errors."""
        columns = Harmonics(self._equation, to_table(self._leads)).columns(lanes)
        noise = np.sqrt((columns * errors) ** 2 @ (lanes**2).T) + 1e-300
        scores = np.abs((columns * errors) @ lanes.T) / noise
        chance = math.sqrt(2 * math.log(scores.size)) - 1
        order = np.argsort(-scores.ravel(), kind="stable")[: np.count_nonzero(scores > chance)]
        parents, axes = np.divmod(order[: 2 * len(self._leads)], self._equation.dim)
        leads = [
            times(self._leads[row], (int(axis),)) for row, axis in zip(parents, axes, strict=True)
        ]
        return [lead for lead in leads if len(lead) <= _MAX_SCREENED_DEGREE]
