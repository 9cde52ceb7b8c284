"""Point sources outside the domain, which make the potential easier to fit on the boundary."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import numpy as np

from ...domains import Domain, obstacle_of
from ...problems import ConcentratedSource, Problem
from ._potential import Term
from ._space import FreeSpace
from ._time_integrals import Gaussian

# A source is near the boundary within this share of the domain's least extent.
_NEAR = 0.05
# Beyond this drift across the gap, in powers of e, the source's mark is no sharper than the flow's.
_STRONG_DRIFT = 3.0


def image_terms(
    problem: Problem, space: FreeSpace, terms: Mapping[ConcentratedSource, Term | None]
) -> list[Term]:
    """Mirror images of small sources near the boundary, which would leave a spike on it."""
    domain = problem.domain
    boundary = problem.data.boundary
    images = []
    for source, term in terms.items() if domain.part_groups() else ():
        if term is None:
            continue
        (foot,), (part,) = domain.closest_points(term.centre[None])
        gap = float(np.linalg.norm(term.centre - foot))
        if (
            not np.ptp(source.bounds, axis=0).max() / 8
            < gap
            < _NEAR * np.ptp(domain.bounds, 0).min()
        ):
            continue
        normal = (term.centre - foot) / gap
        conormal = problem.covariance @ normal / (normal @ problem.covariance @ normal)
        image = term.centre - 2 * gap * conormal
        exponent = float(space.drift @ space.whitening @ (term.centre - image))
        inside, outside = domain.signed_distance_bound(np.array([term.centre, image]))
        if inside <= 0 or outside > -gap / 4 or abs(exponent) > _STRONG_DRIFT:
            continue
        share = -1.0
        if boundary.is_wall[part]:
            biot = (
                2 * gap * boundary.constant_transfers[part] / (normal @ problem.covariance @ normal)
            )
            share = float(np.nan_to_num((1 - biot) / (1 + biot), nan=1.0))
        images.append(Term(Gaussian(space, 0.0), image, share * math.exp(exponent) * term.strength))
    return images


def balancing_terms(terms: Sequence[Term], space: FreeSpace, domain: Domain) -> list[Term]:
    """A sink outside an open domain, where the potential would otherwise grow without bound."""
    strength = sum(term.strength for term in terms)
    if space.kappa or space.dim > 2 or not strength:
        return []
    if (obstacle := obstacle_of(domain)) is not None:
        inner = np.vstack([obstacle.bounds.mean(axis=0), obstacle.sample(256, 0)])
        sink = inner[np.argmax(obstacle.signed_distance_bound(inner))]
    else:
        middle = domain.bounds.mean(axis=0)
        sink = 2 * domain.closest_points(middle[None])[0][0] - middle
    return [Term(Gaussian(space, 0.0), sink, -strength)]
