"""Volumes, areas, and uniform points of one part."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..._arguments import Booleans, Floats, Integers, brief
from ...geometry import Frame
from .._boolean import Boolean
from .._domain import Domain
from .._faceted import FacetedDomain
from .._outside import outer_box
from .._reflection import surface_of
from ._atlas import boundary_charts, inner_charts
from ._charts import Charts
from ._cubature import Cubature

_RELATIVE_TOLERANCE = 1e-7
_MOST_POINTS = 300_000
_BLOCK = 2**14
_MOST_EMPTY_BLOCKS = 64


def part_mask(domain: Domain, part: Any) -> Booleans:
    """Which part indices a name covers. None covers all."""
    groups = domain.part_groups()
    last = max((max(group) for group in groups.values()), default=0)
    is_chosen = np.zeros(max(1 + last, 0 if outer_box(domain) is None else 2 * domain.dim), bool)
    if part is not None and (not isinstance(part, str) or part not in groups):
        raise ValueError(
            f"part must be the name of a part of the boundary; got {brief(part)}. The choices are "
            f"{brief(list(groups))}."
        )
    is_chosen[[i for name in (groups if part is None else [part]) for i in groups[name]]] = True
    return is_chosen


def measure_of(charts: Charts, tolerance: float, most_points: float) -> tuple[float, float]:
    """The measure and its standard error, which aims at a relative tolerance."""
    if charts.is_exact:
        return float(charts.measures.sum()), 0.0
    cubature = Cubature(charts, lambda _, parts: np.ones(len(parts)), np.random.default_rng(0))
    return cubature.integral(tolerance * cubature.integral(np.inf, 0)[0], most_points)


def _volume(domain: Domain) -> float:
    if domain.is_open:
        return math.inf
    if isinstance(domain, Boolean) and len(domain._leaves) == 1:
        return _volume(domain._leaves[0].shape)
    if not isinstance(domain, FacetedDomain):
        return measure_of(inner_charts(domain), _RELATIVE_TOLERANCE, _MOST_POINTS)[0]
    # The divergence theorem.
    frame = Frame(domain._centre)
    areas = np.diff(domain._cumulative_areas, prepend=0)
    centres = frame.to_lanes(domain._facets().mean(axis=1))
    normals = surface_of(domain, frame).normals(centres, domain._surface.parts)
    return float((centres * normals).sum(axis=0) @ areas) / domain.dim


def _area(domain: Domain, part: Any) -> float:
    is_chosen = part_mask(domain, part)
    if outer_box(domain) is not None and domain.dim > 1 and is_chosen[: 2 * domain.dim].any():
        return math.inf
    if not is_chosen.any():
        return 0.0
    return measure_of(boundary_charts(domain, is_chosen), _RELATIVE_TOLERANCE, _MOST_POINTS)[0]


def _sample_part(domain: Domain, part: Any, n: int, rng: np.random.Generator) -> Floats:
    """By rejection: from the part's own charts, or in a window from the whole boundary."""
    is_chosen = part_mask(domain, part)

    def in_window() -> Floats:
        points, parts = domain.draw_boundary(_BLOCK, rng)
        return points[is_chosen[parts]]

    def on_charts() -> Floats:
        chosen: Integers = rng.choice(len(shares), min(4 * n + 256, _BLOCK), p=shares)
        images = charts.at(chosen, rng.random((len(chosen), charts.dim)), rng)
        # No chart's Jacobian is more than twice its mean.
        chances = images.jacobians / (2 * charts.measures[chosen[images.queries]])
        return rng.permutation(images.points[rng.random(len(chances)) < chances])

    if domain is domain.whole:
        charts = boundary_charts(domain, is_chosen)
        shares = charts.measures / charts.measures.sum()
    blocks = [np.empty((0, domain.dim))]
    count = 0
    while count < n:
        blocks.append(on_charts() if domain is domain.whole else in_window())
        count += len(blocks[-1])
        if not count and len(blocks) > _MOST_EMPTY_BLOCKS:
            raise ValueError(f"None of the part {part!r} was found on the boundary of {domain!r}.")
    return np.concatenate(blocks)[:n]


Domain._volume_of = _volume
Domain._area_of = _area
Domain._sample_part_of = _sample_part
