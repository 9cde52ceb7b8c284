"""Draws of the time τ and the place at which a problem's diffusion stops.

They are the ends of timed walks for the same diffusion with no killing, which then enters as the
weight exp(−rτ). Each draw is therefore one path, whatever r is.

A Robin boundary stops a path at the rate h in its local time there. A walk's weight is the chance
that this has not happened yet, so it stops at the contact that takes its weight below a uniform
number of its own. That contact is the one at which h × the weights of its wall samples have
summed to the rest.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from sklearn.exceptions import ConvergenceWarning

from .._arguments import Floats, Integers, as_count, brief, frozen
from .._kernels import kernel
from .._storage import stored
from ..domains import FAR_PART
from ..problems import EllipticProblem, ExitFunctional, FarField, PreparedProblem, Problem, prepare
from ..sampling import ACCEPTANCE, Stream, uniform_pairs
from ..walks import Lanes, Samples, Walker, WalkProblem, Walls, piece_without_sink, walk_problem
from ._method import Settings
from ._parallel import Broadcast, WalkRange, progress_bar, run_in_order, split_walks
from ._points import sort_points
from ._warnings import warn_user

# The part indices of paths that meet no part, which count from the end of `_part_names`.
_OUTSIDE, _HORIZON, _ESCAPED = range(-3, 0)
# Added to the estimator's seed, so that draws are independent of the walks of its values.
_STREAM = 63


@dataclass(frozen=True, eq=False, repr=False)
class Exits:
    """What `WoSEstimator.sample_exits` gives: n independent draws for each of m starts.

    Attributes
    ----------
    time : ndarray of shape (m, n)
        When the path stops. It is infinite for one that escapes from an open domain.
    point : ndarray of shape (m, n, d)
        Where it stops: on the boundary, or inside at the horizon. It is NaN for one that escapes.
    part : ndarray of str, of shape (m, n)
        The part's name in the problem's `boundary` or, if it has none there, its most specific one
        among the domain's `parts`. Otherwise it is ``"horizon"`` or ``"infinity"``.
    weight : ndarray of shape (m, n)
        exp(−killing × time).
    """

    time: Floats
    point: Floats
    part: NDArray[np.str_]
    weight: Floats

    def __post_init__(self) -> None:
        vars(self).update({name: frozen(array) for name, array in vars(self).items()})
        shapes = [array.shape for array in (self.time, self.point, self.part, self.weight)]
        if [len(shape) for shape in shapes] != [2, 3, 2, 2] or len({x[:2] for x in shapes}) > 1:
            raise ValueError(
                "time, part and weight must have one shape (m, n), and point the shape (m, n, d); "
                f"got the shapes {shapes} for time, point, part and weight."
            )

    def __repr__(self) -> str:
        n_starts, n, dim = self.point.shape
        return f"Exits({n} draws from each of {n_starts} point(s) in {dim}-d)"

    def __reduce__(self) -> tuple[Any, ...]:
        return stored(self, "wossurrogate", dict(vars(self)))

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Self:
        return cls(**state)


class _Stops(NamedTuple):
    """A row for each draw, with its part's index."""

    times: Floats
    points: Floats
    parts: Integers

    @classmethod
    def filled(cls, n: int, dim: int, time: float, part: int) -> _Stops:
        return cls(np.full(n, time), np.full((n, dim), np.nan), np.full(n, part))

    def write(self, rows: Any, times: Any, points: Any, parts: Any) -> None:
        self.times[rows] = times
        self.points[rows] = points
        self.parts[rows] = parts


class _Batch(NamedTuple):
    points: Floats
    span: WalkRange
    n: int
    seed: int
    shell: float | None
    max_steps: int


class _Diffusion:
    """A problem's paths, with no data and no killing."""

    def __init__(self, problem: PreparedProblem) -> None:
        self.problem = problem
        self.absorbs = bool(problem.data.boundary.constant_transfers.any())

    @cached_property
    def walker(self) -> Walker:
        given = walk_problem(self.problem)
        operator = replace(given.operator, killing=0.0)
        timed: WalkProblem = replace(given, operator=operator, is_timed=True, walls=None)
        if given.walls is not None:
            # With no roulette and every contact recorded, weights are the chances of going on.
            tuning = replace(given.walls.tuning, least_weight=0.0, thinning=0.0)
            timed = replace(timed, walls=Walls(timed, self.problem, tuning))
        return Walker(timed, "nothing", wall_need="points" if self.absorbs else "nothing")

    def __reduce__(self) -> tuple[Any, ...]:
        return _Diffusion, (self.problem,)

    def run(self, batch: _Batch, check: Callable[[], None]) -> tuple[_Stops, int]:
        """The batch's draws, and how many of them `max_steps` cut short."""
        span = batch.span
        starts = self.walker.starts(batch.points, batch.seed, batch.n, batch.shell)
        n_walks = int(span.counts.sum())
        stops = _Stops.filled(n_walks, starts.dim, np.inf, _ESCAPED)
        on_walls = _Stops.filled(n_walks, starts.dim, np.inf, _ESCAPED)
        counters = Stream(starts.words, span.counts, span.skipped).counters
        levels = uniform_pairs(counters, n_walks, ACCEPTANCE)[0]
        to_absorb = 1 - levels
        is_absorbed = np.zeros(n_walks, bool)

        def absorb(lanes: Lanes) -> None:
            walks = lanes.walks[: lanes.n]
            is_absorbed[walks] = lanes["weight"][: lanes.n] < levels[walks]
            lanes.finish(is_absorbed[walks])

        watch = absorb if self.absorbs else None
        walks = self.walker.run(
            starts, span.counts, batch.max_steps, skipped=span.skipped, watch=watch, check=check
        )
        for samples in walks:
            if samples.field == "wall":
                self._note_contacts(samples, to_absorb, on_walls)
            elif samples.field == "terminal":
                stops.write(samples.walks, self.problem.horizon, samples.points, _HORIZON)
            else:
                stops.write(samples.walks, samples.times, samples.points, samples.parts)
        stops.write(is_absorbed, *(column[is_absorbed] for column in on_walls))
        return stops, sum(map(len, walks.truncated))

    def _note_contacts(self, samples: Samples, to_absorb: Floats, on_walls: _Stops) -> None:
        assert samples.points is not None
        assert samples.parts is not None
        assert samples.times is not None
        assert samples.weights is not None
        transfers = self.problem.data.boundary.transfer(
            samples.points, samples.parts, samples.times
        )
        rows = _last_losses(samples.walks, transfers * samples.weights, to_absorb)
        where = samples.times[rows], samples.points[rows], samples.parts[rows]
        on_walls.write(samples.walks[rows], *where)


@kernel
def _last_losses(walks: Integers, losses: Floats, to_absorb: Floats) -> Integers:
    """Subtract the losses in turn, and list each walk's last one from an amount still positive."""
    last = np.full(len(to_absorb), -1)
    for row in range(len(walks)):
        walk = walks[row]
        if losses[row] > 0.0 and to_absorb[walk] > 0.0:
            to_absorb[walk] -= losses[row]
            last[walk] = row
    return last[last >= 0]


def sample_exits(problem: Any, X: NDArray[Any], n: int, seed: int, settings: Settings) -> Exits:
    """For checked rows X. Those that are outside, if `settings` allows them, get NaN."""
    n = as_count("n", n)
    _refuse_pairings(problem)
    if problem.data.concentrated:  # A path may start on a point source, where u is infinite.
        problem = replace(problem, source=0)
    diffusion = _Diffusion(prepare(problem))
    _refuse_endless_paths(diffusion)
    X, location = sort_points(problem, X, gradient=False, refuse=settings.outside == "raise")
    points = np.array(X, np.float64)
    dim = points.shape[1]

    stops = _Stops.filled(len(points) * n, dim, np.nan, _OUTSIDE)
    if location.on_boundary.any():
        nearest, parts = problem.domain.closest_points(points[location.on_boundary])
        walls = diffusion.walker.problem.walls
        if walls is not None:
            nearest, parts = walls.onto_dirichlet(nearest, parts)
        stops.write(location.on_boundary.repeat(n), 0.0, nearest.repeat(n, 0), parts.repeat(n))
    if location.inside.any():
        walked = _walked(diffusion, points[location.inside], n, (seed + _STREAM) % 2**64, settings)
        stops.write(location.inside.repeat(n), *walked)

    times = stops.times.reshape(-1, n)
    weights = np.where(np.isnan(times), np.nan, 1.0)
    if problem.killing:
        weights = np.exp(-problem.killing * times)
    names = _part_names(problem)[stops.parts]
    return Exits(times, stops.points.reshape(-1, n, dim), names.reshape(-1, n), weights)


def _walked(diffusion: _Diffusion, points: Floats, n: int, seed: int, settings: Settings) -> _Stops:
    walker = diffusion.walker
    dim = points.shape[1]
    steps = walker.steps_per_walk
    max_steps = settings.max_steps or (1_000_000 if walker.problem.walls else 10_000) * (dim + 8)
    counts = np.full(len(points), n)
    # A point's walks depend on its coordinates, so a repeated row goes on with further ones.
    before = n * _earlier_copies(points)
    batches = (
        _Batch(
            points[span.rows],
            span._replace(skipped=span.skipped + before[span.rows]),
            n,
            seed,
            settings.shell,
            max_steps,
        )
        for span in split_walks(counts, np.ones_like(counts), dim, steps, True, walker.fewest_walks)
    )
    total = n * len(points)
    pieces = []
    n_truncated = 0
    with (
        progress_bar(settings.verbose, total, "walking") as report,
        run_in_order(
            _Diffusion.run,
            Broadcast(diffusion),
            batches,
            settings.n_jobs,
            cost=total * walker.cost(steps),
        ) as results,
    ):
        for piece, n_cut in results:
            pieces.append(piece)
            n_truncated += n_cut
            report(len(piece.times))
    if n_truncated:
        message = (
            f"{n_truncated} of {total} walks reached max_steps={max_steps}. They were stopped at "
            "the nearest part with a value or, beside a wall, taken to escape. Raise max_steps."
        )
        warn_user(ConvergenceWarning(message))
    return _Stops(*map(np.concatenate, zip(*pieces, strict=True)))


def _earlier_copies(points: Floats) -> Integers:
    """For each row, the number of equal rows before it."""
    kinds = np.unique(points + 0.0, axis=0, return_inverse=True)[1].ravel()
    order = np.argsort(kinds, kind="stable")
    copies = np.empty(len(points), np.int64)
    copies[order] = np.arange(len(points)) - np.searchsorted(kinds[order], kinds[order])
    return copies


def _part_names(problem: Problem) -> NDArray[np.str_]:
    """For each part index, and then for `_OUTSIDE`, `_HORIZON` and `_ESCAPED`."""
    domain = problem.domain
    groups = domain.part_groups()
    named = problem.boundary if isinstance(problem.boundary, Mapping) else {}
    ages = {name: age for age, name in enumerate(domain.chosen_parts)}
    names = np.full(len(domain.part_mask(None)), "", object)
    for name in sorted(groups, key=lambda x: (x in named, ages.get(x, -1), -len(groups[x]))):
        names[list(groups[name])] = name
    return np.array([*names, "", "horizon", FAR_PART])


def _refuse_pairings(problem: Any) -> None:
    if not isinstance(problem, EllipticProblem | ExitFunctional):
        raise ValueError(
            "sample_exits needs one EllipticProblem or ExitFunctional, and this estimator has a "
            f"{type(problem).__name__}. Fit it on a member of a family, or for a span of time on "
            "an ExitFunctional with that horizon."
        )
    varying = problem.data.varying
    if problem.data.materials is not None:
        cause = "the problem has materials"
    elif varying is not None:
        cause = f"the {varying.names} varies"
    else:
        return
    raise ValueError(
        f"sample_exits needs constant coefficients, as only their walks keep time, but {cause}. "
        "For the chance of an exit, predict with boundary={part: 1, 'default': 0}; for the mean "
        "time, with source=1."
    )


def _refuse_endless_paths(diffusion: _Diffusion) -> None:
    """Killing makes such a problem well posed, but it only weighs paths here, and ends none."""
    problem = diffusion.problem
    boundary = problem.data.boundary
    if problem.horizon is not None:
        return
    advice = "Pose it as an ExitFunctional with a horizon."
    if problem.domain.is_open:
        try:
            FarField(problem.given.domain, boundary, problem.drift, 0.0).check(0.0, True)
        except ValueError:
            raise ValueError(
                f"sample_exits cannot follow paths in {problem.given.domain!r} with the drift "
                f"{brief(problem.drift)}: they neither stop nor escape in any time that can be "
                f"simulated. {advice}"
            ) from None
    elif (
        not (boundary.fields or diffusion.absorbs)
        or piece_without_sink(diffusion.walker.problem) is not None
    ):
        raise ValueError(
            "sample_exits needs paths that stop, and the domain, or a piece of it, has no "
            f"Dirichlet part and no h. Killing only weighs the paths. {advice}"
        )
