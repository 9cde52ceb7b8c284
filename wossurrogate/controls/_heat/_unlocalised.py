"""Terms that span whole faces, kinks and spheres: all that plain options, bricks and balls need."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import combinations, islice

import numpy as np

from ._kernels import N_POWERS, N_RAMPS
from ._kinks import Planes
from ._pool import WIDTHS_OUTSIDE, Pool, meeting, ramps_on, rates_across, spheres_about
from ._region import FINEST_ON_SPHERES, Region
from ._terms import Terms

_MOST_EDGES = 200
_MOST_IMAGES = 120
# Spheres come this close to a round boundary, relative to the length of diffusion.
_CLOSEST_SPHERE = 10 * FINEST_ON_SPHERES
_N_SPHERES = 36
# The same for a round kink: from and to which share of its radius, and how many on each side.
_BESIDE_A_ROUND_KINK = 2e-3, 0.99, 14


def unlocalised_terms(region: Region) -> Pool:
    dim = region.equation.dim
    kinks, _ = region.kinks.distinct(2 * dim + 4)
    faces, counts = region.faces.distinct(2 * dim + 4)
    flat = faces.take((counts > 1) | (dim == 1))
    free = Pool.joined(*_of_terminal_data(region, kinks))
    several = [free, *_of_faces(region, flat if region.round_boundaries else faces)]
    if free.terms.size * len(flat.points) <= _MOST_IMAGES:
        rows, sides = np.indices((free.terms.size, len(flat.points))).reshape(2, -1)
        several.append(free.take(rows).mirrored(flat.take(sides), region.equation.drift))
    return Pool.joined(*several, *_edges(flat), *_spheres(region))


def _of_terminal_data(region: Region, kinks: Planes) -> Iterator[Pool]:
    """Its exponentials, alone and on either side of its kinks."""
    middle = region.base[None]
    yield from (Pool.of(Terms.smooth(middle, 0.0, rate)) for rate in (0.0, *region.rates))
    if region.equation.is_open:  # Pairs of ramps make polynomials, which no Gaussian can follow.
        normals = region.equation.face_normals()
        axes = Planes(np.tile(middle, (len(normals), 1)), normals, np.zeros(len(normals), np.int64))
        yield Pool.of(ramps_on(axes, axes.points), lowest=1, count=N_POWERS)
    for side in (kinks, kinks.turned(-1.0)):
        yield Pool.of(ramps_on(side, side.points))
        for rate in region.rates:
            yield Pool.of(ramps_on(side, side.points, 0.0, rate), count=1)


def _of_faces(region: Region, faces: Planes) -> Iterator[Pool]:
    """Ramps beyond the faces, and within them, where they are polynomials at the horizon."""
    beyond = ramps_on(faces, faces.points)
    yield Pool.of(beyond, count=N_POWERS)
    yield Pool.of(ramps_on(faces.turned(-1.0), faces.points), lowest=1)
    for rate in rates_across(region.equation, faces.normals):
        yield Pool.of(ramps_on(faces, faces.points, 0.0, rate), count=1)
    for rate in region.rates:
        growing = Pool.of(ramps_on(faces, faces.points, 0.0, rate), count=1)
        images = growing.mirrored(faces, region.equation.drift)
        yield from (growing, Pool.of(beyond._replace(rates=images.terms.rates), count=1))
    outermost, _ = region.outermost(faces)
    late = ramps_on(outermost, outermost.points)
    for onset in region.breaks:
        yield Pool.of(late._replace(onsets=late.onsets + onset), count=N_POWERS)


def _edges(faces: Planes) -> Iterator[Pool]:
    """Steps beyond two or three flat faces that meet at right angles."""
    is_square = np.abs(faces.normals @ faces.normals.T) < 1e-6
    for n_planes in range(2, N_RAMPS + 1):
        groups = combinations(range(len(is_square)), n_planes)
        square = (g for g in groups if all(is_square[pair] for pair in combinations(g, 2)))
        rows = np.array(list(islice(square, _MOST_EDGES + 1)))
        if not 0 < len(rows) <= _MOST_EDGES:
            return
        points, normals = meeting(faces.take(rows), faces.points[rows[:, 0]])
        yield Pool.of(Terms.smooth(points, 0.0).with_ramps(normals, points), count=1)


def _spheres(region: Region) -> Iterator[Pool]:
    """Gaussians on spheres that close in on each round boundary, and on a round kink."""
    gaps = 4 * region.spread * np.geomspace(_CLOSEST_SPHERE, 1, _N_SPHERES)
    for centre, radius, outward in region.round_boundaries:
        yield spheres_about(centre, radius + outward * gaps, gaps / WIDTHS_OUTSIDE)
    if (sphere := region.kinks.sphere()) is not None:
        centre, radius = sphere
        shares = np.geomspace(*_BESIDE_A_ROUND_KINK)
        gaps = radius * np.concatenate([-shares, shares])
        yield spheres_about(centre, radius + gaps, np.abs(gaps) / 2)
