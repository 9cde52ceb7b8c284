"""The walk-on-spheres estimator."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any, Literal, NamedTuple, Self, overload

from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from .._arguments import Floats, Seed, as_number
from .._costs import SECOND
from ..domains import Part
from ..grid import UnfitError
from ..problems import Problem, ProblemFamily
from ..results import BoundaryMesh, SurfaceSolution
from ..tables import naming
from ._base import ProblemEstimator, interruptible, refuse_scaled_rows
from ._choice import best_approximation, choose_method, grid_method
from ._exits import Exits, sample_exits
from ._extrema import Extremum, find_extremum, peak_mesh
from ._family import solve_family
from ._grid_method import GridMethod
from ._method import Estimate, Method, Settings, blank_estimate, write_rows
from ._points import boundary_values, sort_points
from ._walk_method import WalkMethod
from ._warnings import each_warning_once, held_warnings

#: The methods that a stored estimator may name.
_METHODS: dict[str, type[Method]] = {each.kind: each for each in (WalkMethod, GridMethod)}


class WoSEstimator(ProblemEstimator):
    """Solves a problem at any points by walk-on-spheres Monte Carlo, with a standard error.

    Parameters
    ----------
    problem : EllipticProblem, ExitFunctional or ProblemFamily, optional
        It may be given to `fit` instead. `clone`, `Pipeline` and `GridSearchCV` need it here.
        With a family, X has the parameters after the coordinates, and each call sets up a problem
        for each of their distinct values. Gradients include the derivatives by the parameters.
    n_walks : int or "auto", default="auto"
        The walks for each point; with `tol`, the least number. "auto" is up to 4096 whole walks,
        or a few short ones on a grid, and lets a surrogate choose the walks of its labels.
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
        Whether `fit` may use a control variate or the grid, or else quasi-random walks.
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
    method_ : str
        How values are found: "grid with short walks", "walks with a control variate" or "walks".
        After a semicolon it says if no control variate paid, or why there is no grid. A family
        chooses for each value of its parameters, and `Estimate.method` then lists the choices.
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
        n_walks: int | Literal["auto"] = "auto",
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
        """Choose the method, build its control variate or grid, try the data, and fix the seed.

        If it fails or is interrupted, the last fit stays.

        Parameters
        ----------
        X : problem, or array of shape (n, d), optional
            The problem to solve. If the constructor has it, X and y are only validated.
        y : array of shape (n,), optional
            If X bears the marks of a scaler, y must agree with the solution there.
        """
        with self._fitting(X, y) as problem:
            settings = Settings.of(self)
            if not isinstance(problem, ProblemFamily):
                self._fitted_method = choose_method(problem, self._seed, settings)
            if y is not None:
                refuse_scaled_rows(X, y, self._solve_where_possible)
        return self

    @property
    def method_(self) -> str:
        check_is_fitted(self)
        if isinstance(self.problem_, ProblemFamily):
            return "chosen for each member of the family"
        return self._method().name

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
        result = self._solve(X, Settings.of(self))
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
        result = self._solve(X, Settings.of(self), gradient=True)
        return (result.value, result.std) if return_std else result.value

    def estimate(self, X: ArrayLike) -> Estimate:
        """What `predict` gives for X of shape (n, d), with the walks and steps that it took."""
        return self._solve(X, Settings.of(self))

    @overload
    def flux(self, part: Part, return_std: Literal[False] = False) -> float: ...
    @overload
    def flux(self, part: Part, return_std: Literal[True]) -> tuple[float, float]: ...
    def flux(self, part: Part, return_std: bool = False) -> float | tuple[float, float]:
        """∫ n·K∇u over a part of the boundary: the diffusive flow into the domain.

        K is ½σσᵀ, and n the outward normal. `n_walks` counts the walks of the whole part.

        Parameters
        ----------
        part : str or list of str
            Among the domain's `parts`, or ``"default"`` for all that the boundary leaves out.
            Where its value jumps to another part's, the flux is infinite, and is refused.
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
        with interruptible():
            result = self._method().flux(part, Settings.of(self))
        return _as_numbers(result, return_std)

    @overload
    def mean(self, part: Part | None = None, return_std: Literal[False] = False) -> float: ...
    @overload
    def mean(
        self, part: Part | None = None, *, return_std: Literal[True]
    ) -> tuple[float, float]: ...
    def mean(
        self, part: Part | None = None, return_std: bool = False
    ) -> float | tuple[float, float]:
        """The mean of u over the domain, or over a part of its boundary.

        `n_walks` counts the walks of the whole mean.

        Parameters
        ----------
        part : str or list of str, optional
            As in `flux`.
        return_std : bool, default=False

        Examples
        --------
        >>> from wossurrogate import EllipticProblem
        >>> from wossurrogate.domains import Ball
        >>> pipe_flow = EllipticProblem.poisson(Ball([0, 0], 1), source=1)
        >>> print(f"{WoSEstimator(random_state=0).fit(pipe_flow).mean():.4f}")
        0.1250
        """
        with interruptible():
            result = self._method().mean(part, Settings.of(self))
        return _as_numbers(result, return_std)

    def maximum(self, part: Part | None = None) -> Extremum:
        """The largest value of u in a bounded domain, or on a part of its boundary, and its place.

        The value comes from fresh walks at the point found, and `std` holds the search's error too.

        Parameters
        ----------
        part : str or list of str, optional
            As in `flux`.

        Examples
        --------
        >>> from wossurrogate import EllipticProblem
        >>> from wossurrogate.domains import Ball
        >>> pipe_flow = EllipticProblem.poisson(Ball([1, 2], 1), source=1)
        >>> fastest = WoSEstimator(random_state=0).fit(pipe_flow).maximum()
        >>> print(f"{fastest.value:.4f}", fastest.point.round(2))
        0.2500 [1. 2.]
        """
        return self._extremum(part, 1)

    def minimum(self, part: Part | None = None) -> Extremum:
        """The least value of u, and its place, as in `maximum`."""
        return self._extremum(part, -1)

    def on_surface(self, spacing: float | None = None) -> SurfaceSolution:
        """u and its standard error on the boundary's triangles, or in 2-d its segments.

        Parameters
        ----------
        spacing : float, optional
            The longest side of a facet. By default they shrink towards every peak and trough.
        """
        self._method()  # It refuses a family, and an estimator that is not fitted.
        with interruptible(), naming("on_surface"):
            if spacing is None:
                mesh = surface_mesh(self)
            else:
                mesh = BoundaryMesh.of(self.problem_.domain, as_number("spacing", spacing, above=0))
        with interruptible():
            result = self._solve_rows(mesh.points, Settings.of(self))
        return SurfaceSolution(mesh, result.value, result.std)

    def sample_exits(self, X: ArrayLike, n: int) -> Exits:
        """Independent draws of where and when the problem's diffusion stops, from each row of X.

        A path stops on a Dirichlet part, on a Robin wall at the rate that h sets, or at the
        horizon. Killing stops none, and gives the `weight`. The coefficients must be constant.

        Parameters
        ----------
        X : array of shape (m, d)
        n : int
            The draws for each row.

        Examples
        --------
        >>> from wossurrogate import EllipticProblem
        >>> from wossurrogate.domains import Box
        >>> interval = WoSEstimator(random_state=0).fit(EllipticProblem(Box([0], [1])))
        >>> exits = interval.sample_exits([[0.2]], 100_000)
        >>> print(exits.time.mean().round(2), (exits.part == "x0_max").mean().round(2))
        0.16 0.2
        """
        with interruptible():
            points = self._checked_points(X)
            return sample_exits(self.problem_, points, n, self._seed, Settings.of(self))

    def _extremum(self, part: Part | None, sign: int) -> Extremum:
        settings = Settings.of(self).replace(outside="nan")

        def solve(points: Floats, replicate: int) -> Estimate:
            return solver._solve_rows(points, settings.replace(replicate=replicate))

        with interruptible(), each_warning_once():
            solver = self
            smooth = self._smooth()
            if smooth is None and (on_grid := smooth_solution(self, math.inf, math.inf)):
                # The grid that is searched gives the value too, as its `std` covers the search.
                solver = on_grid.estimator
                smooth = solver._smooth()
            return find_extremum(self.problem_, part, sign, smooth, solve, self._seed)

    def _smooth(self) -> Callable[[Floats], Floats] | None:
        """The control variate, or the spline of the grid that `tol` calls for."""
        found = self._method().smooth(Settings.of(self).tol or math.inf, math.inf)
        return None if found is None else found.values

    def _method(self) -> Method:
        """The fitted method, as the parameters now call for it."""
        check_is_fitted(self)
        if isinstance(self.problem_, ProblemFamily):
            raise ValueError(
                "maximum, minimum, on_surface, flux and mean need one problem, and this estimator "
                "has a ProblemFamily. Fit it on family(**values)."
            )
        return self._fitted_method if self.variance_reduction else self._fitted_method.plain

    def _solve_where_possible(self, points: Floats) -> Estimate:
        with held_warnings():
            return self._solve_rows(points, Settings.of(self).replace(outside="nan", tol=None))

    def _solve(self, X: ArrayLike, settings: Settings, gradient: bool = False) -> Estimate:
        with interruptible():
            return self._solve_rows(self._checked_points(X), settings, gradient)

    def _solve_rows(self, points: Floats, settings: Settings, gradient: bool = False) -> Estimate:
        problem = self.problem_
        if isinstance(problem, ProblemFamily):
            return solve_family(self, points, gradient, settings.outside, self._seed)
        method = self._method()
        solve = method.gradients if gradient else method.values
        refuse = settings.outside == "raise"
        points, (inside, is_given) = sort_points(problem, points, gradient=gradient, refuse=refuse)
        if len(points) and inside.all():
            return solve(points, settings)
        result = blank_estimate(points.shape if gradient else points.shape[:1], method.name)
        if inside.any():
            write_rows(result, inside, solve(points[inside], settings))
        if not gradient:
            result.value[is_given] = boundary_values(problem, points[is_given])
            result.std[is_given] = 0
        return result

    def _learned(self) -> dict[str, Any]:
        if isinstance(self.problem_, ProblemFamily):
            return {}
        return {"method": self._fitted_method.kind, **self._fitted_method.to_state()}

    def _restore(self, learned: dict[str, Any]) -> None:
        if not isinstance(self.problem_, ProblemFamily):
            kind = _METHODS[learned.get("method", WalkMethod.kind)]  # Formats 1 and 2 name none.
            self._fitted_method = kind.from_state(self.problem_, self._seed, learned)


def _as_numbers(total: Estimate, return_std: bool) -> float | tuple[float, float]:
    value = total.value.item()
    return (value, total.std.item()) if return_std else value


def label_points(
    estimator: WoSEstimator,
    X: Floats,
    n_walks: int | None = None,
    replicate: int = 0,
    should_stop: Callable[[], bool] | None = None,
    gradient: bool = False,
    is_precise: bool = False,
) -> Estimate:
    """`estimate` for training data, which need only absolute accuracy.

    `n_walks` replaces the estimator's `n_walks` and `tol`. Each `replicate` has its own noise.
    Once `should_stop` is true, the points whose walks have not all ended are left NaN.
    On a grid a point gets only a few short walks, unless it `is_precise`.
    """
    settings = Settings.of(estimator).replace(
        replicate=replicate, wants_relative_accuracy=is_precise, should_stop=should_stop
    )
    if n_walks is not None:
        settings = settings.replace(n_walks=n_walks, tol=None)
    return estimator._solve(X, settings, gradient)


def surface_mesh(estimator: WoSEstimator) -> BoundaryMesh:
    """The mesh on which `on_surface` answers by default."""
    return peak_mesh(estimator.problem_, estimator._smooth())


def walk_seconds(estimator: WoSEstimator) -> float:
    """A walk's nominal seconds on one core. They are counted, not timed, so that plans repeat."""
    return estimator._method().walk_cost / SECOND


class Smooth(NamedTuple):
    """A function with no noise that is close to u, its RMS error, and an estimator built on it."""

    values: Callable[[Floats], Floats]
    error: float
    estimator: WoSEstimator
    #: Of its grid, or 0 for a control variate.
    n_leaves: int


def smooth_solution(
    estimator: WoSEstimator, aim: float, enough_leaves: float, seed: int | None = None
) -> Smooth | None:
    """The control variate, or the grid's spline refined to an RMS error of `aim`; or None.

    Refinement also stops at `enough_leaves`. With a `seed`, a grid that the estimator has is
    replaced by an independent one.
    """
    method = estimator._method()
    settings = Settings.of(estimator)
    if seed is not None and isinstance(method, GridMethod):
        with suppress(UnfitError):
            method = grid_method(estimator.problem_, seed, settings)
    found = best_approximation(estimator.problem_, method, aim, enough_leaves, settings)
    if found is None:
        return None
    other = object.__new__(type(estimator))
    other.__dict__ = vars(estimator) | {"_fitted_method": found.method}
    return Smooth(found.values, found.error, other, found.n_leaves)
