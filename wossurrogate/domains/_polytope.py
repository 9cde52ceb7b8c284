"""Convex polytopes, given by linear inequalities.

From inside, the distance is that to the nearest plane. From outside, the nearest point solves a
quadratic program (D. Goldfarb and A. Idnani, Math. Programming 27, 1983). Up to 3-d, samples come
from a triangulation. Beyond, they come from a billiard walk (E. Gryazina and B. Polyak, EJOR 238,
2014). Both work in coordinates that make the polytope round.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._arguments import Booleans, Floats, Integers, as_floats, brief, frozen
from .._kernels import inlined, kernel
from ..sampling import TILE
from ._box import SlabSurface
from ._charts import Charts, Simplices
from ._domain import Domain
from ._geometry import Frame, Geometry, ShapePlace, Surface, affine
from ._region import SAMPLING, collect

# Beyond this, a polytope can have too many vertices for its samplers to triangulate it. For charts
# it is still triangulated if it has at most so many faces and dimensions together, or is a simplex.
_MOST_TRIANGULATED = 3
_MOST_FACES_AND_DIMENSIONS = 21
# Beyond a sharp edge, the planes are far nearer than the polytope. Within this fraction of its
# size, where a walk might stop, the true distance is used.
_NEAR = 0.01
_EMPTY = "A x <= b is empty: no point meets every inequality. Check the signs: x >= 1 is -x <= -1."
_UNBOUNDED = "A x <= b is unbounded{}. Add rows that close it: a polytope needs at least d + 1."
_EPSILON = float(np.finfo(np.float64).eps)


class Polytope(Domain):
    """The points with A x <= b, in any dimension.

    Parameters
    ----------
    A : array-like of shape (m, d)
        One row for each face, of any length. Repeated and redundant rows are fine.
    b : array-like of shape (m,)
    name : str, optional
        A name for the whole boundary. Row i gives the part `face_i`.

    Notes
    -----
    Up to 3-d, `sample` and `sample_boundary` draw independent points. Beyond that they take
    well-spaced states of a Markov chain whose law is uniform.

    Examples
    --------
    >>> triangle = Polytope([[-1, 0], [0, -1], [1, 1]], [0, 0, 1])
    >>> triangle.contains([[0.2, 0.2], [0.6, 0.6]]).tolist()
    [True, False]
    """

    has_flat_faces = True

    def __init__(self, A: ArrayLike, b: ArrayLike, *, name: str | None = None) -> None:
        self.A = frozen(as_floats("A", A))
        self.b = frozen(as_floats("b", b))
        if self.A.ndim != 2 or self.A.size == 0 or self.b.shape != self.A.shape[:1]:
            raise ValueError(
                "A must have shape (m, d) and b shape (m,), one row for each inequality of "
                f"A x <= b; got shapes {self.A.shape} and {self.b.shape}."
            )
        rows, planes = _unit_planes(self.A, self.b)
        # Repeats share one part index, so that each of their names reaches the face.
        _, firsts, copies = np.unique(
            planes.round(13), axis=0, return_index=True, return_inverse=True
        )
        copies = copies.ravel()  # It is a column in NumPy 2.0.0.
        is_repeat = np.isclose(planes[:, -1], planes[firsts[copies], -1], rtol=1e-14, atol=0)
        kept, faces = np.unique(
            np.where(is_repeat, firsts[copies], np.arange(len(rows))), return_inverse=True
        )
        self._rows = rows[kept]
        self._normals = np.ascontiguousarray(planes[kept, :-1])
        self._offsets = planes[kept, -1]
        self._center, self._inradius = _largest_ball(self._normals, self._offsets)
        self._slacks = self._offsets - self._normals @ self._center
        corners = _bounding_box(self._normals, self._slacks / self._inradius)
        bounds = self._center + self._inradius * corners
        for _, axis, level, is_upper in self._level_faces():
            if abs(bounds[is_upper, axis] - level) <= 1e-13 * np.abs(bounds[:, axis]).max():
                bounds[is_upper, axis] = level
        self.has_exact_area = len(self._center) <= _MOST_TRIANGULATED
        groups = {f"face_{row}": [face] for row, face in zip(rows, faces, strict=True)}
        self._define(bounds, groups, name)

    def _arguments(self) -> dict[str, Any]:
        return {"A": self.A, "b": self.b, "name": self.name}

    def _level_faces(self) -> list[tuple[int, int, float, int]]:
        """Each face across an axis: its index, the axis, its coordinate, and 1 if it faces up."""
        A = self.A[self._rows]
        b = self.b[self._rows]
        faces, axes = np.nonzero(A * (np.count_nonzero(A, axis=1) == 1)[:, None])
        pairs = zip(faces.tolist(), axes.tolist(), strict=True)
        return [(i, k, b[i] / A[i, k] + 0.0, int(A[i, k] > 0)) for i, k in pairs]

    def _build_geometry(self, frame: Frame) -> PolytopeGeometry:
        size = float(np.linalg.norm(self.bounds[1] - self.bounds[0]))
        levels = [face[:3] for face in self._level_faces()]
        return PolytopeGeometry(self._normals, self._offsets, levels, size, self.rounding, frame)

    def _distance(self, points: Floats) -> Floats:
        distances = self.signed_distance_bound(points)
        outside = points[distances < -self.rounding]
        exact = np.linalg.norm(self.closest_points(outside)[0] - outside, axis=1)
        distances[distances < -self.rounding] = exact
        return np.abs(distances)

    @property
    def rounding(self) -> float:
        return 2 * super().rounding

    @property
    def smallest_length(self) -> float:
        return 2 * self._inradius

    def _build_surface(self, place: ShapePlace) -> Surface:
        count = len(self._offsets)
        parts = np.arange(count).repeat(2)
        return SlabSurface(self._normals, np.full(count, -np.inf), self._offsets, parts, place)

    @cached_property
    def _simplices(self) -> tuple[Floats, Integers] | None:
        """The corners and parts of simplices that tile the boundary, unless they are too many."""
        count, dim = self._normals.shape
        if dim > _MOST_TRIANGULATED and count > max(dim + 1, _MOST_FACES_AND_DIMENSIONS - dim):
            return None
        corners = self._center + _triangulated(self._normals, self._slacks)
        for _, axis, level, _ in self._level_faces():
            values = corners[..., axis]
            values[np.abs(values - level) <= 100 * self.rounding] = level
        return corners, self.closest_points(corners.mean(axis=1))[1]

    def _facets(self, sag: float | None) -> tuple[Floats, Integers]:
        assert self._simplices is not None
        corners, parts = self._simplices
        is_inward = np.linalg.det(corners - self._center) < 0
        return np.where(is_inward[:, None, None], corners[:, ::-1], corners), parts

    def boundary_charts(self, is_chosen: Booleans) -> Charts:
        if self._simplices is None:
            return super().boundary_charts(is_chosen)
        corners, parts = self._simplices
        return Simplices(corners[is_chosen[parts]], parts[is_chosen[parts]])

    def inner_charts(self) -> Charts:
        return super().inner_charts() if self._simplices is None else self._cones

    @cached_property
    def _cones(self) -> Simplices:
        assert self._simplices is not None
        corners, parts = self._simplices
        apexes = np.broadcast_to(self._center, (len(corners), 1, self.dim))
        return Simplices(np.hstack([apexes, corners]), np.zeros_like(parts))

    @cached_property
    def _tiles(self) -> Simplices:
        assert self._simplices is not None
        return Simplices(*self._simplices)

    @cached_property
    def _billiard(self) -> BilliardWalk:
        return BilliardWalk(self._normals, self._slacks)

    def _sample(self, n: int, rng: np.random.Generator) -> Floats:
        if self.has_exact_area:
            return self._cones.draw(n, rng)
        return self._center + collect(self._billiard.sample, n, 1.0, self.dim, rng)

    def draw_boundary(self, n: int, rng: np.random.Generator) -> tuple[Floats, Integers]:
        if self.has_exact_area:
            return self.closest_points(self._tiles.draw(n, rng))
        return self.closest_points(collect(self._pushed_out, n, 1.0, self.dim, rng))

    def _pushed_out(self, n: int, rng: np.random.Generator) -> Floats:
        """Up to n uniform points of the boundary, from inner ones pushed away from the centre.

        A face gets the points of its cone, whose volume is its area times its slack over d.
        """
        arms = self._billiard.sample(n, rng)
        ratios = arms @ self._normals.T / self._slacks
        is_kept = rng.random(n) * self._slacks[ratios.argmax(axis=1)] < self._inradius
        return (self._center + arms / ratios.max(axis=1, keepdims=True))[is_kept]

    def log_area(self) -> float:
        if self.has_exact_area:
            return math.log(self._tiles.measures.sum())
        return self._region.log_area()

    def convex_pieces(self) -> list[Domain]:
        return [self]

    def halfspaces(self) -> tuple[Floats, Floats]:
        return np.array(self.A), np.array(self.b)


def _unit_planes(A: Floats, b: Floats) -> tuple[Integers, Floats]:
    """The rows that are not zero, and for each its unit normal followed by its offset."""
    largest = np.abs(A).max(axis=1)
    for row in np.flatnonzero((largest == 0) & (b < 0)):
        raise ValueError(f"{_EMPTY} Row {row} asks for 0 <= {brief(b[row])}.")
    # A plane too far away to divide by its row is no face of any domain that we accept.
    rows = np.flatnonzero((largest > 0) & (b * 1e-200 < largest))
    if len(rows) == 0:
        raise ValueError("A x <= b is unbounded, as every row of A is zero. Give each face a row.")
    planes = np.column_stack([A, b])[rows] / largest[rows, None]
    return rows, planes / np.linalg.norm(planes[:, :-1], axis=1, keepdims=True) + 0.0


def _largest_ball(normals: Floats, offsets: Floats) -> tuple[Floats, float]:
    """The centre and radius of the largest ball within the planes, whose normals have length 1."""
    count, dim = normals.shape
    center = np.zeros(dim)
    sizes = np.sort(np.abs(offsets[offsets != 0]))
    unit = first_unit = float(sizes[len(sizes) // 2]) if len(sizes) else 1.0
    rows = np.column_stack([normals, np.ones(count)])
    goal = -np.eye(dim + 1)[-1]
    # The solver's tolerances are absolute, so it is run again in units of the last answer.
    for _ in range(12):
        result = _minimize(goal, rows, (offsets - normals @ center) / unit)
        if result.status != 0:
            raise ValueError(_UNBOUNDED.format(""))
        center = center + unit * result.x[:-1]
        radius = float(np.min(offsets - normals @ center))
        if abs(radius) > 1e-3 * unit or unit < _EPSILON * first_unit:
            break
        unit *= 1e-3
    slacks = offsets - normals @ center
    noise = 16 * _EPSILON * (np.linalg.norm(center) + np.abs(offsets[np.argmin(slacks)]))
    if abs(radius) <= max(noise, unit * 1e-3):
        raise ValueError(
            "A x <= b is flat: it has no inside, as when two rows make an equality. Drop a "
            "coordinate for each equality, or move the faces apart."
        )
    if radius < 0:
        raise ValueError(_EMPTY)
    return center, radius


def _bounding_box(normals: Floats, offsets: Floats) -> Floats:
    """The corners of the least box around a polytope that holds the unit ball."""
    from scipy import sparse

    dim = normals.shape[1]
    goals = np.concatenate([np.eye(dim), -np.eye(dim)])
    # Small programs are solved side by side as one, since each call costs milliseconds.
    batch = max(1, 2000 // normals.size)
    extremes = []
    for start in range(0, 2 * dim, batch):
        some = goals[start : start + batch]
        rows = sparse.block_diag([sparse.coo_array(normals)] * len(some))
        result = _minimize(some.ravel(), rows, np.tile(offsets, len(some)))
        if result.status != 0:
            raise ValueError(_UNBOUNDED.format(_open_direction(normals, offsets, some)))
        extremes.append(result.x.reshape(-1, dim)[some != 0])
    return np.concatenate(extremes).reshape(2, dim)


def _open_direction(normals: Floats, offsets: Floats, goals: Floats) -> str:
    for goal in goals:
        if _minimize(goal, normals, offsets).status != 0:
            end = "lower" if goal.sum() > 0 else "upper"
            return f": x{np.argmax(goal != 0)} has no {end} limit"
    return ""


def _minimize(goal: Floats, rows: Any, limits: Floats) -> Any:
    from scipy.optimize import linprog

    return linprog(goal, A_ub=rows, b_ub=limits, bounds=(None, None), options={"presolve": False})


def _rounding_map(normals: Floats, slacks: Floats) -> tuple[Floats, Floats]:
    """The analytic centre c, and a matrix T that makes the polytope round in z = T⁻¹(x - c)."""
    center = np.zeros(normals.shape[1])
    for _ in range(500):
        weighted = normals / (slacks - normals @ center)[:, None]
        left, values, right = np.linalg.svd(weighted, full_matrices=False)
        matrix = right.T / values
        newton = -left.sum(axis=0)
        decrement = float(np.linalg.norm(newton))
        if decrement < 0.1:
            break
        center += matrix @ newton / (1 + decrement)
    return center, matrix


def _triangulated(normals: Floats, slacks: Floats) -> Floats:
    """The corners, of shape (m, d, d), of simplices that tile the boundary about the origin."""
    from scipy.spatial import ConvexHull

    center, matrix = _rounding_map(normals, slacks)
    # The polytope's vertices are the facets of its polar, the hull of these points.
    duals = normals @ matrix / (slacks - normals @ center)[:, None]
    if len(center) == 1:
        corners = 1 / np.array([duals.min(), duals.max()]).reshape(2, 1, 1)
    else:
        planes = ConvexHull(duals).equations
        vertices = planes[:, :-1] / -planes[:, -1:]
        corners = vertices[ConvexHull(vertices).simplices]
    return center + corners @ matrix.T


class BilliardWalk:
    """Well-spaced places of a ball that bounces around, and gets a new velocity now and then.

    Its place is uniform in {normals @ x <= slacks}. In coordinates where the polytope's covariance
    is about the identity, it mixes in a few flights.
    """

    def __init__(self, normals: Floats, slacks: Floats) -> None:
        rng = np.random.default_rng(0)
        self._normals = normals
        self._slacks = slacks
        self._center, self._matrix = _rounding_map(normals, slacks)
        for _ in range(12):
            points = self._fly(20 * normals.shape[1] + 200, rng)
            variances, axes = np.linalg.eigh(np.cov(points.T))
            self._center = self._center + self._matrix @ points.mean(axis=0)
            self._matrix = self._matrix @ (axes * np.sqrt(variances))
            if variances[0] > 0.2 and variances[-1] < 4:
                break

    def sample(self, n: int, rng: np.random.Generator) -> Floats:
        return (
            self._center
            + self._fly(SAMPLING.flights * n, rng)[:: SAMPLING.flights] @ self._matrix.T
        )

    def _fly(self, flights: int, rng: np.random.Generator) -> Floats:
        """Where each flight ends in the round coordinates, once the ball has left the centre."""
        normals = self._normals @ self._matrix
        lengths = np.linalg.norm(normals, axis=1)
        slacks = (self._slacks - self._normals @ self._center) / lengths
        shape = 10 * SAMPLING.flights + flights, len(self._center)
        moves = rng.standard_normal(shape) * rng.uniform(1.5, 4.5, (shape[0], 1))
        _bounce(np.ascontiguousarray(normals / lengths[:, None]), slacks, moves)
        return moves[10 * SAMPLING.flights :]


@kernel
def _bounce(normals: Floats, slacks: Floats, moves: Floats) -> None:
    """Fly from the origin along each move in turn, reflecting, and replace the move by its end."""
    count, dim = normals.shape
    place = np.zeros(dim)
    for flight in range(len(moves)):
        velocity = moves[flight]
        gaps = slacks - normals @ place
        left = 1.0
        for _ in range(1000 * count):
            rates = normals @ velocity
            hit = -1
            time = left
            for face in range(count):
                if rates[face] * time > max(gaps[face], 0.0):
                    hit = face
                    time = max(gaps[face], 0.0) / rates[face]
            for axis in range(dim):
                place[axis] += time * velocity[axis]
            if hit < 0:
                break
            left -= time
            for face in range(count):
                gaps[face] -= time * rates[face]
            for axis in range(dim):
                velocity[axis] -= 2 * rates[hit] * normals[hit, axis]
        for axis in range(dim):
            velocity[axis] = place[axis]


class _Planes:
    """The inequalities normals @ y <= offsets, with unit normals."""

    def __init__(self, normals: Floats, offsets: Floats, rounding: float) -> None:
        lengths = np.linalg.norm(normals, axis=1)
        self._normals = np.ascontiguousarray(normals / lengths[:, None])
        self._offsets = offsets / lengths
        self.rounding = rounding
        self._triples = np.pad(self._normals, [(0, 0), (0, -normals.shape[1] % 3)])

    def gaps(self, lanes: Floats, n: int, out: Floats) -> None:
        _least_gaps(lanes, n, self._triples, self._offsets, out, np.empty(0, np.intp))

    def enter(self, lanes: Floats) -> Floats:
        """The nearest points of the polytope to lanes outside it."""
        return _nearest_feasible(lanes, self._normals, self._offsets, self.rounding / 4)

    def project(self, lanes: Floats, n: int) -> tuple[Floats, Integers]:
        """New lanes at the nearest boundary points, and their faces."""
        gaps = np.empty(n)
        faces = np.empty(n, np.intp)
        _least_gaps(lanes, n, self._triples, self._offsets, gaps, faces)
        closest = np.add(lanes[:, :n], gaps * self._normals.T[:, faces], order="C")
        outside = np.flatnonzero(gaps < -self.rounding / 2)
        if len(outside):
            closest[:, outside] = self.enter(lanes.take(outside, axis=1))
        return closest, faces


class PolytopeGeometry(Geometry):
    """`levels` lists (face, axis, coordinate) for the faces whose exits can be exact."""

    def __init__(
        self,
        normals: Floats,
        offsets: Floats,
        levels: Sequence[tuple[int, int, float]],
        size: float,
        rounding: float,
        frame: Frame,
    ) -> None:
        self.frame = frame
        self._levels = levels
        self._near = _NEAR * size
        self.cost = 0.12 * normals.size
        offsets = offsets - normals @ frame.origin
        self._planes = _Planes(normals @ frame.matrix, offsets, rounding)
        self._users_planes = _Planes(normals, offsets, rounding)

    def radius(self, lanes: Floats, n: int, out: Floats) -> None:
        self._planes.gaps(lanes, n, out)

    def clearance(self, lanes: Floats, n: int, out: Floats) -> None:
        self._planes.gaps(lanes, n, out)
        rows = np.flatnonzero((out[:n] < -self._planes.rounding) & (out[:n] > -self._near))
        if len(rows):
            near = lanes.take(rows, axis=1)
            moves = self._planes.enter(near) - near
            out[rows] = np.minimum(out[rows], -np.sqrt(sum(moves * moves)))

    def exits(self, lanes: Floats, n: int) -> tuple[Floats, Integers]:
        closest = self._planes.project(lanes, n)[0]
        if not self.frame.is_isotropic:
            closest = affine(self.frame.matrix, np.zeros(len(closest)), closest, n)
        # A second projection removes the rounding that a far lane or a skewed frame magnifies.
        closest, faces = self._users_planes.project(closest, n)
        closest += self.frame.origin[:, None]
        for face, axis, level in self._levels:
            np.putmask(closest[axis], faces == face, level)
        return closest.T, faces


@kernel
def _least_gaps(
    lanes: Floats, n: int, normals: Floats, offsets: Floats, out: Floats, faces: Integers
) -> None:
    """The least of offsets - normals @ lane and, unless `faces` is empty, its row.

    The normals are padded with zeros, so that each pass over the lanes can take three axes.
    """
    last = len(lanes) - 1
    tile = max(128, min(TILE, 8192 // len(lanes)))
    gaps = np.empty(tile)
    for start in range(0, n, tile):
        stop = min(start + tile, n)
        least = out[start:stop]
        nearest = faces[start:stop]
        for i in range(len(least)):
            least[i] = np.inf
        for i in range(len(nearest)):
            nearest[i] = 0
        for face in range(len(offsets)):
            offset = offsets[face]
            for axis in range(0, last + 1, 3):
                a = normals[face, axis]
                b = normals[face, axis + 1]
                c = normals[face, axis + 2]
                if axis > 0 and a == 0.0 and b == 0.0 and c == 0.0:
                    continue
                x = lanes[axis, start:stop]
                y = lanes[min(axis + 1, last), start:stop]
                z = lanes[min(axis + 2, last), start:stop]
                if axis == 0:
                    for i in range(len(least)):
                        gaps[i] = offset - a * x[i] - b * y[i] - c * z[i]
                else:
                    for i in range(len(least)):
                        gaps[i] = gaps[i] - a * x[i] - b * y[i] - c * z[i]
            for i in range(len(nearest)):
                nearest[i] += (face - nearest[i]) * (gaps[i] < least[i])
            for i in range(len(least)):
                least[i] = min(least[i], gaps[i])


@kernel
def _nearest_feasible(lanes: Floats, normals: Floats, offsets: Floats, rounding: float) -> Floats:
    """Goldfarb and Idnani's dual active-set method, for the nearest point within the planes."""
    count, dim = normals.shape
    out = np.empty(lanes.shape)
    x = np.empty(dim)
    multipliers = np.empty(dim + 1)
    trade = np.empty(dim + 1)
    active = np.empty(dim + 1, np.intp)
    # Active normal j is the sum over k <= j of factors[j, k] * basis[k].
    basis = np.empty((dim + 1, dim))
    factors = np.empty((dim + 1, dim + 1))
    for lane in range(lanes.shape[1]):
        size = np.intp(0)
        tolerance = rounding
        for axis in range(dim):
            x[axis] = lanes[axis, lane]
            tolerance += 1e-16 * abs(x[axis])
        for _ in range(10 * (count + dim)):
            worst, excess = _most_violated(normals, offsets, x)
            if excess <= tolerance:
                break
            active[size] = worst
            multipliers[size] = 0.0
            while True:
                free = _orthogonalize(normals[worst], basis, factors, size)
                step = excess / free**2 if size < dim and free > 1e-13 else np.inf
                step, leaving = _dual_step(factors, multipliers, size, step, trade)
                if step == np.inf:
                    tolerance = 2 * excess  # Planes meet in a vertex, but for rounding.
                    break
                for axis in range(dim):
                    x[axis] -= step * free * basis[size, axis]
                for j in range(size):
                    multipliers[j] -= step * trade[j]
                multipliers[size] += step
                excess -= step * free**2
                if leaving < 0:
                    size += 1
                    break
                for j in range(leaving, size):
                    active[j] = active[j + 1]
                    multipliers[j] = multipliers[j + 1]
                    _orthogonalize(normals[active[j]], basis, factors, j)
                size -= 1
        for axis in range(dim):
            out[axis, lane] = x[axis]
    return out


@inlined
def _most_violated(normals: Floats, offsets: Floats, x: Floats) -> tuple[int, float]:
    """The plane that x lies furthest beyond, and how far."""
    worst = 0
    excess = -np.inf
    for face in range(len(offsets)):
        beyond = -offsets[face]
        for axis in range(len(x)):
            beyond += normals[face, axis] * x[axis]
        if beyond > excess:
            worst = face
            excess = beyond
    return worst, excess


@inlined
def _dual_step(
    factors: Floats, multipliers: Floats, size: int, step: float, trade: Floats
) -> tuple[float, int]:
    """The step, cut short where an active plane's multiplier reaches 0; and that plane, or -1.

    `trade` gets the rate at which each multiplier falls.
    """
    leaving = -1
    for j in range(size - 1, -1, -1):
        total = factors[size, j]
        for k in range(j + 1, size):
            total -= factors[k, j] * trade[k]
        trade[j] = total / factors[j, j]
        if trade[j] > 0.0 and multipliers[j] < step * trade[j]:
            step = multipliers[j] / trade[j]
            leaving = j
    return step, leaving


@kernel
def _orthogonalize(normal: Floats, basis: Floats, factors: Floats, row: int) -> float:
    """Fill this row of `basis` and `factors`, and return the length of what is new in `normal`."""
    dim = len(normal)
    for axis in range(dim):
        basis[row, axis] = normal[axis]
    for k in range(row):
        factors[row, k] = 0.0
    for _ in range(2):  # One pass of Gram and Schmidt loses digits to nearly parallel planes.
        for k in range(row):
            dot = 0.0
            for axis in range(dim):
                dot += basis[k, axis] * basis[row, axis]
            factors[row, k] += dot
            for axis in range(dim):
                basis[row, axis] -= dot * basis[k, axis]
    square = 1e-300
    for axis in range(dim):
        square += basis[row, axis] ** 2
    factors[row, row] = length = np.sqrt(square)
    for axis in range(dim):
        basis[row, axis] /= length
    return length
