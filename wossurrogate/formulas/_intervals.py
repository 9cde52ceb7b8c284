"""Interval arithmetic for the operations of a formula, on many boxes at once.

The bounds are not rounded outwards: they guide a search, and prove nothing at the last bit.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np


class Interval:
    """Arrays of lower and upper bounds. NumPy's functions of intervals bound all their values.

    Where a function is undefined on part of an interval, the bounds hold on the rest.
    """

    def __init__(self, low: Any, high: Any) -> None:
        # NaN, as from ∞ − ∞, bounds nothing.
        self.low = np.fmax(low, -np.inf)
        self.high = np.fmin(high, np.inf)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: Any) -> Interval:
        return _RULES[ufunc.__name__](*map(_as_interval, operands))

    def __array_function__(self, function: Any, types: Any, operands: Any, _: Any) -> Interval:
        return _RULES[function.__name__](*map(_as_interval, operands))

    def holds(self, value: Any) -> Any:
        return (self.low <= value) & (value <= self.high)

    def widened(self, where: Any, low: Any = -np.inf, high: Any = np.inf) -> Interval:
        """These bounds, but `low` and `high` where the mask is true."""
        return Interval(np.where(where, low, self.low), np.where(where, high, self.high))


def _as_interval(operand: Any) -> Interval:
    return operand if isinstance(operand, Interval) else Interval(operand, operand)


def _hull(*values: Any) -> Interval:
    return Interval(reduce(np.fmin, values), reduce(np.fmax, values))


def _at_corners(function: Callable[..., Any], a: Interval, b: Interval) -> Interval:
    """For a function that is monotone in each operand while the other is fixed."""
    return _hull(*(function(x, y) for x in (a.low, a.high) for y in (b.low, b.high)))


def _monotone(function: Any, a: Interval, least: float = -np.inf, most: float = np.inf) -> Interval:
    """For a function that is monotone between `least` and `most`, and undefined elsewhere."""
    return _hull(*(function(np.minimum(np.maximum(x, least), most)) for x in (a.low, a.high)))


def _rising(function: Any, *operands: Interval) -> Interval:
    lows = [a.low for a in operands]
    highs = [a.high for a in operands]
    return Interval(function(*lows), function(*highs))


def _erf(a: Interval) -> Interval:
    from scipy.special import erf

    return _rising(erf, a)


def _absolute(a: Interval) -> Interval:
    return Interval(np.maximum(np.maximum(a.low, -a.high), 0.0), np.maximum(-a.low, a.high))


def _multiply(a: Interval, b: Interval) -> Interval:
    return _rising(np.square, _absolute(a)) if a is b else _at_corners(np.multiply, a, b)


def _divide(a: Interval, b: Interval) -> Interval:
    return _at_corners(np.divide, a, b).widened(b.holds(0))


def _power(a: Interval, b: Interval) -> Interval:
    sizes = _at_corners(np.power, _absolute(a), b)
    is_fixed = b.low == b.high
    is_odd = is_fixed & (b.low % 2 == 1)
    odd = _at_corners(np.power, a, b).widened(a.holds(0) & (b.low < 0))
    either_sign = sizes.widened((a.low < 0) & ~is_fixed, -sizes.high, sizes.high)
    return either_sign.widened(is_odd, odd.low, odd.high)


def _floor_divide(a: Interval, b: Interval) -> Interval:
    return _at_corners(np.floor_divide, a, b).widened(b.holds(0))


def _remainder(a: Interval, b: Interval) -> Interval:
    turns = _floor_divide(a, b)
    within_one_turn = _RULES["subtract"](a, _multiply(turns, b))
    wraps = turns.low != turns.high
    return within_one_turn.widened(wraps, np.minimum(b.low, 0), np.maximum(b.high, 0))


def _passes(a: Interval, angle: float, period: float = 2 * np.pi) -> Any:
    return np.ceil((a.low - angle) / period) <= np.floor((a.high - angle) / period)


def _wave(function: Any, crest: float, a: Interval) -> Interval:
    ends = _hull(function(a.low), function(a.high))
    low = np.where(_passes(a, crest + np.pi), -1.0, ends.low)
    return Interval(low, np.where(_passes(a, crest), 1.0, ends.high))


def _arctan2(y: Interval, x: Interval) -> Interval:
    return _at_corners(np.arctan2, y, x).widened(y.holds(0) & (x.low <= 0), -np.pi, np.pi)


def _truth(a: Interval) -> Interval:
    """0 or 1 for each of: certainly not zero; possibly not zero."""
    return Interval(~a.holds(0), (a.low != 0) | (a.high != 0))


def _not(a: Interval) -> Interval:
    truth = _truth(a)
    return Interval(1 - truth.high, 1 - truth.low)


def _below(compare: Any, a: Interval, b: Interval) -> Interval:
    return Interval(compare(a.high, b.low), compare(a.low, b.high))


def _equal(a: Interval, b: Interval) -> Interval:
    return _rising(np.minimum, _below(np.less_equal, a, b), _below(np.less_equal, b, a))


def _where(condition: Interval, a: Interval, b: Interval) -> Interval:
    truth = _truth(condition)
    either = _hull(a.low, a.high, b.low, b.high)
    return either.widened(truth.low == 1, a.low, a.high).widened(truth.high == 0, b.low, b.high)


_RISING = ("add", "positive", "minimum", "maximum", "exp", "sinh", "tanh", "arctan", "arcsinh")
_RULES: dict[str, Callable[..., Interval]] = {
    **{name: partial(_rising, getattr(np, name)) for name in _RISING},
    "erf": _erf,
    "negative": partial(_monotone, np.negative),
    "subtract": lambda a, b: Interval(a.low - b.high, a.high - b.low),
    "multiply": _multiply,
    "divide": _divide,
    "floor_divide": _floor_divide,
    "remainder": _remainder,
    "power": _power,
    "absolute": _absolute,
    "hypot": lambda a, b: _rising(np.hypot, _absolute(a), _absolute(b)),
    "cosh": lambda a: _rising(np.cosh, _absolute(a)),
    "sqrt": partial(_monotone, np.sqrt, least=0),
    "log": partial(_monotone, np.log, least=0),
    "arccosh": partial(_monotone, np.arccosh, least=1),
    "arcsin": partial(_monotone, np.arcsin, least=-1, most=1),
    "arccos": partial(_monotone, np.arccos, least=-1, most=1),
    "arctanh": partial(_monotone, np.arctanh, least=-1, most=1),
    "sin": partial(_wave, np.sin, np.pi / 2),
    "cos": partial(_wave, np.cos, 0.0),
    "tan": lambda a: _rising(np.tan, a).widened(_passes(a, np.pi / 2, np.pi)),
    "arctan2": _arctan2,
    "less": partial(_below, np.less),
    "less_equal": partial(_below, np.less_equal),
    "greater": lambda a, b: _below(np.less, b, a),
    "greater_equal": lambda a, b: _below(np.less_equal, b, a),
    "equal": _equal,
    "not_equal": lambda a, b: _not(_equal(a, b)),
    "logical_not": _not,
    "logical_and": lambda a, b: _rising(np.minimum, _truth(a), _truth(b)),
    "logical_or": lambda a, b: _rising(np.maximum, _truth(a), _truth(b)),
    "where": _where,
}
