"""The operations of a formula: each one's values, its bounds on intervals, and its derivatives.

The bounds are not rounded outwards: they guide a search, and prove nothing at the last bit.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
from scipy.special import erf


class Interval:
    """Arrays of lower and upper bounds.

    Where a function is undefined on part of an interval, the bounds hold on the rest.
    """

    def __init__(self, low: Any, high: Any) -> None:
        # NaN, as from ∞ − ∞, bounds nothing.
        self.low = np.fmax(low, -np.inf)
        self.high = np.fmin(high, np.inf)

    def holds(self, value: Any) -> Any:
        return (self.low <= value) & (value <= self.high)

    def widened(self, where: Any, low: Any = -np.inf, high: Any = np.inf) -> Interval:
        """These bounds, but `low` and `high` where the mask is true."""
        return Interval(np.where(where, low, self.low), np.where(where, high, self.high))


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


def _subtract(a: Interval, b: Interval) -> Interval:
    return Interval(a.low - b.high, a.high - b.low)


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
    within_one_turn = _subtract(a, _multiply(turns, b))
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


def _below(compare: Any, a: Interval, b: Interval) -> Interval:
    return Interval(compare(a.high, b.low), compare(a.low, b.high))


def _equal(a: Interval, b: Interval) -> Interval:
    return _rising(np.minimum, _below(np.less_equal, a, b), _below(np.less_equal, b, a))


def _not_equal(a: Interval, b: Interval) -> Interval:
    return _subtract(Interval(1.0, 1.0), _equal(a, b))


def _where(condition: Interval, a: Interval, b: Interval) -> Interval:
    is_false = (condition.low == 0) & (condition.high == 0)
    either = _hull(a.low, a.high, b.low, b.high)
    return either.widened(~condition.holds(0), a.low, a.high).widened(is_false, b.low, b.high)


def _raised(base: Any, exponent: Any) -> Any:
    if isinstance(exponent, float) and exponent in (2, 3, 4):  # Far quicker than pow.
        return reduce(np.multiply, [base] * int(exponent))
    return np.power(base, exponent)


class Operation(NamedTuple):
    """A function of arrays, its extension to intervals, and its derivatives.

    `partials(y, *operands)` gives the derivative of the result y by each operand. It is None for
    the functions that are piecewise constant, or that choose among their operands.
    """

    values: Callable[..., Any]
    bounds: Callable[..., Interval]
    partials: Callable[..., tuple[Any, ...]] | None = None


def _smooth(
    function: Any, slope: Callable[[Any, Any], Any], least: float = -np.inf, most: float = np.inf
) -> Operation:
    """A function of one operand that is monotone from `least` to `most`, with slope(y, a)."""
    bounds = partial(_monotone, function, least=least, most=most)
    return Operation(function, bounds, lambda y, a: (slope(y, a),))


# The names are NumPy's. `_program.py` has the same operations for compiled code.
OPERATIONS: dict[str, Operation] = {
    "add": Operation(np.add, partial(_rising, np.add), lambda y, a, b: (1.0, 1.0)),
    "subtract": Operation(np.subtract, _subtract, lambda y, a, b: (1.0, -1.0)),
    "multiply": Operation(np.multiply, _multiply, lambda y, a, b: (b, a)),
    "divide": Operation(np.divide, _divide, lambda y, a, b: (np.divide(1.0, b), -(y / b))),
    "sqrt": _smooth(np.sqrt, lambda y, a: 0.5 / y, least=0),
    "exp": _smooth(np.exp, lambda y, a: y),
    "sin": Operation(np.sin, partial(_wave, np.sin, np.pi / 2), lambda y, a: (np.cos(a),)),
    "cos": Operation(np.cos, partial(_wave, np.cos, 0.0), lambda y, a: (-np.sin(a),)),
    "less": Operation(np.less, partial(_below, np.less)),
    "where": Operation(np.where, _where),
    "less_equal": Operation(np.less_equal, partial(_below, np.less_equal)),
    "equal": Operation(np.equal, _equal),
    "not_equal": Operation(np.not_equal, _not_equal),
    "minimum": Operation(np.minimum, partial(_rising, np.minimum)),
    "maximum": Operation(np.maximum, partial(_rising, np.maximum)),
    "floor_divide": Operation(np.floor_divide, _floor_divide),
    "remainder": Operation(np.remainder, _remainder, lambda y, a, b: (1.0, -np.floor_divide(a, b))),
    "power": Operation(_raised, _power, lambda y, a, b: (b * np.power(a, b - 1.0), y * np.log(a))),
    "hypot": Operation(
        np.hypot,
        lambda a, b: _rising(np.hypot, _absolute(a), _absolute(b)),
        lambda y, a, b: (a / y, b / y),
    ),
    "arctan2": Operation(
        np.arctan2, _arctan2, lambda y, a, b: (b / (a * a + b * b), -a / (a * a + b * b))
    ),
    "absolute": Operation(np.absolute, _absolute, lambda y, a: (1.0 - 2.0 * np.less(a, 0.0),)),
    "log": _smooth(np.log, lambda y, a: 1.0 / a, least=0),
    "erf": _smooth(erf, lambda y, a: 2 / math.sqrt(math.pi) * np.exp(-a * a)),
    "tan": Operation(
        np.tan,
        lambda a: _rising(np.tan, a).widened(_passes(a, np.pi / 2, np.pi)),
        lambda y, a: (1.0 + y * y,),
    ),
    "sinh": _smooth(np.sinh, lambda y, a: np.cosh(a)),
    "cosh": Operation(
        np.cosh, lambda a: _rising(np.cosh, _absolute(a)), lambda y, a: (np.sinh(a),)
    ),
    "tanh": _smooth(np.tanh, lambda y, a: 1.0 - y * y),
    "arcsin": _smooth(np.arcsin, lambda y, a: 1.0 / np.sqrt(1.0 - a * a), least=-1, most=1),
    "arccos": _smooth(np.arccos, lambda y, a: -1.0 / np.sqrt(1.0 - a * a), least=-1, most=1),
    "arctan": _smooth(np.arctan, lambda y, a: 1.0 / (1.0 + a * a)),
    "arcsinh": _smooth(np.arcsinh, lambda y, a: 1.0 / np.sqrt(1.0 + a * a)),
    "arccosh": _smooth(np.arccosh, lambda y, a: 1.0 / np.sqrt(a * a - 1.0), least=1),
    "arctanh": _smooth(np.arctanh, lambda y, a: 1.0 / (1.0 - a * a), least=-1, most=1),
}
