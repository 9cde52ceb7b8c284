"""The paper's Monte Carlo estimator, and the solver that runs its walks for blocks of points."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from typing import Any, Literal, Self, overload

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from .._arguments import Floats, Seed, as_choice, as_count, brief
from .._storage import StoredFunction
from ..estimators import (
    Broadcast,
    ProblemEstimator,
    Solver,
    Tally,
    boundary_values,
    checked_n_jobs,
    interruptible,
    locate,
    run_in_order,
)
from ..networks import ReluNetwork
from ..problems import Field, Problem
from ..walks import Lanes, Walker, walk_problem
from ._construction import Construction
from ._hypotheses import Girsanov, as_large_count, short
from ._walk_networks import MAX_WEIGHTS, NetworkSize, check_scalar_network
from ._walks import Draws, ModifiedDistance, PaperLaw, PaperSettings, SharedDraws, StepCache

_FEWEST_EFFECTIVE_WALKS = 50
_HARMLESS_SPREAD = 5.0
_MOST_STEPS = 10**7
_MOST_WALKS = 10**10
_COORDINATES_IN_A_BATCH = 2**17
_N_PROBES = 257
# A distance that is too large by this fraction of the domain's size is put down to rounding.
_SLACK = 1e-7


class ModifiedWoSEstimator(ProblemEstimator):
    """The estimator of Kleinberg and Kruse, to the letter, and the network built from it.

    Every walk takes exactly `n_steps` uniform steps and samples its times, and all points share
    the same random numbers, so the estimate is one fixed function of x. Drift and killing enter
    as Girsanov weights. To solve a problem, `WoSEstimator` is faster and more accurate.

    Parameters
    ----------
    problem : EllipticProblem or ExitFunctional, optional
        It may be given to `fit` instead. A functional has no horizon here.
    n_walks : int, default=1024
        The paper's n.
    n_steps : int, default=100
        The paper's M. Too few leave a bias that the standard error does not include.
    distance : callable or ReluNetwork, optional
        A (β, δ)-distance: a vectorised function of X that never exceeds the distance to the
        boundary. Negative values count as 0. The default is the domain's own.
    extension : {"project", "given"}, default="project"
        A walk ends near the boundary, not on it. "given" evaluates h₀ there, as the paper does.
        "project" evaluates it at the nearest boundary point.
    n_jobs : int, optional
        The number of joblib workers. Results are the same to the bit for any number.
    random_state : int, Generator or RandomState, optional
        `fit` fixes the seed.

    Attributes
    ----------
    problem_ : EllipticProblem or ExitFunctional
    n_features_in_ : int

    References
    ----------
    K. Kleinberg and T. Kruse, *Walk-on-Spheres Monte Carlo and deep neural network approximations
    of elliptic PDEs with drift and killing*.

    Examples
    --------
    >>> from wossurrogate import EllipticProblem
    >>> from wossurrogate.domains import Box
    >>> problem = EllipticProblem(Box([0, 0], [1, 1]), boundary="x*y")
    >>> estimator = ModifiedWoSEstimator(n_walks=4096, n_steps=40, random_state=0).fit(problem)
    >>> estimator.predict([[0.5, 0.6]]).round(1)
    array([0.3])
    """

    def __init__(
        self,
        problem: Problem | None = None,
        *,
        n_walks: int = 1024,
        n_steps: int = 100,
        distance: Any = None,
        extension: str = "project",
        n_jobs: int | None = None,
        random_state: Seed = None,
    ) -> None:
        self.problem = problem
        self.n_walks = n_walks
        self.n_steps = n_steps
        self.distance = distance
        self.extension = extension
        self.n_jobs = n_jobs
        self.random_state = random_state

    def fit(self, X: Problem | ArrayLike | None = None, y: ArrayLike | None = None) -> Self:
        """Check the settings, try the data and the distance, and fix the seed.

        Parameters
        ----------
        X : problem, or array of shape (n, d), optional
            The problem to solve. If the constructor has it, X and y are only validated.
        y : array of shape (n,), optional
        """
        with self._fitting(X, y) as problem:
            checked_n_jobs(self.n_jobs)
            girsanov = Girsanov.of(problem)
            n_walks = self._solver(problem).settings.n_walks
            # Across a spread s the weights' second moment reaches about exp((2 − √2) s).
            spread = girsanov.high - girsanov.low
            affordable = math.log(n_walks) - math.log(_FEWEST_EFFECTIVE_WALKS)
            if spread > max(affordable / (2 - math.sqrt(2)), _HARMLESS_SPREAD):
                warnings.warn(
                    "The drift makes the paper's Girsanov weights span a factor of "
                    f"exp({spread:.3g}), so a few walks can carry the estimate, and std can be far "
                    "too small. Raise n_walks, or use WoSEstimator, which has no such weights.",
                    UserWarning,
                    stacklevel=2,
                )
        return self

    @overload
    def predict(self, X: ArrayLike, return_std: Literal[False] = False) -> Floats: ...
    @overload
    def predict(self, X: ArrayLike, return_std: Literal[True]) -> tuple[Floats, Floats]: ...
    def predict(self, X: ArrayLike, return_std: bool = False) -> Floats | tuple[Floats, Floats]:
        """The estimate at each row of X.

        Parameters
        ----------
        X : array of shape (n, d)
            Points in the closed domain. One on the boundary gets g, with std 0.
        return_std : bool, default=False

        Returns
        -------
        u : ndarray of shape (n,)
        std : ndarray of shape (n,)
            If `return_std`, the standard error about the mean of M-step walks; infinite for one
            walk. Nearby points have nearly the same error.
        """
        points = self._checked_points(X)
        solver = self._solver(self.problem_)
        inside, on_boundary = locate(self.problem_.domain, points, refuse_outside=False)
        outside = np.flatnonzero(~(inside | on_boundary))
        if len(outside):
            raise ValueError(
                f"{len(outside)} of {len(points)} points are outside the domain. The first is row "
                f"{outside[0]}: {brief(points[outside[0]])}. Give X in the domain's own "
                "coordinates, with no scaler in front, and keep the rows in domain.contains(X)."
            )
        points = points.astype(np.float64, copy=False)
        value = np.empty(len(points))
        std = np.zeros(len(points))
        value[on_boundary] = boundary_values(self.problem_, points[on_boundary])
        if inside.any():
            with interruptible():
                tally = solver.tally(points[inside], checked_n_jobs(self.n_jobs))
            value[inside] = tally.mean[0]
            std[inside] = tally.standard_error[0] if solver.settings.n_walks > 1 else np.inf
        return (value, std) if return_std else value

    def draws(self) -> Draws:
        """The random variables ξ, ρ, V and Y that `predict` uses at every point."""
        check_is_fitted(self)
        solver = self._solver(self.problem_)
        return solver.draws.all(solver.settings.n_steps)

    def network_size(self, tolerance: float | None = None) -> NetworkSize:
        """The size that `to_network` would have, for any n and M, without building it."""
        return self._construction(tolerance).size()

    def to_network(
        self, tolerance: float | None = None, *, max_weights: int = MAX_WEIGHTS
    ) -> ReluNetwork:
        """The paper's ReLU network for this estimate, constructed with no training.

        The data must be numbers, networks, or formulas that `formula_network` covers, and the
        extension "given" unless it makes no difference. `distance` must be a network, or None on
        boxes, polytopes, balls under a scalar σ, and their intersections.

        Parameters
        ----------
        tolerance : float, optional
            A bound on |network(x) − predict(x)| over the domain, apart from rounding. The default
            is 1e-4, moved if need be to between 1e-9 and 1e-4 of the data's size.
        max_weights : int, default=10**8
            A network with more stored weights is refused before it is built. Each takes about 20
            bytes, with its share of the units.

        Returns
        -------
        ReluNetwork
            With sparse layers. Its values outside the domain have no meaning.
        """
        construction = self._construction(tolerance)
        return construction.build(self._solver(self.problem_).draws, max_weights)

    def _construction(self, tolerance: float | None) -> Construction:
        check_is_fitted(self)
        return Construction(self.problem_, self._solver(self.problem_).settings, tolerance)

    def _solver(self, problem: Problem) -> PaperSolver:
        """The solver for the present parameters, which keeps its draws from call to call."""
        settings = PaperSettings(
            as_large_count("n_walks", self.n_walks),
            as_count("n_steps", self.n_steps),
            self.distance,
            as_choice("extension", self.extension, ("project", "given")),
        )
        solver: PaperSolver | None = vars(self).get("_fitted_solver")
        if solver is None or solver.settings != settings:
            solver = PaperSolver(problem, settings, self._seed)
            solver.try_functions()
            self._fitted_solver = solver
        return solver

    def __reduce__(self) -> tuple[Any, ...]:
        restore, (version, kind, state) = super().__reduce__()
        if callable(self.distance) and not isinstance(self.distance, ReluNetwork | StoredFunction):
            state["parameters"]["distance"] = StoredFunction(self.distance)
        return restore, (version, kind, state)


class PaperSolver:
    def __init__(self, problem: Problem, settings: PaperSettings, seed: int) -> None:
        self.problem = problem
        self.settings = settings
        self._seed = seed
        self.draws = SharedDraws(seed, problem.domain.dim, settings.n_walks)
        self._steps = StepCache(problem, self.draws)
        self._distance = _as_distance(settings.distance, problem.domain.dim)
        self._geometry = ModifiedDistance(problem, self._distance)
        self._slack = _SLACK * walk_problem(problem).diameter + 4 * problem.domain.rounding
        self._broadcast = Broadcast(self)

    def try_functions(self) -> None:
        """Call the user's functions on a few points, so that a fault shows at once."""
        problem = self.problem
        rng = np.random.default_rng(0)
        n = _N_PROBES + (problem.domain.dim == _N_PROBES)
        inside = problem.domain.sample(n, rng)
        times = np.zeros(n)
        points, parts = problem.domain.closest_points(inside)
        true_distances = np.linalg.norm(inside - points, axis=1)
        ends = points if self.settings.extension == "project" else inside.copy()
        problem.data.boundary(ends, parts, times)
        problem.data.source(inside.copy(), times)
        if self._distance is None:
            return
        radii = self._distance(inside.copy())
        if radii.max() <= 0:
            raise ValueError(
                f"distance is not positive at any of {n} points inside, so walks would not move. "
                "It must be positive inside, unlike the function of a SignedDistance."
            )
        stretched = np.linalg.norm((inside - points) @ self._geometry.frame.inverse, axis=1)
        worst = int(np.argmax(radii - stretched))
        if radii[worst] > stretched[worst] + self._slack:
            raise ValueError(
                f"distance gives {radii[worst]:.6g} at {brief(inside[worst])}, where the boundary "
                f"is {true_distances[worst]:.6g} away. A (β, δ)-distance never exceeds that."
            )

    def tally(self, points: Floats, n_jobs: int | None) -> Tally:
        """The statistics of the walks from interior points. Batches depend on the work alone."""
        n_walks, n_steps = self.settings[:2]
        if n_walks > _MOST_WALKS or n_steps > _MOST_STEPS:
            raise ValueError(
                f"A run takes at most {_MOST_WALKS:.0e} walks of {_MOST_STEPS:.0e} steps; got "
                f"n_walks={short(n_walks)} and n_steps={short(n_steps)}. A plan's numbers prove a "
                "rate, and are not meant to be run: use far smaller ones."
            )
        size = max(_COORDINATES_IN_A_BATCH // (points.shape[1] * self.draws.group_size(0)), 1)
        batches = (
            (first, points[first : first + size], group)
            for group in range(self.draws.n_groups)
            for first in range(0, len(points), size)
        )
        total = Tally.empty(1, len(points))
        with run_in_order(PaperSolver._run, self._broadcast, batches, n_jobs) as results:
            for first, tally in results:
                total.absorb(first, tally)
        return total

    def _run(self, batch: tuple[int, Floats, int], check: Callable[[], None]) -> tuple[int, Tally]:
        first, points, group = batch
        n_steps = self.settings.n_steps

        def watch(lanes: Lanes) -> None:
            if self._distance is not None and lanes.round % n_steps == 0:
                self._check_inside(lanes)

        law = PaperLaw(
            self.problem, self._geometry, self._steps, group, n_steps, self.settings.extension
        )
        counts = np.full(len(points), self.draws.group_size(group))
        walker = Walker(law.problem, law.need, law)
        # A shell that is never reached, so that only the step count ends a walk.
        starts = walker.starts(points, 0, shell=np.full(len(points), -np.inf))
        walks = walker.run(starts, counts, n_steps, watch=watch, check=check)
        payoffs = Solver(self.problem).payoffs(walks)
        return first, Tally.of(counts, payoffs[None], walks.steps, [])

    def _check_inside(self, lanes: Lanes) -> None:
        clearance = np.empty(lanes.n)
        self._geometry.clearance(lanes.position, lanes.n, clearance)
        if clearance.min() < -self._slack:
            point = self._geometry.frame.to_points(lanes.position, lanes.n)[clearance.argmin()]
            raise ValueError(
                f"distance led a walk out of the domain, to {brief(point)}. A (β, δ)-distance "
                "never exceeds the true one."
            )

    def __reduce__(self) -> tuple[Any, ...]:
        return PaperSolver, (self.problem, self.settings, self._seed)


def _as_distance(distance: Any, dim: int) -> Field | None:
    if distance is None:
        return None
    if isinstance(distance, ReluNetwork):
        check_scalar_network("distance", distance, dim)
    elif not callable(distance):
        raise TypeError(
            f"distance must be a function of X, a ReluNetwork or None; got {brief(distance)}."
        )
    return Field("distance", distance, dim)
