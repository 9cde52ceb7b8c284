"""Where u is concentrated: around narrow data, and downstream of small sources.

A source at c that has spread for a time t is about normal, with the mean c − bt and the covariance
σσᵀt. Its potential is the integral of e^(−rt) times that over t. Under strong killing, a strong
drift or a short horizon it fills a tiny part of the domain, which uniform points and cubature both
miss. A mixture of such normals, at times that halve, has the shape of the potential. So it serves
to sample the potential, and the walks' starts, by importance.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from .._arguments import Floats
from ..domains import Spots
from ..problems import GaussianSource, PreparedProblem
from ..walks import walk_problem
from ._floor import ADDED_WALKS


@dataclass(frozen=True)
class PlumeTuning:
    #: Cubature finds a plume by itself if it is wider than this fraction of the domain.
    narrow: float = 0.02
    #: Killing leaves less than rounding of a source after this many lifetimes.
    lifetimes: float = 36.0
    #: The earliest of so many halved times holds 10⁻⁷ of the potential.
    n_times: int = 26
    #: An integral's points grow fourfold between these, until its relative error is `enough`. A
    #: potential may take 100 µs a point.
    n_points: tuple[int, int] = (2**12, 2**16)
    enough: float = 5e-4
    #: Independent scramblings, which give the error to a fifth.
    n_replicates: int = 16
    #: A plume is followed to the boundary in this many steps, each as long as is safe.
    n_marching_steps: int = 100


TUNING = PlumeTuning()


@dataclass(frozen=True)
class _Source:
    """In the user's units, with the coefficients at its centre."""

    centre: Floats
    deviations: Floats
    velocity: Floats
    killing: float
    #: The mean time until it is killed, meets the horizon, or has crossed the domain.
    lifetime: float
    #: The time after which nothing is left of it.
    duration: float


class Plumes:
    """The mixture for a problem's concentrated sources and the narrow peaks of its fields.

    Attributes
    ----------
    is_narrow : bool
        Whether some source's potential needs it: one that is narrow, or any beyond three
        dimensions, where a point's potential has no variance.
    """

    def __init__(self, problem: PreparedProblem) -> None:
        self._domain = problem.domain
        self._covariance = problem.covariance
        self._features = problem.features
        self._size = float(np.linalg.norm(np.ptp(problem.domain.bounds, axis=0)))
        self._sources = [self._source(problem, *each) for each in _footprints(problem)]
        widths = [self._width(each.lifetime) for each in self._sources]
        limit = math.inf if problem.domain.dim > 3 else TUNING.narrow * self._size
        self.is_narrow = min(widths, default=math.inf) < limit
        if self.is_narrow:
            columns = zip(*map(self._normals, self._sources), strict=True)
            self._means, self._roots, chances = map(np.concatenate, columns)
            self._chances = chances / chances.sum()

    def spots(self, on_boundary: bool) -> Spots:
        """Where u has narrow features: inside, or on the boundary."""
        found = [Spots(np.empty((0, self._domain.dim)), np.empty(0))]
        for source in self._sources:
            size = source.deviations.max() + TUNING.narrow * self._width(source.lifetime)
            if on_boundary:
                found.append(self._marks_on_boundary(source))
            else:
                found.append(Spots(source.centre[None], np.array([size])))
        spots = Spots.joined(*found)
        names = ("boundary", "wall") if on_boundary else ("source", "terminal")
        is_small = spots.sizes < TUNING.narrow * self._size
        return Spots.joined(spots.take(is_small), self._features.spots(*names))

    def draw(self, uniforms: Floats) -> Floats:
        """A point of the mixture for each row of d + 1 uniform numbers."""
        ends = np.cumsum(self._chances)
        chosen = np.minimum(np.searchsorted(ends, uniforms[:, 0]), len(ends) - 1)
        normals = ndtri(np.clip(uniforms[:, 1:], 1e-16, 1 - 1e-16))
        return self._means[chosen] + np.einsum("nij,nj->ni", self._roots[chosen], normals)

    def density(self, points: Floats) -> Floats:
        total = np.zeros(len(points))
        for mean, root, chance in zip(self._means, self._roots, self._chances, strict=True):
            normals = np.einsum("ij,nj->in", np.linalg.inv(root), points - mean)
            log_peak = -np.linalg.slogdet(math.sqrt(2 * math.pi) * root)[1]
            total += chance * np.exp(log_peak - (normals**2).sum(axis=0) / 2)
        return total

    def integral(
        self, function: Callable[[Floats], Floats], aim: float, rng: np.random.Generator
    ) -> tuple[float, float]:
        """∫ over the domain of a function that the mixture covers, and its standard error."""
        from scipy.stats import qmc

        def terms_of(n: int) -> Floats:
            points = self.draw(qmc.Sobol(self._domain.dim + 1, seed=rng).random(n))
            is_inside = self._domain.contains(points)
            terms = np.zeros(n)
            terms[is_inside] = function(points[is_inside]) / self.density(points[is_inside])
            return terms

        n_points, most = TUNING.n_points
        n_replicates = TUNING.n_replicates
        while True:
            terms = np.array([terms_of(n_points // n_replicates) for _ in range(n_replicates)])
            value = float(terms.mean())
            scatter = float(terms.mean(axis=1).std(ddof=3)) / math.sqrt(n_replicates)
            # As for walks, two more points of the most extreme kind are allowed for.
            error = math.hypot(scatter, ADDED_WALKS * np.abs(terms - value).max() / n_points)
            n_points *= 4
            is_too_dear = n_points * math.sqrt(len(self._sources)) > most
            if is_too_dear or error <= max(aim, TUNING.enough * abs(value)):
                return value, error

    def _width(self, time: float) -> float:
        return math.sqrt(np.linalg.norm(self._covariance, 2) * time)

    def _source(self, problem: PreparedProblem, centre: Floats, deviations: Floats) -> _Source:
        drift, killing = _coefficients_at(problem, centre)
        speed = float(np.linalg.norm(drift))
        least_diffusion = np.linalg.eigvalsh(self._covariance)[0]
        end = min(self._size**2 / least_diffusion, problem.horizon or math.inf)
        end = min(end, self._size / speed if speed else math.inf)
        survival = 1 / killing if killing > 0 else math.inf
        lifetime = min(end, survival)
        duration = min(end, TUNING.lifetimes * survival)
        return _Source(centre, deviations, -drift, max(killing, 0.0), lifetime, duration)

    def _normals(self, source: _Source) -> tuple[Floats, Floats, Floats]:
        """The means, roots of the covariances, and chances of one source's normals."""
        times = source.duration * 0.5 ** np.arange(TUNING.n_times)
        moves = times[:, None] * source.velocity
        covariances = np.diag(source.deviations**2) + times[:, None, None] * self._covariance
        # Each is stretched along the drift to meet its neighbours.
        covariances += moves[:, :, None] * moves[:, None, :] / 4
        variances, axes = np.linalg.eigh(covariances)
        least = np.linalg.eigvalsh(self._covariance)[0] * times[:, None]
        roots = axes * np.sqrt(np.maximum(variances, least))[:, None, :]
        # At half the rate of killing, the mixture's tails are heavier than the potential's.
        chances = times * np.exp(-source.killing * times / 2)
        return source.centre + moves, roots, chances / chances.sum()

    def _marks_on_boundary(self, source: _Source) -> Spots:
        """The boundary points nearest to the source, and to where the drift carries it out."""
        time = 0.0
        speed = np.linalg.norm(source.velocity)
        for _ in range(TUNING.n_marching_steps if speed else 0):
            room = self._domain.signed_distance_bound(
                (source.centre + time * source.velocity)[None]
            )
            time = min(time + max(room[0], 0.0) / speed, source.duration)
        times = np.array([0.0, time])
        points = source.centre + times[:, None] * source.velocity
        closest = self._domain.closest_points(points)[0]
        gaps = np.linalg.norm(closest - points, axis=1)
        return Spots(closest, gaps + source.deviations.max() + self._width(1.0) * np.sqrt(times))


def _footprints(problem: PreparedProblem) -> list[tuple[Floats, Floats]]:
    """The centre of each source, and about its standard deviation along each axis."""
    found = []
    for source in problem.given.data.concentrated:
        deviations = np.ptp(source.bounds, axis=0) / 2
        if isinstance(source, GaussianSource):
            deviations[:] = source.width
        found.append((source.bounds.mean(axis=0), deviations))
    names = "source", "wall", "terminal"
    for peak in (peak for name in names for peak in problem.features.peaks(name)):
        assert peak.sample.log_measures is not None
        masses = np.abs(peak.sample.values) * np.exp(peak.sample.log_measures)
        points = peak.sample.points[:, :-1]
        centre = np.average(points, axis=0, weights=masses)
        found.append((centre, np.sqrt(np.average((points - centre) ** 2, axis=0, weights=masses))))
    return found


def _coefficients_at(problem: PreparedProblem, point: Floats) -> tuple[Floats, float]:
    """The drift and the killing, over the diffusivity's factor if that varies."""
    whitened = walk_problem(problem)
    if whitened.majorants is None:
        return problem.drift, problem.killing
    if not problem.domain.contains(point[None])[0]:
        point = problem.domain.closest_points(point[None])[0][0]
    local = whitened.majorants.coefficients.operator(point[None])
    drift = whitened.time_scale * whitened.geometry.frame.matrix @ local.advection[:, 0]
    return drift, whitened.time_scale * float(local.killing[0])
