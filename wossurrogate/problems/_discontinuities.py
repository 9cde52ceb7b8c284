"""Refuses coefficients whose derivative misses a jump."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from .._arguments import Floats, Integers, brief
from ..domains import Domain
from ._varying import Diffusivity, Drift, VaryingCoefficients

# Each chord is cut into this many pieces, and the oddest piece is cut again, this many times.
_PIECES = 8
_LEVELS = 9
# Only the chords with the largest changes are followed beyond the first levels.
_FIRST_LEVELS = 2
_FOLLOWED = 64
# A relative change below this may be the rounding of single precision.
_LEAST_JUMP = 1e-5


def refuse_jumps(coefficients: VaryingCoefficients, domain: Domain, points: Floats) -> None:
    """Search chords through these interior points, each along one axis."""
    axes = np.random.default_rng(0).integers(domain.dim, size=len(points))
    if (diffusivity := coefficients.diffusivity) is not None:
        place = _find_jump(partial(_logarithm, diffusivity), domain, points, axes, _LEAST_JUMP)
        if place is not None:
            raise ValueError(
                f"diffusivity jumps at the point {brief(place)}, as between two materials, and "
                "walks cannot cross a jump. Smooth it over a short length w, as with tanh(s/w) "
                "for the distance s to the interface."
            )
    if (drift := coefficients.drift) is not None and drift.constant is None:
        least = _LEAST_JUMP * float(np.abs(drift(points)).max())
        place = _find_jump(partial(_component, drift), domain, points, axes, least)
        if place is not None:
            raise ValueError(
                f"{drift.name} jumps or is singular at the point {brief(place)}, so walks cannot "
                "bound it and its divergence. Smooth it over a short length w: a jump as with "
                "tanh(s/w) for the distance s to it, and a vortex by adding w² to r²."
            )


def _logarithm(diffusivity: Diffusivity, points: Floats, axes: Integers) -> Floats:
    return np.log(diffusivity(points))


def _component(drift: Drift, points: Floats, axes: Integers) -> Floats:
    """The one along the chord. A jump in another is a shear, which has no divergence."""
    return drift(points)[axes, np.arange(len(points))]


def _find_jump(
    function: Callable[..., Floats], domain: Domain, points: Floats, axes: Integers, least: float
) -> Floats | None:
    """A point at which a change keeps its size while the piece that holds it shrinks."""
    half = 0.999 * np.maximum(domain.signed_distance_bound(points) - domain.rounding, 0.0)
    spans = 2 * half[:, None] * np.eye(domain.dim)[axes]
    starts = points - spans / 2
    fractions = np.linspace(0, 1, _PIECES + 1)[:, None, None]
    sizes = earlier = np.zeros(len(points))
    for level in range(_LEVELS):
        if level == _FIRST_LEVELS:
            kept = np.argsort(-sizes, kind="stable")[:_FOLLOWED]
            starts = starts[kept]
            spans = spans[kept]
            axes = axes[kept]
            sizes = sizes[kept]
        nodes = (starts + fractions * spans).reshape(-1, domain.dim)
        values = function(nodes, np.tile(axes, _PIECES + 1)).reshape(_PIECES + 1, -1)
        changes = np.diff(values, axis=0)
        excess = np.abs(changes - np.median(changes, axis=0))
        earlier = sizes
        sizes = excess.max(axis=0)
        spans = spans / _PIECES
        starts = starts + excess.argmax(axis=0)[:, None] * spans
    jumps = np.where(sizes > 0.9 * earlier, sizes, 0.0)
    return np.round(starts[np.argmax(jumps)], 7) if jumps.max() > least else None
