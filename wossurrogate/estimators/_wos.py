"""The walk-on-spheres estimator."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Literal, NamedTuple, Self, TypeAlias, overload

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from .._arguments import Floats, Seed, as_floats, as_number, brief
from .._costs import SECOND
from ..domains import Part
from ..problems import Problem, ProblemFamily, prepare
from ..results import BoundaryMesh, SurfaceSolution
from ..tables import naming
from ._base import ProblemEstimator, interruptible, refuse_scaled_rows
from ._choice import METHODS, best_approximation, fit_method, plain_method
from ._exits import Exits, sample_exits
from ._extrema import Extremum, find_extremum, peak_mesh
from ._family import solve_family
from ._initial import initial_flux, initial_mean
from ._method import Estimate, Method, Settings, at_time, blank_estimate, write_rows
from ._points import checked_times, sort_rows
from ._walk_method import WalkMethod
from ._warnings import each_warning_once, held_warnings

Times: TypeAlias = Sequence[float] | Floats


class WoSEstimator(ProblemEstimator):
    """Solves a problem at any points by walk-on-spheres Monte Carlo, with a standard error.

    Parameters
    ----------
    problem : EllipticProblem, TransientProblem, ExitFunctional or ProblemFamily, optional
        It may be given to `fit` instead. `clone`, `Pipeline` and `GridSearchCV` need it here.
        With a `TransientProblem`, X has the time after the coordinates, and gradients are in space.
        With a family, X ends with the parameters, and each call sets up a problem for each of
        their distinct values. Gradients include the derivatives by the parameters.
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
    problem_ : EllipticProblem, TransientProblem, ExitFunctional or ProblemFamily
    method_ : str
        How values are found: "grid with short walks", "walks with a control variate", "walks of
        one step on Sobol' points", "walks", or in 1-d "spectral elements". After a semicolon it
        says if no control variate paid, or why there is no grid. A family chooses for each value
        of its parameters, and `Estimate.method` then lists the choices.
    n_features_in_ : int
        The dimension d, plus one for any time, plus the number of parameters of a family.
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
    _takes_materials_and_time = True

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
                self._fitted_method = fit_method(problem, self._seed, settings)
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
            One on an interface belongs to the later of the two materials.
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
    def flux(
        self, part: Part, return_std: Literal[False] = False, *, time: float | None = None
    ) -> float: ...
    @overload
    def flux(
        self, part: Part, return_std: Literal[True], *, time: float | None = None
    ) -> tuple[float, float]: ...
    @overload
    def flux(self, part: Part, return_std: bool = False, *, time: Times) -> Any: ...
    def flux(self, part: Part, return_std: bool = False, *, time: Any = None) -> Any:
        """∫ n·K∇u over a part of the boundary: the diffusive flow into the domain.

        K is ½σσᵀ, and n the outward normal. `n_walks` counts the walks of the whole part.

        Parameters
        ----------
        part : str or list of str
            Among the domain's `parts`, or ``"default"`` for all that the boundary leaves out.
            Where its value jumps to another part's, the flux is infinite, and is refused.
        return_std : bool, default=False
        time : float or list of float, optional
            For a `TransientProblem`, when. A list gives arrays.

        Examples
        --------
        >>> from wossurrogate import EllipticProblem
        >>> from wossurrogate.domains import Ball
        >>> pipe = Ball([0, 0], 2) - Ball([0, 0], 1, name="bore")
        >>> problem = EllipticProblem.poisson(pipe, boundary={"bore": 1, "default": 0})
        >>> print(f"{WoSEstimator(random_state=0).fit(problem).flux('bore'):.4f}")  # 2π / log 2
        9.0647
        """
        method = self._method()
        return self._total(
            partial(method.flux, part, Settings.of(self)),
            partial(initial_flux, prepare(self.problem_), part),
            time,
            return_std,
        )

    @overload
    def mean(
        self,
        part: Part | None = None,
        return_std: Literal[False] = False,
        *,
        material: str | None = None,
        time: float | None = None,
    ) -> float: ...
    @overload
    def mean(
        self,
        part: Part | None = None,
        return_std: bool = False,
        *,
        material: str | None = None,
        time: float | Times | None = None,
    ) -> Any: ...
    def mean(
        self,
        part: Part | None = None,
        return_std: bool = False,
        *,
        material: str | None = None,
        time: Any = None,
    ) -> Any:
        """The mean of u over the domain, a part of its boundary, or a material.

        `n_walks` counts the walks of the whole mean.

        Parameters
        ----------
        part : str or list of str, optional
            As in `flux`.
        return_std : bool, default=False
        material : str, optional
            Among the problem's `materials`, or ``"default"``.
        time : float or list of float, optional
            For a `TransientProblem`, when. A list gives arrays.

        Examples
        --------
        >>> from wossurrogate import EllipticProblem
        >>> from wossurrogate.domains import Ball
        >>> pipe_flow = EllipticProblem.poisson(Ball([0, 0], 1), source=1)
        >>> print(f"{WoSEstimator(random_state=0).fit(pipe_flow).mean():.4f}")
        0.1250
        """
        solve = partial(self._method().mean, part, Settings.of(self))
        problem = prepare(self.problem_)
        number = None if material is None else problem.material_number(material)
        if material is not None and part is not None:
            raise ValueError(f"Give part or material, not both; got {part!r} and {material!r}.")
        if number is not None:
            solve = partial(solve, material=number)
        return self._total(solve, partial(initial_mean, problem, part, number), time, return_std)

    def _total(
        self,
        solve: Callable[..., Estimate],
        at_start: Callable[[], tuple[float, float]],
        time: Any,
        return_std: bool,
    ) -> Any:
        times = self._times(time)
        found = np.empty((2, 1 if times is None else len(times)))
        with interruptible():
            if times is None:
                result = solve()
                found[:] = result.value, result.std
            else:
                if times.any():
                    result = solve(times=times[times > 0])
                    found[:, times > 0] = result.value, result.std
                if not times.all():
                    found[:, times == 0] = np.array(at_start())[:, None]
        value, std = found if np.ndim(time) else found[:, 0].tolist()
        return (value, std) if return_std else value

    def _times(self, time: Any) -> Floats | None:
        """The checked times of a total, or None for a problem that has none."""
        self._method()  # It refuses a family, and an estimator that is not fitted.
        transient = self.problem_.data.transient
        if transient is None and time is None:
            return None
        if transient is None:
            kind = type(self.problem_).__name__
            raise ValueError(f"time={brief(time)} needs a TransientProblem; this is an {kind}.")
        if time is None or np.ndim(time) > 1:
            raise ValueError(
                "A TransientProblem needs time=, as a number or a list of numbers between 0 and "
                f"{transient.duration:g}; got {brief(time)}."
            )
        return checked_times(self.problem_, np.atleast_1d(as_floats("time", time)), "time", True)

    def maximum(self, part: Part | None = None, *, time: float | Times | None = None) -> Any:
        """The largest value of u in a bounded domain, or on a part of its boundary, and its place.

        The value comes from fresh walks at the point found, and `std` holds the search's error too.

        Parameters
        ----------
        part : str or list of str, optional
            As in `flux`.
        time : float or list of float, optional
            For a `TransientProblem`, when. A list gives a list.

        Returns
        -------
        Extremum

        Examples
        --------
        >>> from wossurrogate import EllipticProblem
        >>> from wossurrogate.domains import Ball
        >>> pipe_flow = EllipticProblem.poisson(Ball([1, 2], 1), source=1)
        >>> fastest = WoSEstimator(random_state=0).fit(pipe_flow).maximum()
        >>> print(f"{fastest.value:.4f}", fastest.point.round(2))
        0.2500 [1. 2.]
        """
        return self._at_each(time, partial(self._extremum, part, 1))

    def minimum(self, part: Part | None = None, *, time: float | Times | None = None) -> Any:
        """The least value of u, and its place, as in `maximum`."""
        return self._at_each(time, partial(self._extremum, part, -1))

    def on_surface(self, spacing: float | None = None, *, time: float | Times | None = None) -> Any:
        """u and its standard error on the boundary's triangles, or in 2-d its segments.

        Parameters
        ----------
        spacing : float, optional
            The longest side of a facet. By default they shrink towards every peak and trough.
        time : float or list of float, optional
            For a `TransientProblem`, when. A list gives a list.

        Returns
        -------
        SurfaceSolution
        """
        return self._at_each(time, partial(self._on_surface, spacing))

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

    def _at_each(self, time: Any, answer: Callable[[float | None], Any]) -> Any:
        times = self._times(time)
        with interruptible(), each_warning_once():
            answers = [answer(None)] if times is None else list(map(answer, times.tolist()))
        return answers if np.ndim(time) else answers[0]

    def _extremum(self, part: Part | None, sign: int, time: float | None) -> Extremum:
        settings = Settings.of(self).replace(outside="nan")

        def solve(points: Floats, replicate: int) -> Estimate:
            return solver._solve_rows(at_time(points, time), settings.replace(replicate=replicate))

        solver = self
        smooth = self._smooth(time)
        if smooth is None and (on_grid := smooth_solution(self, math.inf, math.inf)):
            # The grid that is searched gives the value too, as its `std` covers the search.
            solver = on_grid.estimator
            smooth = solver._smooth(time)
        return find_extremum(self.problem_, part, sign, smooth, solve, self._seed, time)

    def _on_surface(self, spacing: float | None, time: float | None) -> SurfaceSolution:
        with naming("on_surface"):
            if spacing is None:
                mesh = surface_mesh(self, time)
            else:
                spacing = as_number("spacing", spacing, above=0)
                mesh = BoundaryMesh.of(self.problem_.domain, spacing, self.problem_.data.materials)
        result = self._solve_rows(at_time(mesh.points, time), Settings.of(self))
        return SurfaceSolution(mesh, result.value, result.std)

    def _smooth(self, time: float | None = None) -> Callable[[Floats], Floats] | None:
        """The control variate, or the spline of the grid that `tol` calls for."""
        method = self._method()
        if time == 0:
            return lambda points: self.problem_.data.transient.initial(points.copy())
        found = method.smooth_at(time, Settings.of(self))
        return None if found is None else found.values

    def _method(self) -> Method:
        """The fitted method, as the parameters now call for it."""
        check_is_fitted(self)
        if isinstance(self.problem_, ProblemFamily):
            raise ValueError(
                "maximum, minimum, on_surface, flux and mean need one problem, and this estimator "
                "has a ProblemFamily. Fit it on family(**values)."
            )
        if self.variance_reduction:
            return self._fitted_method
        return plain_method(self.problem_, self._seed, self._fitted_method)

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
        rows, is_unknown, given = sort_rows(problem, points, gradient=gradient, refuse=refuse)
        if len(rows) and is_unknown.all():
            return solve(rows, settings)
        shape = (len(rows), problem.domain.dim) if gradient else (len(rows),)
        result = blank_estimate(shape, method.name)
        if not gradient:
            result.value[:] = given
            result.std[~np.isnan(given)] = 0
        if is_unknown.any():
            write_rows(result, is_unknown, solve(rows[is_unknown], settings))
        return result

    def _learned(self) -> dict[str, Any]:
        if isinstance(self.problem_, ProblemFamily):
            return {}
        return {"method": self._fitted_method.kind, **self._fitted_method.to_state()}

    def _restore(self, learned: dict[str, Any]) -> None:
        if not isinstance(self.problem_, ProblemFamily):
            kind = METHODS[learned.get("method", WalkMethod.kind)]  # Formats 1 and 2 name none.
            self._fitted_method = kind.from_state(self.problem_, self._seed, learned)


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


def surface_mesh(estimator: WoSEstimator, time: float | None = None) -> BoundaryMesh:
    """The mesh on which `on_surface` answers by default."""
    return peak_mesh(estimator.problem_, estimator._smooth(time), time)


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


def smooth_solution(estimator: WoSEstimator, aim: float, enough_leaves: float) -> Smooth | None:
    """The control variate, or the grid's spline refined to an RMS error of `aim`; or None.

    Refinement also stops at `enough_leaves`.
    """
    method = estimator._method()
    settings = Settings.of(estimator)
    found = best_approximation(estimator.problem_, method, aim, enough_leaves, settings)
    if found is None:
        return None
    other = object.__new__(type(estimator))
    other.__dict__ = vars(estimator) | {"_fitted_method": found.method}
    return Smooth(found.values, found.error, other, found.n_leaves)
