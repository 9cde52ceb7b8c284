"""The conditions that a control should meet, and the drawing of them from a problem."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._arguments import Booleans, Floats, Integers
from .._records import Record
from ..problems import PreparedProblem
from ..walks import Walker
from ._basis import NO_FORM, FitOperator, value_form
from ._control import Control, to_lanes


@dataclass(frozen=True, eq=False)
class Rows(Record):
    """Conditions form · (v, ∇v, Δv) = value, with one place and one row of `forms` for each.

    Both sides are weighted, so that a misfit changes a walk's payoff by about as much.
    """

    places: Floats
    forms: Floats
    values: Floats

    @classmethod
    def of_values(cls, places: Floats, values: Floats, dim: int) -> Rows:
        return cls(places, value_form(dim, len(values)).T, values)

    @property
    def lanes(self) -> Floats:
        return np.array(self.places.T, order="C")

    @property
    def is_value(self) -> Booleans:
        """Which rows are Dirichlet or terminal conditions."""
        return (self.forms[:, 1:] == 0).all(axis=1)

    @property
    def is_interior(self) -> Booleans:
        """Which rows are the equation itself."""
        return self.forms[:, -1] != 0

    def weighted(self, weights: Floats | float) -> Rows:
        return Rows(self.places, self.forms * np.reshape(weights, (-1, 1)), self.values * weights)

    def left_sides(self, apply: Callable[[Floats, Floats], Floats]) -> Floats:
        """For the `apply` of a basis or a control. The rows run along the result's last axis."""
        if self.forms[:, 1:].any():
            return apply(self.lanes, np.array(self.forms.T, order="C"))
        values = apply(self.lanes, NO_FORM)
        values *= self.forms[:, 0]
        return values

    def misfits(self, control: Control) -> Floats:
        return self.values - self.left_sides(control.apply)


class Sampler:
    """A problem's domain and data in the coordinates of a fit. Its rows have weight 1.

    Attributes
    ----------
    resolution : float
        Places closer than this may differ by rounding alone.
    nothing : Control
        v = 0, to which a fit adds its bases.
    """

    def __init__(
        self,
        problem: PreparedProblem,
        walker: Walker,
        operator: FitOperator,
        rng: np.random.Generator,
    ) -> None:
        self.problem = problem
        self.domain = problem.domain
        self.walker = walker
        self.walls = walker.problem.walls
        self.operator = operator
        self.rng = rng
        self.has_boundary = bool(self.domain.part_groups())
        stretch = np.abs(operator.whitening).sum(axis=1).max()
        self.resolution = float(1e-13 + 4 * stretch * self.domain.rounding)
        has_no_source = problem.data.source.constant == 0 and problem.data.varying is None
        self.nothing = Control(problem, operator, covers_source=has_no_source)
        self._geometry = walker.problem.geometry
        self._offset = self._geometry.frame.to_lanes(operator.origin[None])

    def inner(self, count: int) -> Floats:
        """Places spread over the domain, or over its window."""
        return self.operator.to_places(self.domain.sample(count, self.rng))

    def levels(self, places: Floats) -> Floats:
        """The size that errors at these places count relative to."""
        return np.ones(len(places))

    def signed_distances(self, places: Floats) -> Floats:
        """Bounds on the distance to the boundary, positive inside. Places may be in any shape."""
        lanes = self.walk_lanes(places)
        out = np.full(lanes.shape[1], np.inf)
        if len(out) and self.has_boundary:
            self._geometry.clearance(lanes, len(out), out)
        return (out / self.operator.length).reshape(places.shape[:-1])

    def project(self, places: Floats) -> tuple[Floats, Integers]:
        """Users' boundary points, nearly always the closest, and their parts, in flat arrays."""
        if not places.size or not self.has_boundary:
            return np.empty((0, self.operator.dim)), np.empty(0, np.int64)
        lanes = self.walk_lanes(places)
        return self._geometry.nearby(lanes, lanes.shape[1])

    def closest(self, places: Floats) -> Floats:
        """`project` as places, in the shape of the argument."""
        return self.operator.to_places(self.project(places)[0]).reshape(places.shape)

    def walk_lanes(self, places: Floats) -> Floats:
        flat = places.reshape(-1, self.operator.dim)
        return np.add(flat.T * self.operator.length, self._offset, order="C")

    def scattered(self, centres: Floats, scales: Floats, each: int) -> Floats:
        """So many places about each centre, from well within its scale to a little beyond it."""
        count, dim = centres.shape
        sizes = scales[:, None, None] * np.exp(self.rng.uniform(-1.0, 1.0, (count, each, 1)))
        steps = self.rng.standard_normal((count, each, dim)) * sizes * np.sqrt(2 / dim)
        return (centres[:, None] + steps).reshape(-1, dim)

    def dirichlet_rows(self, points: Floats, parts: Integers, times: Floats | None = None) -> Rows:
        places = self._places(points, times)  # First, as a user's function may write on points.
        boundary = self.problem.data.boundary
        try:
            with np.errstate(all="ignore"):
                values = boundary(points.copy(), parts, times) if len(parts) else np.empty(0)
        except (ValueError, ArithmeticError):
            # Walks never end exactly on a convex corner, so g may be undefined there, as y/(x + y)
            # is. A fault anywhere else comes up again just beside it.
            beside = self._just_inside(places[:, : self.operator.dim])
            values = boundary(*self.project(beside), times)
        return Rows.of_values(places, np.array(values), self.operator.dim)

    def wall_rows(
        self, points: Floats, parts: Integers, times: Floats | None, conormals: Floats
    ) -> Rows:
        """Neumann and Robin conditions: h v + conormal·∇v = inflow."""
        places = self._places(points, times)
        boundary = self.problem.data.boundary
        form = self.operator.wall_form(boundary.transfer(points.copy(), parts, times), conormals)
        return Rows(places, form.T, boundary.inflow(points.copy(), parts, times, conormals))

    def terminal_rows(self, points: Floats) -> Rows:
        places = self._places(points, np.full(len(points), self.problem.horizon))
        values = self.problem.data.terminal(points.copy()) if len(points) else np.empty(0)
        return Rows.of_values(places, np.array(values), self.operator.dim)

    def centred(self, rows: Rows, misfits: Floats) -> Floats:
        """The misfits less the typical one, if every walk would be paid that once."""
        weights = rows.forms[:, 0]
        is_value = rows.is_value & (weights > 0)
        if not self.problem.conserves_weight or not is_value.any():
            return misfits
        return misfits - weights * np.median(misfits[is_value] / weights[is_value])

    def _places(self, points: Floats, times: Floats | None) -> Floats:
        return to_lanes(self.operator, self.problem.horizon, points, times).T

    def _just_inside(self, places: Floats) -> Floats:
        """Each place moved by about the resolution, whichever way leads deepest."""
        inner = self.inner(64)
        # Random directions would miss a sharp tip, from which the nearest inner places are in view.
        nearest = np.argsort((inner**2).sum(axis=1) - 2 * places @ inner.T, axis=1)[:, :4]
        random = self.rng.standard_normal((len(places), 3, self.operator.dim))
        steps = np.hstack([inner[nearest] - places[:, None], random, -random])
        moved = places[:, None] + 2 * self.resolution * unit_vectors(steps)
        return moved[np.arange(len(places)), self.signed_distances(moved).argmax(axis=1)]


def unit_vectors(vectors: Floats) -> Floats:
    """Along the last axis. A zero vector stays zero."""
    return vectors / (np.linalg.norm(vectors, axis=-1, keepdims=True) + 1e-300)
