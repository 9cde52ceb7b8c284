"""Domains given by a user's signed distance function."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from .._arguments import Floats, Integers, brief
from .._kernels import kernel
from .._storage import StoredFunction
from ..geometry import Frame, Geometry, SignedDistanceGeometry
from ._box import as_corners
from ._domain import Domain, as_name
from ._implicit._checks import check_bounds, check_slope, checked_values, measure_noise
from ._implicit._region import Region


class SignedDistance(Domain):
    """The points where a signed distance function is at most zero.

    Parameters
    ----------
    function : callable
        Maps X of shape (n, d) to shape (n,): negative inside, positive outside and 1-Lipschitz.
        It may underestimate the distance, which costs steps. It is called on large blocks of
        points within the bounds, and is never compiled.
    lower, upper : array-like of shape (d,)
        The corners of a box that holds the inside.
    name : str, optional
        The name of the boundary, which is otherwise `surface`.

    Notes
    -----
    Where the inside fills too little of the box for rejection, as a 100-d ball does, `sample`
    and `sample_boundary` use Markov chains.

    References
    ----------
    J. C. Hart, "Sphere tracing", The Visual Computer 12 (1996).

    Examples
    --------
    >>> disk = SignedDistance(lambda X: np.linalg.norm(X, axis=1) - 1, [-1, -1], [1, 1])
    >>> disk.distance([[0.25, 0]])
    array([0.75])
    """

    lower: Floats
    upper: Floats
    has_exact_area = False

    def __init__(
        self,
        function: Callable[[Floats], ArrayLike],
        lower: ArrayLike,
        upper: ArrayLike,
        *,
        name: str | None = None,
    ) -> None:
        if not callable(function):
            raise TypeError(
                "function must be a Python function such as lambda X: np.linalg.norm(X, axis=1) "
                f"- 1; got {brief(function)}."
            )
        self._set_up(StoredFunction(function), lower, upper, name, 0.0)
        # With n != d, X[0] written for X[:, 0] gives the wrong shape.
        self._values(
            np.random.default_rng(0).uniform(
                self.bounds[0], self.bounds[1], (self.dim + 2, self.dim)
            )
        )
        region = Region(self.signed_distance_bound, self.bounds, self.rounding)
        if region.is_empty():
            raise ValueError(
                f"function is nowhere negative between {brief(self.lower)} and "
                f"{brief(self.upper)}, so the domain is empty. It must be negative inside; check "
                "its sign, and that the bounds fit the shape."
            )
        inside = region.sample(128, np.random.default_rng(0))
        check_bounds(self._values, self.bounds, inside)
        check_slope(self._values, self.bounds, inside, self.rounding)
        self._noise = measure_noise(self._values, self.bounds, inside, self.rounding)
        self.__dict__["_region"] = region

    def _set_up(
        self,
        function: StoredFunction,
        lower: ArrayLike,
        upper: ArrayLike,
        name: str | None,
        noise: float,
    ) -> None:
        self._function = function
        self._noise = noise
        self.lower, self.upper = as_corners(lower, upper)
        self._define([self.lower, self.upper], [as_name(name) or "surface"], name)

    @property
    def function(self) -> Callable[[Floats], ArrayLike]:
        """The signed distance function, as it was given."""
        return self._function.function

    def _arguments(self) -> dict[str, Any]:
        corners = {"lower": self.lower, "upper": self.upper}
        return {"function": self._function, **corners, "name": self.name, "noise": self._noise}

    def _summary(self) -> dict[str, str]:
        return {key: text for key, text in super()._summary().items() if key != "noise"}

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Self:
        # Not checked again, so that loading does not call the function.
        domain = cls.__new__(cls)
        domain._set_up(**state)
        return domain

    def _values(self, points: Floats) -> Floats:
        return checked_values(self._function, points.copy(), points)

    def signed_distance_bound(self, points: Floats) -> Floats:
        within, excess = _clamp(
            np.require(points.T, requirements=("C", "W")), *np.array(self.bounds)
        )
        return _extend(np.array(checked_values(self._function, within.T, points)), excess)

    @property
    def rounding(self) -> float:
        return max(2 * super().rounding, self._noise)

    def _build_geometry(self, frame: Frame) -> Geometry:
        return SignedDistanceGeometry(
            self.signed_distance_bound, self.bounds, self._anchors, self.rounding, frame
        )

    @cached_property
    def _region(self) -> Region:
        return Region(self.signed_distance_bound, self.bounds, 2 * super().rounding)

    @cached_property
    def _anchors(self) -> Floats:
        return self._sample(32, np.random.default_rng(0))

    def _sample(self, n: int, rng: np.random.Generator) -> Floats:
        return self._region.sample(n, rng)

    def draw_boundary(self, n: int, rng: np.random.Generator) -> tuple[Floats, Integers]:
        return self._region.sample_boundary(n, rng), np.zeros(n, np.intp)

    def log_area(self) -> float:
        return self._region.log_area()


@kernel
def _clamp(lanes: Floats, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
    """The nearest points within the bounds, and the squared distances to them."""
    within = np.empty(lanes.shape)
    excess = np.zeros(lanes.shape[1])
    for axis in range(len(lower)):
        row = lanes[axis]
        target = within[axis]
        low = lower[axis]
        high = upper[axis]
        for i in range(len(excess)):
            x = min(max(row[i], low), high)
            excess[i] += (row[i] - x) ** 2
            target[i] = x
    return within, excess


@kernel
def _extend(values: Floats, excess: Floats) -> Floats:
    """Turn values at clamped points into clearances at the points themselves."""
    for i in range(len(values)):
        # The box is convex and holds the domain, so the two legs are at least at a right angle.
        values[i] = -np.sqrt(max(values[i], 0.0) ** 2 + excess[i]) if excess[i] else -values[i]
    return values
