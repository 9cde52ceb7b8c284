"""A tensor train as the control: on a box from 3-d up, and on a ball or a polytope above that.

On a box with a diagonal σ it is solved for directly. Elsewhere it is fitted to the boundary's
conditions and to the equation, in coordinates along the faces' normals if those are few. It is no
exact solution, so the walks collect the residual f + Lv, as well as the data less v.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.optimize import linprog

from .._arguments import Floats, Integers
from .._costs import SECOND
from ..domains import Ball, Box, Polytope
from ..problems import PreparedProblem
from ..trains import (
    DEGREE,
    Axis,
    BoxEquation,
    Conditions,
    Shape,
    Side,
    Train,
    TrainOfPoints,
    constant_train,
    solve_on_box,
    swept,
)
from ..walks import Walker, walk_problem
from ._basis import NO_FORM, ROUNDING, Basis, FitOperator
from ._control import Control, Verdict
from ._heat_region import Region
from ._rows import Boundary, Rows, Sampler, unit_vectors
from ._stages import Budget, Effort, Judge, Pilot, StoppingRule, Trial


@dataclass(frozen=True)
class TrainTuning:
    #: Below these dimensions other controls do better: than a direct solve, and than sweeps.
    least_dimensions: tuple[int, int] = (3, 4)
    #: The refinement and the largest rank of each direct solve, and the first's cost for an axis.
    #: Each costs about `growth` times the last.
    solves: tuple[tuple[float, int], ...] = ((1.0, 24), (1.7, 40))
    solve_cost: float = 0.02 * SECOND
    growth: float = 5.0
    #: For each coordinate, the cost of an entry of the source's tensor and one of the boundary's.
    entry_cost: float = 50.0
    #: A direct solution is tried as rounded to each of these, as its cost goes as the rank squared.
    roundings: tuple[float, ...] = (1e-7, 1e-6, 1e-5, 1e-4, 1e-3)
    #: That of a train that is itself the answer. In 20-d it errs 10⁴ times more in the middle.
    finest_rounding: float = 1e-9
    #: A rounding is worth a trial if it costs less than this fraction of the last one tried.
    cheaper: float = 0.8
    #: Each sweep of least squares has this many times the unknowns of the last, and so many fresh
    #: rows for each.
    sweep_growth: float = 1.5
    rows_per_unknown: float = 3.0
    #: The fraction of the rows at corners and poles, where no uniform point of many dimensions is.
    far_fraction: float = 0.15
    #: Their weight. Few walks go there, and at full weight the tips of a simplex stall the sweeps.
    far_weight: float = 0.15
    #: So many more are those that the last sweep misses most, among many further such rows.
    worst_fraction: float = 0.02
    #: Of a row of the equation, in durations of a step from the deepest point.
    interior_weight: float = 1.0
    #: The residual is evaluated at about so many of a walk's samples of the source.
    residuals_per_walk: float = 1.5
    #: The walks that judge a train: this over the dimension, as their cost goes as its square,
    #: between two limits. Then their most steps, and the further rows that seek its spikes.
    pilot_coordinates: int = 8192
    n_pilot_walks: tuple[int, int] = (256, 1024)
    pilot_steps: int = 150
    n_checked: int = 1024
    #: Where the data jump, rare walks meet a residual that the pilot does not. Under a horizon and
    #: in 3-d other controls follow jumps, so a train must gain as only smooth solutions allow.
    least_smooth_gain: float = 1e6
    #: A `tol` costs each point at least so many walks, for its pilot.
    fewest_walks: float = 256.0
    #: Data are too rough if, over the fraction `close` of the way to a random point, they make the
    #: fraction `rough` of their change. That takes some ten waves between the two points.
    n_roughness_points: int = 256
    close: float = 0.01
    rough: float = 0.4


TUNING = TrainTuning()
#: Nothing is gained until a train is nearly complete, so all its time is credited in advance. Its
#: residual costs each walk several values, which a small gain would not repay. It stops at four
#: digits in each walk, and a rival that has those stays.
RULE = StoppingRule(
    most_points=0.0,
    credited_points=150.0,
    most_extra=4 * SECOND,
    patience=5,
    largest_gain=1e8,
    least_gain=2.0,
)


@dataclass(frozen=True, eq=False)
class TrainBasis(Basis):
    """One function: a train in z = directions @ y, after the time left if there is a horizon."""

    directions: Floats
    knots: tuple[Floats, ...]
    cores: tuple[Floats, ...]

    @cached_property
    def train(self) -> Train:
        return Train(tuple(Axis(np.array(each)) for each in self.knots), self.cores)

    @property
    def size(self) -> int:
        return 1

    @property
    def cost(self) -> float:
        return self.train.cost

    def apply(self, lanes: Floats, form: Floats = NO_FORM) -> Floats:
        if not len(form):
            return self.train(self._coordinates(lanes))[None]
        return self._applied(lanes, form, 0.0)

    def _applied(self, lanes: Floats, form: Floats, in_time: float) -> Floats:
        """The form plus `in_time` × ∂v/∂τ."""
        n_times = len(self.knots) - len(self.directions)
        slopes = _along(self.directions, form[1:-1])
        form = np.vstack([form[:1], np.full((n_times, form.shape[1]), in_time), slopes, form[-1:]])
        metric = np.pad(_metric(self.directions), (n_times, 0))
        return self.train.apply(self._coordinates(lanes), form, metric)[None]

    def _coordinates(self, lanes: Floats) -> Floats:
        dim = self.operator.dim
        return np.vstack([lanes[dim:], _along(self.directions, lanes[:dim])])


@dataclass(frozen=True, eq=False)
class TrainSource(TrainBasis):
    """The source ∂v/∂τ − Lv, in the user's units, for which that train v is the solution."""

    @property
    def cost(self) -> float:
        n_mixed = np.count_nonzero(np.triu(_metric(self.directions), 1))
        return (2 + n_mixed / len(self.directions)) * self.train.cost

    def apply(self, lanes: Floats, form: Floats = NO_FORM) -> Floats:
        form = np.repeat(_source_form(self.operator)[:, None], lanes.shape[1], axis=1)
        return self._applied(lanes, form, self.operator.time_scale)


def _source_form(operator: FitOperator) -> Floats:
    return operator.time_scale * np.concatenate([[operator.killing], -operator.drift, [-0.5]])


def _along(directions: Floats, lanes: Floats) -> Floats:
    """directions @ lanes, but not by BLAS, whose rounding depends on a lane's position."""
    if np.array_equal(directions, np.eye(len(lanes))):
        return lanes
    return np.einsum("ij,jn->in", directions, lanes)


def _metric(directions: Floats) -> Floats:
    """That of the Laplacian in y. The directions are unit vectors."""
    products = np.einsum("ik,jk->ij", directions, directions)
    return np.where(np.abs(products) < 1e-15, 0.0, products)


def _is_too_rough(problem: PreparedProblem) -> bool:
    """Whether g changes about as much between close points as between any two.

    No train of a useful degree follows such data, and trying one takes seconds.
    """
    rng = np.random.default_rng(0)
    points = problem.domain.draw_boundary(TUNING.n_roughness_points, rng)[0]
    others = np.roll(points, 1, axis=0)
    here = problem.features.dirichlet_probe(points).values
    near = problem.features.dirichlet_probe(points + TUNING.close * (others - points)).values
    changes = np.abs([near - here, np.roll(here, 1) - here])
    to_near, to_any = changes[:, np.isfinite(changes).all(axis=0)].sum(axis=1)
    return bool(to_near > TUNING.rough * to_any)


def fit_train(
    problem: PreparedProblem,
    effort: Effort,
    rng: np.random.Generator,
    rival: Control | None,
    rule: StoppingRule = RULE,
    roundings: tuple[float, ...] = TUNING.roundings,
) -> Control | None:
    """A train for a problem that is steady or has a horizon, if it beats the rival; else that."""
    is_direct = _is_separable(problem)
    if not is_direct and (problem.horizon is not None or not _is_convex(problem)):
        return rival
    walker = Walker(walk_problem(problem), "points")
    budget = Budget(walker, effort, rule)
    rival_loss = math.inf
    first_cost = TUNING.solve_cost * problem.domain.dim
    is_wanted = True
    if rival is not None and rival.verdict is not None:
        variance = (rival.verdict.deviation / rival.verdict.plain_deviation) ** 2
        rival_loss = variance * rival.verdict.walk_cost
        # However good the rival, a solve that costs less than its fit did is worth a trial.
        is_cheap = is_direct and first_cost < rival.verdict.fit_cost
        is_wanted = is_cheap or not _is_enough(1 / max(variance, 1e-40), effort)
    if not is_wanted or budget.left < first_cost:
        return rival
    if _is_too_rough(problem):
        return rival

    sampler: Sampler
    if problem.horizon is None:
        sampler = Boundary(problem, walker, rng)
        checked = Rows.joined(sampler.survey, _boundary_rows(sampler, TUNING.n_checked))
    else:
        sampler = Region(problem, walker, rng)
        checked = sampler.even(TUNING.n_checked)
    n_walks = int(np.clip(TUNING.pilot_coordinates / problem.domain.dim, *TUNING.n_pilot_walks))
    judge = Judge(Pilot(sampler, n_walks, TUNING.pilot_steps), checked, budget)
    plain = judge.plain
    if not plain.loss:
        return rival
    if is_direct:
        stages = _direct_stages(sampler, budget, roundings)
    else:
        stages = _swept_stages(sampler, budget)
    best = _best_of(stages, judge, checked)
    loss = best.loss / plain.guarded_variance
    if rule.least_gain * loss > min(rival_loss, plain.walk_cost):
        return rival
    is_low = problem.domain.dim < TUNING.least_dimensions[1]
    has_strong_rival = is_low or problem.horizon is not None
    least_gain = TUNING.least_smooth_gain if has_strong_rival else 1.0
    if rival is not None and least_gain * best.guarded_variance > plain.guarded_variance:
        return rival
    verdict = Verdict(
        deviation=judge.scale * math.sqrt(best.guarded_variance),
        plain_deviation=judge.scale * math.sqrt(plain.guarded_variance),
        scale=judge.scale,
        walk_cost=best.walk_cost,
        fit_cost=budget.spent + (rival.verdict.fit_cost if rival and rival.verdict else 0.0),
    )
    return replace(best.control, method="tensor train", verdict=verdict)


def lone_train(
    problem: PreparedProblem, operations: float, rng: np.random.Generator
) -> TrainOfPoints | None:
    """The best train for so many operations, as a function of users' points at the time 0.

    It is None unless it can be solved for directly: least squares leave large errors in corners.
    """
    if not _is_separable(problem):
        return None
    rule = replace(RULE, free_operations=operations, credited_points=0.0, least_gain=0.0)
    effort = Effort(RULE.most_rarity, 100.0, False, math.inf)
    control = fit_train(problem, effort, rng, None, rule, (TUNING.finest_rounding,))
    if control is None or not control.bases:
        return None
    basis = control.bases[0]
    assert isinstance(basis, TrainBasis)
    train = basis.train
    if problem.horizon is not None:
        train = train.with_first_fixed(problem.horizon * basis.operator.time_scale)
    matrix = basis.directions @ basis.operator.whitening
    return TrainOfPoints(train, matrix, -matrix @ basis.operator.origin)


def _is_enough(gain: float, effort: Effort) -> bool:
    """Whether a variance that is so much lower leaves nothing to gain."""
    meets_tolerance = effort.has_tolerance and gain * TUNING.fewest_walks > effort.n_walks
    return gain > RULE.largest_gain or meets_tolerance


def _is_convex(problem: PreparedProblem) -> bool:
    """Whether the domain is one of the bounded shapes that get a train by sweeps."""
    domain = problem.domain
    is_large = domain.dim >= TUNING.least_dimensions[1]
    return is_large and isinstance(domain, Box | Ball | Polytope) and not domain.is_open


def _is_separable(problem: PreparedProblem) -> bool:
    """Whether the operator and the walls act on each axis by itself."""
    domain = problem.domain
    is_large = domain.dim >= TUNING.least_dimensions[0]
    is_box = is_large and isinstance(domain, Box) and not domain.is_open
    has_even_walls = not np.isnan(problem.data.boundary.constant_transfers).any()
    return is_box and has_even_walls and problem.operator.is_diagonal


def _best_of(stages: Iterator[list[TrainBasis]], judge: Judge, checked: Rows) -> Trial:
    """Try each stage's trains, until the goal is reached or several stages have gained nothing."""
    sampler = judge.pilot.sampler
    plain = judge.plain
    trials: list[Trial] = []
    losses = []  # The least after each stage. The first trains may well be worse than none.
    fraction = 1 / max(judge.pilot.visits_per_walk / TUNING.residuals_per_walk, 1.0)
    for bases in stages:
        for basis in bases:
            source = TrainSource(basis.operator, basis.directions, basis.knots, basis.cores)
            rounding = ROUNDING * len(basis.cores) * judge.scale
            control = Control(sampler.problem, sampler.operator, (basis,), (source,))
            control = replace(
                control, rounding=rounding, source_fraction=fraction, peaks_at_boundary=True
            )
            misfits = sampler.centred(checked, checked.misfits(control))
            trials.append(judge.trial(control, checked, misfits))
        best = min(trials, key=lambda trial: trial.loss)
        losses.append(best.loss)
        earlier = losses[-1 - RULE.patience] if len(losses) > RULE.patience else math.inf
        gain = plain.guarded_variance / best.guarded_variance
        if RULE.noticeable_gain * best.loss > earlier or _is_enough(gain, judge.budget.effort):
            break
    return min([plain, *trials], key=lambda trial: trial.loss)


def _basis(operator: FitOperator, directions: Floats, train: Train) -> TrainBasis:
    return TrainBasis(operator, directions, tuple(axis.knots for axis in train.axes), train.cores)


def _direct_stages(
    sampler: Sampler, budget: Budget, roundings: tuple[float, ...]
) -> Iterator[list[TrainBasis]]:
    operator = sampler.operator
    equation = _box_equation(sampler.problem, operator)
    cost = TUNING.solve_cost * operator.dim
    for refinement, most_rank in TUNING.solves:
        if cost > budget.left:
            return
        most_entries = budget.left / (TUNING.entry_cost * operator.dim)
        try:
            with np.errstate(all="ignore"):
                train = solve_on_box(equation, refinement, most_rank, most_entries, sampler.rng)
        except (ValueError, ArithmeticError):
            # Data may be undefined on edges, where no walk ends. The walks report any other fault.
            return
        budget.spent += cost
        cost *= TUNING.growth
        trains: list[Train] = []
        for each in map(train.rounded, roundings):
            if not trains or each.cost < TUNING.cheaper * trains[-1].cost:
                trains.append(each)
        yield [_basis(operator, np.eye(operator.dim), each) for each in trains]


def _box_equation(problem: PreparedProblem, operator: FitOperator) -> BoxEquation:
    dim = operator.dim
    bounds = problem.domain.bounds
    boundary = problem.data.boundary
    horizon = problem.horizon
    # Face 2k + 1 has the conormal ½σσᵀeₖ, and face 2k the opposite.
    conormals = np.diag(np.diag(problem.covariance) / 2).repeat(2, axis=0)
    conormals[::2] *= -1
    slopes = conormals @ np.diag(operator.whitening)
    sides = [
        Side(float(h), float(slope)) if is_wall else Side(1.0, 0.0)
        for is_wall, h, slope in zip(
            boundary.is_wall, boundary.constant_transfers, slopes, strict=True
        )
    ]

    def arguments(places: Floats) -> tuple[Floats, Floats | None]:
        points = np.clip(operator.origin + places[:, -dim:] * np.diag(operator.matrix), *bounds)
        if horizon is None:
            return points, None
        return points, np.maximum(horizon - places[:, 0] / operator.time_scale, 0.0)

    def source(places: Floats) -> Floats:
        return problem.data.source(*arguments(places)) / operator.time_scale

    def data(places: Floats, faces: Integers) -> Floats:
        values = np.empty(len(faces))
        is_terminal = faces < 0
        is_wall = boundary.is_wall[faces] & ~is_terminal
        if is_terminal.any():
            values[is_terminal] = problem.data.terminal(arguments(places[is_terminal])[0])
        for rows in map(np.flatnonzero, (is_wall, ~is_wall & ~is_terminal)):
            if not len(rows):
                continue
            parts = faces[rows]
            points, times = arguments(places[rows])
            points[np.arange(len(rows)), parts // 2] = bounds[parts % 2, parts // 2]
            if is_wall[rows[0]]:
                values[rows] = boundary.inflow(points, parts, times, conormals[parts])
            else:
                values[rows] = boundary(points, parts, times)
        return values

    span = None if horizon is None else horizon * operator.time_scale
    corners = operator.to_places(bounds)
    return BoxEquation(corners, operator.drift, operator.killing, span, sides, source, data)


def _swept_stages(sampler: Sampler, budget: Budget) -> Iterator[list[TrainBasis]]:
    assert isinstance(sampler, Boundary)
    directions, ends = _axes_of(sampler)
    train = constant_train(tuple(Axis.on(each) for each in ends))
    shape = Shape.even(2, np.full(len(ends), 2))
    while True:
        n_rows = int(TUNING.rows_per_unknown * shape.n_unknowns) + TUNING.n_checked
        cost = shape.sweep_cost(n_rows)
        if cost > budget.left:
            return
        budget.spent += cost
        outer = _boundary_rows(sampler, n_rows // 2)
        tried = _far_rows(sampler, len(outer))
        misses = (
            tried.values - tried.left_sides(_basis(sampler.operator, directions, train).apply)[0]
        )
        worst = np.argsort(-np.abs(misses), kind="stable")[: int(TUNING.worst_fraction * n_rows)]
        outer = Rows.joined(outer, tried.take(worst))
        rows = Rows.joined(outer, _equation_rows(sampler, outer, n_rows // 2))
        form = np.vstack([rows.forms[:, 0], directions @ rows.forms[:, 1:-1].T, rows.forms[:, -1]])
        conditions = Conditions(directions @ rows.lanes, form, _metric(directions), rows.values)
        train, worths = swept(train, conditions, shape, sampler.rng)
        yield [_basis(sampler.operator, directions, train)]
        shape = shape.grown(worths, TUNING.sweep_growth, np.full(len(ends), DEGREE + 1))


def _axes_of(sampler: Sampler) -> tuple[Floats, Floats]:
    """Unit directions in y, and the domain's least and largest coordinate along each."""
    operator = sampler.operator
    domain = sampler.domain
    directions = np.eye(operator.dim)
    if isinstance(domain, Ball):
        radii = domain.radius * np.linalg.norm(operator.whitening, axis=1)
        return directions, operator.to_places(domain.center[None]).T + np.outer(radii, [-1, 1])
    normals, offsets = domain.halfspaces()
    offsets = offsets - normals @ operator.origin
    normals = normals @ operator.matrix
    units = unit_vectors(normals)
    is_repeat = np.tril(np.abs(units @ units.T) > 1 - 1e-12, -1).any(axis=1)
    if np.sum(~is_repeat) <= 2 * operator.dim:
        directions = units[~is_repeat]
    lengths = np.linalg.norm(normals, axis=1)

    def least(direction: Floats) -> float:
        return float(linprog(direction, units, offsets / lengths, bounds=(None, None)).fun)

    return directions, np.array([[least(each), -least(-each)] for each in directions])


def _boundary_rows(boundary: Boundary, count: int) -> Rows:
    n_far = int(TUNING.far_fraction * count)
    return Rows.joined(boundary.uniform(count - n_far), _far_rows(boundary, n_far))


def _far_rows(boundary: Boundary, n_far: int) -> Rows:
    """Rows that are closest to far places, along a few axes or along all."""
    rng = boundary.rng
    steps = rng.standard_normal((n_far, boundary.operator.dim)) ** rng.choice([1, 3, 7], (n_far, 1))
    far = boundary.inner(n_far) + unit_vectors(steps) * 10 ** rng.uniform(-0.5, 1, (n_far, 1))
    closest = boundary.domain.closest_points(boundary.operator.to_points(far))
    return boundary.rows(*closest).weighted(TUNING.far_weight)


def _equation_rows(boundary: Boundary, outer: Rows, count: int) -> Rows:
    """At uniform places, and between the middle and the `outer` rows.

    A residual counts for the time that walks spend near it, which is less beside the boundary.
    """
    operator = boundary.operator
    rng = boundary.rng
    even = boundary.inner(count // 2)
    middle = even.mean(axis=0)
    fractions = rng.random((count - len(even), 1)) ** 0.5
    deep = middle + fractions * (rng.choice(outer.places, len(fractions)) - middle)
    places = np.vstack([even, deep])
    gaps = np.maximum(boundary.signed_distances(places), 0.0)
    weights = np.sqrt(np.minimum(gaps / gaps[: len(even)].mean(), 2.0))
    weights *= TUNING.interior_weight * boundary.walker.scales.longest_step
    values = boundary.problem.data.source(operator.to_points(places))
    return Rows(places, np.tile(_source_form(operator), (count, 1)), values).weighted(weights)
