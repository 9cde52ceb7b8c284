"""The mirror step: any law's step, allowed to cross a wall and reflected in it.

A move that would end a depth t beyond a wall with ∂ₙu + αu = H is reflected. The walk is paid
2tH/(1 + αt), and its weight is multiplied by (1 − αt)/(1 + αt). That is a central difference for u
continued across the wall. H and α are read where a uniform point of the move's remainder meets the
wall, which makes the step exact for any H on flat walls.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._arguments import Booleans, Floats, Integers
from .._kernels import address_of
from ..geometry import CompiledLimit, Contacts
from ..sampling import FIRST_REFLECTION, uniform_pairs
from ._contacts import (
    CLOCK,
    PAID,
    PART,
    ROWS,
    SLIDE,
    TABLE,
    WALK,
    Reflection,
    Rules,
    Widening,
    absorb,
    crossings,
    reflect,
    widen,
)
from ._lanes import Lanes
from ._law import FirstStep, Samples, StepLaw
from ._walls import WallNeed

# Under this weight a walk goes on with twice this weight, or ends. Misfits have a mean near 0, so
# the length of a walk that is paid them adds little variance.
_ROULETTE_WEIGHT = 0.25
_ROULETTE_WEIGHT_FOR_MISFITS = 0.5
# Where αℓ jumps by less than this between parts, h is read at the hit itself.
_SLIGHT_JUMP = 0.05
# Contacts that are shallower than this share of ρ are located and paid only at random.
_THINNING = 0.1
# The share of contacts at which the source beside the wall is sampled.
_SOURCE_SHARE = 0.25
# Directions whose cosine is below this count as different.
_LEAST_COSINE = 0.7


class _Places(NamedTuple):
    """Users' points on walls, their parts, and the normals there in walk coordinates."""

    points: Floats
    parts: Integers
    normals: Floats


class WallLaw(StepLaw):
    """`inner` must honour the row "weight", and have "clock" if it is timed.

    The row "gap" is the distance to the boundary, and "reach" is the θ of `_walls`.
    """

    def __init__(self, inner: StepLaw, need: WallNeed) -> None:
        super().__init__(inner.problem, inner.need)
        assert inner.problem.walls is not None
        self._inner = inner
        self._walls = inner.problem.walls
        self._surface = self._walls.surface
        data = self._walls.data
        self.rows = ROWS | inner.rows
        self.step_cost = inner.step_cost + 4.0 * self.problem.dim + self._surface.cost
        may_change_part = len(data.walls) > 1 and not self._surface.separates_parts
        jump = np.ptp(transfers := data.constant_transfers[data.is_wall])
        stretch = 2 * np.linalg.norm(self.geometry.frame.inverse, 2) / self.problem.time_scale
        is_slight = need == "misfits" or jump * stretch * self._walls.longest < _SLIGHT_JUMP
        self._h_varies = np.isnan(jump) or (may_change_part and not is_slight)
        if self.problem.diffusivity_varies:  # It divides the walls' data.
            self._h_varies |= transfers.any()
        self._needs_points = need in ("points", "misfits") or (
            need == "parts" and (may_change_part or self.problem.diffusivity_varies)
        )
        is_skewed = transfers.any() or self.problem.speed or self.problem.majorants is not None
        self._mirrors_source = inner.samples_source and bool(is_skewed)
        keeps_moves = self._needs_points or self._mirrors_source
        self.contact_width = TABLE + (3 * self.problem.dim + 1) * keeps_moves
        self._rules = self._rules_for(need)
        self._reflection, self._widening = self._compiled_halves()
        if self._reflection and self._widening and inner.kernels is not None:
            self.kernels = inner.kernels
            self.mirror = (self._reflection, self._widening)

    def _rules_for(self, need: WallNeed) -> Rules:
        problem = self.problem
        walls = self._walls
        frame = self.geometry.frame
        thinning = np.zeros(len(walls.lengths))
        if self.contact_width == TABLE:
            thinning[(walls.data.constant_inflows == 0) | (need == "nothing")] = np.inf
        elif problem.dim > 2 and walls.data.is_wall.all():
            # Near a pole in the plane, or near a value, shallow contacts have the largest misfits.
            thinning = _THINNING * walls.lengths
        return (
            _ROULETTE_WEIGHT_FOR_MISFITS if need == "misfits" else _ROULETTE_WEIGHT,
            float(problem.killing),
            float(2 / problem.time_scale),
            frame.inverse[: 0 if frame.is_isotropic else None],
            np.ascontiguousarray(np.column_stack([walls.data.constant_transfers, thinning])),
        )

    def _compiled_halves(self) -> tuple[Reflection | None, Widening | None]:
        walls = self._walls
        hits = self._surface.compiled_hits
        limit = self._walls.limit
        row = np.empty(0)
        table = np.empty((0, 0))
        reflection = None
        widening = None
        if hits is not None and not self._h_varies:
            address = address_of(hits.kernel, table, table, row, row, table, row.view(np.int64))
            reflection = address, hits.parameters, self._rules
        if isinstance(limit, CompiledLimit):
            address = address_of(limit.kernel, table, row, row, 0.0, row, row)
            widening = address, limit.parameters, walls.longest, walls.edge
        return reflection, widening

    def measure(self, lanes: Lanes) -> None:
        n = lanes.n
        walls = self._walls
        if self._widening:
            self.geometry.radius(lanes.position, n, lanes.radius)
            widen(lanes.arrays, lanes.dim, n, self._widening)
        else:
            self.geometry.radius(lanes.position, n, gaps := lanes["gap"])
            walls.widen(lanes.position, gaps[:n], lanes["reach"][:n], walls.edge, lanes.radius[:n])
        if min(walls.transients) < walls.longest**2:
            # Data are read when a step ends. That lag averages out only where the walks' clocks
            # are spread, so steps are graded towards the two times that all walks share.
            (early, late) = walls.transients
            clocks = lanes["clock"][:n]
            radii = lanes.radius[:n]
            spans = np.minimum(early + clocks, late + np.maximum(self.problem.horizon - clocks, 0))
            graded = np.maximum(lanes["reach"][:n] * np.sqrt(spans), lanes["gap"][:n])
            np.minimum(radii, graded, out=radii)

    def step(self, lanes: Lanes, visits: Lanes) -> Iterator[Samples]:
        before = lanes.state[: lanes.dim + 1, : lanes.n].copy()
        yield from self._inner.step(lanes, visits) or ()
        self._reflect(lanes, before, slide=True)

    def pending_samples(self, lanes: Lanes) -> Iterator[Samples]:
        if not (n := int(lanes.n_contacts[0])):
            return
        records = lanes.contacts[:n].T.copy()
        lanes.n_contacts[0] = 0
        walks = records[WALK].astype(np.uint32)
        parts = records[PART].astype(np.int64)
        times = records[CLOCK] / self.problem.time_scale if self.problem.is_timed else None
        if self._mirrors_source:
            rows = (records[SLIDE] < _SOURCE_SHARE) & (records[CLOCK] < self.problem.horizon)
            if rows.any():
                yield self._mirrored_source(records.compress(rows, axis=1))
        if not self._needs_points:
            yield Samples("wall", walks, records[PAID], None, times, parts)
            return
        points, parts, normals = self._places(
            Contacts(records[TABLE:], walks, parts), records[SLIDE]
        )
        k = self.problem.relative_diffusivity(points)
        conormals = (k * self._walls.conormals(normals).T).T
        yield Samples("wall", walks, records[PAID] / k, points, times, parts, conormals)

    def _mirrored_source(self, records: Floats) -> Samples:
        """The source's share in the errors of u's mirror image, over the depths s < t.

        With b the inward drift, that is −4∫(αt + b(t − s))(t − s) f ds. Without it, a source in a
        layer thinner than the step would give a bias of first order.
        """
        problem = self.problem
        walls = self._walls
        n = records.shape[1]
        frame = self.geometry.frame
        scale = problem.time_scale
        met = Contacts(records[TABLE:], *records[[WALK, PART]].astype(np.int64))
        times = records[CLOCK] / scale if problem.is_timed else None
        left = np.sqrt(records[SLIDE] / _SOURCE_SHARE)  # 1 − s/t
        points = frame.to_points(self._surface.fold(met.points, met.rests * (1 - left)), n)
        k = np.ones(n)
        drift = problem.drift[:, None]
        if problem.majorants is not None:
            k, drift, _ = problem.majorants.coefficients.operator(points.copy())
        gains = left * (drift * met.normals).sum(axis=0) / walls.slope_factors(met.normals)
        gains -= walls.data.transfer(frame.to_points(met.points.copy(), n), met.parts, times) / k
        weights = records[PAID] * gains * met.depths**2 / (_SOURCE_SHARE * scale * k)
        return Samples("source", met.rays.astype(np.uint32), weights, points, times)

    def source_samples(self, visits: Lanes) -> Samples:
        n = visits.n
        starts = visits.position[:, :n].copy()
        walks = visits.walks[:n].copy()
        visits.walks[:n] = np.arange(n)  # The inner law may drop some.
        samples = self._inner.source_samples(visits)
        points = self._folded(starts, visits.position[:, :n], visits["gap"][:n])
        return samples._replace(walks=walks[samples.walks], points=points[samples.walks])

    def end_samples(self, ends: Lanes) -> Iterator[Samples]:
        for samples in self._inner.end_samples(ends):
            samples = _taken(samples, np.not_equal(samples.weights, 0))  # type: ignore[arg-type]
            if samples.points is not None and samples.parts is not None:
                points, parts = self._walls.onto_dirichlet(samples.points, samples.parts)
                samples = samples._replace(points=points, parts=parts)
                # A walk that `max_steps` ended beside a wall has no value to collect.
                samples = _taken(samples, ~self._walls.data.is_wall[parts])
            yield samples

    def largest_weight(self, radius: Floats) -> Floats:
        # Roulette can raise any weight again.
        return np.maximum(self._inner.largest_weight(radius), 2 * self._rules[0])

    def first_step(self, lanes: Lanes) -> FirstStep:
        """The factors keep the direction from before the reflection."""
        n = lanes.n
        frame = self.geometry.frame
        before = lanes.state[: lanes.dim + 1, :n].copy()
        gaps = lanes["gap"][:n]
        step = self._inner.first_step(lanes)
        lanes.walks[:n] = np.arange(n)
        # A slide would add an error of first order to the gradient.
        self._reflect(lanes, before, slide=False)
        lanes.contacts[:, SLIDE] = 1.0
        rows = step.source.walks
        points = step.source.points
        assert points is not None
        points = self._folded(before[:-1, rows], frame.to_lanes(points), gaps[rows])
        return step._replace(source=step.source._replace(points=points))

    def _reflect(self, lanes: Lanes, before: Floats, slide: bool) -> None:
        clocks = lanes["clock"] if self.problem.is_timed else lanes.scratch[:0]
        if self._reflection:
            records = lanes.n_contacts, lanes.contacts
            lanes.contacts = reflect(
                lanes.arrays, lanes.n, before, self._reflection, clocks, *records
            )
            return
        rays, starts, moves = crossings(lanes.state, lanes.n, before)
        for count, met in enumerate(self._surface.reflect(starts, moves, lanes.position, rays)):
            rays = met.rays
            transfers = clocks[:0]
            if self._h_varies:
                slides = uniform_pairs(lanes.words[rays], len(rays), FIRST_REFLECTION + count)[0]
                times = clocks[rays] / self.problem.time_scale if len(clocks) else None
                points, parts, _ = self._places(met, slides if slide else np.ones(len(rays)))
                k = self.problem.relative_diffusivity(points)
                transfers = self._walls.data.transfer(points, parts, times) / k
            records = lanes.n_contacts, lanes.contacts
            lanes.contacts = absorb(
                lanes.arrays, *met, transfers, count, self._rules, clocks, *records
            )

    def _places(self, contacts: Contacts, slides: Floats) -> _Places:
        """The feet on the wall of the points at these shares of the reflected moves."""
        n = len(slides)
        normals = contacts.normals
        feet = self._surface.fold(contacts.points, contacts.rests * slides)
        feet += normals * (contacts.depths * slides)
        points, parts = self.geometry.nearby(feet, n)
        found = self._surface.normals(lanes := self.geometry.frame.to_lanes(points), parts)
        # A foot that has slid past an edge is projected onto another wall, or onto the edge itself.
        lanes -= feet
        aside = _dots(lanes, lanes) * _LEAST_COSINE - _dots(lanes, found) ** 2
        is_astray = (_dots(found, normals) < _LEAST_COSINE) | (aside > self._walls.tolerance**2)
        if len(rows := np.flatnonzero(is_astray | ~self._walls.data.is_wall[parts])):
            points[rows] = self.geometry.frame.to_points(contacts.points[:, rows].copy(), len(rows))
            parts[rows] = contacts.parts[rows]
            found[:, rows] = normals[:, rows]
        return _Places(points, parts, found)

    def _folded(self, starts: Floats, ends: Floats, gaps: Floats) -> Floats:
        """Users' points for the ends of moves, reflected where they may have crossed a wall."""
        ends = np.array(ends, order="C")
        moves = ends - starts
        rows = np.flatnonzero(_dots(moves, moves) > np.maximum(gaps, 0) ** 2)
        ends[:, rows] = self._surface.fold(starts.take(rows, axis=1), moves.take(rows, axis=1))
        return self.geometry.frame.to_points(ends, len(gaps))


def _dots(first: Floats, second: Floats) -> Floats:
    return np.einsum("in,in->n", first, second)


def _taken(samples: Samples, rows: Booleans) -> Samples:
    return Samples._make([samples.field, *(x if x is None else x[rows] for x in samples[1:])])
