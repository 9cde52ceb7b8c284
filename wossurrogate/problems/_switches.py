"""The times at which a transient problem's data jump or kink everywhere at once.

A formula switches where a comparison, `min`, `max`, `abs`, `//` or `%` of t alone changes its
branch. Bisection finds those times to rounding, and interval arithmetic tells it where to look. A
function is searched for kinks in time. A front that moves through the domain is no switch.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from .._arguments import Floats
from ..formulas import Formula, Interval, Node, Program, Term, apply, on_intervals
from ..search import kinks_on_segments
from ._data import Field


@dataclass(frozen=True)
class SwitchTuning:
    #: With more brackets than this, loose bounds are at fault, and only sure changes are kept.
    most_brackets: int = 2**14
    #: A function is searched on this many overlapping segments of the duration at first.
    n_segments: int = 128
    #: A segment gives one kink, and is then split there. This many rounds find 2ⁿ − 1 in each.
    n_rounds: int = 4
    #: As fractions of the duration: how well a formula's and a function's switches are placed.
    formula_resolution: float = 1e-13
    function_resolution: float = 1e-7


TUNING = SwitchTuning()


def switch_times(fields: list[tuple[Field, Floats, Floats]], duration: float) -> Floats:
    """In order, strictly between 0 and the duration.

    Each field comes with two sets of the points where it holds. A function switches if both see it.
    """
    found = [np.empty(0)]
    resolution = TUNING.formula_resolution * duration
    for field, first, second in fields:
        if field.formula is not None:
            found += [_changes(branch, duration) for branch in _branches(field.formula)]
            continue
        resolution = TUNING.function_resolution * duration
        times = _kinks(field, first, duration)
        gaps = np.abs(times[:, None] - _kinks(field, second, duration))
        found.append(times[gaps.min(axis=1, initial=np.inf) <= resolution])
    times = np.sort(np.concatenate(found))
    is_new = np.diff(times, prepend=0.0) > resolution
    return times[is_new & (times < duration - resolution)]


def _branches(formula: Formula) -> Iterator[Program]:
    """Functions of t alone with whole values, one of which changes at each switch."""
    nodes: list[Node] = []
    formula.fold(formula.variables, lambda node, _: nodes.append(node))
    for node in nodes:
        branch: Term
        if node.name in ("less", "less_equal", "floor_divide"):
            branch = node
        elif node.name in ("minimum", "maximum"):
            branch = apply("less", *node.operands)
        elif node.name == "absolute":
            branch = apply("less", *node.operands, 0.0)
        elif node.name == "remainder":
            branch = apply("floor_divide", *node.operands)
        else:
            continue
        if Program(formula.variables, [branch]).reads == [len(formula.variables) - 1]:
            yield Program(formula.variables[-1:], [branch])


def _changes(branch: Program, duration: float) -> Floats:
    low = np.zeros(1)
    high = np.full(1, duration)
    for remaining in reversed(range(64)):
        middle = (low + high) / 2
        low = np.concatenate([low, middle])
        high = np.concatenate([middle, high])
        is_kept = branch(low[None])[0] != branch(high[None])[0]
        if remaining and len(low) <= TUNING.most_brackets:
            bounds = branch.fold([Interval(low, high)], on_intervals)[0]
            is_kept |= (bounds.low != bounds.high) & (low < high)
        if is_kept.sum() > TUNING.most_brackets:
            raise ValueError(
                f"The data switch more than {TUNING.most_brackets:,} times within the duration. "
                "Give their mean over a cycle."
            )
        low = low[is_kept]
        high = high[is_kept]
    # Of two neighbouring floats, the one with fewer digits is what the user wrote.
    ends = zip(low.tolist(), high.tolist(), strict=True)
    return np.array([min(pair, key=lambda time: len(repr(time))) for pair in ends])


def _kinks(field: Field, points: Floats, duration: float) -> Floats:
    """Those of a random sum of the field over the points."""
    weights = np.random.default_rng(0).uniform(1, 2, len(points))
    total = partial(_weighted_sum, field, points, weights)
    edges = np.linspace(0, duration, TUNING.n_segments + 1)
    low = edges[:-2]
    high = edges[2:]
    margin = TUNING.function_resolution * duration
    found = []
    for _ in range(TUNING.n_rounds):
        centres = (low + high)[:, None] / 2
        has_kink, places, _ = kinks_on_segments(total, centres, high[:, None] - centres)
        times = places[has_kink, 0]
        found.append(times)
        low = np.concatenate([low[has_kink], times + margin])
        high = np.concatenate([times - margin, high[has_kink]])
        high = np.maximum(high, low)
    return np.concatenate(found)


def _weighted_sum(field: Field, points: Floats, weights: Floats, times: Floats) -> Floats:
    values = field(np.tile(points, (len(times), 1)), np.repeat(times, len(points)))
    return values.reshape(len(times), -1) @ weights
