"""Curves: the solution along a line, a surrogate's training, and sample walks."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .._arguments import Floats, Seed, as_count, as_generator, as_number, brief
from .._optional import matplotlib_module
from ..domains import WindowLike, within
from ..problems import Problem, refuse_materials_and_time
from ..tables import axis_names
from ..walks import Lanes, Walker, walk_problem
from ._display import Display, Slice, Snapshot, as_point, axes_or_new, domain_of, has_std

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_WALKS = 1000
_MAX_STEPS = 100_000
_CIRCLE = np.exp(2j * np.pi * np.linspace(0, 1, 65))


def profile(
    estimator: Any,
    start: ArrayLike | None = None,
    end: ArrayLike | None = None,
    *,
    ax: Axes | None = None,
    n_points: int = 200,
    n_std: float = 2.0,
    time: float | None = None,
    **style: Any,
) -> Display:
    """Draw the solution along a straight line, with gaps where the line is outside the domain.

    Parameters
    ----------
    estimator : estimator
        A solver or a surrogate, fitted on a problem.
    start, end : array-like of shape (d,), optional
        The line's ends; by default it runs along x through the centre of the domain's bounds.
    ax : matplotlib Axes, optional
    n_points : int, default=200
    n_std : float, default=2
        The band's half-width in standard errors. A surrogate's band is its ``sup_error_``.
    time : float, optional
        For a `TransientProblem`, when.
    **style
        Passed to `matplotlib.axes.Axes.plot`.

    Returns
    -------
    Display

    Examples
    --------
    >>> from wossurrogate import EllipticProblem, WoSEstimator, plot
    >>> from wossurrogate.domains import Box
    >>> problem = EllipticProblem(Box([0, 0], [1, 1]), boundary="x*y")
    >>> estimator = WoSEstimator(n_walks=64, random_state=0).fit(problem)
    >>> plot.profile(estimator, [0, 0], [1, 1], n_points=20).points_.shape
    (20, 2)
    """
    shot = Snapshot(estimator, time)
    domain = shot.domain
    n_std = as_number("n_std", n_std, at_least=0)
    if (start is None) != (end is None):
        raise ValueError("Give both start and end, or neither.")
    if start is None or end is None:
        if not np.isfinite(domain.bounds).all():
            raise ValueError(f"{domain!r} is unbounded. Give the window to draw as start and end.")
        ends = np.tile(domain.bounds.mean(axis=0), (2, 1))
        ends[:, 0] = domain.bounds[:, 0]
    else:
        ends = np.array([as_point("start", start, domain.dim), as_point("end", end, domain.dim)])
    points = np.linspace(ends[0], ends[1], as_count("n_points", n_points, at_least=2))
    inside = domain.contains(points) & shot.is_finite(points)
    if np.array_equal(*ends) or not inside.any():
        raise ValueError(
            f"The line from {brief(ends[0])} to {brief(ends[1])} has no length inside the domain. "
            "Choose another start and end."
        )
    ax = axes_or_new(ax)
    values, margin = np.full((2, len(points)), np.nan)
    if has_std(estimator):
        values[inside], margin[inside] = shot.predict(points[inside], return_std=True)
        return draw_profile(points, values, n_std * margin, ax, style)
    values[inside] = shot.predict(points[inside])
    return draw_profile(points, values, getattr(estimator, "sup_error_", None), ax, style)


def draw_profile(
    points: Floats, values: Floats, margin: Floats | float | None, ax: Axes, style: dict[str, Any]
) -> Display:
    """The `values` at `points` in order along a line, in a band of half-width `margin`."""
    varying = np.flatnonzero(points[0] != points[-1])
    if len(varying) <= 1:
        axis = varying[0] if len(varying) else 0
        along = points[:, axis]
        label = axis_names(points.shape[1])[axis]
    else:
        along = np.linalg.norm(points - points[0], axis=1)
        label = "distance along the line"
    (line,) = ax.plot(along, values, **style)
    band = None
    if margin is not None:
        low = values - margin
        high = values + margin
        band = ax.fill_between(along, low, high, color=line.get_color(), alpha=0.25, linewidth=0)
    ax.set(xlabel=label, ylabel="u")
    return Display(ax, line, band_=band, points_=points, values_=values)


def training_curve(surrogate: Any, *, ax: Axes | None = None, **style: Any) -> Display:
    """Draw a fitted surrogate's training and validation losses, on a logarithmic scale.

    Parameters
    ----------
    surrogate : SurrogateRegressor
    ax : matplotlib Axes, optional
    **style
        Passed to `matplotlib.axes.Axes.plot` for the training loss.

    Returns
    -------
    Display

    Examples
    --------
    >>> from wossurrogate import SurrogateRegressor, plot
    >>> X = np.linspace(0, 1, 100)[:, None]
    >>> surrogate = SurrogateRegressor(max_iter=20, random_state=0).fit(X, X[:, 0] ** 2)
    >>> plot.training_curve(surrogate).ax_.get_yscale()
    'log'
    """
    if not hasattr(surrogate, "loss_curve_"):
        raise ValueError(f"surrogate must be a fitted SurrogateRegressor; got {brief(surrogate)}.")
    losses = np.asarray(surrogate.loss_curve_, dtype=np.float64)
    ax = axes_or_new(ax)
    steps = surrogate.curve_steps_
    (line,) = ax.plot(steps, losses, **{"label": "training", **style})
    ax.plot(steps, surrogate.validation_loss_curve_, "--", label="validation")
    ax.set(xlabel="step", ylabel="mean squared error", yscale="log" if losses.any() else "linear")
    ax.legend()
    return Display(ax, line, values_=losses)


def walks(
    problem: Any,
    start: ArrayLike,
    *,
    ax: Axes | None = None,
    n_walks: int = 3,
    spheres: bool = True,
    plane: Sequence[int] | None = None,
    window: WindowLike | None = None,
    random_state: Seed = None,
    **style: Any,
) -> Display:
    """Draw walks from one point until they end.

    Above two dimensions they are projected on the slice through `start`, so they may seem to end
    inside the outline or to leave it.

    Parameters
    ----------
    problem : problem, or an estimator fitted on one
    start : array-like of shape (d,)
    ax : matplotlib Axes, optional
    n_walks : int, default=3
        At most 1000.
    spheres : bool, default=True
        Whether to draw the sphere of each step, which an anisotropic σ makes an ellipse.
    plane : pair of int, optional
        The coordinates on the horizontal and vertical axes; by default the two longest sides.
    window : Domain, or the lower and upper corners of a box, optional
        The region to draw. An unbounded domain needs one.
    random_state : int, Generator or RandomState, optional
    **style
        Passed to the paths' `matplotlib.collections.LineCollection`.

    Returns
    -------
    Display
        Its ``artist_`` has a segment for each walk, and its ``points_`` are where they ended.

    Examples
    --------
    >>> from wossurrogate import EllipticProblem, plot
    >>> from wossurrogate.domains import Box
    >>> problem = EllipticProblem(Box([0, 0], [1, 1]), boundary="x*y")
    >>> len(plot.walks(problem, [0.5, 0.4], n_walks=5, random_state=0).artist_.get_segments())
    5
    """
    if not isinstance(problem, Problem):
        domain_of(problem)
        problem = problem.problem_
    refuse_materials_and_time(problem, "plot.walks")
    start = as_point("start", start, problem.domain.dim)
    if not problem.domain.contains([start])[0]:
        raise ValueError(f"start must be inside the domain; got {brief(start)}.")
    if as_count("n_walks", n_walks) > _MAX_WALKS:
        raise ValueError(f"n_walks must be at most {_MAX_WALKS}; got {n_walks}.")
    section = Slice(within(problem.domain, window), plane, start)
    whitened = walk_problem(problem)
    frame = whitened.geometry.frame
    seed = int(as_generator(random_state).integers(2**63))
    walker = Walker(whitened, "nothing")
    trails = walker.attempt(partial(_record, start=start, n_walks=int(n_walks), seed=seed))
    paths = [frame.to_points(np.ascontiguousarray(trail.T), len(trail)) for trail in trails]
    flat = [path[:, section.plane] for path in paths]

    ax = axes_or_new(ax)
    outline = section.draw(ax, facecolor="0.96")
    collection = matplotlib_module("collections").LineCollection
    lines = collection(flat, zorder=3, linewidth=1.2, color=[f"C{i}" for i in range(len(flat))])
    lines.set(**style)
    ax.add_collection(lines, autolim=False)
    colors = np.resize(lines.get_color(), (len(flat), 4))
    if spheres:
        rows = frame.matrix[section.plane]
        shadow = np.column_stack([_CIRCLE.real, _CIRCLE.imag]) @ np.linalg.qr(rows.T, mode="r")
        for path, trail, color in zip(flat, trails, colors, strict=True):
            radii = np.linalg.norm(np.diff(trail, axis=0), axis=1)
            circles = path[:-1, None] + radii[:, None, None] * shadow
            faint = collection(circles, color=color, linewidth=0.6, alpha=0.35, zorder=2)
            ax.add_collection(faint, autolim=False)
    ends = np.array([path[-1] for path in paths])
    across, up = section.plane
    ax.scatter(ends[:, across], ends[:, up], s=18, c=colors, zorder=4, clip_on=window is not None)
    ax.scatter(start[across], start[up], s=18, color="black", zorder=4)
    return Display(ax, lines, outline, points_=ends)


def _record(walker: Walker, start: Floats, n_walks: int, seed: int) -> list[Floats]:
    """Each walk's positions in walk coordinates, of shape (steps + 1, d)."""
    position = walker.problem.geometry.frame.to_lanes(start[None])
    owners = [np.arange(n_walks)]
    positions = [np.repeat(position.T, n_walks, axis=0)]

    def watch(lanes: Lanes) -> None:
        owners.append(lanes.walks[: lanes.n].astype(np.intp))
        positions.append(lanes.position[:, : lanes.n].T.copy())

    starts = walker.starts(start[None], seed, n_walks)
    for _ in walker.run(starts, np.array([n_walks]), _MAX_STEPS, watch=watch):
        pass
    owner = np.concatenate(owners)
    in_order = np.concatenate(positions)[np.argsort(owner, kind="stable")]
    return np.split(in_order, np.cumsum(np.bincount(owner))[:-1])
