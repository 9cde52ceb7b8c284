"""The control for constant coefficients: exact solutions, fitted to the boundary's data.

This is Trefftz's method. A particular solution takes the source. The first stage has harmonics of
low degree, and poles in every hole and at the images of concentrated sources. Each later one raises
the degree, and adds poles where the last one missed. Rows are graded finer than the poles, so that
a fit cannot hide a spike between them.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from .._costs import SECOND
from .._costs import least_squares as least_squares_cost
from ..problems import PreparedProblem
from ..walks import Walker
from . import _placement
from ._basis import ROUNDING, Basis, FitOperator
from ._control import Control
from ._placement import Poles
from ._polynomials import (
    Exponentials,
    Harmonics,
    Monomial,
    bounded_layers,
    harmonic_monomials,
    to_table,
)
from ._rows import Boundary, JumpFit, Rows
from ._sources import particular_solutions
from ._stages import Budget, Effort, Fit, Judge, Pilot, Proposal, StoppingRule, fit_in_stages


@dataclass(frozen=True)
class TrefftzTuning:
    #: From 1-d to 5-d, the degree of the complete set of harmonics at the first three stages.
    #: In the plane, poles do as well as a higher degree.
    degrees: tuple[tuple[int, ...], ...] = ((1, 1, 1), (5, 5, 5), (3, 5, 7), (3, 4, 5), (2, 3, 4))
    #: Above 5-d there are powers of single coordinates, and all quadratics if they are this few.
    most_quadratics: int = 140
    #: Past this growth across the domain, in powers of e, harmonics see one side of it only.
    most_growth: float = 14.0
    #: The fewest poles that a stage adds in 2-d and in 3-d, and their fraction of those there.
    pole_growth: tuple[tuple[int, float], ...] = ((14, 0.5), (48, 1.2))
    #: Fewer walks than this ask for speed, and the gain that is enough falls in proportion.
    walks_for_all_digits: float = 1024.0
    rows_per_column: int = 4
    #: The largest matrix then takes about 200 MB.
    most_columns: int = 2400
    #: A closer model of the source is tried when that causes this fraction of the variance.
    source_fraction: float = 0.2
    #: Above this fraction, functions that fit the boundary cannot gain noticeably.
    hopeless_source_fraction: float = 0.9
    #: A pilot takes this fraction of the budget, with its walks and their steps in these ranges.
    pilot_fraction: float = 1 / 8
    pilot_walks: tuple[int, int] = (64, 1024)
    pilot_steps: tuple[int, int] = (40, 150)


TUNING = TrefftzTuning()
#: In the plane errors fall exponentially with the poles, so a large problem is worth overtime.
PLANE_RULE = StoppingRule(overtime=3 * SECOND)
#: u can differ across a thin gap between walls, and nothing is gained until poles line it. Walks
#: between walls are so long that a fit earns enough without overtime. The pilot counts their
#: payoffs' mean as variance, so it overstates gains.
WALL_RULE = StoppingRule(
    early_patience=8, resolved_gain=1e4, credited_points=8.0, largest_gain=1e16
)


def fit_trefftz(
    problem: PreparedProblem,
    walker: Walker,
    effort: Effort,
    rng: np.random.Generator,
    operator: FitOperator | None = None,
) -> Control | None:
    """A control for a steady problem with constant coefficients, if one pays."""
    level = problem.data.boundary.constant
    is_level = level == 0 or (level is not None and problem.conserves_weight)
    if is_level and problem.data.source.constant == 0:
        return None
    if problem.domain.is_open and not len(problem.domain.draw_boundary(1, rng)[1]):
        return None
    rule = PLANE_RULE if problem.domain.dim == 2 else StoppingRule()
    rule = rule if walker.problem.walls is None else WALL_RULE
    fraction = min(effort.n_walks / TUNING.walks_for_all_digits, 1.0)
    rule = replace(rule, largest_gain=fraction * rule.largest_gain)
    budget = Budget(walker, effort, rule)
    boundary = Boundary(problem, walker, rng, operator)
    judge = Judge(_pilot(boundary, budget), boundary.survey, budget)
    return fit_in_stages(TrefftzRefiner(boundary, budget), judge) if judge.plain.loss else None


def _pilot(boundary: Boundary, budget: Budget) -> Pilot:
    walker = boundary.walker
    steps = budget.effort.steps_per_walk
    allowance = TUNING.pilot_fraction * budget.left
    max_steps = int(np.clip(1.5 * allowance / walker.round_cost, *TUNING.pilot_steps))
    each = walker.cost(min(steps / 2, max_steps))
    count = int(np.clip(allowance / each, *TUNING.pilot_walks))
    budget.spent += count * each + min(3 * steps, max_steps) * walker.round_cost
    return Pilot(boundary, count, max_steps)


class TrefftzRefiner:
    """Harmonics, exponentials, fundamental solutions, and angles at the jumps of g."""

    method = "fundamental solutions"

    def __init__(self, boundary: Boundary, budget: Budget) -> None:
        self._boundary = boundary
        self._budget = budget
        self._operator = boundary.operator
        self._dim = boundary.operator.dim
        self._models = particular_solutions(boundary, budget)
        self._known = next(self._models, boundary.nothing)
        self._stage = 0
        self._jumps: JumpFit | None = None
        self._training = boundary.survey
        self._images = self._poles = Poles.none(self._dim)
        if self._dim > 1:
            self._images = _placement.images(boundary)
            self._add_poles(self._images)
        self._n_lining = 0
        if self._dim in (2, 3) and not self._operator.is_open:
            self._add_poles(_placement.in_holes(boundary))

    def propose(self, last: Fit | None) -> Proposal | None:
        if last is not None and not self._refine(last):
            return None
        boundary = self._boundary
        operator = self._operator
        bases = self._bases()
        size = sum(basis.size for basis in bases)
        lacking = TUNING.rows_per_column * size + 128 - len(self._training)
        if lacking > 0:
            self._training = Rows.joined(self._training, boundary.uniform(lacking))
        validation = [boundary.uniform(128 + size // 2), self._poles.graded_rows(boundary, 1)]
        if self._jumps is not None:
            validation.append(self._jumps.graded_rows())
        return Proposal(
            self._known,
            bases,
            self._settled(self._training),
            self._settled(Rows.joined(*validation)),
            self._cost(len(self._training), size),
            # Exponents are as large as κ and the dimension, and their rounding is a relative error.
            rounding=ROUNDING * (operator.dim + operator.kappa * operator.radius),
        )

    def next_cost(self, last: Fit) -> float:
        size = sum(basis.size for basis in last.proposal.bases)
        added = self._pole_quota() * (2 if self._dim == 2 else 1)
        if self._dim > 3:
            added += 4 * self._dim
        if size + added > TUNING.most_columns:
            return math.inf
        n_rows = len(self._training) + (TUNING.rows_per_column + 1) * added + 128
        return self._cost(n_rows, size + added)

    def _refine(self, last: Fit) -> bool:
        """Take a closer model of the source, or more functions, or both, if any would help."""
        closer = None
        if last.trial.source_fraction > TUNING.source_fraction:
            closer = next(self._models, None)
        self._known = closer or self._known
        is_left_to_source = last.trial.source_fraction > TUNING.hopeless_source_fraction
        if self._dim == 1 or last.is_exact or (is_left_to_source and self._dim <= 3):
            return closer is not None
        where = last.rows.places, last.misfits
        count = self._pole_quota()
        added = _placement.refine(self._boundary, self._poles, *where, count, self._budget.rarity)
        self._add_poles(added)
        self._advance()
        # The degree of the harmonics rises up to the third stage.
        return len(added) > 0 or self._stage <= 2 or closer is not None

    def _advance(self) -> None:
        """The second stage also gets what is dear to find, and not needed by an easy problem."""
        self._stage += 1
        if self._stage > 1:
            return
        boundary = self._boundary
        self._jumps = boundary.jumps()
        if self._jumps is not None:
            self._training = Rows.joined(self._training, self._jumps.graded_rows())
        if self._dim == 2:
            self._add_poles(_placement.under_peaks(boundary))
        if self._dim > 3:
            self._add_poles(_placement.beyond_faces(boundary))
        elif boundary.walls is not None:
            lining = _placement.along_gaps(boundary)
            self._n_lining = len(lining)
            self._add_poles(lining)

    def _add_poles(self, added: Poles) -> None:
        boundary = self._boundary
        self._poles = Poles.joined(self._poles, added)
        graded = added.graded_rows(boundary, 3 if self._dim == 2 else 1)
        self._training = Rows.joined(self._training, boundary.nearest(added.places), graded)

    def _settled(self, rows: Rows) -> Rows:
        """With one value at each jump, and with less weight on wall rows that crowd near poles.

        Such a row stands for a length δ of about its distance from the pole, and walks meet it with
        steps of the length ℓ that weights it. So it adds ℓδ misfit² to the variance, not ℓ².
        """
        rows = rows if self._jumps is None else self._jumps.settled(rows)
        if self._boundary.walls is None:
            return rows
        lengths = np.linalg.norm(rows.forms[:, 1:-1], axis=1) + 1e-300
        spans = 2 * self._poles.distances_from(rows.places)
        return rows.weighted(np.sqrt(np.minimum(spans / lengths, 1.0)))

    def _bases(self) -> list[Basis]:
        bases = self._smooth_bases() + self._poles.bases(self._operator, self._images)
        return bases if self._jumps is None else [*bases, self._jumps.angles]

    def _smooth_bases(self) -> list[Basis]:
        operator = self._operator
        domain = self._boundary.domain
        if operator.is_open:
            return bounded_layers(operator, domain, self._boundary.problem.can_escape)
        bases: list[Basis] = []
        if operator.kappa:
            bases.append(Exponentials.for_box(operator, domain.bounds))
        growth = operator.speed + min(operator.kappa, operator.kappa**2 / (2 * self._dim))
        # Their radial series takes about κ · radius terms.
        if growth <= TUNING.most_growth and operator.kappa * operator.radius <= 100:
            bases.append(Harmonics(operator, to_table(self._monomials())))
        return bases

    def _monomials(self) -> list[Monomial]:
        dim = self._dim
        stage = min(self._stage, 2)
        if dim <= len(TUNING.degrees):
            return harmonic_monomials(TUNING.degrees[dim - 1][stage], dim)
        complete = 2 if dim * (dim + 3) <= 2 * TUNING.most_quadratics else 1
        powers = [(axis,) * power for power in range(2, 2 * stage + 3) for axis in range(dim)]
        return list(dict.fromkeys(harmonic_monomials(complete, dim) + powers))

    def _pole_quota(self) -> int:
        dim = self._dim
        fewest, fraction = TUNING.pole_growth[dim - 2] if dim <= 3 else (max(8, 192 // dim), 0.5)
        # Drift and killing narrow each pole's mark on the boundary.
        narrowing = min(math.sqrt(1 + self._operator.kappa / 16), 3.0)
        return int(max(fewest * narrowing, fraction * (len(self._poles) - self._n_lining)))

    def _cost(self, n_rows: int, n_columns: int) -> float:
        """The operations of a stage: Python's, those of drawing its rows, and its matrix."""
        walker = self._boundary.walker
        drawing = n_rows * (10.0 * walker.exit_cost + 40.0 * self._dim + 200.0)
        solving = least_squares_cost(n_rows, n_columns)
        return 1.8e6 + 7 * walker.problem.geometry.call_cost + drawing + solving
