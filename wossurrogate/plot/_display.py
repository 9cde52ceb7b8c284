"""What the plots share: their result, how they ask an estimator, and the slice they show."""

from __future__ import annotations

import inspect
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from .._arguments import Booleans, Floats, as_count, as_floats, as_number, brief
from .._optional import import_extra, matplotlib_module
from ..domains import Domain, Polygon, Windowed, WindowLike, rings_of, within
from ..estimators import on_point_sources
from ..problems import Materials, Problem, ProblemFamily
from ..tables import axis_names

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_OUTLINE_NODES = 600
_MAX_RESOLUTION = 2000
_NAMED_COORDINATES = 3
# Values are taken this fraction of the size to each side of an interface: more than a facet sags.
_BESIDE_INTERFACE = 3e-4


@dataclass(frozen=True, eq=False, repr=False)
class Display:
    """What a plot drew. Attributes that a plot has no use for are None.

    Attributes
    ----------
    ax_ : matplotlib Axes
    figure_ : matplotlib Figure
    artist_ : matplotlib Artist
        The filled contours, the curve or the walks' paths.
    outline_ : matplotlib PathPatch
        The domain's outline.
    colorbar_ : matplotlib Colorbar
    band_ : matplotlib PolyCollection
        A profile's error band.
    points_ : ndarray of shape (n, d)
        The points that were drawn, in the domain's coordinates.
    values_ : ndarray of shape (n,)
        The value drawn at each.
    """

    ax_: Axes
    artist_: Any
    outline_: Any = None
    colorbar_: Any = None
    band_: Any = None
    points_: Floats | None = None
    values_: Floats | None = None

    @property
    def figure_(self) -> Any:
        return self.ax_.figure


def axes_or_new(ax: Axes | None) -> Axes:
    return matplotlib_module("pyplot").subplots(layout="constrained")[1] if ax is None else ax


class Snapshot:
    """A fitted estimator as a function of place alone: a transient's is taken at one time."""

    def __init__(self, estimator: Any, time: float | None = None) -> None:
        self.domain = domain_of(estimator)
        self.estimator = estimator
        self.time = None if time is None else as_number("time", time, at_least=0)
        is_transient = estimator.n_features_in_ > self.domain.dim
        if is_transient and time is None:
            raise ValueError("The plot of a TransientProblem needs time=, such as its duration.")
        if time is not None and not is_transient:
            raise ValueError(f"time={brief(time)} needs a TransientProblem. Leave it out.")

    def rows(self, points: Floats) -> Floats:
        return (
            points if self.time is None else np.insert(points, points.shape[1], self.time, axis=1)
        )

    def predict(self, points: Floats, **options: Any) -> Any:
        return self.estimator.predict(self.rows(points), **options)

    def is_finite(self, points: Floats) -> Booleans:
        """Whether each point is clear of the problem's point sources."""
        if not isinstance(problem := getattr(self.estimator, "problem_", None), Problem):
            return np.ones(len(points), bool)
        return ~on_point_sources(problem, points, gradient=False, refuse=False)

    def section(
        self, plane: Sequence[int] | None, through: ArrayLike | None, window: WindowLike | None
    ) -> Slice:
        materials = materials_of(getattr(self.estimator, "problem_", None))
        return Slice(within(self.domain, window), plane, through, materials)


def materials_of(problem: Problem | None) -> Materials | None:
    return None if problem is None else problem.data.materials


def domain_of(estimator: Any) -> Domain:
    """The domain that an estimator was fitted on."""
    from sklearn.utils.validation import check_is_fitted

    if not hasattr(estimator, "predict"):
        raise TypeError(
            f"Expected a fitted estimator, such as WoSEstimator().fit(problem); got "
            f"{brief(estimator)}."
        )
    check_is_fitted(estimator)
    if (domain := known_domain(estimator)) is None:
        raise ValueError(
            f"This {type(estimator).__name__} knows no domain. Fit it on a problem, as "
            "fit(problem), to plot it."
        )
    return domain


def known_domain(estimator: Any) -> Domain | None:
    """A surrogate has its own, which lies within any window."""
    if isinstance(problem := getattr(estimator, "problem_", None), ProblemFamily):
        raise ValueError(
            "Plots need one problem, and this estimator has a ProblemFamily. Plot its predictions "
            "yourself, or fit it on family(**values)."
        )
    return getattr(estimator, "domain_", None if problem is None else problem.domain)


def has_std(estimator: Any) -> bool:
    """Whether the estimator gives a standard error at each point, as a surrogate does not."""
    return "return_std" in inspect.signature(estimator.predict).parameters


class Slice:
    """The plane along the two axes in `plane` that passes through the point `through`.

    By default it lies along the domain's two longest sides, through the centre of its bounds.
    """

    def __init__(
        self,
        domain: Domain,
        plane: Sequence[int] | None,
        through: ArrayLike | None,
        materials: Materials | None = None,
    ) -> None:
        if domain.dim < 2:
            raise ValueError("A 1-d domain has no plane to draw. Use plot.profile.")
        if plane is None:
            plane = sorted(np.argsort(-np.ptp(domain.bounds, axis=0), kind="stable")[:2])
        self.plane = [as_count("plane", axis, at_least=0) for axis in np.ravel(plane)]
        if len(self.plane) != 2 or len(set(self.plane)) != 2 or max(self.plane) >= domain.dim:
            raise ValueError(
                f"plane must be two different axes from 0 to {domain.dim - 1}; got {brief(plane)}."
            )
        self.domain = domain
        centre = domain.bounds.mean(axis=0)
        self.through = centre if through is None else as_point("through", through, domain.dim)
        self._materials = materials

    def lift(self, flat: Floats) -> Floats:
        """Points of the plane, of shape (n, 2), in the domain's coordinates."""
        points = np.tile(self.through, (len(flat), 1))
        points[:, self.plane] = flat
        return points

    @cached_property
    def rings(self) -> list[Floats]:
        """The closed curves of the outline. Holes run the other way round."""
        if isinstance(self.domain, Polygon):
            return [np.vstack([ring, ring[:1]])[:, self.plane] for ring in rings_of(self.domain)]
        contourpy = import_extra("contourpy", "plot", "Plotting")
        low, high = self.domain.bounds[:, self.plane]
        # Half a step off the bounds, so that no node lies on a face there.
        steps = (np.arange(-1, _OUTLINE_NODES + 1) + 0.5) / _OUTLINE_NODES
        xs, ys = low[:, None] + (high - low)[:, None] * steps
        rows = [self._clearance(self.lift(_product(xs, block))) for block in np.array_split(ys, 16)]
        clearance = np.concatenate(rows).reshape(len(ys), len(xs))
        lines = contourpy.contour_generator(xs, ys, clearance, line_type="Separate")
        rings = lines.lines(-self.domain.rounding)
        if not rings:
            raise ValueError(
                f"The slice at {self._place() or 'this plane'} misses the domain, or meets too "
                "little of it to draw. Move the slice."
            )
        return rings

    def grid(self, resolution: int) -> tuple[Floats, float]:
        """The inside points of a square grid over the outline, of shape (n, d), and its spacing."""
        if as_count("resolution", resolution, at_least=2) > _MAX_RESOLUTION:
            raise ValueError(f"resolution must be at most {_MAX_RESOLUTION}; got {resolution}.")
        corners = np.vstack(self.rings)
        low = corners.min(axis=0)
        size = np.ptp(corners, axis=0)
        spacing = float(size.max() / resolution)
        counts = np.maximum(np.round(size / spacing), resolution // 5 + 1)
        xs, ys = (low[i] + size[i] * (np.arange(counts[i]) + 0.5) / counts[i] for i in range(2))
        points = self.lift(_product(xs, ys))
        return points[self._clearance(points) >= -self.domain.rounding], spacing

    @cached_property
    def interfaces(self) -> Floats:
        """The segments, of shape (m, 2, 2), in which the plane meets those between materials."""
        if self._materials is None:
            return np.empty((0, 2, 2))
        facets = self._materials.partition.facets()
        corners = facets.corners[facets.other > facets.material]
        if self.domain.dim == 3:
            heights = (corners - self.through)[..., 3 - sum(self.plane)]
            following = np.roll(heights, -1, axis=1)
            is_cut = (heights > 0) != (following > 0)
            fractions = heights[is_cut] / (heights - following)[is_cut]
            steps = (np.roll(corners, -1, axis=1) - corners)[is_cut]
            corners = (corners[is_cut] + fractions[:, None] * steps).reshape(-1, 2, 3)
        return corners[..., self.plane]

    def with_edges(self, points: Floats, spacing: float) -> tuple[Booleans, Floats, Floats]:
        """Which points to keep, and more along the outline and on both sides of each interface.

        These are given in the plane, and in the domain. A point too near an interface would let
        the contours of one material spill into the other.
        """
        starts, ends = self.interfaces.swapaxes(0, 1)
        lengths = np.linalg.norm(ends - starts, axis=1)
        marks = np.arange(0, lengths.sum(), spacing / 2)
        rows = np.searchsorted(np.cumsum(lengths)[:-1], marks, "right")
        directions = (ends - starts)[rows] / lengths[rows, None]
        along = ends[rows] - (np.cumsum(lengths)[rows] - marks)[:, None] * directions
        across = _BESIDE_INTERFACE * np.ptp(self.domain.bounds, axis=0).max() * directions[:, ::-1]
        sides = self.lift(np.vstack([along + across * [1, -1], along - across * [1, -1]]))
        sides = sides[self._clearance(sides) > 0]
        is_kept = KDTree(sides).query(points)[0] > spacing / 2
        flat, rim = self._rim(spacing)
        return is_kept, np.vstack([flat, sides[:, self.plane]]), np.vstack([rim, sides])

    def _rim(self, spacing: float) -> tuple[Floats, Floats]:
        pieces = []
        for ring in self.rings:
            along = np.append(0, np.cumsum(np.linalg.norm(np.diff(ring, axis=0), axis=1)))
            cuts = np.ceil(np.diff(along) / spacing).astype(np.intp).clip(1)
            marks = np.interp(np.arange(cuts.sum()), np.append(0, np.cumsum(cuts)), along)
            pieces.append(np.column_stack([np.interp(marks, along, axis) for axis in ring.T]))
        flat = np.vstack(pieces)
        points = self.lift(flat)
        if not isinstance(self.domain, Windowed):
            return flat, self.domain.project(points)
        on_edge = self.domain.window.project(points)
        is_boundary = self.domain.signed_distance_bound(on_edge) <= 0
        is_boundary |= self.domain.distance(points) < self.domain.window.distance(points)
        on_edge[is_boundary] = self.domain.project(points[is_boundary])
        return flat, on_edge

    def _clearance(self, points: Floats) -> Floats:
        """A signed distance bound, positive in the part of the domain that is drawn."""
        bound = self.domain.signed_distance_bound(points)
        if isinstance(self.domain, Windowed):
            return np.minimum(bound, self.domain.window.signed_distance_bound(points))
        return bound

    def draw(self, ax: Axes, facecolor: str = "none") -> Any:
        """Label the axes and draw the outline, as a patch that can clip other artists."""
        path = matplotlib_module("path").Path
        outline = path.make_compound_path(*(path(ring, closed=True) for ring in self.rings))
        patch = matplotlib_module("patches").PathPatch(
            outline, facecolor=facecolor, edgecolor="0.15", linewidth=0.9, zorder=1.5
        )
        ax.add_patch(patch)
        if len(self.interfaces):
            collection = matplotlib_module("collections").LineCollection
            lines = collection(self.interfaces, color="0.15", linewidth=0.5, zorder=1.5)
            ax.add_collection(lines, autolim=False).set_clip_path(patch)
        corners = np.vstack(self.rings)
        low = corners.min(axis=0)
        high = corners.max(axis=0)
        size = high - low
        margin = 0.02 * np.minimum(size.max(), 3 * size)
        names = axis_names(self.domain.dim)
        ax.set(xlim=(low[0] - margin[0], high[0] + margin[0]), xlabel=names[self.plane[0]])
        ax.set(ylim=(low[1] - margin[1], high[1] + margin[1]), ylabel=names[self.plane[1]])
        ax.set_aspect("equal" if size.max() < 25 * size.min() else "auto")
        if self.domain.dim > 2:
            ax.set_title(f"Slice at {self._place()}")
        return patch

    def _place(self) -> str:
        names = axis_names(self.domain.dim)
        fixed = [axis for axis in range(self.domain.dim) if axis not in self.plane]
        if len(fixed) > _NAMED_COORDINATES and np.ptp(self.through[fixed]) == 0:
            return f"{self.through[fixed[0]]:.6g} in the other {len(fixed)} coordinates"
        shown = [f"{names[axis]} = {self.through[axis]:.6g}" for axis in fixed]
        if len(shown) > _NAMED_COORDINATES:
            shown[_NAMED_COORDINATES:] = ["…"]
        return ", ".join(shown)


def as_point(name: str, value: ArrayLike, dim: int) -> Floats:
    """One point of shape (dim,)."""
    point = np.atleast_1d(as_floats(name, value))
    if point.shape != (dim,):
        raise ValueError(f"{name} must be one point with {dim} coordinate(s); got {brief(value)}.")
    return point


def _product(xs: Floats, ys: Floats) -> Floats:
    return np.stack(np.meshgrid(xs, ys), axis=-1).reshape(-1, 2)
