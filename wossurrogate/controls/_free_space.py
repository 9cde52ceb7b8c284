"""Potentials: solutions in all of space for a source of a given shape.

Most are integrals over time of a source that spreads and drifts, ∫ e^{−rt} p_t(y + bt) dt. The
trapezoid rule in log t converges geometrically. Each point has its own nodes, which cover the times
at which anything arrives there. An integral that stops at a finite time solves the problem with a
horizon. A region with no formula gets an unbiased random estimate.

Polygons, ellipses and intervals S get integrals over their outlines. For any p with
½Δp + b·∇p − rp = −1, Green's identity gives

    ∫_S Φ(y − z) dz = p(y) 1_S(y) − ∮ [(½ ∂_n p + b·n p) Φ(y − z) + ½ p n·∇Φ(y − z)] dz,

and the gradient of the left side is −∮ Φ(y − z) n dz.
"""

from __future__ import annotations

import math
import zlib
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.polynomial import Polynomial
from scipy import special

from .._arguments import Floats, Integers
from ..domains import Domain, affine
from ..problems import Operator
from ._basis import along, plain_fields
from ._poles import log_profile

# Distances are raised to this, so that a point on a pole gets a huge number and no warning.
_NEAREST = 1e-150
# Standard deviations beyond which a normal density is below rounding.
_TAIL = 8.5
_NODES_IN_A_BLOCK = 2**15
_ROWS_IN_A_BLOCK = 2**12
_NODES, _WEIGHTS = special.roots_legendre(8)
# A panel's length in the variable ξ of z = foot + height · sinh ξ, without drift or killing.
_PANEL = 0.8
_PANELS_IN_A_BLOCK = 2**12
_N_SERIES_TERMS = 32


@dataclass(frozen=True)
class PotentialTuning:
    #: The step in log t, in widths of the integrand's peak. The error is about exp(−2π²/step²).
    step: float = 0.75
    #: From this far past the last feature in log t the nodes spread out doubly exponentially, and
    #: this much further they have covered another 40.
    settled: float = 3.0
    stretched: float = 3.6
    #: Beyond this many squared standard deviations in a ball's radius, the χ² series is slow.
    largest_chi_square: float = 200.0
    #: The points of a sampled region behind one estimate. They take about as long as a few walks.
    n_draws: int = 8


TUNING = PotentialTuning()


@dataclass(frozen=True, eq=False)
class FreeSpace(Operator):
    """The operator in the user's time, along the principal axes of the diffusion.

    Those are the user's own if it `is_diagonal`.
    """

    @classmethod
    def of(cls, sigma: Floats, drift: Floats, killing: float) -> FreeSpace:
        return cls(**plain_fields(Operator.of(sigma, drift, killing).rotated().in_user_time()))

    def offsets(self, points: Floats, centre: Floats) -> Floats:
        """Users' points (n, d) as lanes of y about the centre, of shape (d, n)."""
        lanes = np.subtract(points.T, centre[:, None], order="C")
        return affine(self.whitening, np.zeros(self.dim), lanes, len(points))

    def fundamental(self, lanes: Floats, gradient: bool, log_factor: float = 0.0) -> Floats:
        """The solution for a unit source at 0, of shape (1, n), or its gradient, (d, n)."""
        dim = self.dim
        distances = np.maximum(lengths(lanes), _NEAREST)
        exponent: float | Floats = math.log(2) - dim / 2 * math.log(2 * math.pi) + log_factor
        if self.speed:
            exponent = exponent - along(self.drift, lanes)
        with np.errstate(over="ignore", invalid="ignore"):
            if self.kappa or dim > 2:
                values = np.exp(exponent + log_profile(dim, self.kappa, distances))
            else:
                values = -np.log(distances) / math.pi if dim == 2 else -distances
            if not gradient:
                return values[None]
            exponent = exponent + log_profile(dim + 2, self.kappa, distances) + np.log(distances)
            return -lanes / distances * np.exp(exponent) - self.drift[:, None] * values


class Shape(ABC):
    """A source of unit strength about the origin of y.

    Attributes
    ----------
    accuracy : float
        The relative error of its potential.
    """

    space: FreeSpace
    accuracy: float

    @abstractmethod
    def potential(self, lanes: Floats, gradient: bool) -> Floats:
        """The steady solution, of shape (1, n), or its gradient, of shape (d, n)."""


def lengths(lanes: Floats) -> Floats:
    return np.sqrt(sum(row * row for row in lanes))


class SpreadingShape(Shape):
    """A shape whose density is known after any time of diffusion."""

    accuracy = 1e-12

    def __init__(self, space: FreeSpace, size: float) -> None:
        self.space = space
        self._size = size

    @abstractmethod
    def density(self, lanes: Floats, times: Floats, gradient: bool) -> Floats:
        """p_t without drift or killing, of shape (1, n), or its gradient, of shape (d, n)."""

    @abstractmethod
    def distances(self, lanes: Floats) -> tuple[Floats, Floats]:
        """The least and the greatest distance to a point of the shape."""

    def potential(self, lanes: Floats, gradient: bool) -> Floats:
        return self.until(lanes, np.full(lanes.shape[1], np.inf), gradient)

    def until(self, lanes: Floats, durations: Floats, gradient: bool) -> Floats:
        """The solution after the source has been on for these times, which may be infinite."""
        out = np.zeros((len(lanes) if gradient else 1, lanes.shape[1]))
        if not len(rows := np.flatnonzero(durations > 0)):
            return out
        lanes = lanes[:, rows]
        durations = durations[rows]
        nearest, farthest = self.distances(lanes)
        first, steps, counts, settled = self._nodes(nearest, farthest, durations, gradient)
        # With nothing to cut off the long tail, a point source at this distance is taken out.
        is_endless = not (self.space.kappa or gradient) and np.isinf(durations[0])
        for block in blocks_of(counts, _NODES_IN_A_BLOCK):
            owners, places = ragged(counts[block])
            owners += block.start
            nodes = first[owners] + steps[owners] * places
            stretch = np.exp(nodes - settled[owners])
            free = np.exp(-nodes - stretch)
            times = 1 / (free + 1 / durations[owners])
            weights = times * (times * free) * (1 + stretch) * np.exp(-self.space.killing * times)
            moved = lanes[:, owners] + self.space.drift[:, None] * times
            values = self.density(moved, times, gradient)
            if is_endless:
                exponents = farthest[owners] ** 2 / times + len(lanes) * np.log(2 * np.pi * times)
                values -= np.exp(-exponents / 2)
            for row, value in zip(out, values, strict=True):
                sums = np.bincount(owners - block.start, weights * value, len(counts[block]))
                row[rows[block]] = sums * steps[block]
        if is_endless:
            out[:, rows] += self.space.fundamental(farthest[None], False)
        return out

    def _nodes(
        self, nearest: Floats, farthest: Floats, durations: Floats, gradient: bool
    ) -> tuple[Floats, Floats, Integers, Floats]:
        """Each point's first node, step and count, and where its nodes start to spread out."""
        space = self.space
        kappa = self.space.kappa
        shortest = np.minimum(np.sqrt(durations), min(self._size, 1 / kappa if kappa else np.inf))
        # Times below t add t to a value, and on the shape's surface √t to a gradient.
        floor = shortest * (1e-13 if gradient or np.isinf(self._size) else 1e-7)
        first = 2 * np.log(np.maximum(nearest / arrival_speed(space, nearest), floor))
        settled = np.log(durations)
        if not kappa:
            settled = np.where(np.isinf(durations), 2 * np.log(farthest + _NEAREST), settled)
        settled += TUNING.settled
        last = settled + TUNING.stretched
        if kappa and space.killing >= 0:
            passed = (arrival_speed(space, farthest) / kappa) ** 2
            passed *= np.where(np.isinf(durations), 1, 2)  # A horizon slows the nodes' times.
            last = np.where(passed < durations, np.log(passed), last)
        steps = TUNING.step / np.sqrt(kappa * farthest + space.dim / 2 + 5)
        counts = np.maximum(np.ceil((last - first) / steps) + 1, 0).astype(np.intp)
        return first, steps, counts, settled


class Gaussian(SpreadingShape):
    """A normal density with a variance for each axis. With none it is a point."""

    def __init__(self, space: FreeSpace, width: float) -> None:
        self._variances = (width / space.spreads)[:, None] ** 2
        self._widest = width / space.spreads.min()
        super().__init__(space, width / space.spreads.max() or np.inf)

    def potential(self, lanes: Floats, gradient: bool) -> Floats:
        space = self.space
        variance = self._widest**2
        if not variance:
            return space.fundamental(lanes, gradient)
        if space.dim == 1 and not space.kappa:
            slopes = special.erf(lanes / math.sqrt(2 * variance))
            peak = self.density(lanes, np.zeros(1), False)
            return -slopes if gradient else -lanes * slopes - 2 * variance * peak
        if not space.is_isotropic:
            return super().potential(lanes, gradient)
        # It is a point source that began a time `variance` earlier, and far away that is exact.
        earlier = lanes - variance * space.drift[:, None]
        out = space.fundamental(earlier, gradient, space.killing * variance)
        distances = lengths(earlier)
        is_near = distances < self._widest * arrival_speed(space, distances)
        out[:, is_near] = super().potential(lanes[:, is_near], gradient)
        return out

    def density(self, lanes: Floats, times: Floats, gradient: bool) -> Floats:
        variances = self._variances + times
        exponents = sum(lanes**2 / variances + np.log(2 * np.pi * variances))
        values = np.exp(-exponents / 2)
        return -lanes / variances * values if gradient else values[None]

    def distances(self, lanes: Floats) -> tuple[Floats, Floats]:
        distances = lengths(lanes)
        tail = _TAIL * self._widest
        return np.maximum(distances - tail, 0.0), distances + tail


class UniformBox(SpreadingShape):
    """A box whose faces are square to the axes of y."""

    def __init__(self, space: FreeSpace, half_widths: Floats) -> None:
        self._half_widths = half_widths[:, None]
        super().__init__(space, float(half_widths.min()))

    def density(self, lanes: Floats, times: Floats, gradient: bool) -> Floats:
        root = np.sqrt(2 * times)
        middles = np.abs(lanes) / root
        halves = self._half_widths / root
        factors = _erf_difference(middles, halves) / (4 * self._half_widths)
        if not gradient:
            return factors.prod(axis=0)[None]
        slopes = np.exp(-((middles - halves) ** 2)) * np.expm1(-4 * middles * halves)
        slopes *= np.sign(lanes) / (2 * math.sqrt(math.pi) * root * self._half_widths)
        others = [np.delete(factors, axis, axis=0).prod(axis=0) for axis in range(len(lanes))]
        return slopes * others

    def distances(self, lanes: Floats) -> tuple[Floats, Floats]:
        gaps = np.maximum(np.abs(lanes) - self._half_widths, 0.0)
        return lengths(gaps), lengths(np.abs(lanes) + self._half_widths)


class UniformBall(SpreadingShape):
    """A ball in y, in two or more dimensions."""

    def __init__(self, space: FreeSpace, radius: float) -> None:
        super().__init__(space, radius)
        self._radius = radius
        dim = space.dim
        self._volume = math.exp(dim / 2 * math.log(math.pi * radius**2) - math.lgamma(dim / 2 + 1))

    def potential(self, lanes: Floats, gradient: bool) -> Floats:
        space = self.space
        screened = self.space.kappa * self._radius
        if space.speed or screened > 100:
            return super().potential(lanes, gradient)
        # From outside it acts as a point source.
        factor = special.hyp0f1(space.dim / 2 + 1, screened**2 / 4)
        out = space.fundamental(lanes, gradient, math.log(factor))
        is_inside = lengths(lanes) < self._radius
        out[:, is_inside] = super().potential(lanes[:, is_inside], gradient)
        return out

    def density(self, lanes: Floats, times: Floats, gradient: bool) -> Floats:
        dim = len(lanes)
        root = np.sqrt(times)
        radii = self._radius / root
        distances = np.maximum(lengths(lanes), 1e-20 * root) / root
        if gradient:
            slopes = _scaled_bessel(dim / 2, radii * distances) * (radii / distances) ** (dim / 2)
            return -lanes / times * slopes * np.exp(-((radii - distances) ** 2) / 2) / self._volume
        fractions = (distances < radii).astype(np.float64)
        tail = _TAIL + math.sqrt(dim)
        is_early = radii**2 > TUNING.largest_chi_square
        late = ~is_early & (distances < radii + 2 * tail)
        fractions[late] = special.chndtr(radii[late] ** 2, dim, distances[late] ** 2)
        blurred = is_early & (np.abs(distances - radii) < tail)
        fractions[blurred] = _fraction_in_large_ball(dim, radii[blurred], distances[blurred])
        return fractions[None] / self._volume

    def distances(self, lanes: Floats) -> tuple[Floats, Floats]:
        distances = lengths(lanes)
        return np.maximum(distances - self._radius, 0.0), distances + self._radius


def arrival_speed(space: FreeSpace, distances: Floats) -> Floats:
    """The c for which all that arrives from a distance s does so at s/c < √t < c/κ."""
    tail = _TAIL + math.sqrt(space.dim) / 2
    return (tail + np.sqrt(tail**2 + 4 * space.kappa * distances)) / 2


def ragged(counts: Integers) -> tuple[Integers, Integers]:
    """For counts[i] entries of each i in turn: i, and the entry's place among them."""
    owners = np.repeat(np.arange(len(counts)), counts)
    return owners, np.arange(len(owners)) - (np.cumsum(counts) - counts)[owners]


def blocks_of(counts: Integers, size: int) -> list[slice]:
    """Runs of rows whose counts add up to about the size."""
    cuts = 1 + np.flatnonzero(np.diff(np.cumsum(counts) // size))
    return [slice(*ends) for ends in zip([0, *cuts], [*cuts, len(counts)], strict=True)]


def _erf_difference(middles: Floats, halves: Floats) -> Floats:
    """erf(m + h) − erf(m − h) for m ≥ 0, with no cancellation."""
    out = special.erfc(middles - halves) - special.erfc(middles + halves)
    if (is_thin := halves * (1 + middles) < 1e-2).any():
        m = middles[is_thin] ** 2
        h = halves[is_thin] ** 2
        series = 1 + h * ((2 * m - 1) / 3 + h * (4 * m * (m - 3) + 3) / 30)
        out[is_thin] = 4 / math.sqrt(math.pi) * halves[is_thin] * np.exp(-m) * series
    return out


def _scaled_bessel(order: float, z: Floats) -> Floats:
    """e^{−z} I(z), which SciPy gives only up to about 1e9."""
    far = (1 - (4 * order**2 - 1) / (8 * np.maximum(z, 1))) / np.sqrt(2 * np.pi * z)
    return np.where(z < 1e8, special.ive(order, np.minimum(z, 1e8)), far)


def _fraction_in_large_ball(dim: int, radii: Floats, distances: Floats) -> Floats:
    """P(|distance + N| ≤ radius), by quadrature over the length of N across that direction."""
    nodes, weights = special.roots_legendre(40)
    widest = np.minimum(radii, _TAIL + math.sqrt(dim))
    across = widest * (nodes[:, None] + 1) / 2
    log_norm = (dim - 3) / 2 * math.log(2) + math.lgamma((dim - 1) / 2)
    densities = np.exp((dim - 2) * np.log(across) - across**2 / 2 - log_norm)
    chords = np.sqrt(radii**2 - across**2)
    inside = special.ndtr(chords - distances) - special.ndtr(-chords - distances)
    return sum(weights[:, None] * densities * inside) * widest / 2


class RandomShape(Shape):
    """A shape whose potential is an unbiased random estimate."""

    @abstractmethod
    def drawn(
        self, lanes: Floats, durations: Floats | None, gradient: bool, rng: np.random.Generator
    ) -> Floats:
        """Independent estimates at each of the lanes: steady, or after these durations."""

    def potential(self, lanes: Floats, gradient: bool) -> Floats:
        return self.drawn(lanes, None, gradient, self.generator(lanes))

    @staticmethod
    def generator(lanes: Floats) -> np.random.Generator:
        """The points themselves seed the draws: they are random, as walks end there."""
        return np.random.default_rng(zlib.crc32(lanes.tobytes()))


class SampledRegion(RandomShape):
    """The mean of Φ(y − Z) over random points Z of the region.

    Φ has no variance near its pole, so the part from a small ball about y is drawn instead at a
    uniform distance from y. Only that part needs the region's volume.
    """

    def __init__(
        self, space: FreeSpace, region: Domain, centre: Floats, volume: float, volume_error: float
    ) -> None:
        self.accuracy = 1e-14 + volume_error / volume
        self.space = space
        self._region = region
        self._centre = centre
        dim = space.dim
        self._log_volume = math.log(volume) - float(np.log(space.spreads).sum())
        self._log_sphere = math.log(2) + dim / 2 * math.log(math.pi) - math.lgamma(dim / 2)
        equivalent = math.exp((self._log_volume + math.log(dim) - self._log_sphere) / dim)
        self._ball = equivalent * 0.25 ** (1 / max(dim - 2, 1))
        self._half_widths = np.abs(space.whitening) @ np.ptp(region.bounds, axis=0) / 2
        self._colouring = np.linalg.inv(space.whitening)

    def drawn(
        self, lanes: Floats, durations: Floats | None, gradient: bool, rng: np.random.Generator
    ) -> Floats:
        assert durations is None
        out = np.empty((len(lanes) if gradient else 1, lanes.shape[1]))
        for start in range(0, lanes.shape[1], _ROWS_IN_A_BLOCK):
            block = slice(start, start + _ROWS_IN_A_BLOCK)
            terms = self._terms(np.repeat(lanes[:, block], TUNING.n_draws, axis=1), gradient, rng)
            out[:, block] = terms.reshape(len(out), -1, TUNING.n_draws).mean(axis=2)
        return out

    def _terms(self, lanes: Floats, gradient: bool, rng: np.random.Generator) -> Floats:
        space = self.space
        dim = self.space.dim
        offsets = lanes - space.offsets(self._region.sample(lanes.shape[1], rng), self._centre)
        terms = np.where(lengths(offsets) > self._ball, space.fundamental(offsets, gradient), 0.0)
        gaps = lengths(np.maximum(np.abs(lanes) - self._half_widths[:, None], 0.0))
        if len(near := np.flatnonzero(gaps < self._ball)):
            steps = rng.standard_normal((dim, len(near)))
            distances = rng.random(len(near))
            steps *= self._ball * distances / lengths(steps)
            points = self._centre + (self._colouring @ (lanes[:, near] - steps)).T
            log_scale = self._log_sphere + dim * math.log(self._ball) - self._log_volume
            weights = math.exp(log_scale) * distances ** (dim - 1) * self._region.contains(points)
            terms[:, near] += weights * space.fundamental(steps, gradient)
        return terms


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
