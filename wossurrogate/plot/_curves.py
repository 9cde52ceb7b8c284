"""Curves: the solution along a line, and a surrogate's training."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .._arguments import Floats, as_count, as_number, brief
from ..tables import axis_names
from ._display import Display, axes_or_new, domain_of, has_std, is_finite_at
from ._section import as_point

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def profile(
    estimator: Any,
    start: ArrayLike | None = None,
    end: ArrayLike | None = None,
    *,
    ax: Axes | None = None,
    n_points: int = 200,
    n_std: float = 2.0,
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
    domain = domain_of(estimator)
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
    inside = domain.contains(points) & is_finite_at(estimator, points)
    if np.array_equal(*ends) or not inside.any():
        raise ValueError(
            f"The line from {brief(ends[0])} to {brief(ends[1])} has no length inside the domain. "
            "Choose another start and end."
        )
    ax = axes_or_new(ax)
    values, reach = np.full((2, len(points)), np.nan)
    if has_std(estimator):
        values[inside], reach[inside] = estimator.predict(points[inside], return_std=True)
        return draw_profile(points, values, n_std * reach, ax, style)
    values[inside] = estimator.predict(points[inside])
    return draw_profile(points, values, getattr(estimator, "sup_error_", None), ax, style)


def draw_profile(
    points: Floats, values: Floats, reach: Floats | float | None, ax: Axes, style: dict[str, Any]
) -> Display:
    """The `values` at `points` in order along a line, in a band of half-width `reach`."""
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
    if reach is not None:
        low = values - reach
        high = values + reach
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
