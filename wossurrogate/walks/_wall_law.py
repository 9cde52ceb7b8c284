"""The mirror step: any law's step, allowed to cross a Neumann or Robin wall and reflected in it.

A move that would end a depth t beyond a wall with ∂ₙu + αu = H is reflected. The walk collects
2tH/(1 + αt), and its weight is multiplied by (1 − αt)/(1 + αt). That is a central difference for u
continued across the wall. `Walls` says how long such a step may be.

*Where and when data are read.* The moves' flux is −∇G, for the ball's Green's function G. So a
uniform point of the move's remainder, projected onto the wall and weighted by 2t, has the density G
there. On a moving sphere the same flux passes the fraction λ of a move of duration τ at the time
s = τ min(1, λ²/u²), where u^d is uniform, or u = 1 if the horizon cut the move short. With H read
at that place and time the step is exact on a flat Neumann wall, however rough H is. That matters
most for a control's misfit, which always varies within a step.

*A gradient* needs ∇G in place of G. Its first step reads the data below its start, as if they were
constant, and `_wall_terms` adds the difference with the weight ∇G/G.

*Why not walk on stars* (Sawhney, Miller, Gkioulekas and Crane, 2023)? That is unbiased and takes
fewer steps, but each needs the nearest silhouette and a sample of the wall within the ball, from a
mesh in 2-d or 3-d, and its kernels belong to one equation. A reflection needs only a ray's first
hit. So it serves every shape and dimension, and wraps the laws for drift, clocks and varying
coefficients unchanged. The price is a bias from curvature, oblique corners and α.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
from scipy.special import exprel

from .._arguments import Booleans, Floats, Integers
from .._kernels import address_of
from ..domains import CompiledLimit, Contacts
from ..sampling import FIRST_REFLECTION, RETRY, uniform_pairs
from ._contacts import (
    FACTOR,
    PART,
    ROWS,
    SLIDE,
    TABLE,
    TIME,
    WALK,
    Mirror,
    Reflection,
    Rules,
    Widening,
    absorb,
    contact_times,
    crossings,
    reflect,
    widen,
)
from ._lanes import Lanes, branched
from ._loop import FirstStep, Samples, StepLaw, WallTerms
from ._problem import StepLimit

#: What wall data need of a contact: nothing, the part that it is on, or its point too.
#: The misfits of a control need points as well, and what the walks estimate then is small.
WallNeed: TypeAlias = Literal["nothing", "parts", "points", "misfits"]

# Directions whose cosine is below this count as different.
_LEAST_COSINE = 0.7
# A slide back to a move's start stops this much short, so that it never ends on an edge.
_ALMOST = 1 - 1e-4
_NONE = np.empty(0)
_UNTIMED = np.empty((0, 0))


class _Places(NamedTuple):
    """Users' points on walls, their parts, and the normals there in walk coordinates."""

    points: Floats
    parts: Integers
    normals: Floats


class WallLaw(StepLaw):
    """`inner` must honour the row "weight", and have "clock" if it is timed."""

    def __init__(self, inner: StepLaw, need: WallNeed) -> None:
        super().__init__(inner.problem, inner.need)
        problem = inner.problem
        assert problem.walls is not None
        self._inner = inner
        self._walls = walls = problem.walls
        self._surface = walls.surface
        self.rows = ROWS | inner.rows
        self.step_cost = inner.step_cost + 4.0 * problem.dim + walls.surface.cost

        may_change_part = len(walls.data.walls) > 1 and not walls.surface.separates_parts
        self._h_varies = self._must_read_h(need, may_change_part)
        self._needs_points = need in ("points", "misfits")
        if need == "parts":  # A varying diffusivity divides the data.
            self._needs_points = may_change_part or problem.diffusivity_varies
        if self._needs_points or self._h_varies:
            self.first_fraction = walls.tuning.first_fraction
        self._mirrors_source = inner.samples_source and self._is_skewed
        self.contact_width = TABLE
        if self._needs_points or self._mirrors_source:
            self.contact_width += 3 * problem.dim + 1

        self._limit = self._limit_for(need)
        self._rules = self._rules_for(need)
        self._reflection = self._compiled_reflection()
        self._widening = self._compiled_widening()
        if self._reflection and self._widening and inner.kernels is not None:
            self.kernels = inner.kernels
            self.mirror = Mirror.of(self._reflection, self._widening)

    @property
    def _is_skewed(self) -> bool:
        """Whether h or a drift can make the source act on u's mirror image."""
        has_robin = bool(self._walls.data.constant_transfers.any())
        return has_robin or self.problem.speed > 0 or self.problem.majorants is not None

    def _limit_for(self, need: WallNeed) -> StepLimit:
        walls = self._walls
        if self._needs_points and self.problem.speed > 0:
            # A drift along a wall bends the moves' flux, so that data would be read downstream.
            longest = walls.tuning.drift_lengths / self.problem.speed
            return walls.limit._replace(longest=min(walls.longest, longest))
        # Long steps would add to the variance of data that vary.
        return walls.long_limit if need in ("nothing", "parts") else walls.limit

    def _must_read_h(self, need: WallNeed, may_change_part: bool) -> bool:
        """Whether the h of the part that a move hits will not do."""
        walls = self._walls
        transfers = walls.data.constant_transfers[walls.data.is_wall]
        if np.isnan(transfers).any() or (self.problem.diffusivity_varies and transfers.any()):
            return True
        jump = np.ptp(transfers) * walls.steepest * walls.longest
        return bool(may_change_part and need != "misfits" and jump > walls.tuning.slight_jump)

    def _rules_for(self, need: WallNeed) -> Rules:
        problem = self.problem
        walls = self._walls
        tuning = walls.tuning
        frame = self.geometry.frame
        thinning = np.zeros(len(walls.lengths))
        if self.contact_width == TABLE:
            thinning[(walls.data.constant_inflows == 0) | (need == "nothing")] = np.inf
        elif problem.dim > 2 and walls.data.is_wall.all() and not len(walls.patches):
            # Near a pole in the plane, or near a Dirichlet part, shallow contacts have the largest
            # misfits.
            thinning = tuning.thinning * np.minimum(walls.lengths, self._limit.longest)
        return Rules(
            tuning.least_weight_for_misfits if need == "misfits" else tuning.least_weight,
            float(problem.killing),
            float(2 / problem.time_scale),
            frame.inverse[: 0 if frame.is_isotropic else None],
            np.array(walls.data.constant_transfers),
            thinning,
        )

    def _compiled_reflection(self) -> Reflection | None:
        hits = self._surface.compiled_hits
        if hits is None or self._h_varies:
            return None
        table = _UNTIMED
        address = address_of(hits.kernel, table, table, _NONE, _NONE, table, _NONE.view(np.int64))
        return Reflection(address, hits.parameters, self._rules)

    def _compiled_widening(self) -> Widening | None:
        lower, longest, largest_radius, edge, patches = self._limit
        if not isinstance(lower, CompiledLimit) or len(patches):
            return None
        address = address_of(lower.kernel, _UNTIMED, _NONE, _NONE, 0.0, _NONE, _NONE)
        growth = self._walls.tuning.growth
        return Widening(address, lower.parameters, longest, largest_radius, edge, growth)

    def measure(self, lanes: Lanes) -> None:
        n = lanes.n
        if self._widening:
            self.geometry.radius(lanes.position, n, lanes.radius)
            widen(lanes.arrays, lanes.dim, n, self._widening)
            return
        self.geometry.radius(lanes.position, n, lanes["gap"])
        clocks = lanes["clock"] if self.problem.is_timed else _NONE
        ratios = lanes["step_ratio"][:n]
        np.minimum(ratios * self._walls.tuning.growth, lanes["final_ratio"][:n], out=ratios)
        lanes.radius[:n] = self._limit.radii(lanes.position, lanes["gap"][:n], ratios, clocks)

    def step(self, lanes: Lanes, visits: Lanes) -> None:
        n = lanes.n
        before = lanes.state[: lanes.dim + 1, :n].copy()
        started = lanes["clock"][:n].copy() if self.problem.is_timed else _NONE
        self._inner.step(lanes, visits)
        timing = _UNTIMED
        if self.problem.is_timed:
            clocks = lanes["clock"][:n]
            powers = np.where(clocks < self.problem.horizon, 2 / lanes.dim, 0.0)
            lengths = _norms(lanes.position[:, :n] - before[:-1])
            timing = np.array([started, clocks - started, lengths, powers])
        if self._reflection:
            lanes.contacts = reflect(
                lanes.arrays, n, before, self._reflection, timing, lanes.n_contacts, lanes.contacts
            )
            return
        for count, met in self._reflections(lanes, before):
            times = _NONE
            if len(timing):
                times = contact_times(lanes.words, met.table, met.rays, count, timing)
            slides = uniform_pairs(lanes.words[met.rays], len(met.rays), FIRST_REFLECTION + count)
            self._absorb(lanes, met, count, slides[0], times, self._rules)

    def wall_samples(self, lanes: Lanes) -> Iterator[Samples]:
        n = int(lanes.n_contacts[0])
        if not n:
            return
        records = lanes.contacts[:n].T.copy()
        lanes.n_contacts[0] = 0
        if self._mirrors_source:
            is_chosen = (records[SLIDE] > 0) & (records[SLIDE] < self._walls.tuning.source_fraction)
            if is_chosen.any():
                yield self._mirrored_source(records.compress(is_chosen, axis=1))
        if self._needs_points:
            yield self._located(records)
        else:
            met = _contacts_of(records)
            times = self._user_times(records[TIME])
            yield Samples("wall", met.rays, records[FACTOR], None, times, met.parts)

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
            assert samples.weights is not None
            samples = _taken(samples, samples.weights != 0)
            if samples.points is not None and samples.parts is not None:
                points, parts = self._walls.onto_dirichlet(samples.points, samples.parts)
                samples = samples._replace(points=points, parts=parts)
                # A walk that `max_steps` ended beside a wall has no value to collect.
                samples = _taken(samples, ~self._walls.data.is_wall[parts])
            yield samples

    def largest_weight(self, radius: Floats) -> Floats:
        # Roulette can raise any weight again.
        return np.maximum(self._inner.largest_weight(radius), 2 * self._rules.least_weight)

    def first_step(self, lanes: Lanes) -> FirstStep:
        """The factors keep the direction from before the reflection."""
        n = lanes.n
        before = lanes.state[: lanes.dim + 1, :n].copy()
        step = self._inner.first_step(lanes)
        lengths = _norms(lanes.position[:, :n] - before[:-1])
        lanes.walks[:n] = np.arange(n)
        lanes.contacts = np.empty((0, TABLE + 3 * lanes.dim + 1))
        unthinned = self._rules._replace(thinning=np.zeros_like(self._rules.thinning))
        for count, met in self._reflections(lanes, before):
            times = np.zeros(len(met.rays)) if self.problem.is_timed else _NONE
            self._absorb(lanes, met, count, _slides_to_start(met, lengths), times, unthinned)
        records = lanes.contacts[: lanes.n_contacts[0]].T
        slides = records[SLIDE].copy()
        records[SLIDE] = _slides_to_start(_contacts_of(records), lengths)
        if len(slides) and (self._needs_points or self._h_varies):
            step = step._replace(walls=self._wall_terms(lanes, records.copy(), slides, lengths))

        source = step.source
        assert source.points is not None
        ends = self.geometry.frame.to_lanes(source.points)
        points = self._folded(before[:-1, source.walks], ends, lanes["gap"][source.walks])
        return step._replace(source=source._replace(points=points))

    def _wall_terms(
        self, lanes: Lanes, records: Floats, slides: Floats, lengths: Floats
    ) -> WallTerms:
        """What the data's change within the first ball adds to the gradient.

        At y from the centre, with q = |y|/R, ∇G/G = (y/|y|²)(1 − q^d)(d − 2)/(1 − q^(d−2)).
        On a moving sphere that is multiplied by (d + 2)τ/R², and the time is τρ²/R², where ρ^(−d)
        is uniform between R^(−d) and |y|^(−d).
        """
        dim = lanes.dim
        met = _contacts_of(records)
        radii = lengths[met.rays]
        back = records[SLIDE] / _ALMOST
        along_wall = met.rests + met.depths * met.normals
        offsets = (slides - back) * along_wall - back * met.depths * met.normals
        distances = np.maximum(_norms(offsets), self._walls.tolerance)
        log_q = np.log(distances / radii)
        kernels = offsets * (dim * exprel(dim * log_q) / exprel((dim - 2) * log_q) / distances**2)
        below_start = self._located(records)
        records[SLIDE] = slides
        if self.problem.is_timed:
            durations = lanes["clock"][met.rays]
            kernels *= (dim + 2) * durations / radii**2
            words = branched(lanes.words[met.rays], FIRST_REFLECTION)
            uniforms = uniform_pairs(words, len(words), RETRY)[0]
            mixed = uniforms + (1 - uniforms) * np.exp(dim * log_q)
            records[TIME] = durations * np.exp(2 * log_q) * mixed ** (-2 / dim)
        pair = self._located(records), below_start
        transfers = [self._transfers(samples) for samples in pair]
        # The factor 1/(1 + αt) stands for u's rise over the depth t. That is tH for the mean H
        # over the ball, and not for the H below the start.
        k = self.problem.relative_diffusivity(np.asarray(below_start.points))
        losses = transfers[1] * met.depths * self._walls.slope_factors(met.normals) / k
        directions = (along_wall + met.depths * met.normals) / (_norms(met.rests) + 1e-150)
        vectors = kernels + losses * (kernels - dim * directions / radii)
        return WallTerms(pair, transfers, vectors, np.ascontiguousarray(met.normals))

    def _transfers(self, samples: Samples) -> Floats:
        assert samples.points is not None
        assert samples.parts is not None
        return self._walls.data.transfer(samples.points, samples.parts, samples.times)

    def _reflections(self, lanes: Lanes, before: Floats) -> Iterator[tuple[int, Contacts]]:
        """Reflect the moves just made. Yield their first contacts, their second, and so on."""
        rays, starts, moves = crossings(lanes.state, lanes.n, before)
        return enumerate(self._surface.reflect(starts, moves, lanes.position, rays))

    def _absorb(
        self, lanes: Lanes, met: Contacts, count: int, slides: Floats, times: Floats, rules: Rules
    ) -> None:
        transfers = _NONE
        if self._h_varies:
            points, parts, _ = self._places(met, slides)
            k = self.problem.relative_diffusivity(points)
            transfers = self._walls.data.transfer(points, parts, self._user_times(times)) / k
        lanes.contacts = absorb(
            lanes.arrays, *met, transfers, times, count, rules, lanes.n_contacts, lanes.contacts
        )

    def _located(self, records: Floats) -> Samples:
        met = _contacts_of(records)
        points, parts, normals = self._places(met, records[SLIDE])
        k = self.problem.relative_diffusivity(points)
        conormals = (k * self._walls.conormals(normals).T).T
        times = self._user_times(records[TIME])
        return Samples("wall", met.rays, records[FACTOR] / k, points, times, parts, conormals)

    def _places(self, met: Contacts, slides: Floats) -> _Places:
        """The wall's points beside these fractions of the reflected moves.

        A negative fraction goes back along the move that led to the contact.
        """
        frame = self.geometry.frame
        normals = met.normals
        moves = met.rests * slides + normals * (2 * met.depths * np.minimum(slides, 0.0))
        targets = self._surface.fold(met.points, moves)
        targets += normals * _dots(met.points - targets, normals)
        points, parts = self.geometry.nearby(targets, len(slides))
        closest = frame.to_lanes(points)
        found = self._surface.normals(closest, parts)
        # A point that has slid past an edge is projected onto another wall, or onto the edge
        # itself. The contact's own point then stands for it.
        offsets = closest - targets
        aside = _dots(offsets, offsets) * _LEAST_COSINE - _dots(offsets, found) ** 2
        is_astray = (_dots(found, normals) < _LEAST_COSINE) | (aside > self._walls.tolerance**2)
        rows = np.flatnonzero(is_astray | ~self._walls.data.is_wall[parts])
        if len(rows):
            points[rows] = frame.to_points(met.points[:, rows].copy(), len(rows))
            parts[rows] = met.parts[rows]
            found[:, rows] = normals[:, rows]
        return _Places(points, parts, found)

    def _mirrored_source(self, records: Floats) -> Samples:
        """The source's part in the errors of u's mirror image, over the depths s < t.

        With b the inward drift, that is −4∫(αt + b(t − s))(t − s) f ds. Without it, a source in a
        layer thinner than the step would give a bias of first order.
        """
        problem = self.problem
        walls = self._walls
        n = records.shape[1]
        frame = self.geometry.frame
        met = _contacts_of(records)
        times = self._user_times(records[TIME])
        chance = walls.tuning.source_fraction
        left = np.sqrt(records[SLIDE] / chance)  # 1 − s/t
        points = frame.to_points(self._surface.fold(met.points, met.rests * (1 - left)), n)
        k = np.ones(n)
        drift = problem.drift[:, None]
        if problem.majorants is not None:
            k, drift, _ = problem.majorants.coefficients.operator(points.copy())
        gains = left * (drift * met.normals).sum(axis=0) / walls.slope_factors(met.normals)
        gains -= walls.data.transfer(frame.to_points(met.points.copy(), n), met.parts, times) / k
        weights = records[FACTOR] * gains * met.depths**2 / (chance * problem.time_scale * k)
        return Samples("source", met.rays, weights, points, times)

    def _folded(self, starts: Floats, ends: Floats, gaps: Floats) -> Floats:
        """Users' points for the ends of moves, reflected where they may have crossed a wall."""
        ends = np.array(ends, order="C")
        moves = ends - starts
        rows = np.flatnonzero(_dots(moves, moves) > np.maximum(gaps, 0) ** 2)
        ends[:, rows] = self._surface.fold(starts.take(rows, axis=1), moves.take(rows, axis=1))
        return self.geometry.frame.to_points(ends, len(gaps))

    def _user_times(self, times: Floats) -> Floats | None:
        return times / self.problem.time_scale if self.problem.is_timed else None


def _contacts_of(records: Floats) -> Contacts:
    """Their `rays` are the walks."""
    return Contacts(
        records[TABLE:], records[WALK].astype(np.uint32), records[PART].astype(np.int64)
    )


def _slides_to_start(met: Contacts, lengths: Floats) -> Floats:
    """The negative fractions of the reflected moves that lead back to the moves' starts."""
    return _ALMOST * np.minimum(1 - lengths[met.rays] / (_norms(met.rests) + 1e-150), 0.0)


def _dots(first: Floats, second: Floats) -> Floats:
    return np.einsum("in,in->n", first, second)


def _norms(vectors: Floats) -> Floats:
    return np.sqrt(_dots(vectors, vectors))


def _taken(samples: Samples, rows: Booleans) -> Samples:
    return Samples._make([samples.field, *(x if x is None else x[rows] for x in samples[1:])])
