"""How singular the solution is where materials meet at a point in 2-d, or along an edge in 3-d.

At a distance r from such a junction u varies like r^α φ(angle), where −(kφ′)′ = α² k φ round it
(Kellogg, 1975). Where good conductors touch only there, α is near 0: their flow then passes
through every scale at once, and no grid or walk resolves it. The same holds at the rim of a
contact resistance between them, if a poor conductor joins them there.
"""

from __future__ import annotations

from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np

from .._arguments import Booleans, Floats, brief
from ..domains import Junction

if TYPE_CHECKING:
    from ._materials import Materials

#: Error bars hold on a checkerboard of contrast 10, where α = 0.39, and fail at 30, where α = 0.23.
LEAST_EXPONENT = 0.3
# A resistance parts two sectors if it equals that of this fraction of the domain's size.
_PARTING_LENGTH = 1e-3
# The linear elements of a sector, which give α to 1%, and the least angle that they resolve.
_N_ELEMENTS = 4
_LEAST_ANGLE = 0.05


def least_exponent(materials: Materials, is_wall: Booleans, unit: float) -> float:
    """The least α of all junctions, up to 1. It refuses one under `LEAST_EXPONENT`.

    `is_wall` is for each part index, and `unit` is the size of ½σσᵀ.
    """
    size = np.ptp(materials.partition.domain.bounds, axis=0).max()
    least = 1.0
    for junction in materials.partition.junctions:
        own = junction.materials
        middle = junction.corners.mean(axis=0, keepdims=True)
        k = np.array([materials.data[i].diffusivity(middle)[0] if i >= 0 else 0.0 for i in own])
        k *= unit
        is_interface = junction.parts < 0
        lengths = materials.resistances[own, np.roll(own, 1)] * np.minimum(k, np.roll(k, 1))
        is_joined = is_interface & (lengths < _PARTING_LENGTH * size)
        is_fixed = ~is_interface & ~is_wall[junction.parts]
        angles = np.maximum(junction.angles, _LEAST_ANGLE).round(3)
        sectors = tuple(angles), tuple(k / k.max()), tuple(is_fixed)
        exponent = _exponent(*sectors, tuple(is_joined))
        if exponent < LEAST_EXPONENT:
            is_rim = _exponent(*sectors, tuple(is_interface)) >= LEAST_EXPONENT
            parting = _PARTING_LENGTH * size / k[own >= 0].min()
            raise ValueError(_refusal(junction, materials.names, k, parting, is_rim))
        least = min(least, exponent)
    return least


def _refusal(
    junction: Junction, names: tuple[str, ...], k: Floats, parting: float, is_rim: bool
) -> str:
    """At a rim, it is a contact resistance that leaves the good conductors touching so little."""
    ends = [brief(corner.round(12) + 0.0) for corner in junction.corners]
    place = ("at the point " if len(ends) == 1 else "along the edge from ") + " to ".join(ends)
    by_k = [names[i] for i in junction.materials[np.argsort(k, kind="stable")] if i >= 0]
    poorest, *others = dict.fromkeys(by_k)
    remedy = (
        f"give {by_k[-1]!r} and {poorest!r} a contact resistance of {1.1 * parting:.2g} or more"
    )
    if is_rim:
        return (
            f"A contact resistance of {' and '.join(map(repr, others))} ends in the poor conductor "
            f"{poorest!r} {place}. The flow round that rim depends on how the real joint ends. "
            f"Pose the contact as a thin material, or {remedy}."
        )
    return (
        f"A good conductor touches another, or a part with a value, only {place}, where the "
        f"materials {brief([poorest, *others])} meet. The flow through that place cannot be "
        f"resolved. Let them overlap or leave a gap, as the real parts do, or {remedy}."
    )


@lru_cache(maxsize=1024)
def _exponent(*sectors: tuple[float, ...]) -> float:
    """For each sector: its angle and k, and whether its first ray has φ = 0, or is a joint."""
    angles, k, is_fixed, is_joined = map(np.array, sectors)
    nodes = np.arange(len(k) * (_N_ELEMENTS + 1)).reshape(len(k), -1)
    last_before = np.roll(nodes[:, -1], 1)
    nodes[is_joined, 0] = last_before[is_joined]
    first = np.eye(nodes.size)[nodes[:, :-1].ravel()]
    second = np.eye(nodes.size)[nodes[:, 1:].ravel()]
    widths = angles.repeat(_N_ELEMENTS) / _N_ELEMENTS
    k = k.repeat(_N_ELEMENTS)
    stiffness = (second - first).T * (k / widths) @ (second - first)
    masses = (k * widths / 2) @ (first + second)
    masses[np.append(nodes[is_fixed, 0], last_before[is_fixed])] = 0.0
    free = np.flatnonzero(masses)
    scaled = stiffness[np.ix_(free, free)] / np.sqrt(np.outer(masses[free], masses[free]))
    squares = np.linalg.eigvalsh(scaled)
    return float(np.sqrt(squares[squares > 1e-9][0]))  # Constants have α = 0, to rounding.
