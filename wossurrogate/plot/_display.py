"""What the plots share: their axes, their result, and how they ask an estimator."""

from __future__ import annotations

import inspect
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from .._arguments import Booleans, Floats, brief
from .._optional import import_extra
from ..domains import Domain
from ..estimators import on_point_sources
from ..problems import Problem, ProblemFamily

if TYPE_CHECKING:
    from matplotlib.axes import Axes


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


def matplotlib_module(name: str) -> Any:
    """A module of matplotlib, imported only when something is drawn."""
    return import_extra(f"matplotlib.{name}", "plot", "Plotting")


def axes_or_new(ax: Axes | None) -> Axes:
    return matplotlib_module("pyplot").subplots(layout="constrained")[1] if ax is None else ax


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


def is_finite_at(estimator: Any, points: Floats) -> Booleans:
    """Whether each point is clear of the problem's point sources."""
    if not isinstance(problem := getattr(estimator, "problem_", None), Problem):
        return np.ones(len(points), bool)
    return ~on_point_sources(problem, points, gradient=False, refuse=False)


def has_std(estimator: Any) -> bool:
    """Whether the estimator gives a standard error at each point, as a surrogate does not."""
    return "return_std" in inspect.signature(estimator.predict).parameters
