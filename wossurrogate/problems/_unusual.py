"""Finds the narrow features of a formula, which a uniform sample misses, by interval arithmetic."""

from __future__ import annotations

import numpy as np

from .._arguments import Booleans, Floats
from ..domains import Domain
from ..formulas import Formula, Interval

# Boxes are bisected until there are this many, and then an eighth of them goes on for each term.
_BOXES = 1024
_BOXES_FOR_A_TERM = 128
# A long formula gets fewer rounds: this many over its size, but within these limits.
_ROUNDS_TIMES_SIZE = 2000
_ROUNDS = (6, 24)


def unusual_points(formula: Formula, domain: Domain, sample: Floats) -> Floats:
    """Interior points at which some term of the formula is far beyond its range on the sample."""
    rng = np.random.default_rng(0)
    found = [sample[:0]]
    seen = [_range(term) for term in formula.terms([*sample.T])]
    low, high = domain.bounds[:, None]
    is_read = np.isin(np.arange(domain.dim), formula.columns)
    for _ in range(int(np.clip(_ROUNDS_TIMES_SIZE / formula.size, *_ROUNDS))):
        chances = np.zeros(len(low))
        boxes = [Interval(*ends) for ends in zip(low.T, high.T, strict=True)]
        for bounds, known in zip(formula.terms(boxes), seen, strict=True):
            is_open = _exceeds(bounds.low, bounds.high, known)
            chances = np.maximum(chances, is_open * _BOXES_FOR_A_TERM / max(is_open.sum(), 1))
        low, high = np.compress(rng.random(len(low)) < chances, [low, high], axis=1)
        if not len(low):
            break
        for _ in range(max(int(np.log2(_BOXES / len(low))), 1)):
            rows = np.arange(len(low))
            axes = np.argmax((high - low) * is_read, axis=1)
            # Off centre, as features favour round coordinates.
            cuts = low[rows, axes] + rng.uniform(0.45, 0.55) * (high - low)[rows, axes]
            low = np.tile(low, (2, 1))
            high = np.tile(high, (2, 1))
            high[rows, axes] = low[len(rows) + rows, axes] = cuts
        points = rng.uniform(low, high)
        clearance = domain.signed_distance_bound(points)
        may_meet = -clearance <= np.linalg.norm(high - low, axis=1)
        low = low[may_meet]
        high = high[may_meet]
        points = points[clearance > 0]
        is_new = np.zeros(len(points), bool)
        for index, term in enumerate(formula.terms([*points.T])):
            is_new |= _exceeds(term, term, seen[index])
            seen[index] = _range(np.append(term, seen[index]))
        found.append(points[is_new])
    return np.vstack(found)


def _range(values: Floats) -> tuple[float, float]:
    finite = values[np.isfinite(values)]
    return (finite.min(), finite.max()) if len(finite) else (np.nan, np.nan)


def _exceeds(low: Floats, high: Floats, seen: tuple[float, float]) -> Booleans:
    slack = max(seen[1] - seen[0], abs(seen[0]) / 2, abs(seen[1]) / 2)
    return (low < seen[0] - slack) | (high > seen[1] + slack)
