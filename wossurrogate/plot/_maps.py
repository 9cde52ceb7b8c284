"""Colour maps of a quantity over a 2-d domain, or over a slice of a higher one."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .._arguments import Floats, brief
from .._optional import matplotlib_module
from ..domains import WindowLike
from ..estimators import WoSEstimator
from ..problems import Field
from ._display import Display, Slice, Snapshot, axes_or_new, has_std

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LEVELS = 40


def solution(
    estimator: Any,
    *,
    ax: Axes | None = None,
    resolution: int = 80,
    plane: Sequence[int] | None = None,
    through: ArrayLike | None = None,
    window: WindowLike | None = None,
    time: float | None = None,
    colorbar: bool = True,
    **style: Any,
) -> Display:
    """Draw the solution in filled contours, clipped to the outline, with any interfaces.

    Parameters
    ----------
    estimator : estimator
        A solver or a surrogate, fitted on a problem.
    ax : matplotlib Axes, optional
    resolution : int, default=80
        The number of grid points along the longer side. Points on the outline are added.
    plane : pair of int, optional
        The coordinates on the horizontal and vertical axes; by default the two longest sides.
    through : array-like of shape (d,), optional
        A point of the slice; by default the centre of the domain's bounds.
    window : Domain, or the lower and upper corners of a box, optional
        The region to draw. An unbounded domain needs one.
    time : float, optional
        For a `TransientProblem`, when.
    colorbar : bool, default=True
    **style
        Passed to `matplotlib.axes.Axes.tricontourf`, such as ``cmap`` or ``levels``.

    Returns
    -------
    Display

    Examples
    --------
    >>> from wossurrogate import EllipticProblem, WoSEstimator, plot
    >>> from wossurrogate.domains import Box
    >>> problem = EllipticProblem(Box([0, 0], [1, 1]), boundary="x*y")
    >>> estimator = WoSEstimator(n_walks=64, random_state=0).fit(problem)
    >>> display = plot.solution(estimator, resolution=10, cmap="magma")
    >>> display.figure_.savefig("solution.png")
    """
    shot = Snapshot(estimator, time)
    section = shot.section(plane, through, window)
    samples = _sample(section, shot, shot.predict, resolution)
    return draw_map(section, *samples, ax, "u" if colorbar else None, style)


def std(
    estimator: Any,
    *,
    ax: Axes | None = None,
    resolution: int = 80,
    plane: Sequence[int] | None = None,
    through: ArrayLike | None = None,
    window: WindowLike | None = None,
    time: float | None = None,
    colorbar: bool = True,
    **style: Any,
) -> Display:
    """Draw a solver's standard error. The arguments are those of `solution`.

    Examples
    --------
    >>> from wossurrogate import EllipticProblem, WoSEstimator, plot
    >>> from wossurrogate.domains import Box
    >>> problem = EllipticProblem(Box([0, 0], [1, 1]), boundary="x*y")
    >>> estimator = WoSEstimator(n_walks=64, random_state=0).fit(problem)
    >>> plot.std(estimator, resolution=10).figure_.savefig("std.png")
    """
    shot = Snapshot(estimator, time)
    section = shot.section(plane, through, window)
    if not has_std(estimator):
        raise TypeError(
            f"A {type(estimator).__name__} has no standard error at each point. For a surrogate "
            "use plot.error."
        )
    samples = _sample(section, shot, lambda X: shot.predict(X, return_std=True)[1], resolution)
    label = "standard error" if colorbar else None
    return draw_map(section, *samples, ax, label, {"cmap": "magma", **style})


def error(
    surrogate: Any,
    reference: Any = None,
    *,
    ax: Axes | None = None,
    resolution: int = 80,
    plane: Sequence[int] | None = None,
    through: ArrayLike | None = None,
    window: WindowLike | None = None,
    time: float | None = None,
    colorbar: bool = True,
    **style: Any,
) -> Display:
    """Draw a surrogate's prediction minus a reference. The other arguments are `solution`'s.

    Parameters
    ----------
    surrogate : estimator
        Fitted on a problem.
    reference : fitted estimator, formula or function, optional
        By default a `WoSEstimator` with 4096 walks, whose own noise shows as speckle.

    Examples
    --------
    >>> from wossurrogate import EllipticProblem, WoSEstimator, plot
    >>> from wossurrogate.domains import Box
    >>> problem = EllipticProblem(Box([0, 0], [1, 1]), boundary="x*y")
    >>> estimator = WoSEstimator(n_walks=64, random_state=0).fit(problem)
    >>> display = plot.error(estimator, "x*y", resolution=10)  # A solver may stand in too.
    >>> print(abs(display.values_).max() < 0.1)
    True
    """
    shot = Snapshot(surrogate, time)
    section = shot.section(plane, through, window)
    if reference is None and hasattr(surrogate, "problem_"):
        reference = WoSEstimator(random_state=0).fit(surrogate.problem_)
    if hasattr(reference, "predict"):
        truth: Callable[[Floats], Floats] = lambda X: reference.predict(shot.rows(X))  # noqa: E731
    elif isinstance(reference, str) or callable(reference):
        field = Field("reference", reference, section.domain.dim, time is not None)
        truth = field if time is None else lambda X: field(X, np.full(len(X), time))
    else:
        raise TypeError(
            f"reference must be an estimator, a formula or a function; got {brief(reference)}."
        )
    flat, points, values = _sample(section, shot, lambda X: shot.predict(X) - truth(X), resolution)
    largest = float(np.abs(values).max()) or 1.0
    style = {"cmap": "RdBu_r", "levels": _levels(-largest, largest), **style}
    return draw_map(section, flat, points, values, ax, "error" if colorbar else None, style)


def _sample(
    section: Slice, shot: Snapshot, evaluate: Callable[[Floats], Floats], resolution: int
) -> tuple[Floats, Floats, Floats]:
    matplotlib_module("tri")  # If it is missing, say so before the walks and not after.
    inside, spacing = section.grid(resolution)
    is_kept, flat_edges, edges = section.with_edges(inside, spacing)
    points = np.vstack([inside[is_kept], edges])
    flat = np.vstack([inside[is_kept][:, section.plane], flat_edges])
    is_kept = shot.is_finite(points)
    return flat[is_kept], points[is_kept], evaluate(points[is_kept])


def draw_map(
    section: Slice,
    flat: Floats,
    points: Floats,
    values: Floats,
    ax: Axes | None,
    label: str | None,
    style: dict[str, Any],
) -> Display:
    """Contours of `values` at `flat`, the places of `points` in the plane."""
    ax = axes_or_new(ax)
    known = np.isfinite(values)
    low = style.get("vmin", values[known].min())
    high = style.get("vmax", values[known].max())
    style = {"levels": _levels(low, high), **style}
    if "vmin" in style or "vmax" in style:
        style.setdefault("extend", "both")
    contours = ax.tricontourf(flat[known, 0], flat[known, 1], values[known], **style)
    outline = section.draw(ax)
    contours.set_clip_path(outline)
    bar = None if label is None else add_colorbar(ax, contours, label)
    return Display(ax, contours, outline, bar, points_=points, values_=values)


def add_colorbar(ax: Axes, artist: Any, label: str) -> Any:
    """A colour bar as tall as the axes, whatever their aspect ratio."""
    is_log = isinstance(artist.norm, matplotlib_module("colors").LogNorm)
    ticks = None if is_log else matplotlib_module("ticker").AutoLocator()
    return ax.figure.colorbar(artist, ax.inset_axes((1.03, 0, 0.035, 1)), label=label, ticks=ticks)


def _levels(low: float, high: float) -> Floats:
    # Rounding noise on a constant is not worth the whole colour scale.
    if high - low <= 1e-12 * max(abs(low), abs(high)):
        margin = 0.05 * abs(low) or 0.5
        return np.linspace(low - margin, high + margin, _LEVELS)
    margin = 1e-6 * (high - low)  # Or rounding leaves holes in a plateau at either end.
    return np.linspace(low - margin, high + margin, _LEVELS + 1)
