"""The reflecting walls of a problem in walk coordinates, and how far a step may reach past them.

The mirror step has a bias of order ρ², where ρ = θℓ is the radius of a step beside a wall. ℓ is
the shortest length on which the solution can bend there, and the *reach* θ falls like N^(-1/4), so
that the bias stays a fixed share of the standard error of N walks.
"""

from __future__ import annotations

import math
from functools import cache
from typing import Any, Literal, TypeAlias

import numpy as np

from .._arguments import Floats, Integers
from ..problems import BoundaryValues
from ._conormals import Conormals
from ._transients import transient_time

#: What wall data need of a contact: nothing, the part that it is on, or its point too.
#: The misfits of a control need points as well, and what the walks estimate then is small.
WallNeed: TypeAlias = Literal["nothing", "parts", "points", "misfits"]

# The bias is at most about θ²/2 of one walk's scatter, which is then a quarter of the final error.
_REACH_FACTOR = 0.7
# Small counts get no longer reach than this count, as callers average over many points.
_FEWEST_WALKS_FOR_REACH = 1024
# The error at a re-entrant edge is of lower order, and steps there shrink to this share of ρ. In
# the plane it is smaller, as a control's poles come so close that longer steps would add noise.
_EDGE_SHARES = 1 / 400, 2e-5
# ℓ is at most this many times the mean distance to the boundary, which bounds the reflections.
_MOST_DEPTHS = 1000.0
_N_SAMPLES = 1024
_N_NUDGES = 64
_NUDGE_GROWTH = 1.1


def step_ratio(n_walks: Integers | int) -> Floats:
    """θ."""
    return _REACH_FACTOR * np.maximum(n_walks, _FEWEST_WALKS_FOR_REACH) ** -0.25


@cache
def _nudges(dim: int) -> Floats:
    return np.random.default_rng(0).standard_normal((_N_NUDGES, dim, 1))


class Walls(Conormals):
    """On a wall ∂ₙu + αu = c · inflow, where α = c h and c turns users' fluxes into slopes.

    Attributes
    ----------
    data : BoundaryValues
    lengths : ndarray
        Each part's ℓ by its data, and 0 if it has a value.
    limit : Limit
    longest, edge : float
        The largest ℓ, and the ℓ of re-entrant edges, which is far below any other.
    transients : tuple of float
        The walk times over which the walls' data change: at the start, and at the horizon.
    biot : float
        The mean of α over the walls, times the domain's radius.
    dirichlet_fraction : float
        The share of the boundary's area that has a value.
    amplification : float
        Roughly how many times more than `longest` a slope of 1 on all the walls moves u.
    """

    def __init__(self, problem: Any, data: BoundaryValues) -> None:
        """`problem` is the `WalkProblem` that is to hold these walls."""
        self.data = data
        self._geometry = problem.geometry
        domain = problem.domain
        frame = problem.geometry.frame
        rng = np.random.default_rng(0)
        super().__init__(domain, frame, problem.time_scale)

        found = domain.draw_boundary(_N_SAMPLES, rng), domain.landmarks(rng)
        self.dirichlet_fraction = 1 - float(data.is_wall[found[0][1]].mean())
        self.absorbing_share = self.dirichlet_fraction
        points = np.vstack([x for x, _ in found])
        parts = np.concatenate([k for _, k in found])
        points = points[data.is_wall[parts]]
        parts = parts[data.is_wall[parts]]
        normals = self.surface.normals(frame.to_lanes(points), parts)
        duration = min(problem.horizon, problem.diameter**2) / problem.time_scale
        times = duration * rng.random(len(parts)) if problem.is_timed else None
        self._diffusivity = problem.relative_diffusivity
        k = self._diffusivity(points)
        rates = data.transfer(points, parts, times) * self.slope_factors(normals) / k
        self.biot = float(rates.sum() / max(len(rates), 1)) * problem.diameter / 2

        depth = float(problem.distances(domain.sample(64, rng)).mean())
        rate = max(2 / problem.diameter, 1 / (_MOST_DEPTHS * depth), problem.horizon**-0.5)
        rate = max(rate, math.sqrt(2 * abs(problem.killing)))
        bends = np.zeros(len(data.is_wall))
        np.maximum.at(bends, parts, np.maximum(rates, np.abs(problem.drift @ normals)))
        # A part with few samples may bend as much as any, and as its own h asks.
        unsure = np.bincount(parts, minlength=len(bends)) < 2
        steepest = 2 * float(np.linalg.norm(frame.inverse, 2)) / (problem.time_scale * np.min(k))
        own = steepest * np.nan_to_num(data.constant_transfers, nan=rates.max(initial=0) / steepest)
        bends[unsure] = np.maximum(own[unsure], problem.speed)
        if problem.majorants is not None:  # Λ is at least twice the speed.
            np.maximum.at(bends, parts, problem.majorants.rates_at(points) / 2)
            bends[unsure] = np.maximum(bends[unsure], problem.majorants.largest_rate / 2)
            skins = self.skin_rates(problem, points, parts, 1 / np.maximum(bends, rate))
            bends = np.maximum(bends, skins)
        self.lengths = lengths = np.where(data.is_wall, 1 / np.maximum(bends, rate), 0.0)
        self.longest = float(lengths.max())
        self.edge = _EDGE_SHARES[problem.dim == 2] * float(lengths[data.is_wall].min())
        losses = 2 * (self.biot + self.dirichlet_fraction) / problem.diameter
        losses += 4 * abs(problem.killing) * depth
        self.amplification = 1 / max(losses * self.longest, 1e-300)
        self.limit = self.surface.limit(lengths)

        def transient(at_horizon: bool) -> float:
            rows = np.isnan(data.constant_transfers + data.constant_inflows)[parts]
            probes = points[rows], parts[rows], data.field_indices(parts[rows]), at_horizon
            fields = data.transfer, lambda x, parts, times: data.inflow(x, parts, times, x)
            return max(min(transient_time(problem, x, *probes) for x in fields), self.edge**2)

        self.transients = transient(False), transient(True)

    def widen(self, lanes: Floats, gaps: Floats, reach: Floats, edge: float, out: Floats) -> None:
        """Write the radii of steps from lanes that are at least `gaps` from the boundary."""
        np.multiply(reach, self.longest, out=out)
        self.limit(lanes, gaps, reach, edge, out)
        np.maximum(out, gaps, out=out)

    def scales(self, lanes: Floats, edge: float = 0.0) -> Floats:
        """About ℓ near lanes on a wall, or less: the distance to a value or a re-entrant edge."""
        n = lanes.shape[1]
        self.widen(lanes, np.zeros(n), np.ones(n), edge, out := np.empty(n))
        return out

    def conditions_at(self, points: Floats, parts: Integers) -> tuple[Floats, Floats, Floats]:
        """At users' points on walls: the normals, K n, and about how far a unit of flux moves u."""
        lanes = self._geometry.frame.to_lanes(points)
        normals = self.surface.normals(lanes, parts)
        k = self._diffusivity(points)
        lengths = self.slope_factors(normals) * self.scales(lanes) / k
        return normals, (k * self.conormals(normals).T).T, lengths

    def onto_dirichlet(self, points: Floats, parts: Integers) -> tuple[Floats, Integers]:
        """Move the boundary points that are on a wall, at its junction, onto the value's part.

        A walk that stops at a junction may be nearer to the wall than to the part that stopped it.
        """
        rows = np.flatnonzero(self.data.is_wall[parts])
        lanes = self._geometry.frame.to_lanes(points[rows])
        distances = self.scales(lanes, self.longest) if len(rows) else np.empty(0)
        is_left = distances < self.edge * step_ratio(1)
        distances = np.maximum(distances, self.tolerance)
        for count, direction in enumerate(_nudges(len(lanes))):
            if not is_left.any():
                break
            rows = rows[is_left]
            lanes = lanes[:, is_left]
            distances = distances[is_left]
            moved = np.ascontiguousarray(lanes + _NUDGE_GROWTH**count * distances * direction)
            found, own = self._geometry.exits(moved, len(rows))
            is_left = self.data.is_wall[own]
            points[rows[~is_left]] = found[~is_left]
            parts[rows[~is_left]] = own[~is_left]
        return points, parts

    onto_values = onto_dirichlet
