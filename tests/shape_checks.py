"""What must hold for every domain, checked against dense samples of its boundary."""

import operator

import numpy as np
from scipy import stats
from scipy.spatial.distance import cdist
from surfaces import brute_contains, brute_distance, corners_of, rotation

from wossurrogate.domains import Ball, Boolean, Box, BoxComplex, Polytope, SignedDistance

APPLY = {"-": operator.sub, "&": operator.and_, "|": operator.or_}
LOGIC = APPLY | {"-": lambda a, b: a & ~b}
SIGNS = {"&": 1, "-": -1}


def norms(X):
    return np.linalg.norm(X, axis=1)


def block(lower, upper, axes=None):
    """A box as a polytope, which is merged only where it shares a face."""
    axes = np.eye(len(lower)) if axes is None else axes
    return Polytope(np.vstack([axes, -axes]), np.append(upper, np.negative(lower)))


def frame_matrices(dim, ratio=1000):
    """Isotropic, diagonal and full frames."""
    stretch, axes = np.geomspace(1, 1 / ratio, dim), rotation(dim, seed=7)
    return [None, np.diag(stretch), axes * stretch @ axes.T]


def points_around(domain, n, seed=0):
    lower, upper = domain.bounds
    margin = (upper - lower) / 4
    return np.random.default_rng(seed).uniform(lower - margin, upper + margin, (n, domain.dim))


def points_near_boundary(domain, n, share, seed=0):
    """Points inside, within about `share` of the domain's size from its boundary."""
    size = np.ptp(domain.bounds, axis=0).max()
    X = domain.sample_boundary(n, seed)
    X += share * size * np.random.default_rng(seed + 1).normal(size=X.shape)
    return X[domain.contains(X)]


def measure(method, lanes):
    """Call a geometry's method on lanes with spare capacity, which it must leave alone."""
    n = lanes.shape[1]
    out = np.full(n + 3, -7.0)
    method(np.pad(lanes, [(0, 0), (0, 3)], constant_values=np.nan), n, out)
    assert (out[n:] == -7).all()
    return out[:n]


def level(shape, X):
    """Negative inside and zero on the boundary, from the shape's definition and no kernel."""
    if isinstance(shape, Ball):
        return norms(X - shape.center) - shape.radius
    if isinstance(shape, Box):
        return np.maximum(shape.lower - X, X - shape.upper).max(axis=1)
    if isinstance(shape, Polytope):
        is_face = shape.A.any(axis=1)
        return ((X @ shape.A.T - shape.b)[:, is_face] / norms(shape.A[is_face])).max(axis=1)
    if isinstance(shape, SignedDistance):
        return shape.function(X)
    if isinstance(shape, Boolean):
        return _level_of_chain(shape._chain, X)
    if isinstance(shape, BoxComplex):
        faces, cells = (
            np.maximum(boxes[:, None, 0] - X, X - boxes[:, None, 1]).max(axis=2).min(axis=0)
            for boxes in (shape._faces, shape._cells)
        )
        return np.where(cells <= 0, -faces, faces)
    corners = corners_of(shape)
    with np.errstate(all="ignore"):
        return brute_distance(corners, X) * np.where(brute_contains(corners, X), -1, 1)


def _level_of_chain(chain, X):
    result = np.inf
    for sign, operand in chain:
        other = (
            level(operand.shape, X) if hasattr(operand, "shape") else _level_of_chain(operand, X)
        )
        result = (
            np.minimum(result, other) if sign == "|" else np.maximum(result, SIGNS[sign] * other)
        )
    return result


def assert_on_boundary(domain, X):
    tolerance = 2e-14 * np.abs(domain.bounds).max() * domain.dim
    assert np.abs(level(domain, X)).max() <= tolerance
    assert domain.contains(X).all()
    assert domain.distance(X).max() <= tolerance


def assert_walkable(domain, n=100, ratio=1000):
    """Under any frame: no radius passes a boundary point, and exits are on the boundary."""
    X = np.concatenate([domain.sample(n, 0), points_near_boundary(domain, n, 1e-5)])
    outside = points_around(domain, n // 4)
    outside = outside[~domain.contains(outside)]
    boundary = domain.sample_boundary(4 * n, 1)
    slack = 1e-14 * ratio * np.abs(domain.bounds).max() * domain.dim
    for matrix in frame_matrices(domain.dim, ratio):
        geometry = domain.geometry(matrix)
        lanes = geometry.frame.to_lanes(np.concatenate([X, outside]))
        exits, parts = geometry.exits(lanes, lanes.shape[1])
        assert_on_boundary(domain, exits)
        assert set(parts) <= {i for group in domain.part_groups().values() for i in group}
        reach = cdist(lanes.T, geometry.frame.to_lanes(np.concatenate([boundary, exits])).T).min(1)
        clearance = measure(geometry.clearance, lanes)
        radius = measure(geometry.radius, lanes[:, : len(X)])
        assert (np.abs(clearance) <= reach * (1 + 1e-9) + slack).all()
        assert (radius <= reach[: len(X)] * (1 + 1e-9) + slack).all()
        assert min(radius.min(), clearance[: len(X)].min()) > -slack
        assert (clearance[len(X) :] < 0).all()


def assert_uniform(values, cdf="uniform"):
    assert stats.kstest(values, cdf).pvalue > 1e-4


def assert_shares(labels, shares):
    counts = np.bincount(labels, minlength=len(shares))
    expected = len(labels) * np.asarray(shares) / np.sum(shares)
    assert stats.chisquare(counts, expected).pvalue > 1e-4


def parts_at(domain, point):
    """The names that cover the boundary nearest to a point."""
    index = domain.closest_points(np.array([point], dtype=float))[1][0]
    return {name for name, group in domain.part_groups().items() if index in group}
