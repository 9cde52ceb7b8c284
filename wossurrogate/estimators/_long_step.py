"""Walks of one step, to the horizon, in a box or a polytope.

With the terminal data g, and with numbers c and f for the boundary value and the source,

    u(x) = c + E[e^(−rT) (g(X_T) − c) S_T] + (f − rc) ∫₀ᵀ e^(−rt) E[S_t] dt.

Here X_t is the free diffusion, which is normal, and S_t is the chance that the bridge from x to X_t
stays inside, from `sampling._bridges`. So u is an integral in d normal variables z, and in t if
f ≠ rc. It is taken on independent scrambled Sobol' nets, whose scatter gives the standard error.

Nets gain most on their first coordinates. So at each x the axes of z are turned to the eigenvectors
of E[∇y ∇yᵀ] for the integrand y, its *active subspace* (Constantine, 2015). The first coordinate
is drawn from a logistic law about the place where y is large, and weighted to match. Those tails
are heavier than the normal's, so the weighted y vanishes at both ends, where it would be unbounded.

The gradient moves the bridge's start, and the density of X_T, which gives y the factor
Σ⁻¹(X_T − E X_T) for the covariance Σ. So g need not be smooth.

All of this is worked out at each x, so it depends on no window and no scale. Whole walks with a
control variate can still do better, where that was fitted. If there is one, each point takes the
method with the smaller error in a pilot.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.special import expit, ndtr
from sklearn.exceptions import ConvergenceWarning

from .._arguments import Floats, Integers
from ..domains import Box, Part, Polytope
from ..problems import ExitFunctional, Problem, prepare
from ..sampling import (
    Bridges,
    Stream,
    Words,
    affine,
    net_points,
    point_keys,
    to_logistic,
    to_normals,
)
from ..search import ignoring_undefined
from ._method import Approximation, Estimate, Method, Settings, blank_estimate, write_rows
from ._parallel import Broadcast, StoppedError, WalkRange, progress_bar, run_in_order, split_walks
from ._solver import Tally, Value
from ._walk_method import WalkMethod, checked_engine
from ._warnings import held_warnings, warn_user


@dataclass(frozen=True)
class LongStepTuning:
    """Set on `benchmarks/options.py`."""

    #: A point has at least so many nets. The scatter of fewer gives too rough a standard error.
    fewest_nets: int = 16
    #: A net is held in memory at once.
    largest_net: int = 2**20
    #: With fewer walks, setting up a point costs more than whole walks do.
    fewest_walks: int = 512
    #: The coordinates of the walks that are computed together, which stay in cache.
    block_coordinates: int = 2**16
    #: The pilot that turns the axes takes this fraction of the values of y, within these limits on
    #: its points. Its differences span this many deviations, so that they see jumps too.
    pilot_fraction: float = 1 / 8
    pilot_points: tuple[int, int] = (32, 1024)
    difference: float = 0.25
    #: If y differs from its median at fewer of its points, they are spread so widely in turn.
    fewest_hits: int = 3
    widths: tuple[float, ...] = (2.5, 6.0)
    #: The weight of the diffusion's own axes, which serve where the pilot has seen nothing.
    prior: float = 1e-6
    #: The logistic law's scale. It adds 2% to the variance of what the nets do not resolve.
    logistic_scale: float = 0.6
    #: A bridge is halved with the chance of this × √e × its payoff over the typical one.
    stake: float = 4.0
    #: y is also read at all but the first of these distances, on each axis and so many other lines.
    far_radii: tuple[float, ...] = (3.0, 3.5, 4.0, 4.5, 5.0, 5.5, 6.0, 7.0, 8.0, 9.0)
    n_far_directions: int = 16
    #: A value that rests on fewer walks than this gets the error bar of a rare event.
    fewest_effective: float = 64.0
    #: Whole walks serve if a peak of g is thinner than this many deviations of a coordinate, or if
    #: a walk from its top has less than this chance of ending on it,
    thinnest_peak: float = 0.1
    rarest_peak: float = 0.01
    #: if a smaller fraction of the paths from the middle of a bounded domain lasts to the horizon,
    least_survival: float = 0.01
    #: if the axes and faces are more than this, as a point's set-up grows like their square,
    most_axes_and_faces: int = 256
    #: or if their control variate lowers their variance by this factor, as only an exact one does.
    exact_gain: float = 1e12


TUNING = LongStepTuning()


class _Plan(NamedTuple):
    """How the walks from one point are drawn: X_T = `mean` + `matrix` @ z."""

    point: Floats
    mean: Floats
    matrix: Floats
    #: The middle of the logistic law.
    shift: float = 0.0
    #: The median of y, which is subtracted before it is weighted, and y's root mean square.
    level: float = 0.0
    size: float = 0.0
    #: |y − level| where it adds most to the mean, as far as the pilot has seen.
    usual_payoff: float = 0.0


class _FarValues(NamedTuple):
    """y less its level, and the weight of a walk there, for each radius and direction."""

    plan: _Plan
    deviations: Floats
    weights: Floats

    def unseen(self, low: float, high: float) -> float:
        """What weighted deviations beyond those seen add to the mean, if they fill a half-space."""
        chances = -np.diff(ndtr(-np.array(TUNING.far_radii)))
        seen = np.clip(self.deviations * self.weights, low, high) / self.weights
        return float(np.hypot.reduce(chances @ np.abs(self.deviations - seen)))


class _Batch(NamedTuple):
    points: Floats
    span: WalkRange
    planned: Integers
    seed: int
    differentiate: bool


class _Integrand:
    """y for one problem."""

    def __init__(self, problem: Problem) -> None:
        assert problem.horizon is not None
        self.problem = problem
        self.horizon = problem.horizon
        self.dim = problem.domain.dim
        self._origin = np.zeros(self.dim)
        self.rebate = problem.data.boundary.constant or 0.0
        self.income = (problem.data.source.constant or 0.0) - problem.killing * self.rebate
        axes, deviations, _ = np.linalg.svd(problem.sigma * math.sqrt(self.horizon))
        self.root = np.ascontiguousarray(axes * deviations)
        normals, offsets = problem.domain.halfspaces()
        normals = normals[np.isfinite(offsets)]
        # Heights above the faces are `levels` + `inward` @ x, in deviations at the horizon.
        lengths = np.linalg.norm(normals @ self.root, axis=1)
        self.inward = -normals / lengths[:, None]
        self.levels = offsets[np.isfinite(offsets)] / lengths
        self.bridges = Bridges((self.inward @ self.root) @ (self.inward @ self.root).T)
        #: About the operations of a walk.
        self.cost = 8.0 * self.dim + 30.0 * len(self.levels)

    def __reduce__(self) -> tuple[Any, ...]:
        return _Integrand, (self.problem,)

    def run(self, batch: _Batch, check: Callable[[], None]) -> tuple[int, Tally, list[_FarValues]]:
        """The batch's first row, the statistics of `_samples`, and each row's far values."""
        span = batch.span
        width = self.dim + (len(self.levels) ** 2 if batch.differentiate else 0)
        block = 2 ** max(int(math.log2(TUNING.block_coordinates / width)), 10)
        blocks = []
        far_values = []
        for row, key in enumerate(point_keys(batch.seed, batch.points)):
            plan = self.plan(batch.points[row], key, int(batch.planned[row]))
            far_values.append(self._far_values(plan, key))
            end = int(span.skipped[row] + span.counts[row])
            for first in range(int(span.skipped[row]), end, block):
                check()
                walks = range(first, min(first + block, end))
                net_size = int(span.group_sizes[row])
                blocks.append(self._samples(plan, key, net_size, walks, batch.differentiate))
        samples = np.hstack(blocks)
        steps = np.ones(samples.shape[1], np.int32)
        tally = Tally.of(span.counts.copy(), samples, steps, [], span.group_sizes)
        return span.rows.start, tally, far_values

    def plan(self, point: Floats, key: np.uint64, n_walks: int) -> _Plan:
        """From a pilot that is independent of the walks."""
        dim = self.dim
        plan = _Plan(point, point + self.problem.drift * self.horizon, self.root)
        wanted = np.clip(TUNING.pilot_fraction * n_walks / (dim + 1), *TUNING.pilot_points)
        count = 2 ** int(math.log2(wanted))
        z = net_points(~key, dim, count, 0, count)
        to_normals(z)
        values, slopes = self._differences(plan, z)
        level = float(np.median(values))
        width = 1.0
        for wider in TUNING.widths:
            if np.count_nonzero(values != level) < TUNING.fewest_hits:
                with ignoring_undefined():
                    values, slopes = self._differences(plan, wider * z)
                    width = wider

        slopes /= np.abs(slopes).max() or 1.0
        products = np.einsum("in,jn->ij", slopes, slopes)
        prior = (self.root**2).sum(axis=0) / (self.root**2).sum()
        products += np.diag(prior) * (TUNING.prior * products.trace() or 1.0)
        axes = np.linalg.eigh(products)[1][:, ::-1]
        firsts = width * np.einsum("i,in->n", axes[:, 0], z)
        densities = width * np.exp(-(1 - width**-2) * firsts**2 / 2)
        masses = densities * np.abs(values - level)
        return plan._replace(
            matrix=np.einsum("ij,jk->ik", self.root, axes, order="C"),
            shift=float((firsts * masses).sum() / (masses.sum() or 1.0)),
            level=level,
            usual_payoff=float(abs(values[masses.argmax()] - level)),
            size=float(np.hypot.reduce(densities * values)) / math.sqrt(count),
        )

    def _differences(self, plan: _Plan, z: Floats) -> tuple[Floats, Floats]:
        """The rough y and its gradient. Steps of alternating sign cancel the differences' bias."""
        dim, count = z.shape
        steps = TUNING.difference * (-1.0) ** np.arange(count)
        moved = z[:, None] + np.eye(dim, dim + 1, 1)[:, :, None] * steps
        values = self._rough(plan, moved.reshape(dim, -1)).reshape(dim + 1, count)
        return values[0], (values[1:] - values[0]) / steps

    def survival(self, point: Floats) -> float:
        """Roughly the chance of lasting until the horizon."""
        z = net_points(np.uint64(0), self.dim, 256, 0, 256)
        to_normals(z)
        ends = affine(self.root, point + self.problem.drift * self.horizon, z)
        return float(self.bridges.rough_survival(*self._heights(point, ends)).mean())

    def _heights(self, point: Floats, ends: Floats) -> tuple[Floats, Floats]:
        start = affine(self.inward, self.levels, point[:, None].copy())
        return start.repeat(ends.shape[1], axis=1), affine(self.inward, self.levels, ends)

    def _paid(self, plan: _Plan, z: Floats) -> tuple[Integers, Floats, Floats]:
        """The walks that are paid at the horizon if they last, their ends, and e^(−rT) (g − c)."""
        ends = affine(plan.matrix, plan.mean, z)
        rows = np.arange(z.shape[1])
        discount = math.exp(-self.problem.killing * self.horizon)
        if not len(self.levels):
            return rows, ends, discount * (self.problem.data.terminal(ends.T) - self.rebate)
        rows = np.flatnonzero(affine(self.inward, self.levels, ends).min(axis=0) > 0)
        # g sees only points inside, and a copy of them, as it may write on its argument.
        payoffs = self.problem.data.terminal(ends.take(rows, axis=1).T) if len(rows) else rows
        is_paid = payoffs != self.rebate
        rows = rows[is_paid]
        return rows, ends.take(rows, axis=1), discount * (payoffs[is_paid] - self.rebate)

    def _rough(self, plan: _Plan, z: Floats) -> Floats:
        """The terminal part of y, as if the faces were met independently."""
        rows, ends, payoffs = self._paid(plan, z)
        values = np.zeros(z.shape[1])
        values[rows] = payoffs * self.bridges.rough_survival(*self._heights(plan.point, ends))
        return values

    def _samples(
        self, plan: _Plan, key: np.uint64, net_size: int, walks: range, differentiate: bool
    ) -> Floats:
        """The weighted y less its level: rows of itself, of its size, and of any gradient."""
        count = len(walks)
        uniforms = net_points(key, self.dim + bool(self.income), net_size, walks.start, count)
        z = uniforms[: self.dim]
        weights = to_logistic(z[0], plan.shift, TUNING.logistic_scale)
        to_normals(z[1:])
        rows, ends, payoffs = self._paid(plan, z)
        terms = np.zeros((1 + differentiate * self.dim, count))
        if len(self.levels):
            sizes = np.abs(payoffs) * weights[rows]
            stakes = TUNING.stake * sizes / (plan.size or sizes)
            bridges = *self._heights(plan.point, ends), stakes, _words(key, walks)[rows]
            terms[:, rows] = payoffs * self._survivals(bridges, differentiate, False)
        else:
            terms[0] = payoffs
        terms[0] -= plan.level
        if differentiate:
            terms[1:] += terms[0] * affine(np.linalg.inv(plan.matrix).T.copy(), self._origin, z)
        if self.income:
            terms += self._earned(plan, z, uniforms[-1], _words(~key, walks), differentiate)
        terms *= weights
        return np.vstack([terms[0], np.abs(terms[0]), terms[1:]])

    def _survivals(
        self, bridges: tuple[Floats, Floats, Floats, Words], differentiate: bool, moves_ends: bool
    ) -> Floats:
        """A row of S, and any rows of its gradient."""
        if not differentiate:
            return self.bridges.survival(*bridges)[None]
        chances, slopes = self.bridges.with_slopes(*bridges, moves_ends)
        return np.vstack([chances, affine(self.inward.T.copy(), self._origin, slopes.copy())])

    def _earned(
        self, plan: _Plan, z: Floats, uniforms: Floats, words: Words, differentiate: bool
    ) -> Floats:
        """The integral over t, by one point t = T u² of each walk, and any gradient."""
        times = self.horizon * uniforms**2
        moves = affine(plan.matrix, self._origin, z) * uniforms
        places = plan.point[:, None] + np.outer(self.problem.drift, times) + moves
        starts, ends = (heights / uniforms for heights in self._heights(plan.point, places))
        amounts = 2 * self.horizon * self.income * uniforms * np.exp(-self.problem.killing * times)
        stakes = TUNING.stake * np.abs(amounts) / (plan.size + self.horizon * abs(self.income))
        terms = amounts * self._survivals((starts, ends, stakes, words), differentiate, True)
        terms[1:] /= uniforms
        return terms

    def sensitivities(self, points: Floats) -> Floats:
        """How many times a payoff far out counts in each component of the gradient, at most."""
        heights = affine(self.inward, self.levels, points.T.copy())
        scores = max(TUNING.far_radii) * np.linalg.norm(np.linalg.inv(self.root), axis=0)
        return affine(np.abs(self.inward.T).copy(), scores, 1 / np.maximum(heights, 1e-100))

    def _far_values(self, plan: _Plan, key: np.uint64) -> _FarValues:
        """Where rare events mostly lie, and at random.

        That is along the user's axes and the plan's, and where all coordinates rise together.
        """
        count = TUNING.n_far_directions
        random = net_points(~key, self.dim, count, 2**20, count) - 0.5
        together = np.linalg.solve(plan.matrix, np.linalg.norm(plan.matrix, axis=1, keepdims=True))
        directions = np.hstack([plan.matrix.T, np.eye(self.dim), together, random])
        directions /= np.linalg.norm(directions, axis=0)
        z = np.multiply.outer(TUNING.far_radii[1:], np.hstack([directions, -directions]))
        deviations = np.zeros(z[:, 0].shape)
        with ignoring_undefined():
            lanes = np.ascontiguousarray(np.hstack(z))
            deviations[:] = (self._rough(plan, lanes) - plan.level).reshape(deviations.shape)
        uniforms = expit((z[:, 0] - plan.shift) / TUNING.logistic_scale).ravel()
        weights = to_logistic(uniforms, plan.shift, TUNING.logistic_scale)
        return _FarValues(plan, deviations, weights.reshape(deviations.shape))


def _words(key: np.uint64, walks: range) -> Words:
    """A random word for each of these walks."""
    return Stream(np.array([key]), np.array([len(walks)]), np.array([walks.start])).counters


class LongStepMethod(Method):
    """Values by one step. Whole walks give all else, and are set up when they are first needed.

    Its state has the `n_walks` and `tol` of `fit`. If that found a control variate, the state of
    its whole walks is the "rival".
    """

    kind = "long step"

    def __init__(self, problem: Problem, seed: int, state: dict[str, Any]) -> None:
        self._problem = problem
        self._seed = seed
        self._state = state
        self._integrand = _Integrand(problem)
        self._broadcast = Broadcast(self._integrand)

    @property
    def name(self) -> str:
        rival = "with a control variate, or " if "rival" in self._state else ""
        return f"walks {rival}of one step on Sobol' points"

    @cached_property
    def plain(self) -> WalkMethod:
        return self._fitted_walks(False)

    @cached_property
    def walks(self) -> WalkMethod:
        if "rival" in self._state:
            return WalkMethod.from_state(self._problem, self._seed, self._state["rival"])
        return self._fitted_walks(True)

    def _fitted_walks(self, reduces: bool) -> WalkMethod:
        n_walks = self._state["n_walks"]
        settings = Settings(n_walks, self._state["tol"], n_walks, None, None, reduces, "", None, 0)
        return WalkMethod.fit(checked_engine(self._problem, self._seed, settings), settings)

    def values(self, points: Floats, settings: Settings) -> Estimate:
        if not _suits(settings):
            return self.walks.values(points, settings)
        return self._by_the_better(points, settings, False)

    def gradients(self, points: Floats, settings: Settings) -> Estimate:
        if not _suits(settings):
            return self.walks.gradients(points, settings)
        return self._by_the_better(points, settings, True)

    def flux(self, part: Part, settings: Settings) -> Estimate:
        return self.walks.flux(part, settings)

    def mean(self, part: Part | None, settings: Settings) -> Estimate:
        return self.walks.mean(part, settings)

    def smooth(self, aim: float, enough_leaves: float) -> Approximation | None:
        return self.walks.smooth(aim, enough_leaves)

    @property
    def walk_cost(self) -> float:
        return self.walks.walk_cost

    def to_state(self) -> dict[str, Any]:
        return self._state

    @classmethod
    def from_state(cls, problem: Problem, seed: int, state: dict[str, Any]) -> Self:
        return cls(problem, seed, state)

    def _by_the_better(self, points: Floats, settings: Settings, differentiate: bool) -> Estimate:
        points = np.array(points, np.float64)
        if "rival" not in self._state:
            return self._estimate(points, settings, differentiate)
        by_walks = self.walks.gradients if differentiate else self.walks.values
        pilot = settings.replace(
            n_walks=max(settings.n_walks // 16, TUNING.fewest_walks),
            tol=None,
            verbose=0,
            replicate=settings.replicate + 2**32,
        )
        with held_warnings():
            pilots = self._estimate(points, pilot, differentiate), by_walks(points, pilot)
        own, rival = (each.std.reshape(len(points), -1).max(axis=1) for each in pilots)
        is_own = own < rival
        result = blank_estimate(pilots[0].std.shape, self.name)
        if is_own.any():
            write_rows(result, is_own, self._estimate(points[is_own], settings, differentiate))
        if not is_own.all():
            write_rows(result, ~is_own, by_walks(points[~is_own], settings))
        return result

    def _estimate(self, points: Floats, settings: Settings, differentiate: bool) -> Estimate:
        counts = np.full(len(points), max(settings.n_walks, TUNING.fewest_walks))
        if settings.tol is not None:
            counts = self._planned(points, counts, settings, differentiate)
        value, std, tally = self._integrate(points, counts, settings, differentiate, 0)
        largest = std.max(axis=0)
        is_missed = (counts >= settings.max_walks) & (largest > (settings.tol or np.inf))
        if is_missed.any():
            message = (
                f"{is_missed.sum()} of {len(counts)} points reached max_walks={settings.max_walks} "
                f"with std up to {largest[is_missed].max():.3g}, above tol={settings.tol:g}. "
                "Raise max_walks or tol."
            )
            warn_user(ConvergenceWarning(message))
        value, std = (x.T if differentiate else x[0] for x in (value, std))
        return Estimate(value, std, tally.count, np.ones(len(points)), tally.truncated, self.name)

    def _planned(
        self, points: Floats, counts: Integers, settings: Settings, differentiate: bool
    ) -> Integers:
        """The walks for `tol`, from ever larger pilots that are then thrown away.

        Nets converge at an unknown rate, so the slowest is assumed, and only over a short range.
        """
        assert settings.tol is not None
        counts = counts.copy()
        rows = np.arange(len(points))
        stream = 1
        while len(rows):
            std = self._integrate(points[rows], counts[rows], settings, differentiate, stream)[1]
            excess = np.minimum(np.nan_to_num(std.max(axis=0)) / settings.tol, 1e9)
            growth = np.maximum(1.25 * excess**2, 1.0)
            counts[rows] = np.minimum(counts[rows] * np.minimum(growth, 4), settings.max_walks)
            rows = rows[(growth > 4) & (counts[rows] < settings.max_walks)]
            stream += 1
        return counts

    def _integrate(
        self, points: Floats, counts: Integers, settings: Settings, differentiate: bool, stream: int
    ) -> tuple[Floats, Floats, Tally]:
        """Values and standard errors of shape (1, n) or (d, n). Counts go up to whole nets."""
        integrand = self._integrand
        dim = integrand.dim
        sizes = 2 ** np.log2(counts / TUNING.fewest_nets).astype(np.int64)
        sizes = np.minimum(sizes, TUNING.largest_net)
        counts = -(-counts // sizes) * sizes
        entropy = np.random.SeedSequence([self._seed, settings.replicate, stream])
        seed = int(entropy.generate_state(1, np.uint64)[0])
        batches = (
            _Batch(points[span.rows], span, counts[span.rows], seed, differentiate)
            for span in split_walks(counts, sizes, dim, integrand.cost / (2 * dim), differentiate)
        )
        tally = Tally.empty(2 + differentiate * dim, len(points))
        levels, payoffs, unseen = np.zeros((3, len(points)))
        cost = counts.sum() * integrand.cost
        task = _Integrand.run, self._broadcast, batches
        with (
            suppress(StoppedError),
            progress_bar(settings.verbose, int(counts.sum()), "stepping") as report,
            run_in_order(*task, settings.n_jobs, settings.should_stop, cost) as results,
        ):
            for first, part, far_values in results:
                tally.absorb(first, part)
                report(int(part.count.sum()))
                for row, far in enumerate(far_values, first):
                    levels[row] = far.plan.level
                    payoffs[row] = far.plan.usual_payoff
                    unseen[row] = far.unseen(tally.low[0, row], tally.high[0, row])

        value, std = np.full((2, *tally.mean.shape), np.nan)
        rows = np.flatnonzero(tally.count == counts)
        done = tally.take(rows)
        value[:, rows] = done.mean
        value[0] += integrand.rebate + levels
        std[:, rows] = self._errors(points[rows], done, unseen[rows], payoffs[rows], settings)
        std = np.hypot(std, 1e-14 * (np.abs(value[0]) + abs(integrand.rebate)))
        reported = slice(2, None) if differentiate else slice(1)
        return value[reported], std[reported], tally

    def _errors(
        self, points: Floats, tally: Tally, unseen: Floats, payoffs: Floats, settings: Settings
    ) -> Floats:
        """The nets' scatter, with two more walks of the largest deviation, and what none has met.

        Where few walks make the value, the plan has failed, and their weights prove nothing. Two
        more walks are then paid the usual payoff in full, or what the survey of the data predicts.
        """
        sensitivity = np.ones(tally.mean.shape)
        sensitivity[2:] = self._integrand.sensitivities(points)[: len(sensitivity) - 2]
        shifts = math.sqrt(2) * tally.farthest / tally.count + sensitivity * unseen
        std = np.hypot(tally.standard_error, shifts)
        # The effective number of walks is (Σ |y|)² / Σ y².
        root_sum = np.hypot(tally.spread[1], np.sqrt(tally.count) * tally.mean[1])
        is_rare = tally.count * tally.mean[1] <= math.sqrt(TUNING.fewest_effective) * root_sum
        if is_rare.any():
            engine = self.plain.engine
            radii = engine.solver.walker.radii(points[is_rare])
            rare = Value(points[is_rare]), radii, tally.take(np.flatnonzero(is_rare))
            floors = engine.error_bars.sampling(*rare, sensitivity[:, is_rare], settings)[0]
            std[:, is_rare] = np.maximum(std[:, is_rare], floors)
        return np.maximum(std, is_rare * sensitivity * math.sqrt(2) * payoffs / tally.count)


def _suits(settings: Settings) -> bool:
    """A shell or a limit on the steps asks for whole walks."""
    has_enough = settings.n_walks >= TUNING.fewest_walks or settings.tol is not None
    return settings.variance_reduction and has_enough and not (settings.shell or settings.max_steps)


def _applies(problem: Problem) -> bool:
    domain = problem.domain
    if not (isinstance(problem, ExitFunctional) and isinstance(domain, Box | Polytope)):
        return False
    if None in (problem.horizon, problem.data.boundary.constant, problem.data.source.constant):
        return False
    n_faces = np.isfinite(domain.halfspaces()[1]).sum()
    if domain.dim == 1 or domain.dim + n_faces > TUNING.most_axes_and_faces:
        return False
    integrand = _Integrand(problem)
    if not domain.is_open:
        middle = domain.sample(64, np.random.default_rng(0)).mean(axis=0)
        if integrand.survival(middle) < TUNING.least_survival:
            return False
    features = prepare(problem).features
    thinnest = TUNING.thinnest_peak * np.linalg.norm(integrand.root, axis=1).min()
    least_volume = TUNING.rarest_peak * abs(np.linalg.det(math.sqrt(2 * math.pi) * integrand.root))
    if any(abs(peak.mass) < least_volume * abs(peak.height) for peak in features.peaks("terminal")):
        return False
    return bool((features.spots("terminal").sizes > thinnest).all())


def long_step_or_walks(problem: Problem, seed: int, settings: Settings) -> Method:
    """The long step where it applies, unless a control variate is exact; else whole walks."""
    if not (_suits(settings) and _applies(problem)):
        return WalkMethod.fit(checked_engine(problem, seed, settings), settings)
    state: dict[str, Any] = {"n_walks": settings.n_walks, "tol": settings.tol}
    method = LongStepMethod(problem, seed, state)
    # Elsewhere a control takes far longer to fit than the step does to answer, and seldom beats it.
    dim = problem.domain.dim
    is_simple = dim == 3 or prepare(problem).operator.is_diagonal
    if dim == 2 or (is_simple and not problem.domain.is_open):
        control = method.walks.engine.solver.control
        if control is not None and control.verdict is not None:
            if control.verdict.plain_deviation > TUNING.exact_gain**0.5 * control.verdict.deviation:
                return method.walks
            state["rival"] = method.walks.to_state()
    return method
