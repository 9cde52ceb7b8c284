"""Terms to choose from, drawn where the last fit missed the data."""

from __future__ import annotations

from itertools import combinations, islice
from typing import NamedTuple

import numpy as np

from ..._arguments import Booleans, Floats, Integers
from ._kernels import N_POWERS, N_RAMPS
from ._kinks import Planes
from ._region import FINEST_ON_SPHERES, Region
from ._terms import Terms

_WIDEST = 2.0
_N_FACE_PROBES, _MOST_EDGES = 96, 200
# A Gaussian times a ramp is offered with this many powers.
_LOCAL_POWERS = 3
# A Gaussian that starts late lies this many widths outside the domain, where it is below 1e-21.
_WIDTHS_OUTSIDE = 10.0
# Planes that meet at a smaller sine than this are taken for one.
_LEAST_SINE = 0.3
# A plane lies along a wall above this cosine, and within this share of the length of diffusion.
_N_WALL_PROBES, _ALONG_A_WALL, _BESIDE_A_WALL = 512, 0.9, 0.05
# Spheres come this close to a round boundary, relative to the length of diffusion.
_CLOSEST_SPHERE, _N_SPHERES = 10 * FINEST_ON_SPHERES, 36


class Pool(NamedTuple):
    """Terms, and which powers of each are on offer, of shape (size, N_POWERS)."""

    terms: Terms
    powers: Booleans

    @classmethod
    def of(cls, terms: Terms, lowest: Integers | int = 0, count: int = _LOCAL_POWERS) -> Pool:
        has_ramp = terms.n_ramps[:, None] > 0
        first = np.broadcast_to(lowest, terms.size)[:, None] * has_ramp
        stop = np.where(has_ramp, first + count, 1)
        return cls(terms, (first <= np.arange(N_POWERS)) & (np.arange(N_POWERS) < stop))

    @classmethod
    def joined(cls, *several: Pool) -> Pool:
        terms, powers = zip(*several, strict=True)
        return cls(Terms.joined(*terms), np.vstack(powers))

    def take(self, rows: Integers | Booleans) -> Pool:
        return Pool(self.terms.take(rows), self.powers[rows])


class Candidates:
    """Offers terms that suit a region's faces and kinks.

    Attributes
    ----------
    unlocalised : Pool
        Terms without a narrow Gaussian: all that plain options, bricks and balls need.
    """

    def __init__(self, region: Region) -> None:
        self._region, self._rng, self._dim = region, region.rng, region.equation.dim
        faces = region.tangents(region.inner(_N_FACE_PROBES))
        self._planes = Planes.joined(faces, region.kinks)
        most = 2 * self._dim + 4
        kinks, _ = region.kinks.distinct(most)
        faces, counts = faces.distinct(most)
        flat = faces.take(counts > 1) if self._dim > 1 else faces
        self._walls = region.wall_tangents(_N_WALL_PROBES)
        several = self._of_kinks(kinks), self._of_faces(faces), self._edges(flat), self._spheres()
        self.unlocalised = self._without_steps_on_walls(Pool.joined(*several))

    def near(self, lanes: Floats, finest: float, kept: Pool) -> Pool:
        """Terms of all kinds about the places and times of these lanes, no narrower than finest."""
        region, rng, count = self._region, self._rng, lanes.shape[1]
        octaves = rng.uniform(np.log2(finest), np.log2(_WIDEST), count)
        widths, left = 2.0 ** (np.rint(2 * octaves) / 2), lanes[-1]
        places = lanes[:-1].T + np.minimum(widths, 1.0)[:, None] * self._steps(count)
        # What reaches the boundary at a later time has drifted and spread from elsewhere.
        origins = places + left[:, None] * region.equation.drift
        faces = region.tangents(places)
        beyond = faces.normals * (np.sqrt(left) * rng.uniform(0, 2, count))[:, None]
        several = [
            Pool.of(Terms.smooth(origins + beyond, widths**-2.0)).take(self._some(count, 0.7))
        ]

        tilts = np.stack([0 * faces.normals, *self._tilts(faces.normals)])
        tilts = tilts[rng.integers(len(tilts), size=count), np.arange(count)]
        ramps = _ramps(faces, faces.feet(origins), widths**-2.0, tilts)
        several.append(Pool.of(ramps).take(self._some(count, 0.3)))
        late = (left > 0) & self._some(count, 0.7)
        several.append(self._delayed(faces.take(late), widths[late], left[late]))
        if len(region.kinks.points):
            rows = self._some(count, 0.5)
            several.append(self._local_kinks(origins[rows], widths[rows]))
        for n_planes in range(2, min(self._dim, N_RAMPS) + 1):
            rows = self._some(count, 0.3 / (n_planes - 1))
            several.append(self._corners(faces.take(rows), origins[rows], widths[rows], n_planes))
        if len(early := np.flatnonzero(kept.terms.onsets == 0)):
            several.append(self._mirrored(kept.take(rng.choice(early, int(count * 0.3)))))
            several.append(self._nudged(kept.take(rng.choice(early, int(count * 0.3)))))
        size = self.unlocalised.terms.size
        several.append(self.unlocalised.take(rng.permutation(size)[:count]))
        return self._without_steps_on_walls(Pool.joined(*several))

    def _without_steps_on_walls(self, pool: Pool) -> Pool:
        """A step along a wall has an infinite flux at the horizon, so it becomes a kink."""
        terms, walls = pool.terms, self._walls
        steepness = np.linalg.norm(terms.slopes, axis=2, keepdims=True)
        levels = terms.offsets + np.einsum("nkd,nd->nk", terms.slopes, terms.centres)
        heights = np.abs(terms.slopes @ walls.points.T - levels[..., None])
        is_along = np.abs(terms.slopes @ walls.normals.T) > _ALONG_A_WALL * steepness
        is_on = (is_along & (heights < _BESIDE_A_WALL * self._region.spread * steepness)).any(
            axis=2
        )
        powers, rows = pool.powers.copy(), is_on[:, 0] & pool.powers[:, 0]
        powers[rows] = np.roll(powers[rows], 1, axis=1)
        powers[rows, 0] = False
        return Pool(terms._replace(powers=np.maximum(terms.powers, is_on)), powers)

    def _some(self, count: int, share: float) -> Booleans:
        return self._rng.random(count) < share

    def _steps(self, count: int) -> Floats:
        return self._rng.standard_normal((count, self._dim)) * np.sqrt(0.5 / self._dim)

    def _of_kinks(self, kinks: Planes) -> Pool:
        """The terminal data's exponentials, alone and on either side of its kinks."""
        rates, middle = self._region.rates, self._planes.points[-1:]
        if len(kinks.points):
            middle = kinks.points[:1]
        several = [Pool.of(Terms.smooth(middle, 0.0, rate)) for rate in (0.0, *rates)]
        for side in (kinks, kinks.turned(-1.0)):
            several.append(Pool.of(_ramps(side, side.points)))
            several += [Pool.of(_ramps(side, side.points, 0.0, rate), count=1) for rate in rates]
        return Pool.joined(*several)

    def _of_faces(self, faces: Planes) -> Pool:
        """Ramps beyond the faces, and within them, where they are polynomials at the horizon."""
        rates = [*self._tilts(faces.normals), *self._region.rates]
        outermost, is_outermost = self._outermost(faces)
        steps = _ramps(outermost, faces.points).take(is_outermost)
        late = [steps._replace(onsets=steps.onsets + each) for each in self._region.breaks]
        return Pool.joined(
            Pool.of(Terms.joined(_ramps(faces, faces.points), *late), count=N_POWERS),
            Pool.of(_ramps(faces.turned(-1.0), faces.points), 1),
            *(Pool.of(_ramps(faces, faces.points, 0.0, rate), count=1) for rate in rates),
        )

    def _edges(self, faces: Planes) -> Pool:
        """Steps beyond two or three flat faces that meet at right angles."""
        is_square = np.abs(faces.normals @ faces.normals.T) < 1e-6
        several = [Pool.of(Terms.smooth(np.empty((0, self._dim)), 0.0))]
        for n_planes in range(2, N_RAMPS + 1 if self._dim <= 4 else 3):
            groups = combinations(range(len(is_square)), n_planes)
            square = (g for g in groups if all(is_square[pair] for pair in combinations(g, 2)))
            if len(rows := np.array(list(islice(square, _MOST_EDGES)))):
                points, normals = _meeting(faces.take(rows), faces.points[rows[:, 0]])
                terms = Terms.smooth(points, 0.0).with_ramps(normals, points)
                several.append(Pool.of(terms, count=1))
        return Pool.joined(*several)

    def _spheres(self) -> Pool:
        """Gaussians on spheres that close in on each round boundary from outside the domain."""
        region = self._region
        gaps = 4 * region.spread * np.geomspace(_CLOSEST_SPHERE, 1, _N_SPHERES)
        several = [Terms.smooth(np.empty((0, self._dim)), 0.0)]
        for centre, radius, outward in region.round_boundaries:
            radii = radius + outward * gaps
            terms = Terms.smooth(np.tile(centre, (len(gaps), 1)), (2 / gaps) ** 2)
            several.append(terms._replace(radii=radii).take(radii > 0))
        return Pool.of(Terms.joined(*several))

    def _local_kinks(self, origins: Floats, widths: Floats) -> Pool:
        kinks = self._region.kinks
        kinks = kinks.take(np.linalg.norm(origins[:, None] - kinks.points, axis=2).argmin(axis=1))
        kinks = kinks.turned(self._rng.choice([-1.0, 1.0], (len(widths), 1)))
        centres = kinks.points + widths[:, None] * self._steps(len(widths))
        return Pool.of(_ramps(kinks, centres, widths**-2.0), kinks.powers, 2)

    def _corners(self, faces: Planes, origins: Floats, widths: Floats, n_planes: int) -> Pool:
        """Ramps from where each face meets the nearest other faces and kinks."""
        rng, known = self._rng, self._planes
        offsets = origins[:, None] - known.points
        gaps = np.abs((offsets * known.normals).sum(axis=2)) + 0.3 * np.linalg.norm(offsets, axis=2)
        gaps *= rng.uniform(0.5, 1, gaps.shape)
        chosen = [faces]
        for _ in range(n_planes - 1):
            gaps[(chosen[-1].normals @ known.normals.T) ** 2 > 1 - _LEAST_SINE**2] = np.inf
            chosen.append(known.take(gaps.argmin(axis=1)))
        planes = Planes(*(np.stack(field, axis=1) for field in zip(*chosen, strict=True)))
        meet = np.linalg.svd(planes.normals, compute_uv=False)[:, -1] > _LEAST_SINE / 2
        points, normals = _meeting(planes.take(meet), origins[meet])
        count = len(points)
        normals[:, 1:] *= rng.choice([-1.0, 1.0], (count, n_planes - 1, 1))
        centres = points + widths[meet, None] * self._steps(count)
        terms = Terms.smooth(centres, widths[meet] ** -2.0).with_ramps(normals, points)
        terms.powers[:, 1:n_planes] = rng.choice([0, 0, 1, 1, 2], (count, n_planes - 1))
        return Pool.of(terms, count=2)

    def _tilts(self, normals: Floats) -> list[Floats]:
        """Rates across faces: that of an image under the drift, and those of steady layers."""
        equation = self._region.equation
        if not (equation.speed or equation.killing):
            return []
        outflow = (normals @ equation.drift)[:, None]
        root = np.sqrt(np.maximum(outflow**2 + 2 * equation.killing, 0.0))
        return [rate * normals for rate in (-2 * outflow, root - outflow, -root - outflow)]

    def _mirrored(self, kept: Pool) -> Pool:
        """The images that cancel the terms on the planes of faces near them."""
        region, terms = self._region, kept.terms
        reach = np.maximum(terms.precisions, 1.0)[:, None] ** -0.5
        faces = region.tangents(terms.centres + 2 * reach * self._steps(terms.size))
        normals = faces.normals

        def reflected(vectors: Floats) -> Floats:
            return vectors - 2 * (vectors * normals).sum(axis=-1, keepdims=True) * normals

        images = terms._replace(
            centres=faces.points + reflected(terms.centres - faces.points),
            rates=reflected(terms.rates) - 2 * (normals @ region.equation.drift)[:, None] * normals,
            slopes=reflected(terms.slopes.swapaxes(0, 1)).swapaxes(0, 1),
        )
        return Pool(images, kept.powers)

    def _nudged(self, kept: Pool) -> Pool:
        """The terms with their Gaussians moved and resized, and their planes left in place."""
        kept = kept.take(kept.terms.precisions > 0)
        terms = kept.terms
        moves = 0.7 * terms.precisions[:, None] ** -0.5 * self._steps(terms.size)
        moves *= terms.radii[:, None] == 0
        nudged = terms._replace(
            centres=terms.centres + moves,
            precisions=terms.precisions * 2.0 ** self._rng.integers(-1, 2, terms.size),
            offsets=terms.offsets - np.einsum("nkd,nd->nk", terms.slopes, moves),
        )
        return Pool(nudged, kept.powers)

    def _delayed(self, faces: Planes, widths: Floats, left: Floats) -> Pool:
        """Terms that start later, outside the domain, for what changes on the faces in time."""
        region, rng, count = self._region, self._rng, len(left)
        gaps = np.minimum(widths, region.spread) * rng.uniform(0.3, 1, count)
        centres = faces.points + gaps[:, None] * faces.normals
        depths = -region.clearance(centres)
        onsets = np.maximum(left - gaps**2 / self._dim * rng.uniform(0.5, 3, count), 0.0)
        is_outside = depths > gaps / 4
        points = Terms.smooth(centres, (_WIDTHS_OUTSIDE / np.maximum(depths, gaps / 4)) ** 2)
        points = points._replace(onsets=onsets).take(is_outside)

        onsets = np.maximum(left - np.minimum(widths, region.spread) ** 2 * rng.random(count), 0.0)
        if len(region.breaks):
            onsets = np.where(self._some(count, 0.5), rng.choice(region.breaks, count), onsets)
        outermost, is_outermost = self._outermost(faces)
        ramps = _ramps(outermost, faces.points, widths**-2.0)._replace(onsets=onsets)
        ramps = ramps.take(is_outermost & (onsets > 0) & self._some(count, 0.5))
        return Pool.joined(Pool.of(points), Pool.of(ramps))

    def _outermost(self, faces: Planes) -> tuple[Planes, Booleans]:
        """Parallel planes with all the domain behind them, and which of those are the faces'."""
        beyond = self._region.support(faces.normals) - (faces.normals * faces.points).sum(axis=1)
        moved = faces._replace(points=faces.points + beyond[:, None] * faces.normals)
        return moved, (beyond < 1e-6) & faces.normals.any(axis=1)


def _ramps(
    planes: Planes, centres: Floats, precisions: Floats | float = 0.0, rates: Floats | float = 0.0
) -> Terms:
    """Ramps on the side that the normals point to."""
    terms = Terms.smooth(centres, precisions, rates)
    return terms.with_ramps(planes.normals[:, None], planes.points)


def _meeting(planes: Planes, places: Floats) -> tuple[Floats, Floats]:
    """For planes in arrays of shape (n, k, d): the common point nearest to each place, and the
    normals made orthogonal in turn."""
    heights = ((planes.points - places[:, None]) * planes.normals).sum(axis=2, keepdims=True)
    bases, triangles = np.linalg.qr(planes.normals.swapaxes(1, 2))
    points = places + (bases @ np.linalg.solve(triangles.swapaxes(1, 2), heights))[..., 0]
    return points, bases.swapaxes(1, 2) * np.sign(np.diagonal(triangles, 0, 1, 2))[..., None]
