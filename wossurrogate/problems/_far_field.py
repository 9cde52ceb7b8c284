"""What becomes of paths that wander off in an open domain, and which problems that rules out."""

from __future__ import annotations

import numpy as np

from .._arguments import Booleans, Floats
from ..domains import FAR_PART, Domain, obstacle_of
from ._data import BoundaryValues, no_unique_solution


def finite_faces(domain: Domain) -> Booleans:
    """Which of the domain's lower and upper bounds are finite, of shape (2, d)."""
    return np.isfinite(domain.whole.bounds)


class FarField:
    """The long paths of a problem in an open domain, with no horizon.

    Attributes
    ----------
    absorbs, reflects : ndarray of shape (2, d)
        The lower and upper faces that have a value or an h, and those that have only a flux.
    confining_axis : int or None
        One along which every path soon ends: across a slab, or with the drift into a face.
    is_short_lived : bool
        Whether the time and the place at which paths end have exponential tails.
    can_escape : bool
        Whether a path that is not killed may go on for ever.
    """

    def __init__(
        self, domain: Domain, boundary: BoundaryValues, drift: Floats, killing: float
    ) -> None:
        self._domain = domain
        self._boundary = boundary
        self._drift = drift
        self._killing = killing
        finite = finite_faces(domain)
        self.reflects = np.zeros((2, domain.dim), bool)
        sides, axes = np.nonzero(finite)
        parts = 2 * axes + sides
        self.reflects[finite] = boundary.is_wall[parts] & (boundary.constant_transfers[parts] == 0)
        self.absorbs = finite & ~self.reflects
        self._is_ahead = np.array([drift < 0, drift > 0])
        self._is_slab = finite.all(axis=0)

        confines = self._is_slab & self.absorbs.any(axis=0)
        if not confines.any():
            confines = (self.absorbs & self._is_ahead).any(axis=0)
        self.confining_axis = int(np.argmax(confines)) if confines.any() else None
        self.is_short_lived = killing > 0 or self.confining_axis is not None
        is_transient = drift[~self._is_slab].any() or (~self._is_slab).sum() > 2
        is_left_behind = self._is_ahead[::-1] & ~self._is_slab
        self.can_escape = bool(is_transient and is_left_behind[self.absorbs].all())

    def check(self, source: float | None, is_timed: bool) -> None:
        """Refuse what is ill-posed, as far as that shows without calling a field.

        `source` is the plain source's value, if it is constant.
        """
        if self._killing > 0:
            refuse_far_value(self._boundary, "with killing (reaction) r, it is the source over r")
        elif self.absorbs.any() and not self.can_escape:
            refuse_far_value(self._boundary, "every path ends on a face, so u follows the faces")
        elif not self.can_escape:
            self._check_recurrent(is_timed)
            refuse_far_value(self._boundary, "every path returns, so u tends to a mean of g")
        if self.is_short_lived:
            return
        if source:
            raise ValueError(
                f"source = {source:g} fills an unbounded domain with nothing to remove it, so u is "
                "infinite. Give a source that decays far away, such as a RegionSource, or add "
                "killing (reaction)."
            )
        if (self.reflects & (self._is_ahead | (self._is_slab & (not self._drift.any())))).any():
            raise ValueError(
                "With no killing (reaction), an infinite insulated or Neumann face is supported "
                "only if the drift leads along it or away from it (the velocity: along it or into "
                "it), and between two such faces only with a flow. Add killing, give the face an "
                "h, or cut the domain off."
            )

    def _check_recurrent(self, is_timed: bool) -> None:
        """Paths keep returning, and no face of the box absorbs them."""
        domain = self._domain
        boundary = self._boundary
        if obstacle_of(domain) is None and not self.reflects.any():
            raise ValueError(
                f"The whole space in {domain.dim}-d has no steady solution without drift or "
                "killing (velocity or reaction): that of a source grows without bound. Add one of "
                "them, or a boundary."
            )
        if not (boundary.fields or boundary.constant_transfers.any()):
            raise ValueError(no_unique_solution("This domain, from which no path escapes,"))
        if self.reflects.any() or (is_timed and domain.dim == 2):
            raise ValueError(
                "With no drift, killing or horizon, paths in this domain return to the shape only "
                "after times too long to simulate. "
                + (
                    "Replace the insulated face by the shape's mirror image, or cut the domain off."
                    if self.reflects.any()
                    else "Give a horizon or, for data without t, use an EllipticProblem."
                )
            )


def refuse_far_value(boundary: BoundaryValues, reason: str) -> None:
    if boundary.far_value is not None:
        raise ValueError(
            f"boundary gives {FAR_PART!r} the value {boundary.far_value:g}, but here the equation "
            f"decides what u is far away: {reason}. Leave {FAR_PART!r} out."
        )
