"""Networks for the distance to the boundary, which the paper assumes as given."""

from __future__ import annotations

import numpy as np

from .._arguments import Floats, as_number, brief
from ..domains import Ball, Box, Domain, Polytope
from ..networks import (
    ReluNetwork,
    affine_network,
    compose,
    norm_network,
    rectified,
    reduce_in_pairs,
    stack,
)
from ..problems import dimension_of

_DEFAULT_ERROR = 1e-6
# As a fraction of the radius: near enough to rounding to stand for the exact distance.
_ROUNDING_ERROR = 1e-13
# relu(a) − relu(a − b) is min(a, b) if a ≥ 0, and is not positive otherwise.
_POSITIVE_MINIMUM = ReluNetwork([[[1, 0], [1, -1]], [[1, -1]]], [[0, 0], [0]])


def distance_network(domain: Domain, tolerance: float | None = None) -> ReluNetwork:
    """A 1-Lipschitz network for the distance to the boundary of a convex domain; 0 outside it.

    It is exact for boxes, polytopes, and convex polygons and meshes. With a ball, alone or in an
    intersection, it lies between the distance less `tolerance` and the distance. It is then a
    (1 − tolerance/δ, δ)-distance for every δ > tolerance, of depth O(log d × log(1/tolerance)).

    Parameters
    ----------
    domain : Domain
    tolerance : float, optional
        The default is 1e-6 of a ball's radius.

    Returns
    -------
    ReluNetwork

    Examples
    --------
    >>> from wossurrogate.domains import Box
    >>> distance_network(Box([0, 0], [2, 1]))([[0.5, 0.25]])
    array([0.25])
    """
    identity = np.eye(dimension_of(domain))
    pieces = domain.convex_pieces()
    if pieces is None:
        raise ValueError(
            f"There is no distance network for {brief(domain)}. The domain must be a box, a ball, "
            "a polytope, a convex polygon or mesh, or an intersection of these."
        )
    error = None if tolerance is None else as_number("tolerance", tolerance, above=0)
    return _least([_gaps(piece, identity, error, _DEFAULT_ERROR) for piece in pieces])


def own_distance_network(domain: Domain, matrix: Floats) -> ReluNetwork:
    """The radius that the domain's own walks take, in the walk coordinates of this matrix."""
    is_isotropic = np.array_equal(matrix, np.eye(domain.dim))
    exact_kinds = (Box, Polytope, Ball) if is_isotropic else (Box, Polytope)
    pieces = domain.convex_pieces()
    if pieces is None or not all(isinstance(piece, exact_kinds) for piece in pieces):
        raise ValueError(
            f"With distance=None, walks in {brief(domain)} take radii that no network matches. "
            "Fit with a ReluNetwork as distance; for a convex domain, distance_network(domain) "
            "from wossurrogate.theory makes one."
        )
    return _least([_gaps(piece, matrix, None, _ROUNDING_ERROR) for piece in pieces])


def _gaps(piece: Domain, matrix: Floats, error: float | None, default: float) -> ReluNetwork:
    """The signed distance to each of a convex shape's faces."""
    if not isinstance(piece, Ball):
        normals, offsets = piece.halfspaces()
        lengths = np.linalg.norm(normals @ matrix, axis=1)
        kept = lengths > 0
        return affine_network(-normals[kept] / lengths[kept, None], offsets[kept] / lengths[kept])
    relative = default if error is None else min(error / piece.radius, 0.5)
    # The norm errs downwards, so the radius shrinks to match.
    return compose(
        affine_network([[-1.0]], [(1 - relative) * piece.radius]),
        norm_network(piece.dim, relative),
        affine_network(np.eye(piece.dim), -piece.center),
    )


def _least(networks: list[ReluNetwork]) -> ReluNetwork:
    gaps = stack(*networks)
    return rectified(compose(reduce_in_pairs(_POSITIVE_MINIMUM, gaps.n_outputs), gaps))
