"""Turns users' arguments into clean values, or says what was received and how to fix it."""

from __future__ import annotations

import math
import numbers
import reprlib
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Integers: TypeAlias = NDArray[np.integer[Any]]
Booleans: TypeAlias = NDArray[np.bool_]
Seed: TypeAlias = int | np.random.Generator | np.random.RandomState | None


def brief(value: Any) -> str:
    """A one-line picture of a value for an error message."""
    if isinstance(value, np.ndarray | np.generic):
        if value.size > 1000:
            return f"an array of shape {value.shape}"
        value = value.tolist()
    shortener = reprlib.Repr()
    shortener.maxstring = shortener.maxother = 80
    return " ".join(shortener.repr(value).split())


def as_floats(name: str, value: Any, *, may_be_infinite: bool = False) -> Floats:
    """Finite real numbers of any shape. The result may share memory with `value`."""
    try:
        array = np.asarray(value)
        if array.dtype.kind not in "biufO" or value is None:
            raise TypeError
        array = array.astype(np.float64, copy=False)
    except (TypeError, ValueError, OverflowError):
        raise ValueError(
            f"{name} must be real numbers, in rows of equal length; got {brief(value)}."
        ) from None
    finite = ~np.isnan(array) if may_be_infinite else np.isfinite(array)
    if not finite.all():
        index = tuple(int(i) for i in np.argwhere(~finite)[0])
        bad = "NaN" if np.isnan(array[index]) else "infinity"
        place = f" at index {list(index)}" if index else ""
        raise ValueError(f"{name} contains {bad}{place}. Give finite numbers.")
    return array


def frozen(array: NDArray[Any]) -> NDArray[Any]:
    """A read-only copy, for the defining arrays of immutable objects."""
    copy = np.array(array, order="C")
    copy.flags.writeable = False
    return copy


def as_points(X: Any, dim: int, name: str = "X") -> Floats:
    """Finite points of shape (n, dim)."""
    points = as_floats(name, X)
    if points.ndim != 2 or points.shape[1] != dim:
        raise ValueError(
            f"{name} must have shape (n, {dim}), one row for each point of this {dim}-d domain; "
            f"got shape {points.shape}. For a single point write [point]."
        )
    return points


def as_number(
    name: str, value: Any, *, at_least: float | None = None, above: float | None = None
) -> float:
    """One finite real number."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise ValueError(f"{name} must be a number; got {brief(value)}.")
    number = float(as_floats(name, value))
    if at_least is not None and number < at_least:
        raise ValueError(f"{name} must be at least {at_least:g}; got {number:g}.")
    if above is not None and number <= above:
        raise ValueError(f"{name} must be greater than {above:g}; got {number:g}.")
    return number


def as_count(name: str, value: Any, *, at_least: int = 1) -> int:
    """One whole number; 1e6 counts as whole."""
    is_real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (is_real and at_least <= value < math.inf and value == int(value)):
        raise ValueError(
            f"{name} must be a whole number of at least {at_least}; got {brief(value)}."
        )
    return int(value)


def as_choice(name: str, value: Any, choices: tuple[str, ...]) -> str:
    """One of a few words."""
    if not isinstance(value, str) or value not in choices:
        listed = ", ".join(map(repr, choices))
        raise ValueError(f"{name} must be one of {listed}; got {brief(value)}.")
    return value


def as_generator(random_state: Seed) -> np.random.Generator:
    """A NumPy generator from anything that scikit-learn or NumPy takes as a seed."""
    if isinstance(random_state, np.random.Generator):
        return random_state
    if isinstance(random_state, np.random.RandomState):
        return np.random.default_rng(random_state.randint(2**32, size=4, dtype=np.uint32))
    if random_state is None or (isinstance(random_state, numbers.Integral) and random_state >= 0):
        return np.random.default_rng(random_state)
    raise ValueError(
        "random_state must be None, a whole number of at least 0, or a NumPy Generator or "
        f"RandomState; got {brief(random_state)}."
    )
