"""Sums of functions of one direction each (ridge functions), of which a quadratic is one.

Such a model either solves a problem outright or not at all, which is soon known. Its directions
come from the data, without walks. The data's gradients span a subspace (Constantine, 2015). For a
sum of functions of w·x, their Hessians span the matrices wwᵀ, which singles out each w (Fornasier,
Vybíral and Daubechies, 2021).
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import Chebyshev
from numpy.polynomial.chebyshev import chebder, chebval, chebvander

from .._arguments import Floats
from ..networks import SmoothLayer, SmoothNetwork, identity
from ._faces import Quadric, feature_layers
from ._fit import Candidate, LabelSource, Score, StagingRule
from ._labeller import Labeller
from ._labels import Predictor, Scaling
from ._points import LOW_DIMENSION, Member, deep_points, layer_points
from ._settings import Deadline
from ._smooth import (
    BestModel,
    EquationRows,
    LevenbergMarquardt,
    RowSampler,
    SmoothModel,
    WeightedRows,
    goal_of,
    predictor,
)
from ._sources import ProblemSource


@dataclass(frozen=True)
class RidgeTuning:
    #: Larger models take more than a few seconds. A quadratic in 70 columns just fits.
    most_parameters: int = 2600
    most_directions: int = 32
    #: The degree in each pass. The first only finds the directions, on most of the domain.
    degrees: tuple[int, ...] = (20, 48, 48)
    #: A pass whose RMS error is above this fraction of u's standard deviation is the last.
    promising: float = 0.1
    #: Above 3-d no other model comes near these fractions of u's range. One that is within the
    #: first is kept at once, and within the second after its last pass.
    exact_enough: tuple[float, float] = (1e-4, 2e-3)
    #: Polynomials grow fast outside their interval, so it is this much wider than the points'
    #: range, and a compiled series holds for only this fraction of that range beyond it.
    room: float = 1.03
    margin: float = 0.01
    #: The steps of first and second differences of the data, as fractions of the domain's size.
    gradient_step: float = 1e-6
    hessian_step: float = 2e-4
    #: The values of the data that either kind of difference may take.
    n_evaluations: int = 200_000
    #: A ratio of successive eigenvalues above this ends the subspace.
    gap: float = 5.0


_TUNING = RidgeTuning()


class RidgeLearner:
    """A `Learner` of one stage: a quadratic, then above 3-d a sum of ridge functions.

    It needs few labels, so it leaves the fraction `reserve` of them to the learner after it.
    """

    method = "compile"
    rule = StagingRule()

    def __init__(self, best: BestModel, reserve: float, rng: np.random.Generator) -> None:
        self.history = best.history
        self._best = best
        self._reserve = reserve
        self._rng = rng

    def improve(self, source: LabelSource, target: float | None, deadline: Deadline) -> Candidate:
        """The best model so far, which `is_exact` if it solves the problem."""
        goal = goal_of(source, target)
        is_high = False
        if isinstance(source, ProblemSource):
            time = deadline.part(max(0.3 * (1 - self._reserve), 0.05))
            source.extend(time, self._reserve, along_ridges=False)
            is_high = source.labeller.dim > LOW_DIMENSION
        rounding = 1e-14 * np.abs(source.rows.values).max()
        for model, n_steps, enough in self._models(source, deadline):
            score = self._best.consider(model, n_steps, source)
            floor = enough * source.span if is_high and target is None else 0.0
            tolerance = max(goal, rounding, floor)
            if score.least_rms > tolerance:
                continue
            # Noisy labels cannot show that a model is exact, but the equation and boundary can.
            bound = self._bound(predictor(model), source)
            error = source.score(predictor(model), search=True).error if bound is None else bound
            if error <= tolerance:
                if bound is not None:
                    self._best.keep(model, Score(bound, min(score.rms, bound, goal)))
                return replace(self._best.candidate(source, target), is_exact=True, bound=bound)
        return self._best.candidate(source, target)

    def _models(
        self, source: LabelSource, deadline: Deadline
    ) -> Iterator[tuple[SmoothModel, int, float]]:
        """Fitted models, the steps that each took, and its entry in `exact_enough`."""
        n_bulk = len(source.rows)
        quadratic = QuadraticModel(Scaling.of(source.rows))
        if len(quadratic.parameters) < min(_TUNING.most_parameters, n_bulk / 2):
            n_steps = self._solve(
                quadratic, source, self._equation(source, 50), 3, n_bulk, deadline
            )
            yield quadratic, n_steps, _TUNING.exact_enough[0]
        if not isinstance(source, ProblemSource) or source.labeller.dim <= LOW_DIMENSION:
            return
        ridges = source.labeller.ridges
        curved = [face for face in source.labeller.faces if len(face.signs)]
        size = ridges.size + (len(ridges) + len(curved)) * _TUNING.degrees[-1]
        if not 0 < size <= _TUNING.most_parameters:
            return
        # A row of the equation costs two points for each dimension.
        n_rows = int(np.clip(30_000 / source.labeller.dim, 400, 2000))
        for count, degree in enumerate(_TUNING.degrees, 1):
            equation = self._equation(source, n_rows, along_ridges=count > 1)
            sample = source.rows.points
            if equation is not None:
                sample = np.vstack([sample, equation.points])
            model = RidgeModel(Scaling.of(source.rows), ridges, curved, degree, sample)
            n_steps = self._solve(model, source, equation, 15, n_bulk, deadline)
            if source.score(predictor(model)).least_rms > _TUNING.promising * model.units.size:
                return
            ridges = model.directions
            if len(ridges):
                source.add_extremes(ridges, 500)  # They fix the ends of each series.
            yield model, n_steps, _TUNING.exact_enough[count == len(_TUNING.degrees)]
            if not deadline.left():
                return

    def _solve(
        self,
        model: SmoothModel,
        source: LabelSource,
        equation: EquationRows | None,
        most_steps: int,
        n_bulk: int,
        deadline: Deadline,
    ) -> int:
        """Fit a nearly linear model: to exact labels and the equation, or else to all labels.

        Of the first `n_bulk` rows, a sample is enough.
        """
        solver = LevenbergMarquardt(damping=1e-11, stalled=0.1)
        n = 3 * len(model.parameters) + 500
        time = deadline.part(0.2)
        if equation is None:
            sampler = RowSampler(self._rng)
            draws = (sampler.draw(source, model, n) for _ in range(3))
            return sum(solver.run(model, rows, most_steps // 3, time) for rows in draws)
        bulk = self._rng.permutation(np.flatnonzero(source.rows.std[:n_bulk] == 0))[:n]
        exact = source.rows.take(np.append(bulk, np.arange(n_bulk, len(source.rows))))
        rows = WeightedRows(exact.points, exact.values, np.full(len(exact), len(exact) ** -0.5))
        return solver.run(model, rows, most_steps, time, equation)

    def _equation(
        self, source: LabelSource, n: int, along_ridges: bool = False
    ) -> EquationRows | None:
        """About n rows, if there is one problem and they determine its solution."""
        if not isinstance(source, ProblemSource):
            return None
        labeller = source.labeller
        problem = labeller.members[0].problem
        if labeller.family is not None or not EquationRows.determine(problem):
            return None
        rng = self._rng
        points = [labeller.interior(draw, n // 2, rng) for draw in (deep_points, layer_points)]
        if along_ridges and len(labeller.ridges):
            # Without rows at its very ends, a series of high degree ripples there.
            far = labeller.far_along(rng.choice(labeller.ridges, n // 2), rng)
            points.append(labeller.inside(far))
        return EquationRows(problem, np.vstack([*points, labeller.inner_peaks()]))

    def _bound(self, predict: Predictor, source: LabelSource) -> float | None:
        """The largest residual of the equation plus the largest error found on the boundary."""
        equation = self._equation(source, 1000, along_ridges=True)
        if equation is None or not isinstance(source, ProblemSource):
            return None
        found = source.search(lambda labels: np.abs(labels.errors(predict)), 10_000)
        return float(
            np.abs(equation.residuals(predict)).max() + np.abs(found.errors(predict)).max()
        )


class RidgeModel:
    """A `SmoothModel`: a linear term, and a Chebyshev series in each direction and each face.

    The directions are fitted too. `sample` must reach the domain's extremes along them.
    """

    def __init__(
        self,
        units: Scaling,
        directions: Floats,
        faces: Sequence[Quadric],
        degree: int,
        sample: Floats,
    ) -> None:
        self.units = units
        self._faces = faces
        self._degree = degree
        self._dim = sample.shape[1]
        self._n_directions = len(directions)
        self._n_terms = len(directions) + len(faces)
        self._centres = np.zeros((self._n_terms, 1))
        self._radii = np.ones((self._n_terms, 1))
        weights = units.scaled_directions(directions)
        arguments = self._arguments(weights, self.inputs(sample))
        self._radii = _TUNING.room * np.ptp(arguments, axis=1, keepdims=True) / 2 + 1e-300
        self._centres = arguments.min(axis=1, keepdims=True) + self._radii / _TUNING.room
        n_linear = self._n_terms * degree + self._dim + 1
        self.parameters = np.append(weights, np.zeros(n_linear))

    @property
    def directions(self) -> Floats:
        return self._blocks(self.parameters)[0] * self.units.stretch

    def inputs(self, points: Floats) -> Floats:
        return np.vstack([self.units.scaled(points), *(face(points) for face in self._faces)])

    def values(self, parameters: Floats, inputs: Floats) -> Floats:
        weights, series, linear = self._blocks(parameters)
        with np.errstate(over="ignore", invalid="ignore"):  # A wild trial step is then refused.
            terms = chebval(self._arguments(weights, inputs), series[:, :, None], tensor=False)
            total = terms.sum(axis=0) + linear[:-1] @ inputs[: self._dim] + linear[-1]
        return np.clip(np.nan_to_num(total, nan=1e100), -1e100, 1e100)

    def jacobian(self, inputs: Floats) -> Floats:
        weights, series, _ = self._blocks(self.parameters)
        z = inputs[: self._dim]
        arguments = self._arguments(weights, inputs)
        slopes = chebval(arguments, chebder(series)[:, :, None], tensor=False) / self._radii
        basis = np.moveaxis(chebvander(arguments, self._degree), -1, 0)[1:]
        rows = [slopes[: len(weights), None] * z, basis, z, np.ones_like(z[:1])]
        return np.vstack([block.reshape(-1, z.shape[1]) for block in rows])

    def network(self) -> SmoothNetwork:
        weights, series, linear = self._blocks(self.parameters)
        projections = np.vstack([linear[:-1], weights])
        layers, matrix, shift = feature_layers(self.units, projections, self._faces)
        centres = np.append(0, self._centres)
        radii = np.append(1, self._radii)
        curves: list[Any] = [identity, *map(Chebyshev, series.T)]
        layer = SmoothLayer(
            matrix / radii[:, None], (shift - centres) / radii, curves, _TUNING.margin
        )
        size = self.units.size
        level = self.units.level
        return SmoothNetwork(
            [*layers, layer], np.full(len(curves), size), size * linear[-1] + level
        )

    def _blocks(self, parameters: Floats) -> tuple[Floats, Floats, Floats]:
        """The directions, the series with one column for each term, and the linear term."""
        first = self._n_directions * self._dim
        weights, series, linear = np.split(parameters, [first, len(parameters) - self._dim - 1])
        series = np.pad(series.reshape(self._degree, self._n_terms), ((1, 0), (0, 0)))
        return weights.reshape(-1, self._dim), series, linear

    def _arguments(self, weights: Floats, inputs: Floats) -> Floats:
        raw = np.vstack([weights @ inputs[: self._dim], inputs[self._dim :]])
        return (raw - self._centres) / self._radii


class QuadraticModel:
    """A `SmoothModel`: any quadratic. Its network is a sum of squares along its axes."""

    def __init__(self, units: Scaling) -> None:
        self.units = units
        self._pairs = np.triu_indices(len(units.centre) + 1)
        self.parameters = np.zeros(len(self._pairs[0]))

    def inputs(self, points: Floats) -> Floats:
        return np.vstack([self.units.scaled(points), np.ones(len(points))])

    def values(self, parameters: Floats, inputs: Floats) -> Floats:
        return np.einsum("in,in->n", self._matrix(parameters) @ inputs, inputs)

    def jacobian(self, inputs: Floats) -> Floats:
        return np.vstack([row * inputs[k:] for k, row in enumerate(inputs)])

    def network(self) -> SmoothNetwork:
        matrix = self._matrix(self.parameters)
        units = self.units
        signs, axes = np.linalg.eigh(matrix[:-1, :-1])
        weight = np.vstack([2 * matrix[-1, :-1], axes.T]) * units.stretch
        curves = [identity] + [np.square] * len(signs)
        # A square is as cheap to compile on any range.
        layer = SmoothLayer(weight, -weight @ units.centre, curves, margin=1.0)
        level = units.size * matrix[-1, -1] + units.level
        return SmoothNetwork([layer], units.size * np.append(1.0, signs), level)

    def _matrix(self, parameters: Floats) -> Floats:
        upper = np.zeros((len(self.units.centre) + 1,) * 2)
        upper[self._pairs] = parameters / 2
        return upper + upper.T


class Directions(NamedTuple):
    """Unit rows. `ridges` need not be orthogonal; `subspace` adds the mean gradients to them."""

    ridges: Floats
    subspace: Floats


def directions_of(labeller: Labeller, effort: float, rng: np.random.Generator) -> Directions:
    """From the data of a problem, or of a family's first member. Parameters join the subspace."""
    member = labeller.members[0]
    dim = labeller.dim
    ridges = np.zeros((0, dim))
    subspace = np.eye(dim)
    if dim > LOW_DIMENSION:
        n = int(max(_TUNING.n_evaluations * max(effort, 0.1) / (2 * dim), 16 * dim))
        ridges, subspace = _find_directions(_gradients_of_data(member, n, rng), member, rng)
        drift = member.problem.drift
        if member.problem.data.varying is None and drift.any():
            subspace = _spanning(subspace, drift / np.linalg.norm(drift))
    padding = ((0, 0), (0, labeller.n_columns - dim))
    parameters = np.eye(labeller.n_columns)[dim:]
    return Directions(np.pad(ridges, padding), np.vstack([np.pad(subspace, padding), parameters]))


class _Gradients(NamedTuple):
    """A function's gradients at some points, scaled to a total square of 1."""

    function: Predictor
    points: Floats
    gradients: Floats


def _gradients_of_data(member: Member, n: int, rng: np.random.Generator) -> list[_Gradients]:
    """Those of the boundary, source and terminal data that vary, each at about n points."""
    domain = member.domain
    data = member.problem.data
    step = _TUNING.hessian_step * member.size
    inner = deep_points(member.problem, n, rng)
    # The fields may be undefined outside the domain, so the differences must stay inside.
    inner = inner[domain.distance(inner) > 4 * step]
    found = []
    if data.boundary.constant is None:
        edge = domain.draw_boundary(n, rng)[0]
        beside = edge + step * rng.normal(size=edge.shape)
        normals = beside - member.on_boundary(beside)[:, :-1]
        normals /= np.linalg.norm(normals, axis=1, keepdims=True) + 1e-300
        found.append(_gradients(lambda x: member.on_boundary(x)[:, -1], edge, member.size, normals))
    source = data.plain_source
    if source.constant is None:
        found.append(_gradients(lambda x: source(x.copy(), np.zeros(len(x))), inner, member.size))
    if data.terminal.constant is None:
        found.append(_gradients(lambda x: data.terminal(x.copy()), inner, member.size))
    return [one for one in found if one is not None]


def _gradients(
    function: Predictor, points: Floats, size: float, normals: Floats | None = None
) -> _Gradients | None:
    """None if it hardly varies. The function is not known along any `normals`."""
    dim = points.shape[1]
    if len(points) <= 2 * dim:
        return None
    steps = _TUNING.gradient_step * size * np.eye(dim)
    gradients = np.column_stack([function(points + s) - function(points - s) for s in steps])
    lengths = np.linalg.norm(gradients, axis=1)
    if np.sum(lengths > 0) < max(0.02 * len(points), 2 * dim):
        return None
    # A difference across a jump is no gradient.
    usual = lengths <= 10 * np.quantile(lengths[lengths > 0], 0.9)
    gradients = gradients[usual] / np.linalg.norm(lengths[usual])
    if normals is not None:
        gradients = _completed(gradients, normals[usual])
    return _Gradients(function, points[usual], gradients)


def _find_directions(
    data: list[_Gradients], member: Member, rng: np.random.Generator
) -> Directions:
    dim = member.domain.dim
    if not data:
        return Directions(np.zeros((0, dim)), np.zeros((0, dim)))
    # Less their mean, the gradients are a linear trend, as a quadratic has, and a rest.
    trends = []
    rests = []
    for _, points, gradients in data:
        centred = points - points.mean(axis=0)
        varying = gradients - gradients.mean(axis=0)
        trends.append(centred @ np.linalg.lstsq(centred, varying)[0])
        rests.append(varying - trends[-1])
    trend = np.vstack(trends)
    rest = np.vstack(rests)
    # What is left of a quadratic's gradient comes from the differences' being along the boundary.
    if np.sum(rest**2) < 3 / dim * np.sum(trend**2):
        ridges = _principal_axes(trend)
        variances = np.linalg.eigvalsh(trend.T @ trend)
        # With no direction that stands out, the principal axes are only those of the sampling.
        has_axes = len(ridges) < dim or variances[-1] > _TUNING.gap * variances[0]
    else:
        ridges = _principal_axes(np.vstack([rest, trend]))
        if len(ridges) == dim:
            ridges = _principal_axes(rest)
        has_axes = len(ridges) < dim or dim <= _TUNING.most_directions
        if 1 < len(ridges) <= _TUNING.most_directions:
            steps = _TUNING.hessian_step * member.size * ridges
            hessians = [_hessians(one.function, one.points, steps) for one in data]
            ridges = _rank_one_directions(np.concatenate(hessians), rng) @ ridges
    if not has_axes:
        return Directions(ridges[:0], np.eye(dim))
    subspace = ridges
    for one in data:
        subspace = _spanning(subspace, one.gradients.mean(axis=0) * np.sqrt(len(one.points)))
    return Directions(ridges, subspace)


def _completed(gradients: Floats, normals: Floats) -> Floats:
    """With the normal components that give the lowest rank, by reweighted least squares."""
    for ridge in np.geomspace(1e-2, 1e-8, 24):
        moments = gradients.T @ gradients
        weighted = normals @ np.linalg.inv(moments + ridge * moments.trace() * np.eye(len(moments)))
        lengths = np.sum(weighted * normals, axis=1, keepdims=True) + 1e-300
        gradients = gradients - np.sum(weighted * gradients, axis=1)[:, None] / lengths * normals
    return gradients


def _principal_axes(rows: Floats) -> Floats:
    """The leading ones, up to the last large gap above the noise; all of them if there is none."""
    variances, axes = np.linalg.eigh(rows.T @ rows)
    variances = np.maximum(variances[::-1], 1e-5 * variances[-1] + 1e-20)
    axes = axes.T[::-1]
    if variances[0] < 1e-8:
        return axes[:0]
    gaps = np.flatnonzero(variances[:-1] > _TUNING.gap * variances[1:])
    return axes[: gaps[-1] + 1] if len(gaps) else axes


def _hessians(function: Predictor, points: Floats, steps: Floats) -> Floats:
    """Second differences along these steps, less their mean, with a total square of 1."""
    k = len(steps)
    points = points[: max(min(_TUNING.n_evaluations // k**2, 400), 4 * k)]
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


def _spanning(rows: Floats, vector: Floats) -> Floats:
    """The rows, and what they lack of a vector no longer than 1, unless that is little."""
    across = vector - np.linalg.lstsq(rows.T, vector)[0] @ rows
    length = np.linalg.norm(across)
    return np.vstack([rows, across / length]) if length > 0.1 else rows
