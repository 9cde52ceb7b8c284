"""The walk-on-spheres estimator."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, Literal, Self, overload

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from .._arguments import Floats, Seed, brief
from ..problems import Problem, ProblemFamily
from ..walks import walk_problem
from ._base import ProblemEstimator
from ._engine import Engine
from ._estimate import Estimate
from ._family import solve_family
from ._location import blocks, locate
from ._potential import on_point_sources
from ._quantities import Gradient, Value
from ._repeated_warnings import each_warning_once
from ._settings import WalkSettings
from ._solver import rebuild
from ._totals import Totals
from ._walls import on_reentrant_edges, onto_walls
from ._warnings import Diagnostics, warn_of_unfound_parts

# A surrogate chooses its labels' walks unless the user has. This object is told from a typed 4096
# by identity, which `clone` keeps: scikit-learn's checks allow no subclass of int as a default.
DEFAULT_N_WALKS = int("4096")


class WoSEstimator(ProblemEstimator):
    """Solves a problem at any points by walk-on-spheres Monte Carlo, with a standard error.

    Parameters
    ----------
    problem : EllipticProblem, ExitFunctional or ProblemFamily, optional
        It may be given to `fit` instead. `clone`, `Pipeline` and `GridSearchCV` need it here.
        With a family, X has the parameters after the coordinates, and each call sets up a problem
        for each of their distinct values. Gradients include the derivatives by the parameters.
    n_walks : int, default=4096
        The walks for each point; with `tol`, the least number.
    tol : float, optional
        The standard error to reach. Each point gets the walks that it needs.
    max_walks : int, default=100_000_000
        The most walks that `tol` may give one point.
    shell : float, optional
        Walks stop this close to the boundary. The default follows the problem's smallest length
        and the number of walks, and keeps the bias far below the standard error.
    max_steps : int, optional
        A walk is cut short, with a warning, after this many steps. The default is 10,000 (d + 8),
        and 100 times that with walls or variable coefficients.
    variance_reduction : bool, default=True
        Whether `fit` looks for a control variate, with quasi-random walks where it finds none.
        False gives plain independent walks.
    outside : {"raise", "nan"}, default="raise"
        What a point outside the domain, or on a `PointSource`, gives.
    n_jobs : int, optional
        The number of joblib workers, threads by default; -1 uses every core. Results are the
        same to the bit for any number and backend.
    random_state : int, Generator or RandomState, optional
        `fit` fixes the seed. A point's walks then depend only on it and the point's coordinates.
    verbose : int, default=0
        Above 0, shows a progress bar on standard error, one for each 131,072 points.

    Attributes
    ----------
    problem_ : EllipticProblem, ExitFunctional or ProblemFamily
    n_features_in_ : int
        The dimension d, plus the number of parameters of a family.
    feature_names_in_ : ndarray of str
        The column names, if `fit` was given a DataFrame.

    References
    ----------
    Muller, M. E. (1956). Some continuous Monte Carlo methods for the Dirichlet problem. *Annals of
    Mathematical Statistics* 27, 569–589.

    Examples
    --------
    >>> from wossurrogate import EllipticProblem
    >>> from wossurrogate.domains import Box
    >>> torsion = EllipticProblem.poisson(Box([0, 0], [1, 1]), source=1)
    >>> u, std = WoSEstimator(random_state=0).fit(torsion).predict([[0.5, 0.5]], return_std=True)
    >>> print(f"{u[0]:.5f}", std[0] < 1e-6)
    0.07367 True
    """

    _problem_types = Problem, ProblemFamily

    def __init__(
        self,
        problem: Problem | ProblemFamily | None = None,
        *,
        n_walks: int = DEFAULT_N_WALKS,
        tol: float | None = None,
        max_walks: int = 100_000_000,
        shell: float | None = None,
        max_steps: int | None = None,
        variance_reduction: bool = True,
        outside: str = "raise",
        n_jobs: int | None = None,
        random_state: Seed = None,
        verbose: int = 0,
    ) -> None:
        self.problem = problem
        self.n_walks = n_walks
        self.tol = tol
        self.max_walks = max_walks
        self.shell = shell
        self.max_steps = max_steps
        self.variance_reduction = variance_reduction
        self.outside = outside
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def fit(
        self, X: Problem | ProblemFamily | ArrayLike | None = None, y: ArrayLike | None = None
    ) -> Self:
        """Set up the geometry, tables and control variate, try the data, and fix the seed.

        If it fails or is interrupted, the last fit stays.

        Parameters
        ----------
        X : problem, or array of shape (n, d), optional
            The problem to solve. If the constructor has it, X and y are only validated.
        y : array of shape (n,), optional
        """
        with self._fitting(X, y) as problem:
            if isinstance(problem, ProblemFamily):
                WalkSettings.of(self, problem.dim)
            else:
                settings = WalkSettings.of(self, problem.domain.dim)
                self._fitted_engine = Engine.set_up(problem, self._seed, settings)
                warn_of_unfound_parts(self._fitted_engine)
        return self

    @overload
    def predict(self, X: ArrayLike, return_std: Literal[False] = False) -> Floats: ...
    @overload
    def predict(self, X: ArrayLike, return_std: Literal[True]) -> tuple[Floats, Floats]: ...
    def predict(self, X: ArrayLike, return_std: bool = False) -> Floats | tuple[Floats, Floats]:
        """The solution at each row of X.

        Parameters
        ----------
        X : array of shape (n, d)
            Points in the domain's own coordinates. One on a part with a value gets it, with std 0.
        return_std : bool, default=False

        Returns
        -------
        u : ndarray of shape (n,)
        std : ndarray of shape (n,)
            The standard error of u, if `return_std`.
        """
        result = self._solve(X, Value)
        return (result.value, result.std) if return_std else result.value

    @overload
    def predict_gradient(self, X: ArrayLike, return_std: Literal[False] = False) -> Floats: ...
    @overload
    def predict_gradient(
        self, X: ArrayLike, return_std: Literal[True]
    ) -> tuple[Floats, Floats]: ...
    def predict_gradient(
        self, X: ArrayLike, return_std: bool = False
    ) -> Floats | tuple[Floats, Floats]:
        """The solution's gradient at each row of X. `tol` applies to every component.

        Parameters
        ----------
        X : array of shape (n, d)
            Points inside or on walls. One on a part with a value is treated as outside.
        return_std : bool, default=False

        Returns
        -------
        gradient : ndarray of shape (n, d)
        std : ndarray of shape (n, d)
            The standard error of each component, if `return_std`.
        """
        result = self._solve(X, Gradient)
        return (result.value, result.std) if return_std else result.value

    def estimate(self, X: ArrayLike) -> Estimate:
        """What `predict` gives for X of shape (n, d), with the walks and steps that it took."""
        return self._solve(X, Value)

    @overload
    def flux(self, part: str, return_std: Literal[False] = False) -> float: ...
    @overload
    def flux(self, part: str, return_std: Literal[True]) -> tuple[float, float]: ...
    def flux(self, part: str, return_std: bool = False) -> float | tuple[float, float]:
        """∫ n·K∇u over a part of the boundary: the diffusive flow into the domain.

        K is ½σσᵀ, and n the outward normal. `n_walks` counts the walks of the whole part.

        Parameters
        ----------
        part : str
            One of the domain's `parts`. Where its value jumps to another part's, the flux is
            infinite, and is refused.
        return_std : bool, default=False

        Examples
        --------
        >>> from wossurrogate import EllipticProblem
        >>> from wossurrogate.domains import Ball
        >>> pipe = Ball([0, 0], 2) - Ball([0, 0], 1, name="bore")
        >>> problem = EllipticProblem.poisson(pipe, boundary={"bore": 1, "default": 0})
        >>> print(f"{WoSEstimator(random_state=0).fit(problem).flux('bore'):.4f}")  # 2π / log 2
        9.0647
        """
        total = self._total(part, is_flux=True)
        return total if return_std else total[0]

    @overload
    def mean(self, part: str | None = None, return_std: Literal[False] = False) -> float: ...
    @overload
    def mean(
        self, part: str | None = None, *, return_std: Literal[True]
    ) -> tuple[float, float]: ...
    def mean(
        self, part: str | None = None, return_std: bool = False
    ) -> float | tuple[float, float]:
        """The mean of u over the domain, or over a part of its boundary.

        `n_walks` counts the walks of the whole mean.

        Parameters
        ----------
        part : str, optional
            One of the domain's `parts`.
        return_std : bool, default=False

        Examples
        --------
        >>> from wossurrogate import EllipticProblem
        >>> from wossurrogate.domains import Ball
        >>> pipe_flow = EllipticProblem.poisson(Ball([0, 0], 1), source=1)
        >>> print(f"{WoSEstimator(random_state=0).fit(pipe_flow).mean():.4f}")
        0.1250
        """
        total = self._total(part, is_flux=False)
        return total if return_std else total[0]

    def _total(self, part: str | None, is_flux: bool) -> tuple[float, float]:
        check_is_fitted(self)
        if isinstance(self.problem_, ProblemFamily):
            raise ValueError(
                "flux and mean need one problem, and this estimator has a ProblemFamily. Fit it on "
                "family(**values)."
            )
        settings, engine = self._prepared()
        totals = Totals(self.problem_, engine, part, is_flux, self._seed)
        value, std, answer = totals.estimate(settings)
        if answer is not None:
            tally = answer.tally
            diagnostics = Diagnostics(totals.engine, settings)
            diagnostics.note(answer._replace(value=np.array([[value]]), std=np.array([[std]])))
            walks = tally.count, tally.steps / tally.count, tally.truncated
            diagnostics.warn(Estimate(np.array([value]), np.array([std]), *walks))
        return value, std

    def _prepared(self, **overrides: Any) -> tuple[WalkSettings, Engine]:
        """The settings as they are now, and the engine that they call for."""
        engine = self._fitted_engine
        whitened = self._fitted_engine.solver.walker.problem
        may_be_long = bool(whitened.walls or whitened.bounds)
        settings = replace(WalkSettings.of(self, whitened.dim, may_be_long), **overrides)
        return settings, engine if settings.variance_reduction else engine.without_control

    def _solve(self, X: ArrayLike, kind: type[Value], **overrides: Any) -> Estimate:
        points = self._checked_points(X)
        if isinstance(self.problem_, ProblemFamily):
            with each_warning_once(stacklevel=3):
                return solve_family(self, points, kind is Gradient, self._seed)
        problem = self.problem_
        (n, dim) = points.shape
        whitened = self._fitted_engine.solver.walker.problem
        gradient = kind is Gradient
        settings, engine = self._prepared(**overrides)
        refuse = settings.outside == "raise"
        inside, on_boundary = locate(problem.domain, points, refuse_outside=refuse)
        points, on_wall = onto_walls(whitened, points, on_boundary)
        on_boundary &= ~on_wall
        inside |= on_wall & ~on_reentrant_edges(whitened, points, on_wall & gradient, refuse)
        inside &= ~on_point_sources(problem, points, gradient, refuse)
        value, std = (np.full((n, dim) if gradient else n, np.nan) for _ in range(2))
        result = Estimate(value, std, np.zeros(n, np.int64), np.zeros(n), np.zeros(n, np.int64))

        if not gradient:
            value[on_boundary] = boundary_values(problem, points[on_boundary])
            std[on_boundary] = 0
        elif refuse and on_boundary.any():
            first = int(np.argmax(on_boundary))
            raise ValueError(
                f"{on_boundary.sum()} of {n} points are on the boundary, where no walk can measure "
                f"a gradient. The first is row {first}: {brief(points[first])}. For a flux, move "
                "them inside by about a thousandth of the domain's size. outside='nan' gives NaN "
                "for them."
            )
        diagnostics = Diagnostics(engine, settings)
        for block in blocks(points):
            if len(rows := block.start + np.flatnonzero(inside[block])):
                interior = np.array(points[rows], np.float64, order="C")
                answer = engine.answer(kind(interior), settings)
                diagnostics.note(answer)
                value.reshape(n, -1)[rows] = answer.value.T
                std.reshape(n, -1)[rows] = answer.std.T
                result.n_walks[rows] = answer.tally.count
                result.mean_steps[rows] = answer.tally.steps / answer.tally.count
                result.n_truncated[rows] = answer.tally.truncated
        if inside.any():
            diagnostics.warn(result)
        return result

    def __reduce__(self) -> tuple[Any, ...]:
        restore, (version, kind, state) = super().__reduce__()
        if self.n_walks is DEFAULT_N_WALKS:
            del state["parameters"]["n_walks"]
        return restore, (version, kind, state)

    def _learned(self) -> dict[str, Any]:
        if isinstance(self.problem_, ProblemFamily):
            return {}
        control = self._fitted_engine.solver.control
        n_surveyed = self._fitted_engine.n_surveyed
        return {
            "control": None if control is None else control.to_state(),
            "n_surveyed": n_surveyed,
        }

    def _restore(self, learned: dict[str, Any]) -> None:
        if isinstance(self.problem_, ProblemFamily):
            return
        solver = rebuild(self.problem_, learned["control"])
        self._fitted_engine = Engine(solver, self._seed, learned["n_surveyed"])


def label_points(
    estimator: WoSEstimator, X: Floats, n_walks: int | None = None, replicate: int = 0
) -> Estimate:
    """`estimate` for training data, which need only absolute accuracy.

    `n_walks` replaces the estimator's `n_walks` and `tol`. Each `replicate` has its own noise.
    """
    counts = {} if n_walks is None else {"n_walks": n_walks, "tol": None}
    return estimator._solve(X, Value, replicate=replicate, wants_relative_accuracy=False, **counts)


def walk_seconds(estimator: WoSEstimator) -> float:
    """A walk's nominal seconds on one core. They are counted, not timed, so that plans repeat."""
    engine = estimator._fitted_engine
    control = engine.solver.control
    extra = 0.0 if control is None else control.cost(engine.steps_per_walk / 4)
    return 1e-9 * (engine.solver.walker.cost(engine.steps_per_walk) + extra)


def data_peaks(estimator: WoSEstimator) -> tuple[Floats, Floats]:
    """The narrow peaks and troughs that a search of the data finds.

    They come as places of shape (k, d), on the boundary for its data, and radii of shape (k,).
    """
    features = estimator._fitted_engine.without_control.error_bars.features
    places = np.reshape(
        [each.points[each.peak] for each in features], (-1, estimator.n_features_in_)
    )
    return places, np.array([each.width for each in features])


def boundary_values(problem: Problem, points: Floats) -> Floats:
    """The data at time 0 at the boundary points nearest to these."""
    values = np.empty(len(points))
    for rows in blocks(points):
        nearest, parts = problem.domain.closest_points(points[rows].astype(np.float64))
        if (walls := walk_problem(problem).walls) is not None:
            nearest, parts = walls.onto_values(nearest, parts)
        values[rows] = problem.data.boundary(nearest, parts, np.zeros(len(nearest)))
    return values
