"""Terms drawn at random about the places and times at which the last fit missed the data."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..._arguments import Booleans, Floats
from ._kernels import N_RAMPS
from ._kinks import Planes
from ._pool import WIDTHS_OUTSIDE, Pool, meeting, ramps_on, rates_across, spheres_about
from ._region import Region
from ._terms import Terms

_WIDEST = 2.0
# The share of the places that gets a term of a kind. The fit is not sensitive to these.
_OFTEN = 0.7
_HALF = 0.5
_SELDOM = 0.3
# Planes that meet at a smaller sine than this are taken for one.
_LEAST_SINE = 0.3
# Along a sphere, a term falls off by e to at most twice this power.
_STEEPEST_ARC = 16.0


class Localised:
    """Draws terms for a region."""

    def __init__(self, region: Region) -> None:
        self._region = region
        self._rng = region.rng
        self._dim = region.equation.dim

    def near(self, lanes: Floats, finest: float, kept: Pool) -> Iterator[Pool]:
        """Terms of all kinds about these lanes, no narrower than finest, and some like the kept."""
        region = self._region
        rng = self._rng
        count = lanes.shape[1]
        octaves = rng.uniform(np.log2(finest), np.log2(_WIDEST), count)
        widths = 2.0 ** (np.rint(2 * octaves) / 2)
        left = lanes[-1]
        places = lanes[:-1].T + np.minimum(widths, 1.0)[:, None] * self._steps(count)
        # What reaches the boundary at a later time has drifted and spread from elsewhere.
        origins = places + left[:, None] * region.equation.drift
        faces = region.tangents(places)
        beyond = faces.normals * (np.sqrt(left) * rng.uniform(0, 2, count))[:, None]
        yield Pool.of(Terms.smooth(origins + beyond, widths**-2.0)).take(self._some(count, _OFTEN))

        rates = np.stack([0 * faces.normals, *rates_across(region.equation, faces.normals)])
        rates = rates[rng.integers(len(rates), size=count), np.arange(count)]
        ramps = ramps_on(faces, faces.feet(origins), widths**-2.0, rates)
        yield Pool.of(ramps).take(self._some(count, _SELDOM))
        rows = (left > 0) & self._some(count, _OFTEN)
        yield from self._delayed(faces.take(rows), widths[rows], left[rows])
        if len(region.kinks.points):
            rows = self._some(count, _HALF)
            yield self._on_kinks(origins[rows], widths[rows])
        for n_planes in range(2, min(self._dim, N_RAMPS) + 1):
            rows = self._some(count, _SELDOM / (n_planes - 1))
            yield self._corners(faces.take(rows), origins[rows], widths[rows], n_planes)
        yield from self._arcs(lanes)
        if len(early := np.flatnonzero(kept.terms.onsets == 0)):
            yield self._mirrored(kept.take(rng.choice(early, int(count * _SELDOM))))
            yield self._nudged(kept.take(rng.choice(early, int(count * _SELDOM))))

    def _some(self, count: int, share: float) -> Booleans:
        return self._rng.random(count) < share

    def _steps(self, count: int) -> Floats:
        return self._rng.standard_normal((count, self._dim)) * np.sqrt(0.5 / self._dim)

    def _on_kinks(self, origins: Floats, widths: Floats) -> Pool:
        kinks = self._region.kinks
        kinks = kinks.take(np.linalg.norm(origins[:, None] - kinks.points, axis=2).argmin(axis=1))
        kinks = kinks.turned(self._rng.choice([-1.0, 1.0], (len(widths), 1)))
        centres = kinks.points + widths[:, None] * self._steps(len(widths))
        return Pool.of(ramps_on(kinks, centres, widths**-2.0), kinks.powers, 2)

    def _corners(self, faces: Planes, origins: Floats, widths: Floats, n_planes: int) -> Pool:
        """Ramps from where each face meets the nearest other faces and kinks."""
        rng = self._rng
        known = Planes.joined(self._region.faces, self._region.kinks)
        offsets = origins[:, None] - known.points
        gaps = np.abs((offsets * known.normals).sum(axis=2)) + 0.3 * np.linalg.norm(offsets, axis=2)
        gaps *= rng.uniform(0.5, 1, gaps.shape)
        chosen = [faces]
        for _ in range(n_planes - 1):
            gaps[(chosen[-1].normals @ known.normals.T) ** 2 > 1 - _LEAST_SINE**2] = np.inf
            chosen.append(known.take(gaps.argmin(axis=1)))
        planes = Planes(*(np.stack(field, axis=1) for field in zip(*chosen, strict=True)))
        meet = np.linalg.svd(planes.normals, compute_uv=False)[:, -1] > _LEAST_SINE / 2
        points, normals = meeting(planes.take(meet), origins[meet])
        count = len(points)
        normals[:, 1:] *= rng.choice([-1.0, 1.0], (count, n_planes - 1, 1))
        centres = points + widths[meet, None] * self._steps(count)
        terms = Terms.smooth(centres, widths[meet] ** -2.0).with_ramps(normals, points)
        terms.powers[:, 1:n_planes] = rng.choice([0, 0, 1, 1, 2], (count, n_planes - 1))
        return Pool.of(terms, count=2)

    def _arcs(self, lanes: Floats) -> Iterator[Pool]:
        """Spheres beyond the round boundaries, tilted towards the lanes."""
        rng = self._rng
        places = lanes[:-1].T
        left = lanes[-1]
        for centre, radius, outward in self._region.round_boundaries:
            distances = np.linalg.norm(places - centre, axis=1)
            gaps = np.hypot(distances - radius, np.sqrt(left)) * rng.uniform(0.3, 2, len(left))
            gaps = 2.0 ** np.rint(np.log2(np.maximum(gaps, 1e-3 * self._region.spread)))
            sizes = _STEEPEST_ARC ** rng.uniform(-0.5, 1, len(left)) / (radius * distances + 1e-300)
            rates = sizes[:, None] * (places - centre)
            widths = gaps / rng.choice([2, WIDTHS_OUTSIDE], len(left))
            yield spheres_about(centre, radius + outward * gaps, widths, rates)

    def _mirrored(self, kept: Pool) -> Pool:
        region = self._region
        terms = kept.terms
        reach = np.maximum(terms.precisions, 1.0)[:, None] ** -0.5
        faces = region.tangents(terms.centres + 2 * reach * self._steps(terms.size))
        return kept.mirrored(faces, region.equation.drift)

    def _nudged(self, kept: Pool) -> Pool:
        """The terms with their Gaussians moved and resized, and their planes left in place."""
        kept = kept.take((kept.terms.precisions > 0) & (kept.terms.radii == 0))
        terms = kept.terms
        moves = 0.7 * terms.precisions[:, None] ** -0.5 * self._steps(terms.size)
        nudged = terms._replace(
            centres=terms.centres + moves,
            precisions=terms.precisions * 2.0 ** self._rng.integers(-1, 2, terms.size),
            offsets=terms.offsets - np.einsum("nkd,nd->nk", terms.slopes, moves),
        )
        return Pool(nudged, kept.powers)

    def _delayed(self, faces: Planes, widths: Floats, left: Floats) -> Iterator[Pool]:
        """Terms that start later, outside the domain, for what changes on the faces in time."""
        region = self._region
        rng = self._rng
        count = len(left)
        gaps = np.minimum(widths, region.spread) * rng.uniform(0.3, 1, count)
        centres = faces.points + gaps[:, None] * faces.normals
        depths = -region.clearance(centres)
        onsets = np.maximum(left - gaps**2 / self._dim * rng.uniform(0.5, 3, count), 0.0)
        points = Terms.smooth(centres, (WIDTHS_OUTSIDE / np.maximum(depths, gaps / 4)) ** 2)
        yield Pool.of(points._replace(onsets=onsets).take(depths > gaps / 4))

        onsets = np.maximum(left - np.minimum(widths, region.spread) ** 2 * rng.random(count), 0.0)
        if len(region.breaks):
            onsets = np.where(self._some(count, _HALF), rng.choice(region.breaks, count), onsets)
        outermost, rows = region.outermost(faces)
        ramps = ramps_on(outermost, outermost.points, widths[rows] ** -2.0)
        ramps = ramps._replace(onsets=onsets[rows])
        yield Pool.of(ramps.take((ramps.onsets > 0) & self._some(ramps.size, _HALF)))
