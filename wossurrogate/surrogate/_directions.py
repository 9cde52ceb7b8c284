"""The directions along which a problem's data vary, found without walks.

The data's gradients span a subspace (Constantine, 2015). For a sum of functions of one direction w
each, its Hessians span the matrices wwᵀ, which singles out each w (Fornasier, Vybíral and
Daubechies, 2021).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._arguments import Floats
from ._labeller import Labeller
from ._labels import Predictor
from ._points import LOW_DIMENSION, deep_points

# Steps of the differences, as shares of the domain's size.
_GRADIENT_STEP = 1e-6
_HESSIAN_STEP = 2e-4
# A ratio of successive eigenvalues above this ends the subspace.
_GAP = 5.0
_MOST_DIRECTIONS = 32
_MOST_EVALUATIONS = 200_000


class Directions(NamedTuple):
    """Unit rows. `ridges` need not be orthogonal; `subspace` adds the mean gradient to them."""

    ridges: Floats
    subspace: Floats


class Sample(NamedTuple):
    """A function, and points at which to difference it. It is not known along the `normals`."""

    function: Predictor
    points: Floats
    normals: Floats | None


def find_directions(
    data: list[Sample], dim: int, size: float, rng: np.random.Generator
) -> Directions:
    means = []
    trends = [np.zeros((0, dim))]
    rests = []
    varying = []
    for function, points, normals in data:
        steps = _GRADIENT_STEP * size * np.eye(dim)
        gradients = np.column_stack([function(points + s) - function(points - s) for s in steps])
        lengths = np.linalg.norm(gradients, axis=1)
        if np.sum(lengths > 0) < max(0.02 * len(points), 2 * dim):
            continue
        # A difference across a jump is no gradient.
        usual = lengths <= 10 * np.quantile(lengths[lengths > 0], 0.9)
        points = points[usual]
        gradients = gradients[usual] / np.linalg.norm(lengths[usual])
        if normals is not None:
            gradients = _completed(gradients, normals[usual])
        means.append(gradients.mean(axis=0) * np.sqrt(len(points)))
        centred = points - points.mean(axis=0)
        gradients = gradients - gradients.mean(axis=0)
        trends.append(centred @ np.linalg.lstsq(centred, gradients)[0])
        rests.append(gradients - trends[-1])
        varying.append((function, points))
    if not varying:
        return Directions(np.zeros((0, dim)), np.zeros((0, dim)))
    rest = np.vstack(rests)
    trend = np.vstack(trends)
    # What is left of a quadratic's gradient comes from the differences' being along the boundary.
    is_quadratic = np.sum(rest**2) < 3 / dim * np.sum(trend**2)
    basis = _principal_axes(np.vstack([rest, trend]) if not is_quadratic else trend)
    if len(basis) == dim and not is_quadratic:
        basis = _principal_axes(rest)
    ridges = basis
    if len(basis) == dim:
        # With no direction that stands out, the principal axes are only those of the sampling.
        variances = np.linalg.eigvalsh(trend.T @ trend)
        has_axes = variances[-1] > _GAP * variances[0] if is_quadratic else dim <= _MOST_DIRECTIONS
        if not has_axes:
            return Directions(basis[:0], np.eye(dim))
    if not is_quadratic and 1 < len(basis) <= _MOST_DIRECTIONS:
        hessians = [_hessians(*pair, _HESSIAN_STEP * size * basis) for pair in varying]
        ridges = _rank_one_directions(np.concatenate(hessians), rng) @ basis
    subspace = ridges
    for mean in means:
        subspace = _spanning(subspace, mean)
    return Directions(ridges, subspace)


def _completed(gradients: Floats, normals: Floats) -> Floats:
    """With the normal components that give the lowest rank, by reweighted least squares."""
    for ridge in np.geomspace(1e-2, 1e-8, 24):
        moments = gradients.T @ gradients
        weighted = normals @ np.linalg.inv(moments + ridge * moments.trace() * np.eye(len(moments)))
        shares = np.sum(weighted * gradients, axis=1) / (
            np.sum(weighted * normals, axis=1) + 1e-300
        )
        gradients = gradients - shares[:, None] * normals
    return gradients


def _principal_axes(rows: Floats) -> Floats:
    """The leading ones, up to the last large gap above the noise; all of them if there is none."""
    variances, axes = np.linalg.eigh(rows.T @ rows)
    variances = np.maximum(variances[::-1], 1e-5 * variances[-1] + 1e-20)
    axes = axes.T[::-1]
    if variances[0] < 1e-8:
        return axes[:0]
    gaps = np.flatnonzero(variances[:-1] > _GAP * variances[1:])
    return axes[: gaps[-1] + 1] if len(gaps) else axes


def _hessians(function: Predictor, points: Floats, steps: Floats) -> Floats:
    """Second differences along these steps, less their mean, with a total square of 1."""
    k = len(steps)
    points = points[: max(min(_MOST_EVALUATIONS // k**2, 400), 4 * k)]
    hessians = np.empty((len(points), k, k))
    centre = function(points)
    sides = [function(points + s) + function(points - s) for s in steps]
    for i, j in zip(*np.triu_indices(k), strict=True):
        both = function(points + steps[i] + steps[j]) + function(points - steps[i] - steps[j])
        hessians[:, i, j] = hessians[:, j, i] = both - sides[i] - sides[j] + 2 * centre
    # A difference across an edge of the boundary is no Hessian.
    sizes = np.linalg.norm(hessians, axis=(1, 2))
    hessians = hessians[sizes <= 3 * np.nanquantile(sizes, 0.7)]
    hessians -= hessians.mean(axis=0)
    return hessians / (np.linalg.norm(hessians) or 1.0)


def _rank_one_directions(hessians: Floats, rng: np.random.Generator) -> Floats:
    """k unit vectors w whose wwᵀ lie nearest to the span of the k leading Hessians."""
    k = hessians.shape[1]
    span = np.linalg.svd(hessians.reshape(len(hessians), -1), False)[2][:k].reshape(-1, k, k)
    vectors = rng.normal(size=(20 * k, k))
    for _ in range(60):  # Power iteration on Σ (wᵀBw)²
        vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
        images = vectors @ span
        overlaps = np.einsum("bni,ni->bn", images, vectors)
        vectors = vectors + 2 * np.einsum("bn,bni->ni", overlaps, images)
    vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
    found = np.zeros((0, k))
    for vector in [*vectors[np.argsort(-np.sum(overlaps**2, axis=0))], *np.eye(k)]:
        across = vector - np.linalg.lstsq(found.T, vector)[0] @ found
        if np.linalg.norm(across) > 0.5 / np.sqrt(k) and len(found) < k:
            found = np.vstack([found, vector])
    return found


def directions_of(labeller: Labeller, effort: float, rng: np.random.Generator) -> Directions:
    """From the data of a problem, or of a family's first member. Parameters join the subspace."""
    member = labeller.members[0]
    dim = labeller.dim
    domain = member.domain
    data = member.problem.data
    n_parameters = len(member.parameters)
    found = Directions(np.zeros((0, dim)), np.eye(dim))
    if dim > LOW_DIMENSION:
        n = int(max(_MOST_EVALUATIONS * max(effort, 0.1) / (2 * dim), 16 * dim))
        inner = deep_points(domain, n, rng)
        # The fields may be undefined outside the domain, so the differences must stay inside.
        inner = inner[domain.distance(inner) > 4 * _HESSIAN_STEP * member.size]
        edge = domain.draw_boundary(n, rng)[0]
        beside = edge + _HESSIAN_STEP * member.size * rng.normal(size=edge.shape)
        normals = beside - member.on_boundary(beside)[:, :-1]
        normals /= np.linalg.norm(normals, axis=1, keepdims=True) + 1e-300
        samples = []
        if data.boundary.constant is None:
            samples.append(Sample(lambda x: member.on_boundary(x)[:, -1], edge, normals))
        if (source := data.plain_source).constant is None:
            samples.append(Sample(lambda x: source(x.copy(), np.zeros(len(x))), inner, None))
        if data.terminal.constant is None:
            samples.append(Sample(lambda x: data.terminal(x.copy()), inner, None))
        varying = [sample for sample in samples if len(sample.points) > 2 * dim]
        found = find_directions(varying, dim, member.size, rng)
        if data.varying is None and (drift := member.problem.drift).any():
            found = found._replace(
                subspace=_spanning(found.subspace, drift / np.linalg.norm(drift))
            )
    ridges, subspace = (np.pad(rows, ((0, 0), (0, n_parameters))) for rows in found)
    return Directions(ridges, np.vstack([subspace, np.eye(dim + n_parameters)[dim:]]))


def _spanning(rows: Floats, vector: Floats) -> Floats:
    """The rows, and what they lack of a vector no longer than 1, unless that is little."""
    across = vector - np.linalg.lstsq(rows.T, vector)[0] @ rows
    length = np.linalg.norm(across)
    return np.vstack([rows, across / length]) if length > 0.1 else rows
