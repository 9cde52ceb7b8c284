"""Any mix of shapes, with faces as flush as can be, against voxels."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from shape_checks import APPLY, LOGIC, block, measure
from surfaces import box, rectangle

from wossurrogate.domains import Box, Mesh, Polygon, SignedDistance

SIZE = 6
KINDS = {
    "box": Box,
    "polytope": block,
    "facets": lambda a, b: Mesh(*box(a, b)) if len(a) == 3 else Polygon(rectangle(*a, *b)),
    "function": lambda a, b: SignedDistance(lambda X: np.maximum(a - X, X - b).max(axis=1), a, b),
}
EXPRESSIONS = st.recursive(
    st.sampled_from(list(KINDS)),
    lambda inner: st.tuples(inner, st.sampled_from("|-&"), inner),
    max_leaves=4,
)


class RefusedError(Exception):
    pass


def build(expression, ticks, rng):
    """The domain, and which cells between the ticks it fills. The outer cells stay empty."""
    if isinstance(expression, str):
        ends = np.sort([1 + rng.choice(SIZE - 1, 2, replace=False) for _ in ticks])
        voxels = np.zeros((SIZE,) * len(ticks), dtype=bool)
        voxels[tuple(slice(*pair) for pair in ends)] = True
        return KINDS[expression](*np.take_along_axis(ticks, ends, axis=1).T), voxels
    (a, in_a), (b, in_b) = (build(operand, ticks, rng) for operand in expression[::2])
    voxels = LOGIC[expression[1]](in_a, in_b)
    try:
        domain = APPLY[expression[1]](a, b)
    except ValueError as error:
        message = str(error)
    else:
        assert voxels.any()
        return domain, voxels
    may_be_refused = "function" in str(expression) and "share a face" in message
    assert may_be_refused or ("is empty" in message and not voxels.any())
    raise RefusedError


@settings(derandomize=True, deadline=None, database=None, max_examples=60)
@given(st.tuples(EXPRESSIONS, st.sampled_from("|-&"), EXPRESSIONS), st.integers(0, 10**6))
def test_a_boolean_is_refused_or_has_no_false_wall(expression, seed):
    rng, dim = np.random.default_rng(seed), 2 + seed % 2
    ticks, axes = np.cumsum(10 ** rng.uniform(-1, 0, (dim, SIZE + 1)), axis=1), np.arange(dim)
    try:
        domain, voxels = build(expression, ticks, rng)
    except RefusedError:
        return
    cells = np.argwhere(np.ones_like(voxels))
    lower, upper = ticks[axes, cells], ticks[axes, cells + 1]

    def to_inside_and_outside(X):
        gaps = np.linalg.norm(X[:, None] - np.clip(X[:, None], lower, upper), axis=2)
        return gaps[:, voxels.ravel()].min(axis=1), gaps[:, ~voxels.ravel()].min(axis=1)

    # Most points lie on a plane between cells, where a face may be.
    chosen = rng.integers(len(cells), size=400)
    is_level = rng.integers(dim + 1, size=(400, 1)) == axes
    X = np.where(is_level, lower[chosen], rng.uniform(lower[chosen], upper[chosen]))
    to_inside, to_outside = to_inside_and_outside(X)
    inside, geometry = to_inside == 0, domain.geometry()
    radii = measure(geometry.radius, geometry.frame.to_lanes(X[inside]))

    assert (domain.contains(X) == inside).all()
    assert (domain.distance(X) <= to_inside + to_outside + 1e-12).all()
    assert (radii <= to_outside[inside] + 1e-12).all()
    assert (radii > 1e-9)[to_outside[inside] > 1e-6].all()
    for points in (domain.project(X[:20]), domain.sample_boundary(50, 0)):
        assert np.max(to_inside_and_outside(points)) < 1e-9
