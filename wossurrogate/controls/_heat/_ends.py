"""Conditions that the solution meets at single places and times."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._arguments import Booleans, Floats, Integers
from .._variate import ControlVariate


class Ends(NamedTuple):
    """Users' points and times on the boundary or at the horizon, with one condition at each:

        transfer × u + conormal·∇u = value.

    Off the walls, the transfer is 1 and the conormal is 0. `factors` turn the values into
    comparable payoffs. `shares` are below 1 where fewer walks come than to a typical place: about
    their ratio.
    """

    points: Floats
    times: Floats
    transfers: Floats
    conormals: Floats
    values: Floats
    factors: Floats
    shares: Floats

    @classmethod
    def joined(cls, *several: Ends) -> Ends:
        return cls(*map(np.concatenate, zip(*several, strict=True)))

    def take(self, rows: Integers | Booleans) -> Ends:
        return Ends(*(field[rows] for field in self))

    @property
    def weights(self) -> Floats:
        """Their weights in a fit, which aims between the least variance and the least spike."""
        return self.factors * self.shares**0.25

    @property
    def is_on_wall(self) -> Booleans:
        return np.asarray(self.conormals.any(axis=1))

    def of(self, control: ControlVariate) -> Floats:
        """The left side of each condition, for the control."""
        values = self.transfers * control(self.points, self.times)
        if len(rows := np.flatnonzero(self.is_on_wall)):
            gradients = control.gradient(self.points[rows], self.times[rows])
            values[rows] += (self.conormals[rows] * gradients).sum(axis=1)
        return values
