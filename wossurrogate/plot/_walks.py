"""Sample walks, recorded from the loop that the solver runs."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .._arguments import Floats, Seed, as_count, as_generator, brief
from ..domains import WindowLike
from ..problems import Problem
from ..walks import Lanes, Walker, walk_problem
from ._display import Display, axes_or_new, domain_of, matplotlib_module
from ._section import Section, as_point

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_WALKS = 1000
_MAX_STEPS = 100_000
_CIRCLE = np.exp(2j * np.pi * np.linspace(0, 1, 65))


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
    start = as_point("start", start, problem.domain.dim)
    if not problem.domain.contains([start])[0]:
        raise ValueError(f"start must be inside the domain; got {brief(start)}.")
    if as_count("n_walks", n_walks) > _MAX_WALKS:
        raise ValueError(f"n_walks must be at most {_MAX_WALKS}; got {n_walks}.")
    section = Section(problem.domain, plane, start, window)
    frame = (whitened := walk_problem(problem)).geometry.frame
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
