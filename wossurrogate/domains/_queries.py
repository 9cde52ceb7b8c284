"""What the other packages ask of a domain, beyond its public methods. Arguments are not checked."""

from __future__ import annotations

import numpy as np

from .._arguments import Floats, Integers
from ..geometry import Geometry
from ._boolean import Boolean
from ._domain import Domain, PartGroups
from ._outside import Outside


def geometry_of(domain: Domain, matrix: Floats | None = None) -> Geometry:
    """The geometry in the centred frame with this matrix."""
    return domain._geometry(matrix)


def clearance_at(domain: Domain, points: Floats) -> Floats:
    """A signed bound on the distance to the boundary, positive inside."""
    return domain._clearance(points)


def nearest_boundary(domain: Domain, points: Floats) -> tuple[Floats, Integers]:
    """The nearest boundary points, and the index of each one's part."""
    return domain._nearest(points)


def boundary_sample(domain: Domain, n: int, rng: np.random.Generator) -> tuple[Floats, Integers]:
    """Points uniform by area, and the index of each one's part."""
    return domain._sample_boundary(n, rng)


def landmarks_of(domain: Domain, rng: np.random.Generator) -> tuple[Floats, Integers]:
    """A few boundary points and their parts, chosen to include pieces with next to no area."""
    return domain._landmarks(rng)


def part_groups(domain: Domain) -> PartGroups:
    """For each name in `parts`, the part indices that it covers. Groups may overlap."""
    return domain._part_groups()


def rounding_of(domain: Domain) -> float:
    """How far rounding can put a computed boundary point off the boundary."""
    return domain._rounding


def smallest_length(domain: Domain) -> float:
    """The size of the smallest piece or hole."""
    return domain._smallest_length


def log_area_of(domain: Domain) -> float:
    """The logarithm of the boundary's area, which itself can overflow in many dimensions."""
    return domain._log_area()


def has_exact_area(domain: Domain) -> bool:
    """Whether boundary points are drawn directly, and not by a search."""
    return domain._has_exact_area


def is_open(domain: Domain) -> bool:
    """Whether it is unbounded, with or without a window."""
    return domain._is_open


def whole_of(domain: Domain) -> Domain:
    """The domain without any window."""
    return domain._whole


def core_of(domain: Domain) -> Floats:
    """The bounds or, for an open domain, a finite box about its features, which may be flat."""
    return domain._core


def shapes_of(domain: Domain) -> list[Domain]:
    """The operands of a Boolean, or else the domain itself."""
    domain = domain._whole
    if isinstance(domain, Outside):
        return shapes_of(domain.obstacle) + ([] if domain.box is None else [domain.box])
    return [leaf.shape for leaf in domain._leaves] if isinstance(domain, Boolean) else [domain]
