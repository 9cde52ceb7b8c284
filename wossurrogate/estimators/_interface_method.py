"""The method of plain walks through several materials: the independent check of the others."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import gen_batches

from .._arguments import Booleans, Floats, Integers, brief
from ..domains import Part
from ..problems import PreparedProblem, Problem, no_unique_solution
from ..sampling import point_keys
from ..walks import InterfaceWalker, Payoffs, step_ratio
from ._method import Estimate, Settings, SpecialWalks, blank_estimate
from ._parallel import Broadcast, StoppedError, progress_bar, run_in_order
from ._warnings import warn_user


@dataclass(frozen=True)
class InterfacePlanning:
    #: The bias, over θ² times a walk's deviation. It is up to 0.5 on discs, quadrants and cubes.
    bias: float = 0.6
    #: The walks of a task. With so many, its last rounds, when few are left, take little time.
    n_lanes: int = 2**15
    #: The pilot starts so many walks in each material and on each kind of facet, for so many steps.
    n_pilot_walks: int = 32
    n_pilot_steps: int = 2048
    #: With `tol`, the walks are planned with this margin.
    margin: float = 1.2
    #: What a step costs, in the unit of `_costs`, and from how many a walk is worth a warning.
    step_cost: float = 1500.0
    long_steps: float = 10_000
    default_max_steps: int = 10**7


PLANNING = InterfacePlanning()


class _Pilot(NamedTuple):
    n_steps: float
    #: The range of usual payoffs, which is taken for the size of an event that no walk has met.
    payoff_range: float


class _Starts(NamedTuple):
    """A walk from each point gives the term offset + factor × payoff."""

    points: Floats
    offsets: Floats | float = 0.0
    factors: Floats | float = 1.0


#: The starts of some walks, given the row and the number of each.
_Sampler = Callable[[Integers, Integers], _Starts]


class InterfaceMethod(SpecialWalks):
    kind = "interface walks"

    @classmethod
    def fit(cls, problem: Problem, seed: int, settings: Settings, no_grid: str) -> Self:
        method = cls(problem, seed, no_grid)
        n_steps = method._pilot.n_steps
        if n_steps >= PLANNING.long_steps:
            rounded = float(f"{n_steps:.1g}")
            message = (
                f"Walks will be long, about {rounded:,.0f} steps or more, "
                "because a good conductor, a thin layer or weakly absorbing walls hold them. Try "
                "fewer walks first, or set n_jobs=-1."
            )
            warn_user(UserWarning(message))
        return method

    @property
    def walk_cost(self) -> float:
        return PLANNING.step_cost * self._pilot.n_steps

    @cached_property
    def _walker(self) -> InterfaceWalker:
        problem = self._problem
        if unserved := _unserved(problem):
            raise self._refusal(f"cannot take {unserved} with materials")
        if problem.floating:
            raise ValueError(no_unique_solution("The domain, or a piece of it,"))
        return problem.derived(InterfaceWalker)

    @cached_property
    def _pilot(self) -> _Pilot:
        """From a few walks in each material, and on each kind of facet."""
        walker = self._walker
        facets = self._problem.partition.facets()
        conditions = np.where(
            facets.part < 0, 0, self._problem.data.boundary.field_indices(facets.part)
        )
        kinds = np.column_stack([facets.material, facets.other, conditions])
        kinds = np.unique(kinds, axis=0, return_inverse=True)[1].ravel()
        rng = np.random.default_rng(self._seed)
        n = PLANNING.n_pilot_walks
        groups = [self._on_facets(kinds == kind, n, rng)[0] for kind in range(kinds.max() + 1)]
        groups += [self._inside(material, n, rng) for material in np.unique(facets.material)]
        words = rng.integers(2**64, size=n * len(groups), dtype=np.uint64)
        ratio = float(step_ratio(1))
        found = walker.run(
            np.vstack(groups), words, ratio, None, PLANNING.n_pilot_steps, lambda: None
        )
        values, steps, is_truncated = (column.reshape(-1, n) for column in found)
        levels = values.mean(axis=1) + np.outer([-1, 1], values.std(axis=1))
        # Between walls the number of steps is about exponential.
        n_ended = np.maximum(n - is_truncated.sum(axis=1), 2)
        return _Pilot(float((steps.sum(axis=1) / n_ended).max()), float(np.ptp(levels)))

    def values(self, points: Floats, settings: Settings) -> Estimate:
        points = points.astype(np.float64)
        return self._estimate(lambda rows, _: _Starts(points[rows]), len(points), settings)

    def gradients(self, points: Floats, settings: Settings) -> Estimate:
        raise self._refusal("give no gradient with materials")

    def flux(self, part: Part, settings: Settings) -> Estimate:
        """Through a wall, H − h u."""
        boundary = self._problem.data.boundary
        facets = self._problem.partition.facets()
        is_chosen = self._problem.facets_in(part)
        if not boundary.is_wall[facets.part[is_chosen]].all():
            raise self._refusal("give no flux through a part with a value, with materials")
        area = self._problem.domain.measure_area(boundary.part_mask(part))[0]

        def sampler(_: Integers, numbers: Integers) -> _Starts:
            points, parts = self._on_facets(is_chosen, len(numbers), self._rng(numbers, settings))
            on_face = self._problem.domain.closest_points(points)[0]
            transfers = boundary.transfer(on_face, parts)
            inflows = boundary.inflow(on_face, parts, None, on_face)
            return _Starts(points, area * inflows, -area * transfers)

        return self._estimate(sampler, 1, settings)

    def mean(self, part: Part | None, settings: Settings, material: int | None = None) -> Estimate:
        def sampler(_: Integers, numbers: Integers) -> _Starts:
            rng = self._rng(numbers, settings)
            if part is None:
                return _Starts(self._inside(material, len(numbers), rng))
            return _Starts(self._on_facets(self._problem.facets_in(part), len(numbers), rng)[0])

        return self._estimate(sampler, 1, settings)

    def _rng(self, numbers: Integers, settings: Settings) -> np.random.Generator:
        return np.random.default_rng([self._seed, settings.replicate, int(numbers[0])])

    def _on_facets(
        self, is_chosen: Booleans, n: int, rng: np.random.Generator
    ) -> tuple[Floats, Integers]:
        """Points that are uniform by area, and their parts."""
        facets = self._problem.partition.facets()
        areas = facets.areas * is_chosen
        rows = rng.choice(len(areas), n, p=areas / areas.sum())
        weights = rng.dirichlet(np.ones(self._problem.domain.dim), n)
        return np.einsum("nk,nki->ni", weights, facets.corners[rows]), facets.part[rows]

    def _inside(self, material: int | None, n: int, rng: np.random.Generator) -> Floats:
        """Uniform points of a material, or of the domain."""
        domain = self._problem.domain
        if material is None:
            return domain.sample(n, rng)
        partition = self._problem.partition
        region = partition.regions[material - 1] if material else domain
        if not np.ptp(region.bounds, axis=0).prod() < np.ptp(domain.bounds, axis=0).prod():
            region = domain
        found = np.empty((0, domain.dim))
        while len(found) < n:
            points = region.sample(max(n, 1024), rng)
            points = points[domain.contains(points)]
            found = np.vstack([found, points[partition.material_at(points) == material]])
        return found[:n]

    def _estimate(self, sampler: _Sampler, n_rows: int, settings: Settings) -> Estimate:
        """With `tol`, rows start afresh with more walks, and so a smaller θ, until they meet it."""
        result = blank_estimate((n_rows,), self.name)
        counts = np.full(n_rows, settings.n_walks)
        rows = np.arange(n_rows)
        tol = settings.tol or np.inf
        with suppress(StoppedError):
            while len(rows):
                for count in np.unique(counts[rows]).tolist():
                    self._walk(sampler, rows[counts[rows] == count], count, settings, result)
                rows = rows[(result.std[rows] > tol) & (counts[rows] < settings.max_walks)]
                doublings = np.ceil(np.log2(PLANNING.margin * (result.std[rows] / tol) ** 2))
                counts[rows] = np.minimum(counts[rows] * 2**doublings, settings.max_walks)
        if result.n_truncated.any():
            message = (
                f"{result.n_truncated.sum()} of {result.n_walks.sum()} walks reached max_steps and "
                "were paid no boundary value, a bias that std leaves out. Raise max_steps."
            )
            warn_user(ConvergenceWarning(message))
        if (result.std > tol).any():
            message = (
                f"{(result.std > tol).sum()} of {n_rows} points reached max_walks="
                f"{settings.max_walks} with std above tol={tol:g}. Raise max_walks or tol."
            )
            warn_user(ConvergenceWarning(message))
        return result

    def _walk(
        self, sampler: _Sampler, rows: Integers, count: int, settings: Settings, result: Estimate
    ) -> None:
        """Write these rows of the result, from `count` walks each."""
        ratio = float(step_ratio(count))
        seed = np.random.SeedSequence([self._seed, settings.replicate, count]).generate_state(1)[0]
        # A row's walks are cut into tasks in the same way, whatever the other rows.
        pieces = [
            (rows[some], np.arange(walks.start, walks.stop))
            for some in gen_batches(len(rows), max(PLANNING.n_lanes // count, 1))
            for walks in gen_batches(count, PLANNING.n_lanes)
        ]

        def tasks() -> Iterator[tuple[_Starts, Integers]]:
            for own, numbers in pieces:
                repeated = np.tile(numbers, len(own))
                yield sampler(own.repeat(len(numbers)), repeated), repeated

        max_steps = settings.max_steps or PLANNING.default_max_steps
        shared = Broadcast((self._walker, int(seed), ratio, settings.shell, max_steps))
        cost = len(rows) * count * self.walk_cost if len(pieces) > 1 else 0.0
        with (
            progress_bar(settings.verbose, len(rows) * count, "walks") as advance,
            run_in_order(
                _task, shared, tasks(), settings.n_jobs, settings.should_stop, cost
            ) as answers,
        ):
            sums = np.zeros(())
            for (own, numbers), (found, factor) in zip(pieces, answers, strict=True):
                terms, steps, is_truncated = (x.reshape(len(own), -1) for x in found)
                if numbers[0] == 0:  # Sums about the first task's mean lose no digits.
                    sums = np.zeros((4, len(own)))
                    centres = terms.mean(axis=1)
                terms = terms - centres[:, None]
                sums += [x.sum(axis=1) for x in (terms, terms**2, steps, is_truncated)]
                advance(terms.size)
                if numbers[-1] == count - 1:
                    result.value[own] = centres + sums[0] / count
                    result.std[own] = self._std(sums[1] - sums[0] ** 2 / count, count, factor)
                    result.n_walks[own] = count
                    result.mean_steps[own] = sums[2] / count
                    result.n_truncated[own] = sums[3]

    def _std(self, squares: Floats, count: int, factor: float) -> Floats:
        """The scatter, the steps' bias, the facets' bias, and an event that no walk has met."""
        if count == 1:
            return np.full(len(squares), np.inf)
        variances = np.maximum(squares, 0.0) / (count - 1)
        of_steps = PLANNING.bias * float(step_ratio(count)) ** 2
        # An event that no walk has met has a probability of up to about 2/count.
        unseen = factor * self._pilot.payoff_range * math.hypot(2 / count, self._facet_error)
        return np.sqrt(variances * (1 / count + of_steps**2) + unseen**2)

    @cached_property
    def _facet_error(self) -> float:
        """The largest relative error of a material's volume, where facets stand for curves."""
        partition = self._problem.partition
        facets = partition.facets()
        heights = np.einsum("mi,mi->m", facets.corners[:, 0] - facets.vertices[0], facets.normals)
        volumes = np.bincount(facets.material, facets.areas * heights, partition.n_materials)
        chord = max(shape.chord_error for shape in (partition.domain, *partition.regions))
        areas = np.bincount(facets.material, facets.areas, partition.n_materials)
        errors = np.abs(volumes / partition.domain.dim - partition.volumes) + chord * areas
        return float((errors / np.where(areas > 0, partition.volumes, 1.0)).max())


def _unserved(problem: PreparedProblem) -> str:
    """What these walks cannot take of the problem, if anything."""
    if problem.transient is not None:
        return "a TransientProblem"
    if np.any(problem.drift):
        return "a velocity"
    for data in problem.material_data:
        if data.diffusivity.constant is None or data.reaction.constant is None:
            return "a diffusivity or reaction that varies"
    if peaks := problem.features.peaks():
        place = brief(peaks[0].point)
        return f"a concentrated source or a narrow peak of the data, as near {place},"
    return ""


def _task(
    shared: tuple[InterfaceWalker, int, float, float | None, int],
    item: tuple[_Starts, Integers],
    check: Callable[[], None],
) -> tuple[Payoffs, float]:
    """The walks' terms, and their largest factor."""
    walker, seed, ratio, shell, max_steps = shared
    starts, numbers = item
    words = point_keys(seed, np.column_stack([starts.points, numbers]))
    found = walker.run(starts.points, words, ratio, shell, max_steps, check)
    terms = starts.offsets + starts.factors * found.values
    return found._replace(values=terms), float(np.abs(starts.factors).max())
