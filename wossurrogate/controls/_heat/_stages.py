"""Least-squares fits of ever more terms, each drawn where the last fit missed the data."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..._arguments import Floats, Integers
from ...walks import Walker
from .. import _costs
from .._budget import FitBudget
from .._least_squares import least_squares
from ._control import HeatControl
from ._ends import Ends
from ._kernels import LOWEST_EXPONENT, N_POWERS
from ._localised import Localised
from ._pilot import Pilot
from ._pool import Pool
from ._region import Region
from ._selection import select_columns
from ._unlocalised import unlocalised_terms

# The most columns that each stage may choose.
_QUOTAS = (44, 64, 100, 150, 220, 320, 450, 600)
# Columns are chosen on this many rows each, and their coefficients are fitted on more.
_ROWS_TO_CHOOSE = 6
_ROWS_TO_FIT = 16
_FEWEST_ROWS = 400
_ROWS_AROUND_A_TERM = 4
# This share of the rows to choose on are those that the last stage missed most.
_WORST_SHARE = 0.2
# New terms are drawn about so many places for each column. They are no narrower than the tiles
# into which the columns would cut the length of diffusion.
_PLACES_PER_COLUMN = 0.3
_COLUMNS_IN_A_TILE = 4
# A term that grows by more than this might overflow between the rows.
_LARGEST_COLUMN = 1e100
# A plane is beside a wall within this share of the length of diffusion, at one of so many places.
_BESIDE_A_WALL = 0.05
_N_WALLS = 512
# Python's operations for a stage, and for each column that it chooses.
_STAGE_COST = 4e6
_CHOICE_COST = 2e4


class Stages:
    """Adds terms to a base. The data are fitted in units of `scale`."""

    def __init__(
        self, region: Region, base: HeatControl, scale: float, walker: Walker, pilot: Pilot
    ) -> None:
        self._ends_per_walk = 1 + pilot.contacts_per_walk
        self._region = region
        self._base = base
        self._scale = scale
        self._walker = walker

    def controls(self, budget: FitBudget, walk_cost: float) -> Iterator[HeatControl]:
        """Ever larger ones. Each stage chooses afresh from the last one's terms and new ones."""
        region = self._region
        rng = self._region.rng
        localised = Localised(self._region)
        walls = region.wall_tangents(_N_WALLS)
        unlocalised = unlocalised_terms(region)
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
            count = int(_PLACES_PER_COLUMN * following)
            rows = rng.choice(len(errors), count, p=chances / chances.sum())
            n_across = (quota / _COLUMNS_IN_A_TILE) ** (1 / max(region.equation.dim, 1.5))
            finest = min(region.spread, 0.5) / n_across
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
        equation = self._region.equation
        lanes = self._region.lanes(ends)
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
        coefficients = np.zeros((pool.terms.size, N_POWERS))
        magnitude = 1 + np.abs(known).max()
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
