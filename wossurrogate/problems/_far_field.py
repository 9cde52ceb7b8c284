"""What becomes of paths that wander off in an open domain, and which problems that rules out."""

from __future__ import annotations

from typing import Protocol

import numpy as np

from .._arguments import Booleans, Floats
from ..domains import FAR_PART, Domain, is_open, obstacle_of, whole_of


class Problem(Protocol):
    """What decides where paths go. A functional also has a `horizon`."""

    @property
    def domain(self) -> Domain: ...
    @property
    def drift(self) -> Floats: ...
    @property
    def killing(self) -> float: ...


def finite_faces(problem: Problem) -> Booleans:
    """Which of the domain's lower and upper bounds are finite, of shape (2, d)."""
    return np.isfinite(whole_of(problem.domain).bounds)


def is_endless(problem: Problem) -> bool:
    """Whether neither the domain nor a horizon bounds the paths."""
    return is_open(problem.domain) and getattr(problem, "horizon", None) is None


def confining_axis(problem: Problem) -> int | None:
    """An axis along which every path soon leaves: across a slab, or with the drift into a face."""
    low, high = finite_faces(problem)
    for holds in (low & high, (low & (problem.drift < 0)) | (high & (problem.drift > 0))):
        if holds.any():
            return int(np.argmax(holds))
    return None


def is_short_lived(problem: Problem) -> bool:
    """Whether the time and the place at which paths end have exponential tails."""
    return not is_endless(problem) or problem.killing > 0 or confining_axis(problem) is not None


def can_escape(problem: Problem) -> bool:
    """Whether a path that is not killed may never meet the boundary."""
    if not is_endless(problem):
        return False
    (low, high), drift = finite_faces(problem), problem.drift
    if not (low | high).any():
        return bool(drift.any()) or len(drift) > 2
    return bool(((~low | (drift > 0)) & (~high | (drift < 0))).all())


def check_far_field(problem: Problem, far_value: float | None, source: float | None) -> None:
    """Refuse what is ill-posed, as far as that shows without calling a field.

    `source` is the plain source's value, if it is constant.
    """
    if far_value is not None and (reason := _why_decided(problem)):
        raise ValueError(
            f"boundary gives {FAR_PART!r} the value {far_value:g}, but here the equation decides "
            f"what u is far away: {reason}. Leave {FAR_PART!r} out."
        )
    if is_short_lived(problem):
        return
    if source:
        raise ValueError(
            f"source = {source:g} fills an unbounded domain with nothing to remove it, so u is "
            "infinite. Give a source that decays far away, such as a RegionSource, or add "
            "killing (reaction)."
        )
    if can_escape(problem) or finite_faces(problem).any():
        return
    if obstacle_of(problem.domain) is None:
        raise ValueError(
            f"The whole space in {problem.domain.dim}-d has no steady solution without drift or "
            "killing (velocity or reaction): that of a source grows without bound. Add one of "
            "them, or a boundary."
        )
    if hasattr(problem, "horizon") and problem.domain.dim == 2:
        raise ValueError(
            "Outside a shape in 2-d, with no drift, killing or horizon, exit times are too long "
            "to simulate. Give a horizon, or for data without t, use an EllipticProblem."
        )


def _why_decided(problem: Problem) -> str:
    if not is_endless(problem):
        return "no path gets there before the horizon"
    if problem.killing > 0:
        return "with killing (reaction) r, it is the source there over r"
    if can_escape(problem):
        return ""
    if finite_faces(problem).any():
        return "every path ends on a face of the Box, so u follows the values there"
    return "in 1-d and 2-d every path returns to the boundary, so u tends to a mean of its values"
