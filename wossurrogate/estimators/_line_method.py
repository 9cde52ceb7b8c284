"""Materials, time and floating pieces in 1-d: mixed spectral elements, and Galerkin steps in time.

The unknowns are the flux q = −k u′, which is continuous and of degree p + 1 on each element, and u,
which is of degree p and may jump. For all w like q and all φ like u,

    ∫ q w / k + Σ Ω q w − ∫ u w′ + Σ û n w = 0,
    ∫ (q′ − v q / k + c u + capacity · ∂u/∂t) φ = ∫ f φ.

The first sum is over the contacts, and the second over the ends, whose conditions give the value û.
Unlike the form in u alone, this one loses no digits to tiny elements or to large contrasts. So
bisection can close in on any jump in the data.

On a step in time of length Δ, the unknowns are a sum of Legendre polynomials with coefficients Y:

    (G ⊗ M/Δ + I ⊗ S) Y = b + G e₀ ⊗ M y₀/Δ,

where M y′ + S y = b is the system above, and y₀ is its state before the step. In the eigenvectors
of G this is one complex system like the steady one for each conjugate pair.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from itertools import pairwise
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.polynomial import legendre
from scipy import sparse
from scipy.sparse.linalg import splu
from sklearn.exceptions import ConvergenceWarning

from .._arguments import Booleans, Floats, Integers
from ..domains import Part
from ..problems import PointSource, PreparedProblem, Problem, prepare
from ._method import Approximation, Estimate, Method, Settings, blank_estimate
from ._points import blocks
from ._warnings import warn_user


@dataclass(frozen=True)
class LineTuning:
    #: The degree of u in space and the terms in time: of the solution, and of its check.
    degrees: tuple[int, int] = (10, 8)
    n_time_terms: tuple[int, int] = (8, 6)
    #: As fractions of u's range: the highest terms that an element and a step may keep.
    steady_tolerance: float = 1e-11
    transient_tolerance: float = 1e-7
    #: The first march only finds u's range.
    first_tolerance: float = 1e-3
    #: The fraction of a field's integral that its polynomials may miss on an element.
    data_tolerance: float = 1e-12
    #: Each material's data are scanned at so many points, for what would pass between its nodes.
    n_scanned: int = 4096
    #: Elements are cut here, off the round numbers at which a jump would show on neither side.
    cut: float = 0.4817
    #: Rounds of refinement, and the elements after which they stop, for steady and transient data.
    most_rounds: tuple[int, int] = (48, 6)
    most_elements: tuple[int, int] = (4096, 256)
    #: As fractions of the duration: the first step after a switch, the shortest step whose layers
    #: the elements resolve, and the shortest that rough data can force long after a switch.
    shortest_step: float = 2.0**-36
    resolved_step: float = 2.0**-22
    rough_step: float = 2.0**-10
    #: A brief pulse forces up to so many steps of `rough_step`. After more, their errors add up at
    #: random, and the bar is kept from falling.
    few_rough_steps: int = 16
    #: The most steps × elements, which take 1.5 kB each.
    most_cells: int = 200_000


TUNING = LineTuning()
# The two fields of a solution.
_U, _FLUX = range(2)
# An element of this many of the domain's roundings is not split.
_NARROWEST = 64


class LineMesh(NamedTuple):
    """The elements in order, each with its material and the number of its connected piece."""

    lows: Floats
    highs: Floats
    materials: Integers
    pieces: Integers

    @classmethod
    def of(cls, problem: PreparedProblem) -> LineMesh:
        """One on which the data are close to polynomials."""
        facets = problem.partition.facets()
        places = facets.corners[:, 0, 0]
        order = np.argsort(places)
        lefts = order[facets.normals[order, 0] < 0]
        rights = order[facets.normals[order, 0] > 0]
        pieces = np.cumsum(facets.other[lefts] < 0) - 1
        mesh = cls(places[lefts], places[rights], facets.material[lefts], pieces)
        mesh = mesh.cut_at(np.concatenate(list(_first_cuts(problem, mesh))))
        for field in _fields_in_space(problem):
            mesh = mesh._resolving(field, problem.domain.rounding)
        return mesh

    @property
    def widths(self) -> Floats:
        return self.highs - self.lows

    def locate(self, places: Floats) -> Integers:
        """At the border of two elements, the one on the right."""
        return np.maximum(np.searchsorted(self.lows, places, "right") - 1, 0)

    def cut_at(self, places: Floats) -> LineMesh:
        owners = self.locate(places)
        places = np.unique(places[(self.lows[owners] < places) & (places < self.highs[owners])])
        lows = np.sort(np.append(self.lows, places))
        owners = self.locate(lows)
        highs = np.sort(np.append(self.highs, places))
        return LineMesh(lows, highs, self.materials[owners], self.pieces[owners])

    def split(self, is_chosen: Booleans) -> LineMesh:
        return self.cut_at((self.lows + TUNING.cut * self.widths)[is_chosen])

    def sample(self, field: Callable[..., Floats], nodes: Floats) -> Floats:
        """field(points, materials=) at these nodes of [−1, 1] on each element."""
        points = self.lows[:, None] + self.widths[:, None] * (nodes + 1) / 2
        values = field(points.reshape(-1, 1), materials=self.materials.repeat(len(nodes)))
        return values.reshape(points.shape)

    def _resolving(self, field: Callable[..., Floats], rounding: float) -> LineMesh:
        # Chebyshev's extreme points leave no room for a jump to hide beside a border.
        nodes = (1 - 1e-9) * np.cos(np.linspace(0, np.pi, TUNING.degrees[0] + 3))
        highest_terms = np.linalg.inv(legendre.legvander(nodes, len(nodes) - 1))[-2:]
        mesh = self
        while len(mesh.lows) < TUNING.most_elements[0]:
            values = mesh.sample(field, nodes)
            missed = np.abs(values @ highest_terms.T).sum(axis=1) * mesh.widths
            is_rough = missed > TUNING.data_tolerance * (np.abs(values).mean(axis=1) @ mesh.widths)
            is_rough &= mesh.widths > _NARROWEST * rounding
            if not is_rough.any():
                break
            mesh = mesh.split(is_rough)
        return mesh


def _first_cuts(problem: PreparedProblem, layers: LineMesh) -> Iterator[Floats]:
    """Round narrow features, and in a transient towards the ends of each material."""
    yield layers.lows + TUNING.cut * layers.widths
    for peak in problem.features.peaks():
        # A point source is spread over an element of next to no width.
        yield peak.point + np.array([-1, 1]) * (peak.width or 4 * problem.domain.rounding)
        if peak.width:
            yield peak.bounds.ravel()
    for field in _fields_in_space(problem):
        yield _sharp_places(layers, field)
    if problem.transient is not None:
        middle = np.zeros(1)
        k = layers.sample(partial(_diffusivity, problem), middle)
        capacity = layers.sample(partial(problem.coefficient_at, "capacity"), middle)
        thinnest = np.sqrt(k / capacity * TUNING.resolved_step * problem.transient.duration)
        # The elements shrink threefold towards each end, down to the thinnest boundary layer.
        depths = layers.widths[:, None] / 3.0 ** np.arange(2, 24)
        for ends, sign in ((layers.lows, 1), (layers.highs, -1)):
            yield (ends[:, None] + sign * depths)[depths > thinnest]


def _sharp_places(layers: LineMesh, field: Callable[..., Floats]) -> Floats:
    """Where the second difference has a maximum that is far above its median, and its rounding."""
    fractions = (np.arange(TUNING.n_scanned) + TUNING.cut) / TUNING.n_scanned
    values = layers.sample(field, 2 * fractions - 1)
    bends = np.abs(np.diff(values, 2, axis=1))
    least = 100 * np.median(bends, axis=1) + 1e-6 * np.abs(values).max(axis=1)
    middle = bends[:, 1:-1]
    is_sharp = (middle > least[:, None]) & (middle > bends[:, :-2]) & (middle >= bends[:, 2:])
    rows, columns = np.nonzero(is_sharp)
    return layers.lows[rows] + layers.widths[rows] * fractions[columns + 2]


def _diffusivity(problem: PreparedProblem, points: Floats, materials: Integers) -> Floats:
    relative = problem.coefficient_at("diffusivity", points, None, materials)
    return problem.covariance.item() / 2 * relative


def _velocity(problem: PreparedProblem) -> Callable[..., Floats]:
    varying = problem.data.varying
    drift = None if varying is None else varying.drift
    if drift is None:
        return lambda points, materials: np.full(len(points), -problem.drift[0])
    return lambda points, materials: -drift(points)[0]


def _source(problem: PreparedProblem, time: float) -> Callable[..., Floats]:
    return lambda x, materials: problem.source_at(x, np.full(len(x), time), materials)


def _fields_in_space(problem: PreparedProblem) -> Iterator[Callable[..., Floats]]:
    yield lambda points, materials: 1 / _diffusivity(problem, points, materials)
    yield partial(problem.coefficient_at, "reaction")
    yield _velocity(problem)
    if problem.transient is None:
        yield _source(problem, 0.0)
        return
    initial = problem.transient.initial
    yield lambda points, materials: initial(points)
    yield partial(problem.coefficient_at, "capacity")
    is_timed = any(each.source.may_vary_in_time for each in problem.material_data)
    for start, end in pairwise(problem.restarts if is_timed else problem.restarts[:2]):
        yield _source(problem, start + TUNING.cut * (end - start))


class _System:
    """M y′ + S y = b. y holds q at the borders, and then each element's other terms of q and u."""

    def __init__(self, problem: PreparedProblem, mesh: LineMesh, degree: int) -> None:
        self._problem = problem
        self._mesh = mesh
        n = len(mesh.lows)
        self._nodes, weights = legendre.leggauss(degree + 3)
        self._weights = mesh.widths[:, None] * weights / 2
        lefts = np.arange(n) + mesh.pieces
        inner = lefts[-1] + 2 + np.arange(n * (2 * degree + 1)).reshape(n, -1)
        self._q = np.column_stack([lefts, lefts + 1, inner[:, :degree]])
        self._u = inner[:, degree:]
        self._size = int(inner.max()) + 1
        #: Legendre coefficients of q's basis: two straight lines, and the integrals of P₁, P₂, ...
        self._q_basis = legendre.legint(np.eye(degree + 1)[:, [0, *range(degree + 1)]], lbnd=-1)
        self._q_basis[:2, :2] = [[0.5, 0.5], [-0.5, 0.5]]
        self._phi = np.asarray(legendre.legvander(self._nodes, degree), float)
        self._w = legendre.legvander(self._nodes, degree + 1) @ self._q_basis
        self._k = mesh.sample(partial(_diffusivity, problem), self._nodes)

        is_first = np.diff(mesh.pieces, prepend=-1) > 0
        is_last = np.roll(is_first, -1)
        self._ends = np.append(lefts[is_first], lefts[is_last] + 1)
        self._normals = np.repeat([-1.0, 1.0], is_first.sum())
        places = np.append(mesh.lows[is_first], mesh.highs[is_last])[:, None]
        self._places, self.end_parts = problem.domain.closest_points(places)
        self.stiffness = self._with_conditions(self._volume_terms())

    def _matrix(self, rows: Integers, columns: Integers, blocks: Floats) -> Any:
        rows, columns, blocks = np.broadcast_arrays(rows[:, :, None], columns[:, None], blocks)
        entries = blocks.ravel(), (rows.ravel(), columns.ravel())
        return sparse.csc_array(entries, shape=(self._size, self._size))

    def _products(self, left: Floats, factors: Floats, right: Floats) -> Floats:
        return (left.T * (self._weights * factors)[:, None]) @ right

    def _volume_terms(self) -> Any:
        problem = self._problem
        mesh = self._mesh
        phi = self._phi
        w = self._w
        norms = 2 / (2 * np.arange(phi.shape[1]) + 1)
        slopes = norms[:, None] * legendre.legder(self._q_basis)
        carried = self._products(phi, mesh.sample(_velocity(problem), self._nodes) / self._k, w)
        reaction = mesh.sample(partial(problem.coefficient_at, "reaction"), self._nodes)
        resistive = self._products(w, 1 / self._k, w)
        if problem.materials is not None:
            contacts = problem.materials.resistances[mesh.materials[:-1], mesh.materials[1:]]
            resistive[:-1, 1, 1] += np.where(np.diff(mesh.pieces), 0.0, contacts)
        return (
            self._matrix(self._q, self._q, resistive)
            - self._matrix(self._q, self._u, slopes.T)
            + self._matrix(self._u, self._q, slopes - carried)
            + self._matrix(self._u, self._u, self._products(phi, reaction, phi))
        )

    def _with_conditions(self, matrix: Any) -> Any:
        """An end's row r equals −n û. So r = −n g on a value, and q + h r = −n H on a wall."""
        boundary = self._problem.data.boundary
        is_wall = boundary.is_wall[self.end_parts]
        factors = np.ones(self._size)
        transfers = boundary.transfer(self._places.copy(), self.end_parts)
        factors[self._ends] = np.where(is_wall, transfers, 1.0)
        of_flux = np.bincount(self._ends, is_wall, self._size)
        return sparse.csc_array(sparse.diags_array(factors) @ matrix + sparse.diags_array(of_flux))

    def load(self, time: float) -> Floats:
        problem = self._problem
        boundary = problem.data.boundary
        load = self._weighted(self._mesh.sample(_source(problem, time), self._nodes))
        for source in problem.data.concentrated:
            if isinstance(source, PointSource):
                load[self._u[self._mesh.locate(source.position), 0]] += source.strength
        at = self._places.copy(), self.end_parts, np.full(len(self._ends), time)
        data = np.where(
            boundary.is_wall[self.end_parts], boundary.inflow(*at, at[0]), boundary(*at)
        )
        load[self._ends] = -self._normals * data
        return load

    def _weighted(self, values: Floats) -> Floats:
        load = np.zeros(self._size)
        load[self._u] = (self._weights * values) @ self._phi
        return load

    def fields(self, y: Floats) -> Floats:
        """u and q as Legendre series, for states y: of shape (len(y), 2, elements, terms)."""
        u = np.pad(y[:, self._u], [(0, 0), (0, 0), (0, 1)])
        return np.stack([u, y[:, self._q] @ self._q_basis.T], axis=1)

    def steady(self) -> Floats:
        """On a floating piece, a uniform sink takes up rounding's imbalance, and ∫ u = 0."""
        mesh = self._mesh
        floating = mesh.pieces[mesh.locate(self._problem.floating_points[:, 0])]
        means = np.zeros((len(floating), self._size))
        means[:, self._u[:, 0]] = (mesh.pieces == floating[:, None]) * mesh.widths
        matrix = self.stiffness
        if len(floating):
            matrix = sparse.block_array([[matrix, means.T], [means, None]], format="csc")
        load = np.append(self.load(0.0), np.zeros(len(floating)))
        factors = splu(matrix)
        y = factors.solve(load)
        y += factors.solve(load - matrix @ y)
        return self.fields(y[None])[None]

    @cached_property
    def _capacities(self) -> Floats:
        return self._mesh.sample(partial(self._problem.coefficient_at, "capacity"), self._nodes)

    @cached_property
    def mass(self) -> Any:
        return self._matrix(
            self._u, self._u, self._products(self._phi, self._capacities, self._phi)
        )

    def initial_heat(self) -> Floats:
        """M y at time 0."""
        assert self._problem.transient is not None
        initial = self._problem.transient.initial
        values = self._mesh.sample(lambda points, materials: initial(points), self._nodes)
        return self._weighted(self._capacities * values)


class _Stepper:
    """Takes steps in time, from the state `heat` = M y. `is_steady` data are read only once."""

    def __init__(self, system: _System, n_terms: int, is_steady: bool) -> None:
        self.system = system
        self.heat = system.initial_heat()
        i, j = np.indices((n_terms, n_terms))
        self._derivative = (2 * i + 1) * np.where(j > i, 1.0, (-1.0) ** (i + j))
        rates, vectors = np.linalg.eig(self._derivative)
        self._rates = rates[rates.imag > 0]
        self._to_modes = np.linalg.inv(vectors)[rates.imag > 0]
        self._from_modes = 2 * vectors[:, rates.imag > 0]
        self._nodes = legendre.leggauss(n_terms)[0]
        self._to_terms = np.linalg.inv(legendre.legvander(self._nodes, n_terms - 1))
        self._steady_load = system.load(0.0) if is_steady else None
        # One for each length of step, from the duration down to the shortest.
        self._factors = lru_cache(maxsize=40)(self._factorised)

    def _factorised(self, step: float) -> list[Any]:
        system = self.system
        return [splu(system.stiffness + rate / step * system.mass) for rate in self._rates]

    def attempt(self, start: float, step: float) -> Floats:
        """Y for a step from `heat`."""
        loads = np.outer(self._derivative[:, 0], self.heat / step)
        if self._steady_load is None:
            times = start + step * (self._nodes + 1) / 2
            loads += self._to_terms @ np.array([self.system.load(time) for time in times])
        else:
            loads[0] += self._steady_load
        pairs = zip(self._factors(step), self._to_modes @ loads, strict=True)
        return (self._from_modes @ np.array([each.solve(load) for each, load in pairs])).real

    def accept(self, terms: Floats) -> Floats:
        self.heat = self.system.mass @ terms.sum(axis=0)
        return self.system.fields(terms)


class LineSolution(NamedTuple):
    """u and q as Legendre series. A steady solution has one step, of one term.

    `terms` has the axes (step, term in time, u or q, element, term in space). `bars` bound its
    distance from a solution of lower degrees, and have the axes (step, u or q, element).
    """

    mesh: LineMesh
    starts: Floats
    steps: Floats
    terms: Floats
    bars: Floats


def solve_on_line(problem: PreparedProblem) -> LineSolution:
    """Split the elements whose highest terms are too large, and solve again, until none is."""
    mesh = LineMesh.of(problem)
    is_transient = problem.transient is not None
    tolerance = TUNING.transient_tolerance if is_transient else TUNING.steady_tolerance
    starts = np.zeros(1)
    steps = np.ones(1)
    u_range = 0.0
    for remaining in reversed(range(TUNING.most_rounds[is_transient])):
        system = _System(problem, mesh, TUNING.degrees[0])
        is_first_march = is_transient and not u_range
        if problem.transient is None:
            terms = judged = system.steady()
        else:
            starts, steps, terms = _march(problem, system, u_range)
            judged = terms[steps >= TUNING.resolved_step * problem.transient.duration]
        u_range = _range_of(terms)
        highest = np.abs(judged[:, 0, _U, :, -3:]).sum(axis=2).max(axis=0)
        is_coarse = highest > tolerance * u_range
        is_coarse &= mesh.widths > _NARROWEST * problem.domain.rounding
        if not remaining or len(mesh.lows) >= TUNING.most_elements[is_transient]:
            is_coarse[:] = False
        if not (is_coarse.any() or is_first_march):
            break
        mesh = mesh.split(is_coarse)
    return LineSolution(mesh, starts, steps, terms, _bars(problem, mesh, starts, steps, terms))


def _bars(
    problem: PreparedProblem, mesh: LineMesh, starts: Floats, steps: Floats, terms: Floats
) -> Floats:
    """The distance from a solution of lower degrees on the same elements and steps."""
    system = _System(problem, mesh, TUNING.degrees[1])
    if problem.transient is None:
        lower = system.steady()
    else:
        stepper = _Stepper(system, TUNING.n_time_terms[1], not problem.timed_fields)
        pairs = zip(starts, steps, strict=True)
        lower = np.array([stepper.accept(stepper.attempt(*pair)) for pair in pairs])
    differences = terms.copy()
    differences[:, : lower.shape[1], ..., : lower.shape[-1]] -= lower
    means = terms[:, 0, :, :, 0]
    floor = 1e-13 * np.abs(means).max(axis=2, keepdims=True)
    if problem.timed_fields:  # Both degrees share their steps, and miss the same tails of a pulse.
        floor += TUNING.transient_tolerance * np.ptp(means, axis=(0, 2))[:, None]
    bars = np.abs(differences).sum(axis=(1, 4)) + floor
    if problem.transient is not None:
        # Steps that cannot follow the data add random errors, and two such sums may meet by chance.
        highest = np.abs(terms[:, -1, _U]).sum(axis=2).max(axis=1)
        is_rough = highest > 2 * TUNING.transient_tolerance * _range_of(terms)
        is_rough &= steps > TUNING.rough_step * problem.transient.duration / 2
        is_after = np.cumsum(is_rough) > TUNING.few_rough_steps
        bars[is_after] = np.maximum.accumulate(bars[is_after])
    return bars


def _range_of(terms: Floats) -> float:
    """That of u, with an allowance for the rounding of a large level."""
    means = terms[..., 0, 0, :, 0]
    return float(np.ptp(means) + 1e-3 * np.abs(means).max() + 1e-300)


def _march(
    problem: PreparedProblem, system: _System, u_range: float
) -> tuple[Floats, Floats, Floats]:
    """The steps' starts, lengths and terms. Lengths are halved and doubled, so that they repeat."""
    assert problem.transient is not None
    duration = problem.transient.duration
    stepper = _Stepper(system, TUNING.n_time_terms[0], not problem.timed_fields)
    limit = TUNING.transient_tolerance * u_range
    taken: list[tuple[float, float, Floats]] = []
    for restart, end in pairwise(problem.restarts):
        start = restart
        step = duration / 8
        while start < end:
            length = min(step, end - start)
            terms = stepper.attempt(start, length)
            fields = system.fields(terms)
            if not u_range:
                limit = max(limit, TUNING.first_tolerance * _range_of(fields))
            error = np.abs(fields[-1, 0]).sum(axis=1).max()
            shortest = min((start - restart) / 4, TUNING.rough_step * duration)
            shortest = max(shortest, TUNING.shortest_step * duration)
            if error > limit and step > shortest:
                step /= 2
                continue
            taken.append((start, length, stepper.accept(terms)))
            start = end if length < step else start + length
            if error < limit / 8 or 2 * step <= shortest:
                step *= 2
            if len(taken) * fields.shape[2] > TUNING.most_cells:
                raise ValueError(
                    f"The data change too often within the duration: {len(taken):,} steps reach "
                    f"only t = {start:.3g}. Shorten the duration, or give their mean over a cycle."
                )
    starts, steps, terms = map(np.array, zip(*taken, strict=True))
    return starts, steps, terms


class LineMethod(Method):
    """It has no randomness, and solves again when a stored copy is first used."""

    kind = "line"
    name = "spectral elements"
    walk_cost = 1.0

    def __init__(self, problem: Problem) -> None:
        self._problem = prepare(problem)

    @classmethod
    def fit(cls, problem: Problem) -> Self:
        method = cls(problem)
        _ = method.solution
        return method

    @cached_property
    def solution(self) -> LineSolution:
        return solve_on_line(self._problem)

    def values(self, points: Floats, settings: Settings) -> Estimate:
        return self._estimate(self._at_points(_U, points), settings)

    def gradients(self, points: Floats, settings: Settings) -> Estimate:
        places = points[:, :1].astype(np.float64)
        materials = self.solution.mesh.materials[self._elements(places[:, 0])]
        k = _diffusivity(self._problem, places, materials)
        flux, std = self._at_points(_FLUX, points)
        return self._estimate(np.array([-flux / k, std / k])[..., None], settings)

    def flux(self, part: Part, settings: Settings, times: Floats | None = None) -> Estimate:
        value, std, normals = self._on_part(_FLUX, part, times)
        return self._estimate(np.array([-value @ normals, std.sum(axis=1)]), settings)

    def mean(
        self,
        part: Part | None,
        settings: Settings,
        times: Floats | None = None,
        material: int | None = None,
    ) -> Estimate:
        if part is not None:
            return self._estimate(np.mean(self._on_part(_U, part, times)[:2], axis=2), settings)
        solution = self.solution
        weights = solution.mesh.widths
        if material is not None:
            weights = weights * (solution.mesh.materials == material)
        steps, in_time = self._in_time(np.zeros(1) if times is None else times)
        means = np.einsum("nje,nj->ne", solution.terms[steps, :, _U, :, 0], in_time)
        both = np.array([means, solution.bars[steps, _U]])
        return self._estimate(both @ weights / weights.sum(), settings)

    def smooth(self, aim: float, enough_leaves: float) -> Approximation:
        error = float(np.median(self.solution.bars[:, _U].max(axis=1)))
        return Approximation(lambda points: self._at_points(_U, points)[0], error, self)

    def _on_part(self, field: int, part: Part, times: Floats | None) -> tuple[Floats, ...]:
        """The value and its bar for each time and each end in the part, and the ends' normals."""
        facets = self._problem.partition.facets()
        is_chosen = self._problem.facets_in(part)
        places, when = np.meshgrid(facets.corners[is_chosen], 0.0 if times is None else times)
        found = self._at_points(field, np.column_stack([places.ravel(), when.ravel()]))
        return *found.reshape(2, *places.shape), facets.normals[is_chosen, 0]

    def _elements(self, places: Floats) -> Integers:
        """On an interface, that of the later material."""
        mesh = self.solution.mesh
        slack = self._problem.domain.rounding
        left = mesh.locate(places - slack)
        right = mesh.locate(places + slack)
        is_left = (mesh.materials[left] > mesh.materials[right]) & (
            places - slack <= mesh.highs[left]
        )
        return np.where(is_left, left, right)

    def _in_time(self, times: Floats) -> tuple[Integers, Floats]:
        """The step that holds or ends at each time, and its polynomials there."""
        solution = self.solution
        steps = np.maximum(np.searchsorted(solution.starts, times) - 1, 0)
        local = 2 * (times - solution.starts[steps]) / solution.steps[steps] - 1
        return steps, np.asarray(legendre.legvander(local, solution.terms.shape[1] - 1), float)

    def _at_points(self, field: int, points: Floats) -> Floats:
        """Rows of the value and its bar."""
        mesh, _, _, terms, bars = self.solution
        found = np.empty((2, len(points)))
        for rows in blocks(points):
            places = points[rows, 0].astype(np.float64)
            elements = self._elements(places)
            local = 2 * (places - mesh.lows[elements]) / mesh.widths[elements] - 1
            in_space = legendre.legvander(local.clip(-1, 1), terms.shape[-1] - 1)
            steps, in_time = self._in_time(points[rows, -1].astype(np.float64))
            own = terms[steps, :, field, elements]
            found[0, rows] = np.einsum("nji,nj,ni->n", own, in_time, in_space)
            found[1, rows] = bars[steps, field, elements]
        return found

    def _estimate(self, found: Floats, settings: Settings) -> Estimate:
        result = blank_estimate(found.shape[1:], self.name)
        result.value[:], result.std[:] = found
        if result.std.max() > (settings.tol or np.inf):
            message = (
                f"std is up to {result.std.max():.3g}, above tol={settings.tol:g}, as the elements "
                "can be no finer. Raise tol."
            )
            warn_user(ConvergenceWarning(message))
        return result

    def to_state(self) -> dict[str, Any]:
        return {}

    @classmethod
    def from_state(cls, problem: Problem, seed: int, state: dict[str, Any]) -> Self:
        return cls(problem)
