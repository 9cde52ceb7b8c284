"""Fits a functional's control in stages, for as long as they pay, and keeps the most efficient."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from ..._arguments import Floats, Integers
from ...domains import is_open
from ...problems import EllipticProblem, ExitFunctional, data_of, steady_problem
from ...walks import Walker
from .. import _costs
from .._budget import FitBudget
from .._least_squares import least_squares
from .._sources import SourceModel
from .._variate import ControlVariate
from ._control import HeatControl
from ._ends import Ends
from ._kernels import LOWEST_EXPONENT, N_POWERS
from ._localised import Localised
from ._pilot import Pilot
from ._pool import Pool
from ._region import Region
from ._selection import select_columns
from ._sources import source_model
from ._steady import changes_in_time
from ._unlocalised import unlocalised_terms

# The most columns that each stage may choose.
_QUOTAS = (44, 64, 100, 150, 220, 320, 450, 600)
# Columns are chosen on this many rows each, and their coefficients are fitted on more.
_ROWS_TO_CHOOSE, _ROWS_TO_FIT, _FEWEST_ROWS = 6, 16, 400
_ROWS_AROUND_A_TERM = 4
# This share of the rows to choose on are those that the last stage missed most.
_WORST_SHARE = 0.2
# New terms are drawn about this many places for each column. Their least width is that at which
# the columns tile the length of diffusion, as if the first number were one.
_COARSEST_QUOTA, _SEEDS_PER_COLUMN = 4, 0.3
_PILOT_OPERATIONS, _PILOT_WALKS = 2e6, (256, 2048)
# Less than the first gain in efficiency is within the noise of the pilot. Quasi-random walks, which
# a control replaces, gain about the second.
_NOTICEABLE, _WORTHWHILE = 1.25, 2.0
# A term that grows by more than this might overflow between the rows.
_LARGEST_COLUMN = 1e100
# The ridge stops a fit at about seven digits.
_LARGEST_GAIN = 1e13
# A steady solution is a good start if this share of the walks leaves, or is killed, in time.
_STEADY_SHARE = 0.3
# At a wall, the control's gradient and value take this many times the operations of a value.
_AT_A_CONTACT = 2.5
# A plane is beside a wall within this share of the length of diffusion, at one of so many places.
_BESIDE_A_WALL, _N_WALLS = 0.05, 512
# Python's operations for a stage, and for each column that it chooses.
_STAGE_COST, _CHOICE_COST = 4e6, 2e4


def functional_control(
    problem: ExitFunctional,
    budget: FitBudget,
    rng: np.random.Generator,
    fit_elliptic: Callable[[EllipticProblem], ControlVariate | None],
) -> ControlVariate | None:
    """The most efficient control that the budget finds, or None if none pays."""
    boundary_changes, source_changes = changes_in_time(problem, budget.walker, rng)
    is_steady = not (boundary_changes or source_changes)
    if problem.horizon is None:
        return fit_elliptic(steady_problem(problem)) if is_steady else None
    region = Region(problem, budget.walker, rng)
    each = budget.walker.cost(budget.steps)
    n_walks = int(np.clip(_PILOT_OPERATIONS / each, *_PILOT_WALKS))
    pilot, budget.spent = Pilot(region, budget.walker, n_walks), budget.spent + n_walks * each
    even = region.even(_FEWEST_ROWS)
    scale = max(pilot.scale, float(np.abs(even.weights * even.values).max()))
    if scale == 0:
        return None
    sourceless = Walker(budget.walker.problem, "nothing")

    def walk_cost(control: HeatControl) -> float:
        walker = sourceless if control.covers_source else budget.walker
        at_contacts = pilot.contacts_per_walk * _AT_A_CONTACT * control.cost(0.0)
        return walker.cost(budget.steps) + control.cost(pilot.visits_per_walk) + at_contacts

    def loss(control: HeatControl) -> float:
        """Operations × variance. A spike that few walks meet widens the error bar, so it counts."""
        unseen = (control.reach / scale) ** 2 / budget.rarest + (control.rounding / scale) ** 2
        return walk_cost(control) * (pilot.variance(control, scale) + unseen)

    nothing = SourceModel(is_exact=data_of(problem).source.constant == 0)
    best = plain = HeatControl.without_terms(region.equation, problem.horizon, nothing)
    least = plain_loss = loss(replace(plain, reach=float(np.ptp(even.weights * even.values))))
    if plain_loss == 0:
        return None
    # The base has no terms. It takes care of the source, and of singularities that last.
    is_posed = problem.killing >= 0 and not is_open(problem.domain)
    steady = None
    if is_steady and is_posed and pilot.lasting < 1 - _STEADY_SHARE:
        steady = fit_elliptic(steady_problem(problem))
    model = source_model(region, source_changes, budget) if steady is None else SourceModel()
    base, idle = replace(plain, source_model=model, steady=steady), 0
    for_each_value = walk_cost(base) / (1 + _AT_A_CONTACT * pilot.contacts_per_walk)
    for control in _Stages(region, base, scale, sourceless, pilot).controls(budget, for_each_value):
        latest = loss(control)
        idle = 0 if _NOTICEABLE * latest < least else idle + 1
        if latest < least:
            best, least = control, latest
        budget.gain = plain_loss / least
        if idle > 2 or budget.gain > _LARGEST_GAIN:
            break
    return best if budget.gain > _WORTHWHILE else None


class _Stages:
    """Adds terms to a base. The data are fitted in units of `scale`."""

    def __init__(
        self, region: Region, base: HeatControl, scale: float, walker: Walker, pilot: Pilot
    ) -> None:
        self._ends_per_walk = 1 + pilot.contacts_per_walk
        self._region, self._base, self._scale, self._walker = region, base, scale, walker

    def controls(self, budget: FitBudget, walk_cost: float) -> Iterator[HeatControl]:
        """Ever larger ones. Each stage chooses afresh from the last one's terms and new ones."""
        region, rng, localised = self._region, self._region.rng, Localised(self._region)
        walls, unlocalised = region.wall_tangents(_N_WALLS), unlocalised_terms(region)
        # Steps come first. Where they are exact, polynomials would only pass for exponentials.
        pool = unlocalised._replace(powers=unlocalised.powers & (np.arange(N_POWERS) == 0))
        training = known = self._fresh(2 * _FEWEST_ROWS)
        for stage, quota in enumerate(_QUOTAS):
            n_rows = _FEWEST_ROWS + _ROWS_TO_FIT * quota
            cost = _STAGE_COST + _CHOICE_COST * quota + _costs.least_squares(n_rows, quota)
            cost += _costs.least_squares(len(training.times), int(pool.powers.sum()))
            if stage and cost > budget.left:
                return
            budget.spent += cost
            pool = pool.without_steps_along(walls, _BESIDE_A_WALL * region.spread)
            pool = self._chosen(pool, training, walk_cost, quota)

            # A narrow term may have been chosen for its tail, and be large where no row is yet.
            narrow = pool.terms.take((pool.terms.precisions > 1) & (pool.terms.radii == 0))
            narrow = narrow.take(np.repeat(np.arange(narrow.size), _ROWS_AROUND_A_TERM))
            known = Ends.joined(known, self._fresh(max(n_rows - len(known.times), _FEWEST_ROWS)))
            ends = Ends.joined(
                known, region.around(narrow.centres, narrow.precisions**-0.5, narrow.onsets)
            )
            control, errors = self._fitted(pool, ends)
            yield control
            if control.reach <= 30 * control.rounding:
                return

            following = _QUOTAS[min(stage + 1, len(_QUOTAS) - 1)]
            training = ends.take(self._mixed(errors, _FEWEST_ROWS + _ROWS_TO_CHOOSE * following))
            chances = (errors / errors.max()) ** 1.5
            rows = region.rng.choice(
                len(errors), int(_SEEDS_PER_COLUMN * following), p=chances / chances.sum()
            )
            finest = min(region.spread, 0.5) * (_COARSEST_QUOTA / quota) ** (
                1 / max(region.equation.dim, 1.5)
            )
            again = rng.permutation(unlocalised.terms.size)[: following // 2 if stage else None]
            new = localised.near(region.lanes(ends.take(rows)), finest, pool)
            pool = Pool.joined(pool, unlocalised.take(again), *new)

    def _fresh(self, count: int) -> Ends:
        """The ends of walks alone would leave the fit free wherever few walks go."""
        region = self._region
        walked = Pilot(region, self._walker, int(count / 3 / self._ends_per_walk) + 4).ends
        return Ends.joined(walked, region.even(count // 2), region.graded(count // 6))

    def _mixed(self, errors: Floats, count: int) -> Integers:
        """About so many rows: the worst, and others at random."""
        worst = np.argsort(-errors)[: int(count * _WORST_SHARE)]
        return np.union1d(worst, self._region.rng.permutation(len(errors))[:count])

    def _system(self, pool: Pool, ends: Ends) -> tuple[Floats, Floats, Floats, Floats]:
        """Weighted columns of at most 1, what each was divided by, the targets, and the base."""
        weights = ends.weights
        known = weights * ends.of(self._base) / self._scale
        equation, lanes = self._region.equation, self._region.lanes(ends)
        columns = pool.terms.columns(equation, lanes, pool.powers)
        if len(rows := np.flatnonzero(ends.is_on_wall)):
            both = pool.terms.columns(equation, lanes[:, rows], pool.powers, differentiate=True)
            slopes = equation.frame.inverse @ ends.conormals[rows].T / equation.length
            conditions = np.vstack([ends.transfers[rows], slopes])
            columns[:, rows] = np.einsum(
                "ckn,kn->cn", both.reshape(-1, *conditions.shape), conditions
            )
        columns *= weights
        # A term is about 1 at its centre, whether or not a row is there.
        levels = self._region.levels(pool.terms.centres[np.nonzero(pool.powers)[0]])
        levels = np.minimum(levels, self._region.levels(lanes[:-1].T).max())
        least = weights[~ends.is_on_wall].max() / levels
        sizes = np.maximum(np.maximum(columns.max(axis=1), -columns.min(axis=1)), least)
        columns /= sizes[:, None]
        return columns, sizes, weights * ends.values / self._scale - known, known

    def _chosen(self, pool: Pool, ends: Ends, walk_cost: float, quota: int) -> Pool:
        columns, sizes, targets, _ = self._system(pool, ends)
        columns[sizes > _LARGEST_COLUMN * ends.weights.max()] = 0.0
        owners, powers = np.nonzero(pool.powers)
        chosen = select_columns(columns, targets, owners, pool.terms.costs, walk_cost, quota)
        used = np.zeros(pool.powers.shape, bool)
        used[owners[chosen], powers[chosen]] = True
        return Pool(pool.terms, used).take(np.unique(owners[chosen]))

    def _fitted(self, pool: Pool, ends: Ends) -> tuple[HeatControl, Floats]:
        """The control with these columns, and the size of its weighted errors."""
        base = self._base
        columns, sizes, errors, known = self._system(pool, ends)
        coefficients, magnitude = np.zeros((pool.terms.size, N_POWERS)), 1 + np.abs(known).max()
        if len(columns):
            solved, errors = least_squares(columns, errors)
            coefficients[pool.powers] = self._scale * solved / sizes
            magnitude += (np.abs(solved) @ np.abs(columns)).max()
        magnitude = self._scale * magnitude + base.source_model.magnitude(self._region.lanes(ends))
        rounding = base.relative_rounding * magnitude + self._region.sliver * self._scale
        rounding += math.exp(LOWEST_EXPONENT) * np.abs(coefficients).sum()
        rounding += 0.0 if base.steady is None else base.steady.rounding
        errors = self._scale * np.abs(errors)
        control = replace(base, terms=pool.terms, coefficients=coefficients)
        return replace(control, reach=float(errors.max()), rounding=float(rounding)), errors
