"""The charts of each kind of domain."""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from ..._arguments import Booleans, Floats, Integers
from .._ball import Ball
from .._boolean import Boolean
from .._booleans._box_complex import BoxComplex
from .._booleans._chain import Chain
from .._booleans._sampling import locate
from .._box import Box
from .._domain import Domain
from .._faceted import FacetedDomain
from .._implicit._region import Region
from .._outside import Outside
from .._polytope import Polytope
from .._polytopes._sampling import Triangulation
from .._signed_distance import SignedDistance
from ._charts import Boxes, Charts, Crossings, Joined, Sampled, Simplices, Sphere

# A polytope is cut into simplices if it has at most this many faces and dimensions together.
_MOST_TO_TRIANGULATE = 21
# A shape that fills less of its bounds than this is sampled, and not looked for in them.
_LEAST_FILL = 0.02
_ONE_PART = np.zeros(1, np.intp)


def boundary_charts(domain: Domain, is_chosen: Booleans) -> Charts:
    """The parts of the boundary whose indices are marked."""
    parts: Integers
    domain = domain.whole
    if isinstance(domain, Outside) and domain.box is None:
        return boundary_charts(domain.obstacle, is_chosen)
    if isinstance(domain, Outside) and not is_chosen[: 2 * domain.dim].any():
        if domain._bounded is not None:
            return boundary_charts(domain._bounded, is_chosen)
        own = boundary_charts(domain.obstacle, is_chosen[2 * domain.dim :])
        return Joined([own], [np.arange(2 * domain.dim, len(is_chosen))], None)
    if domain.is_open and domain.dim == 1 and isinstance(domain, Box):
        parts = np.flatnonzero(is_chosen)
        return Boxes(np.repeat(domain.bounds[parts, None], 2, axis=1), parts)
    if domain.is_open:
        raise ValueError(
            f"The part includes an infinite face of {domain!r}, over which no total is taken. "
            "Choose a bounded part, or cut the domain off."
        )
    if isinstance(domain, Boolean):
        leaves = domain._leaves
        kept = np.flatnonzero([is_chosen[leaf.labels].any() for leaf in leaves])
        charts = [boundary_charts(leaves[i].shape, is_chosen[leaves[i].labels]) for i in kept]
        keeps = partial(_is_exposed, domain._chain, domain.rounding, kept)
        return Joined(charts, [leaves[i].labels for i in kept], keeps if len(leaves) > 1 else None)
    if isinstance(domain, Ball) and domain.dim > 1:
        return Sphere(domain.center, domain.radius, domain._boundary_area(), False)
    if isinstance(domain, Ball):
        return Boxes(np.repeat(domain.bounds[:, None], 2, axis=1), _ONE_PART.repeat(2))
    if isinstance(domain, Box | BoxComplex):
        parts = domain._face_parts if isinstance(domain, BoxComplex) else np.arange(2 * domain.dim)
        return Boxes(domain._faces[is_chosen[parts]], parts[is_chosen[parts]])
    if isinstance(domain, FacetedDomain):
        parts = domain._surface.parts
        return Simplices(domain._facets()[is_chosen[parts]], parts[is_chosen[parts]])
    if isinstance(domain, Polytope) and (corners := _triangulation(domain)) is not None:
        parts = domain.closest_points(corners.mean(axis=1))[1]
        return Simplices(corners[is_chosen[parts]], parts[is_chosen[parts]])
    if isinstance(domain, SignedDistance) and (domain.dim <= 3 or _fill(domain) > _LEAST_FILL):
        return Crossings(domain.signed_distance_bound, domain.bounds, domain.rounding)
    error = _region_of(domain).relative_error
    whole = Sampled(domain.draw_boundary, domain._boundary_area(), error)
    return Joined([whole], [np.arange(len(is_chosen))], lambda _, parts, __: is_chosen[parts])


def inner_charts(domain: Domain) -> Charts:
    """The inside of a bounded domain."""
    if isinstance(domain, Boolean) and len(domain._leaves) == 1:
        return inner_charts(domain._leaves[0].shape)
    if isinstance(domain, Box) or (isinstance(domain, Ball) and domain.dim == 1):
        return Boxes(domain.bounds[None], _ONE_PART)
    if isinstance(domain, BoxComplex):
        return Boxes(domain._cells, _ONE_PART.repeat(len(domain._cells)))
    if isinstance(domain, Ball):
        return Sphere(domain.center, domain.radius, math.exp(domain._log_volume()), True)
    if isinstance(domain, Polytope) and (corners := _triangulation(domain)) is not None:
        apexes = np.broadcast_to(domain._center, (len(corners), 1, domain.dim))
        return Simplices(np.hstack([apexes, corners]), _ONE_PART.repeat(len(corners)))
    if _fill(domain) > _LEAST_FILL:
        hull = Boxes(domain.bounds[None], _ONE_PART)
        return Joined([hull], [_ONE_PART], lambda points, _, __: domain._contains(points))
    region = _region_of(domain)
    return Sampled(
        lambda n, rng: (domain._sample(n, rng), _ONE_PART.repeat(n)),
        math.exp(region.log_volume()),
        region.relative_error,
    )


def _is_exposed(
    chain: Chain,
    rounding: float,
    leaves: Integers,
    points: Floats,
    parts: Integers,
    owners: Integers,
) -> Booleans:
    values, deciders = locate(chain, points, rounding)
    return (np.abs(values) <= rounding) & (deciders == leaves[owners])


def _triangulation(shape: Polytope) -> Floats | None:
    count, dim = shape._normals.shape
    if dim > 3 and count + dim > _MOST_TO_TRIANGULATE and count > dim + 1:
        return None
    return shape._center + Triangulation(shape._normals, shape._slacks).corners


def _fill(domain: Domain) -> float:
    points = np.random.default_rng(0).uniform(
        domain.bounds[0], domain.bounds[1], (1024, domain.dim)
    )
    return float(domain._contains(points).mean())


def _region_of(domain: Domain) -> Region:
    own = getattr(domain, "_region", None)
    return own or Region(domain.signed_distance_bound, domain.bounds, domain.rounding)
