"""A problem's data: numbers, formulas and callables behind one checked call."""

from __future__ import annotations

import inspect
import numbers
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import numpy as np

from .._arguments import Floats, as_number, brief
from .._storage import StoredFunction
from ..formulas import Formula

FieldLike: TypeAlias = float | str | Callable[..., Any]


class Field:
    """A function of position, and of time if `timed`.

    Attributes
    ----------
    constant : float or None
        The value, if it is known to be the same everywhere.
    formula : Formula or None
    stored : float, str or StoredFunction
        What a pickle holds.
    """

    def __init__(self, name: str, given: Any, dim: int, timed: bool = False) -> None:
        self.name = name
        self._timed = timed
        self._is_tried = False
        self.constant: float | None = None
        self.formula: Formula | None = None
        self.stored: Any
        if isinstance(given, str):
            self.formula = Formula(name, given, dim, timed)
            self.constant = self.formula.constant
            self.stored = str(given)
        elif isinstance(given, StoredFunction):
            self.stored = given
        elif callable(given):
            self._check_signature(given)
            self.stored = StoredFunction(given)
        elif isinstance(given, numbers.Number) or getattr(given, "shape", None) == ():
            self.constant = self.stored = as_number(name, given)
        else:
            hint = " Only boundary takes values by part." if isinstance(given, Mapping) else ""
            raise TypeError(
                f"{name} must be a number, a formula such as 'x0**2' or a function {self._call}; "
                f"got {brief(given)}.{hint}"
            )

    def __call__(self, points: Floats, times: Floats | None = None) -> Floats:
        """Finite values of shape (n,), which may share the arguments' memory. No times mean 0."""
        if self.constant is not None:
            return np.full(len(points), self.constant)
        if times is None and self._timed:
            times = np.zeros(len(points))
        if self.formula is not None:
            return self._checked(self.formula(points, times), points, times)
        # A few rows go first: a wrong shape such as (n, n) would otherwise fill the memory.
        if not self._is_tried and len(points) > (few := points.shape[1] + 2):
            self(points[:few].copy(), None if times is None else times[:few].copy())
            self._is_tried = True
        try:
            values = self.stored(times, points) if self._timed else self.stored(points)
        except Exception as error:
            error.add_note(
                f"Raised by {self.name}, called as {self._call}. {self._contract(points)}"
            )
            raise
        return self._checked(values, points, times)

    @property
    def is_symbolic(self) -> bool:
        """Whether it is a number or a formula."""
        return self.formula is not None or self.constant is not None

    @property
    def may_vary_in_time(self) -> bool:
        if self.formula is not None:
            return self.formula.has_time
        return self._timed and self.constant is None

    @property
    def _call(self) -> str:
        return "h(t, X)" if self._timed else "f(X)"

    def _contract(self, points: Floats) -> str:
        return (
            f"X has shape {points.shape}, one point in each row, and the result must have shape "
            f"({len(points)},). The first coordinate is X[:, 0], not X[0]."
        )

    def _check_signature(self, function: Callable[..., Any]) -> None:
        try:
            signature = inspect.signature(function)
        except (TypeError, ValueError):
            return
        try:
            signature.bind(*[None] * (1 + self._timed))
        except TypeError:
            times = "times t of shape (n,) and " if self._timed else ""
            raise TypeError(
                f"{self.name} is called as {self._call}, with {times}points X of shape (n, d); "
                f"got a function of {signature}."
            ) from None

    def _checked(self, result: Any, points: Floats, times: Floats | None) -> Floats:
        values = np.asanyarray(result)
        if values.shape not in ((len(points),), (len(points), 1)):
            hint = " For a constant, give the number itself." if values.shape == () else ""
            raise ValueError(
                f"{self.name} returned shape {values.shape}. {self._contract(points)}{hint}"
            )
        if values.dtype.kind not in "biuf":
            raise ValueError(f"{self.name} returned {values.dtype} values. Return real numbers.")
        if np.ma.isMaskedArray(values):
            values = np.ma.filled(values.astype(np.float64), np.nan)
        values = np.require(values, np.float64, ["C", "W", "E", "A"]).reshape(-1)
        finite = np.isfinite(values)
        if not finite.all():
            row = int(np.argmin(finite))
            bad = "NaN" if np.isnan(values[row]) else "infinity"
            when = f" and t = {times[row]:g}" if self._timed and times is not None else ""
            raise ValueError(
                f"{self.name} returned {bad} at the point {brief(points[row])}{when}. "
                "Make it finite there."
            )
        return values
