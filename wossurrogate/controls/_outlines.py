"""Potentials of polygons, ellipses and intervals, as integrals over their outlines.

For any p with ½Δp + b·∇p − rp = −1, Green's identity gives

    ∫_S Φ(y − z) dz = p(y) 1_S(y) − ∮ [(½ ∂_n p + b·n p) Φ(y − z) + ½ p n·∇Φ(y − z)] dz,

and the gradient of the left side is −∮ Φ(y − z) n dz.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.polynomial import Polynomial
from scipy import special

from .._arguments import Floats, Integers
from ._basis import along
from ._free_space import FreeSpace, Shape, blocks_of, lengths, ragged

_NODES, _WEIGHTS = special.roots_legendre(8)
# A panel's length in the variable ξ of z = foot + height · sinh ξ, without drift or killing.
_PANEL = 0.8
_PANELS_IN_A_BLOCK = 2**12
_N_SERIES_TERMS = 32


class Outlined(Shape):
    """What these shapes share: the identity, and the choice of p."""

    accuracy = 1e-11

    def __init__(self, space: FreeSpace, corners: Floats, volume: float) -> None:
        self.space = space
        self._volume = volume
        self._radius = float(np.linalg.norm(corners, axis=1).max())
        self.direction = space.drift / space.speed if space.speed else np.eye(space.dim)[0]
        speed = space.speed * self._radius
        killing = space.killing * self._radius**2
        terms = [0.0, 0.0, -(self._radius**2)]
        for k in range(1, _N_SERIES_TERMS if space.kappa else 0):
            terms.append(2 * (killing * terms[k] / (k + 1) - speed * terms[k + 1]) / (k + 2))
        self._series = Polynomial(terms, domain=[-self._radius, self._radius]).trim(
            1e-18 * self._radius**2
        )

    def particular(self, lanes: Floats) -> tuple[Floats, Floats]:
        """The p that stays smallest on the shape, and its slope along `direction`."""
        space = self.space
        places = along(self.direction, lanes)
        if space.kappa * self._radius < 1:
            return self._series(places), self._series.deriv()(places)
        slope = -2 / (space.speed + space.kappa)
        if (rate := -slope * space.killing) * self._radius < 1:
            return slope * places * special.exprel(rate * places), slope * np.exp(rate * places)
        return np.full(len(places), 1 / space.killing), np.zeros(len(places))

    def _integrand(self, lanes: Floats, offsets: Floats, normals: Floats, gradient: bool) -> Floats:
        """At the outline's points lanes − offsets."""
        space = self.space
        values = self.space.fundamental(offsets, False)
        if gradient:
            return -values * normals
        p, slopes = self.particular(lanes - offsets)
        flows = slopes / 2 * along(self.direction, normals) + p * along(space.drift, normals)
        total = -flows * values - p / 2 * sum(normals * space.fundamental(offsets, True))
        # 1_S is the integral of the angle subtended, which cancels the singularity beside it.
        is_near = lengths(lanes) < 1.5 * self._radius
        angles = -sum(normals * offsets) / (2 * np.pi if space.dim == 2 else 2)
        angles /= np.maximum(sum(offsets**2) ** (space.dim / 2), 1e-300)
        total[0, is_near] += self.particular(lanes[:, is_near])[0] * angles[is_near]
        return total

    def _integrate(
        self,
        lanes: Floats,
        gradient: bool,
        outline: Callable[[Integers, Floats], tuple[Floats, Floats, Any]],
        substitution: tuple[Floats, Floats, Floats],
        panels: Floats,
        out: Floats,
    ) -> None:
        """Add each lane's integral over the parameter scale · sinh ξ, for ξ from first over a span.

        At the parameter, `outline` gives the lane's offset, the normal, and the length per unit.
        """
        first, spans, scales = substitution
        counts = np.ceil(panels).astype(np.intp)
        for block in blocks_of(counts, _PANELS_IN_A_BLOCK):
            owners, places = (each.repeat(len(_NODES)) for each in ragged(counts[block]))
            rows = owners + block.start
            repeats = len(owners) // len(_NODES)
            widths = spans[rows] / counts[rows]
            nodes = first[rows] + widths * (places + np.tile(_NODES + 1, repeats) / 2)
            weights = np.tile(_WEIGHTS / 2, repeats) * widths * scales[rows] * np.cosh(nodes)
            offsets, normals, speeds = outline(rows, scales[rows] * np.sinh(nodes))
            values = self._integrand(lanes[:, rows], offsets, normals, gradient)
            for row, value in zip(out, values, strict=True):
                row[block] += np.bincount(owners, weights * speeds * value, len(counts[block]))


class UniformIntervals(Outlined):
    """Intervals of the line, from their ends in rising order."""

    def __init__(self, space: FreeSpace, ends: Floats) -> None:
        super().__init__(space, ends[:, None], float((ends[1::2] - ends[::2]).sum()))
        self._ends = ends

    def potential(self, lanes: Floats, gradient: bool) -> Floats:
        total = np.zeros_like(lanes)
        for index, end in enumerate(self._ends):
            normals = np.full_like(lanes, 1.0 if index % 2 else -1.0)
            total += self._integrand(lanes, lanes - end, normals, gradient)
        return total / self._volume


class UniformPolygon(Outlined):
    """A polygon, from its sides' ends, of shape (m, 2), with the inside always on one hand."""

    def __init__(self, space: FreeSpace, starts: Floats, ends: Floats) -> None:
        area = float((starts[:, 0] * ends[:, 1] - starts[:, 1] * ends[:, 0]).sum()) / 2
        super().__init__(space, starts, abs(area))
        self._starts = starts
        self._lengths = np.linalg.norm(ends - starts, axis=1)
        self._tangents = (ends - starts) / self._lengths[:, None]
        self._normals = math.copysign(1, area) * self._tangents[:, ::-1] * [1, -1]

    def potential(self, lanes: Floats, gradient: bool) -> Floats:
        out = np.zeros((2 if gradient else 1, lanes.shape[1]))
        for side in range(len(self._starts)):
            self._add_side(side, lanes, gradient, out)
        return out / self._volume

    def _add_side(self, side: int, lanes: Floats, gradient: bool, out: Floats) -> None:
        tangent = self._tangents[side]
        normal = self._normals[side]
        length = self._lengths[side]
        relative = self._starts[side][:, None] - lanes
        heights = along(normal, relative)
        begins = along(tangent, relative)
        beyond = np.maximum(np.maximum(begins, -begins - length), 0.0)
        # The substitution crowds the nodes round the foot of the point, as far as it is near.
        scales = np.maximum(np.hypot(heights, beyond), 1e-13 * length)
        first = np.arcsinh(begins / scales)
        spans = np.arcsinh((begins + length) / scales) - first
        screening = self.space.kappa * (scales + length)

        def outline(rows: Integers, places: Floats) -> tuple[Floats, Floats, float]:
            offsets = -np.outer(tangent, places) - np.outer(normal, heights[rows])
            return offsets, normal[:, None], 1.0

        panels = spans * np.sqrt(1 + screening / 2) / _PANEL
        self._integrate(lanes, gradient, outline, (first, spans, scales), panels, out)


class UniformEllipse(Outlined):
    """An ellipse with these semi-axes, along the axes of y."""

    def __init__(self, space: FreeSpace, semi_axes: Floats) -> None:
        super().__init__(space, np.diag(semi_axes), math.pi * float(semi_axes.prod()))
        self._axes = semi_axes[:, None]

    def potential(self, lanes: Floats, gradient: bool) -> Floats:
        axes = self._axes
        aspect = float(self._axes.max() / self._axes.min())
        levels = lengths(lanes / axes)
        nearest = np.arctan2(*(lanes / axes)[::-1])
        scales = np.clip(np.abs(levels - 1), 1e-13, 1.0)
        ends = np.arcsinh(np.pi / scales)

        def outline(rows: Integers, turns: Floats) -> tuple[Floats, Floats, Floats]:
            start = nearest[rows]
            half = nearest[rows] + turns / 2
            # As a sum of small terms, the offset keeps its digits beside the outline.
            offsets = (levels[rows] - 1) * np.array([np.cos(start), np.sin(start)])
            offsets += 2 * np.sin(turns / 2) * np.array([np.sin(half), -np.cos(half)])
            normals = axes[::-1] * np.array([np.cos(start + turns), np.sin(start + turns)])
            speeds = lengths(normals)
            return axes * offsets, normals / speeds, speeds

        out = np.zeros((2 if gradient else 1, lanes.shape[1]))
        panels = 4 * ends * math.sqrt(aspect**2 + 2 * self.space.kappa * self._radius) / _PANEL
        self._integrate(lanes, gradient, outline, (-ends, 2 * ends, scales), panels, out)
        return out / self._volume
