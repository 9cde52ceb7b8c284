"""What the terminal data are made of: kinks, and exponentials."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager, suppress

import numpy as np

from ..._arguments import Floats
from ._kinks import Planes, find_kinks
from ._space import Space

_N_SEGMENTS = 128
# A segment below this share of the length of diffusion would give an inexact normal.
_SHORTEST = 0.01
# Each normal takes 2(d − 1) further searches, of which there may be this many.
_MOST_SEARCHES = 160
_N_RATE_PROBES = 16
# The diagonal is searched out to 2 to this power times the length of diffusion.
_OCTAVES = 14
_SEGMENTS_IN_AN_OCTAVE = 64


@contextmanager
def far_away() -> Iterator[None]:
    """For places that no walk may reach, where data that overflow or end are no fault."""
    with suppress(ValueError, LookupError, ArithmeticError), np.errstate(all="ignore"):
        yield


def kinks_within(space: Space) -> Planes:
    """Those that random segments meet."""
    rng = space.rng
    dim = space.equation.dim
    centres = space.inner(_N_SEGMENTS)
    radii = np.clip(space.clearance(centres), 0.0, 1.0)
    radii = np.minimum(radii, rng.choice([1.0, 0.3, 4 * space.spread], len(radii)))
    rows = np.flatnonzero(radii > _SHORTEST * space.spread)
    directions = rng.standard_normal((len(rows), dim))
    return find_kinks(space.terminal, centres[rows], radii[rows], directions, _MOST_SEARCHES // dim)


def kink_on_diagonal(space: Space) -> Planes:
    """The first on the line where the user's coordinates are all equal, going out from 0.

    Several assets are at the money there. In a wide domain, random segments would miss it.
    """
    dim = space.equation.dim
    origin, ones = space.places(np.outer([0.0, 1.0], np.ones(dim)))
    direction = (ones - origin) / np.linalg.norm(ones - origin)
    found = Planes.none(dim)
    shares = 1 + np.arange(_SEGMENTS_IN_AN_OCTAVE) / _SEGMENTS_IN_AN_OCTAVE
    with far_away():
        for octave in range(_OCTAVES):
            length = 2.0**octave * space.spread
            centres = (
                origin
                + np.outer([1, -1], length * shares - space.spread).reshape(-1, 1) * direction
            )
            radii = np.minimum(space.clearance(centres), length / _SEGMENTS_IN_AN_OCTAVE)
            centres = centres[radii > 0]
            radii = radii[radii > 0]
            found = find_kinks(
                space.terminal, centres, radii, np.tile(direction, (len(radii), 1)), 1
            )
            if len(found.points):
                break
    return found


def growth_rates(space: Space) -> Floats:
    """A few vectors a for which the data are c + c′ exp(a·y) about some places, as a call is.

    Also those that hold only along one of the user's axes, as for a sum of such terms.
    """
    equation = space.equation
    centres = space.inner(4 * _N_RATE_PROBES)
    radii = np.clip(space.clearance(centres), 0.0, space.spread)
    centres = centres[radii > 0]
    radii = radii[radii > 0]
    dim = equation.dim
    lengths = np.linalg.norm(equation.frame.inverse, axis=1)
    offsets = (
        np.linspace(-0.9, 0.9, 4)[:, None] * (equation.frame.inverse / lengths[:, None])[:, None]
    )
    grid = centres[:, None, None] + radii[:, None, None, None] * offsets
    rises = np.diff(space.terminal(grid.reshape(-1, dim)).reshape(len(radii), dim, 4), axis=2)
    with np.errstate(all="ignore"):
        growths = np.log(rises[..., 1:] / rises[..., :-1])
        is_exponential = np.abs(growths[..., 1] / growths[..., 0] - 1) < 1e-6
        # The axes share one exponential if they give it the same size.
        sizes = np.where(is_exponential, rises[..., 1] / np.sinh(growths[..., 0] / 2), np.nan)
        ratios = np.fmax.reduce(sizes, axis=1) / np.fmin.reduce(sizes, axis=1)
    is_one = np.abs(ratios - 1) < 1e-6
    rates = np.where(is_exponential, growths[..., 0], 0.0) * lengths / (0.6 * radii[:, None])
    rates = np.vstack([(rates[~is_one, None] * np.eye(dim)).reshape(-1, dim), rates[is_one]])
    rates = rates[rates.any(axis=1)]
    keys = np.round(rates / equation.length, 5)
    _, rows, counts = np.unique(keys, axis=0, return_index=True, return_counts=True)
    rows = rows[np.lexsort((rows, -counts))][: min(dim + 2, int((counts > 1).sum()))]
    return rates[rows] @ equation.matrix
