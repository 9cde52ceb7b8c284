"""The coordinates in which a tensor train is fitted: the columns, or axes that the data suggest.

A train's ranks depend on its axes. In coordinates that whiten the diffusion, the equation is the
same under every rotation that keeps the drift. So if the data's gradients lie in a subspace
(Constantine, 2015) and the domain is round, u depends only on that subspace and on the distance
from it. Data that are nearly quadratic are a sum of terms along their principal axes instead.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._arguments import Floats
from ..networks import (
    ReluNetwork,
    affine_network,
    compose,
    identity_network,
    norm_network,
    parallel,
)
from ..problems import PreparedProblem
from ._labels import Predictor
from ._points import Member, deep_points, scatter


@dataclass(frozen=True)
class CoordinateTuning:
    #: The step of a difference of the data, as a fraction of the domain's size.
    step: float = 1e-6
    #: The values that the differences of each kind of data may take.
    n_evaluations: int = 100_000
    #: A ratio of successive eigenvalues above this ends the subspace.
    gap: float = 5.0
    #: Data are nearly quadratic if a linear function leaves this fraction of their gradient.
    nearly_quadratic: float = 0.1
    #: A distance's axis goes this fraction of its range beyond the points that were seen.
    margin: float = 0.1


_TUNING = CoordinateTuning()


class Coordinates(NamedTuple):
    """z holds the first `n_linear` entries of matrix @ x + shift, and the length of any others.

    Each row of `ends` is the range of one z.
    """

    matrix: Floats
    shift: Floats
    n_linear: int
    ends: Floats

    @classmethod
    def along_columns(cls, bounds: Floats, order: list[int]) -> Coordinates:
        """These columns, from −1 to 1 between the bounds. Constant ones are left out."""
        halves = bounds[1] / 2 - bounds[0] / 2
        order = [column for column in order if halves[column] > 0] or order[:1]
        matrix = np.diag(1 / np.where(halves > 0, halves, 1.0))[order]
        ends = np.tile([-1.0, 1.0], (len(order), 1))
        return cls(matrix, -matrix @ (bounds[0] + halves), len(order), ends)

    def lanes(self, points: Floats) -> Floats:
        """z, with one column for each point."""
        linear, rest = np.split(self.matrix @ points.T + self.shift[:, None], [self.n_linear])
        return np.vstack([linear, np.linalg.norm(rest, axis=0)]) if len(rest) else linear

    def network(self, tolerance: float) -> ReluNetwork:
        """From x to z, with the length to this relative tolerance."""
        parts = [identity_network(self.n_linear)] if self.n_linear else []
        if self.n_linear < len(self.shift):
            parts.append(norm_network(len(self.shift) - self.n_linear, tolerance))
        return compose(parallel(*parts), affine_network(self.matrix, self.shift))

    def operator(self, problem: PreparedProblem, points: Floats) -> tuple[Floats, Floats]:
        """r − b·∇ − ½ tr(σσᵀD²) at the points, as a train's form and metric.

        The length ρ is over m whitened axes, on which Δ is ∂² + (m − 1)/ρ ∂.
        """
        n_axes = len(self.ends)
        metric = (self.matrix @ problem.covariance @ self.matrix.T)[:n_axes, :n_axes]
        metric[np.abs(metric) < 1e-12 * metric.max()] = 0.0
        drift = self.matrix @ problem.drift
        form = np.concatenate([[problem.killing], -drift[:n_axes], [-0.5]])
        form = np.repeat(form[:, None], len(points), axis=1)
        rest = (points @ self.matrix.T + self.shift)[:, self.n_linear :]
        if rest.size:
            outwards = rest @ drift[self.n_linear :] + metric[-1, -1] * (rest.shape[1] - 1) / 2
            form[-2] = -outwards / np.linalg.norm(rest, axis=1).clip(1e-6)
        return form, metric


def coordinates_of_data(
    member: Member, effort: float, rng: np.random.Generator
) -> Coordinates | None:
    """None unless the data's gradients lie in a subspace, or are nearly linear."""
    operator = member.problem.operator
    dim = operator.dim
    n = int(max(_TUNING.n_evaluations * max(effort, 0.1) / (2 * dim), 16 * dim))
    samples = _gradients_of_data(member, n, rng)
    rows = [sample.of_lowest_rank() @ operator.matrix for sample in samples]
    moments = np.zeros((dim, dim))
    for each in (*rows, operator.drift[None]):
        moments += each.T @ each / (np.sum(each**2) or 1.0)
    variances, axes = np.linalg.eigh(moments)
    variances = np.append(np.inf, np.maximum(variances[::-1], 1e-5 * variances[-1] + 1e-20))
    n_linear = int(np.flatnonzero(variances[:-1] > _TUNING.gap * variances[1:])[-1])
    hessians = [one for one in map(_Gradients.constant_hessian, samples) if one is not None]
    if hessians and not 0 < n_linear <= dim / 2:
        n_linear = dim
        axes = np.linalg.eigh(operator.matrix.T @ hessians[0] @ operator.matrix)[1]
    elif n_linear > dim - 2 or (samples and not n_linear):
        return None

    matrix = axes.T[::-1] @ operator.whitening / member.size
    middle = member.domain.bounds.mean(axis=0)
    coordinates = Coordinates(matrix, -matrix @ middle, n_linear, np.zeros((0, 2)))
    # The point of the domain that is closest to a far one is its end in that direction.
    steps = 1e4 * member.size * matrix / np.linalg.norm(matrix, axis=1, keepdims=True)
    inner = deep_points(member.problem, n, rng)
    around = scatter(member.domain, inner, rng, finest=0.03, widest=30.0)
    outer = member.closest_points(np.vstack([middle + steps, middle - steps, around]))
    lanes = coordinates.lanes(np.vstack([inner, outer]))
    ends = np.column_stack([lanes.min(axis=1), lanes.max(axis=1)])
    margins = _TUNING.margin * np.ptp(ends[n_linear:]) * np.array([-1, 1]) if n_linear < dim else 0
    ends[n_linear:] = np.maximum(ends[n_linear:] + margins, 0.0)
    return coordinates._replace(ends=ends)


class _Gradients(NamedTuple):
    """A function's gradients at some points. They are not known along the `normals`, or zeros."""

    points: Floats
    gradients: Floats
    normals: Floats

    def of_lowest_rank(self) -> Floats:
        """With the normal components that give that, by reweighted least squares."""
        gradients = self.gradients
        for ridge in np.geomspace(1e-2, 1e-8, 24):
            moments = gradients.T @ gradients
            moments += ridge * moments.trace() * np.eye(len(moments))
            weighted = self.normals @ np.linalg.inv(moments)
            lengths = np.sum(weighted * self.normals, axis=1) + 1e-300
            components = np.sum(weighted * gradients, axis=1) / lengths
            gradients = gradients - components[:, None] * self.normals
        return gradients

    def constant_hessian(self) -> Floats | None:
        """That of the closest quadratic, if it is close. Each fit fills in the normal parts."""
        design = np.column_stack([np.ones(len(self.points)), self.points - self.points.mean(0)])
        inverse = np.linalg.pinv(design)
        gradients = self.gradients
        for _ in range(30):
            misfits = design @ (inverse @ gradients) - gradients
            unknown = np.sum(misfits * self.normals, axis=1)[:, None] * self.normals
            # A difference across an edge of the boundary is wrong in every component.
            sizes = np.linalg.norm(misfits - unknown, axis=1, keepdims=True)
            gradients = gradients + np.where(sizes > 20 * np.median(sizes), misfits, unknown)
        hessian = (inverse @ gradients)[1:]
        is_close = np.linalg.norm(misfits) < _TUNING.nearly_quadratic * np.linalg.norm(gradients)
        return hessian + hessian.T if is_close else None


def _gradients_of_data(member: Member, n: int, rng: np.random.Generator) -> list[_Gradients]:
    """Those of the boundary, source and terminal data that vary, each at about n points."""
    domain = member.domain
    data = member.problem.data
    step = _TUNING.step * member.size
    inner = deep_points(member.problem, n, rng)
    # The fields may be undefined outside the domain, so the differences must stay inside.
    inner = inner[domain.distance(inner) > 4 * step]
    found = []
    if data.boundary.constant is None and domain.part_groups():
        edge = domain.draw_boundary(n, rng)[0]
        beside = edge + step * rng.normal(size=edge.shape)
        normals = beside - member.on_boundary(beside)[:, :-1]
        normals /= np.linalg.norm(normals, axis=1, keepdims=True) + 1e-300
        found.append(_differences(lambda x: member.on_boundary(x)[:, -1], edge, normals, step))
    source = data.plain_source
    if source.constant is None:
        found.append(_differences(lambda x: source(x, np.zeros(len(x))), inner, 0 * inner, step))
    if data.terminal.constant is None:
        found.append(_differences(data.terminal, inner, 0 * inner, step))
    return [sample for sample in found if sample is not None]


def _differences(
    function: Predictor, points: Floats, normals: Floats, step: float
) -> _Gradients | None:
    """A multiple of the function's gradients, or None if it hardly varies."""
    dim = points.shape[1]
    if len(points) <= 2 * dim:
        return None
    steps = step * np.eye(dim)
    gradients = np.column_stack([function(points + s) - function(points - s) for s in steps])
    lengths = np.linalg.norm(gradients, axis=1)
    if np.sum(lengths > 0) < max(0.02 * len(points), 2 * dim):
        return None
    # A difference across a jump is no gradient.
    usual = lengths <= 10 * np.quantile(lengths[lengths > 0], 0.9)
    return _Gradients(points[usual], gradients[usual] / lengths[usual].max(), normals[usual])
