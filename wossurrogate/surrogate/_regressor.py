"""The scikit-learn face of a trained network."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from .._arguments import Booleans, Floats, Seed, as_floats, as_generator, brief
from .._storage import stored
from .._threads import one_blas_thread
from ..domains import Domain, as_window
from ..estimators import (
    WoSEstimator,
    are_in,
    blocks,
    check_rows,
    checked_points,
    each_warning_once,
    interruptible,
    rows_in_family,
)
from ..networks import ReluNetwork, stack
from ..problems import Problem, ProblemFamily, n_columns_of, prepare
from ._datasets import checked_weights, refuse_other_solution
from ._fit import Differentiable, Fit
from ._labeller import n_coordinates, n_times, parameter_bounds
from ._methods import fit_problem, fit_rows, labeller_for
from ._report import ErrorReport
from ._settings import Deadline, Hyperparameters, as_estimator, checked_outside
from ._sources import ProblemSource, SolutionSource


class SurrogateRegressor(RegressorMixin, BaseEstimator):
    """A ReLU network fitted to walks, with its error searched for on points that it never saw.

    Given a problem, here or to `fit`, it draws and labels its own points. Without one,
    `fit(X, y)` is an ordinary regressor.

    Parameters
    ----------
    estimator : problem, ProblemFamily or WoSEstimator, optional
        The problem to learn, or the estimator whose clones label the points, which may hold the
        problem. Unless its `n_walks` or `tol` is set, the surrogate chooses each label's walks.
    method : {"auto", "train", "compile"}, default="auto"
        "train" is gradient descent on a dense network. "compile" fits a model and turns it into a
        sparse network: a tree of cubic pieces on a fixed domain in up to 3-d, and else a tensor
        train. "auto" takes the one that does better on validation points, and trains if
        `hidden_layer_sizes` or `max_iter` is given.
    hidden_layer_sizes : tuple of int or "auto", default="auto"
        The widths of a trained network: (64, 64, 64) up to 3-d, then one wide layer and two of 32.
    n_samples : int or "auto", default="auto"
        The interior points that are labelled with walks. Boundary points come on top. A number
        rules out the tree, which needs no walks.
    n_holdout : int or "auto", default="auto"
        The interior points held out for the report: 320 (80 in 1-d) to 2000, as many as can be
        labelled precisely. Without a problem, the rows held out: a tenth, up to 10,000.
    max_iter : int or "auto", default="auto"
        The number of training steps, each on one batch; with `target_error`, in each round. With
        "compile", the most rounds of the tree's refinement, or sweeps of the tensor train.
    max_time : float, optional
        A ceiling in seconds on the whole of `fit`, labels and report included. Each stage shrinks
        to fit. Importing torch and compiling kernels count, but cannot be cut short.
    target_error : float, optional
        The fit goes on until the sup-error on validation points is below this, in the units of u,
        and no longer; or it gives a `ConvergenceWarning`.
    window : Domain, or the lower and upper corners of a box, optional
        The solution is learned only within it. An open domain needs one.
    outside : {"raise", "nan", "extrapolate"}, default="raise"
        What a row outside the domain, the window or a family's ranges gives.
    device : str, default="cpu"
        Where torch trains. Compiling and prediction never use torch.
    n_jobs : int, optional
        The joblib workers for the walks, and the most threads for training; -1 uses every core.
    random_state : int, Generator or RandomState, optional
        The same seed and `n_jobs` give the same network, unless `max_time` cuts in.
    verbose : int, default=0
        Above 0, shows the progress of fitting on standard error.

    Attributes
    ----------
    network_ : ReluNetwork
        From raw coordinates, and any time and parameters, to raw values.
    method_ : {"train", "compile"}
        How the network was made.
    sup_error_ : float
        The largest error that was found.
    error_report_ : ErrorReport
    n_iter_ : int
        The steps taken.
    loss_curve_, validation_loss_curve_ : list of float
        Mean squared errors against the labels, in the units of u², after each of `curve_steps_`.
    curve_steps_ : list of int
    problem_ : problem or ProblemFamily
        If there is one.
    domain_, window_ : Domain
        The problem's domain, unless it changes with a family's parameters; and any window.
    duration_ : float
        For a `TransientProblem`, the latest time; in a family, the shortest of the durations.
    n_samples_, n_walks_ : int
        With a problem only: the labelled interior points, and all the walks that were run.
    n_features_in_ : int
    feature_names_in_ : ndarray of str
        The column names, if `fit` was given a DataFrame.

    References
    ----------
    Vyas, N. et al. (2024). SOAP: Improving and stabilizing Shampoo using Adam. arXiv:2409.11321.

    Yarotsky, D. (2017). Error bounds for approximations with deep ReLU networks. *Neural Networks*
    94, 103–114.

    Examples
    --------
    >>> from wossurrogate import EllipticProblem
    >>> from wossurrogate.domains import Box
    >>> rod = EllipticProblem(Box([0], [1]), boundary="x", killing=2)
    >>> surrogate = SurrogateRegressor(rod, target_error=1e-4, random_state=0).fit()
    >>> surrogate.predict([[0.5]]).round(3), surrogate.sup_error_ < 1e-4
    (array([0.324]), True)
    """

    def __init__(
        self,
        estimator: WoSEstimator | Problem | ProblemFamily | None = None,
        *,
        method: str = "auto",
        hidden_layer_sizes: Sequence[int] | int | str = "auto",
        n_samples: int | str = "auto",
        n_holdout: int | str = "auto",
        max_iter: int | str = "auto",
        max_time: float | None = None,
        target_error: float | None = None,
        window: Domain | ArrayLike | None = None,
        outside: str = "raise",
        device: str = "cpu",
        n_jobs: int | None = None,
        random_state: Seed = None,
        verbose: int = 0,
    ) -> None:
        self.estimator = estimator
        self.method = method
        self.hidden_layer_sizes = hidden_layer_sizes
        self.n_samples = n_samples
        self.n_holdout = n_holdout
        self.max_iter = max_iter
        self.max_time = max_time
        self.target_error = target_error
        self.window = window
        self.outside = outside
        self.device = device
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def fit(
        self,
        X: Problem | ProblemFamily | ArrayLike | None = None,
        y: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
    ) -> Self:
        """Learn a problem, or labelled rows. If it fails or is interrupted, the last fit stays.

        Parameters
        ----------
        X : problem, ProblemFamily, or array of shape (n, d), optional
            If the constructor has the problem, rows are only checked against it.
        y : array of shape (n,) or (n, m), optional
            With rows only. Each of several outputs is fitted by itself, and the report, the method
            and the curves are then lists, with an entry for each.
        sample_weight : array of shape (n,), optional
            With rows and no problem only. A weight of 2 acts as two copies of a row, and 0 as none.
        """
        settings = Hyperparameters.of(self)
        deadline = Deadline(settings.max_time)
        rng = np.random.default_rng(as_generator(self.random_state).integers(2**63))
        subject: Any = as_estimator(self.estimator).problem
        if isinstance(X, Problem | ProblemFamily):
            subject = X
            X = None
        if subject is not None and (sample_weight is not None or (X is None and y is not None)):
            raise ValueError(
                f"fit(problem) makes its own labels; got y={brief(y)} and "
                f"sample_weight={brief(sample_weight)}. Leave them out, or leave the problem out "
                "and call fit(X, y)."
            )
        is_on_cpu = isinstance(self.device, str) and self.device == "cpu"
        if settings.method == "train" or not is_on_cpu:
            from ._trained import checked_device

            checked_device(self.device)  # Before the labels are paid for.

        # The fit goes to a copy without the fitted attributes, so that a failure changes nothing.
        new = object.__new__(type(self))
        new.__dict__.update({name: v for name, v in vars(self).items() if not name.endswith("_")})
        # NumPy's and SciPy's BLAS take turns in a step, and their idle threads slow each other.
        # Results are tested in place of floating-point flags, which some BLAS raise without cause.
        with interruptible(), each_warning_once(), np.errstate(all="ignore"), one_blas_thread():
            if subject is None:
                outputs = new._fit_rows(X, y, sample_weight, settings, deadline, rng)
            else:
                outputs = [new._fit_problem(subject, X, y, settings, deadline, rng)]
        new._keep(outputs)
        self.__dict__ = new.__dict__
        return self

    def _keep(self, outputs: list[tuple[Fit, ErrorReport]]) -> None:
        """Set the attributes, from the fit of each output."""

        def each(values: list[Any]) -> Any:
            return values[0] if len(values) == 1 else values

        fits = [fit for fit, _ in outputs]
        histories = [fit.learner.history for fit in fits]
        self.network_: ReluNetwork = fits[0].best.network
        if len(fits) > 1:
            self.network_ = stack(*(fit.best.network for fit in fits))
        elif fits[0].best.model is not None:
            self._model_ = fits[0].best.model
        self.error_report_ = each([report for _, report in outputs])
        self.sup_error_ = each([report.sup for _, report in outputs])
        self.method_ = each([fit.learner.method for fit in fits])
        self.n_iter_ = sum(history.n_steps for history in histories)
        self.curve_steps_ = each([history.steps for history in histories])
        self.loss_curve_ = each([history.training for history in histories])
        self.validation_loss_curve_ = each([history.validation for history in histories])

    def predict(self, X: ArrayLike) -> Floats:
        """The network's values at the rows of X: shape (n,), or (n, m) for several outputs."""
        check_is_fitted(self)
        return self._evaluate(self._function, X, ())

    def predict_gradient(self, X: ArrayLike) -> Floats:
        """The network's derivatives by each column of X, of shape (n, d): time and parameters too.

        For several outputs the shape is (n, m, d).
        They are less accurate than u: see `error_report_.gradient_rms`.
        """
        check_is_fitted(self)
        return self._evaluate(self._function.gradient, X, (self.n_features_in_,))

    def set_params(self, **params: Any) -> Self:
        """Set parameters. ``estimator__n_walks`` and the like also work on a bare problem."""
        if any(name.startswith("estimator__") for name in params):
            params["estimator"] = as_estimator(params.get("estimator", self.estimator))
        return super().set_params(**params)

    @property
    def _function(self) -> Differentiable:
        """The network, or the same function in a form that is quicker to evaluate."""
        return getattr(self, "_model_", self.network_)

    def _fit_problem(
        self,
        subject: Any,
        X: Any,
        y: Any,
        settings: Hyperparameters,
        deadline: Deadline,
        rng: np.random.Generator,
    ) -> tuple[Fit, ErrorReport]:
        if not isinstance(subject, Problem | ProblemFamily):
            raise TypeError(f"The estimator must hold a problem or None; got {brief(subject)}.")
        self.problem_ = subject
        self.n_features_in_ = n_columns_of(subject)
        if isinstance(subject, Problem):
            self.domain_ = prepare(subject, self.window, required=True).domain
        if self.window is not None:
            self.window_ = as_window(self.window, n_coordinates(subject))
        if n_times(subject):
            self.duration_ = float(parameter_bounds(subject)[1, 0])
        if X is not None:
            check_rows(self, subject, X, y)
            self.n_features_in_ = n_columns_of(subject)  # `check_rows` has removed it.
            X = checked_points(self, X)
            self._known_rows(X, refuse_outside=True)
        fitting, checking = rng.spawn(2)
        estimator = as_estimator(self.estimator)
        labeller, effort = labeller_for(subject, estimator, settings, deadline, fitting)
        if y is not None:
            values = as_floats("y", y).ravel()
            time = deadline.part(0.1)
            refuse_other_solution(labeller.detached(), X.astype(float), values, time, checking)
        fit, report = fit_problem(labeller, effort, settings, deadline, fitting)
        if not labeller.domain_moves:
            self.domain_ = labeller.members[0].domain
        assert isinstance(fit.source, ProblemSource | SolutionSource)
        self.n_samples_ = fit.source.n_samples
        self.n_walks_ = labeller.counter.n_walks
        return fit, report

    def _fit_rows(
        self,
        X: Any,
        y: Any,
        sample_weight: Any,
        settings: Hyperparameters,
        deadline: Deadline,
        rng: np.random.Generator,
    ) -> list[tuple[Fit, ErrorReport]]:
        if y is None:
            raise ValueError(
                "SurrogateRegressor requires y to be passed, but the target y is None, and X is "
                f"not a problem: got {brief(X)}. Call fit(problem) to draw and label points, or "
                "fit(X, y) with labels, which make_dataset(problem, n_samples) can give you."
            )
        unused = {
            "n_samples": settings.n_samples,
            "window": self.window,
            "target_error": settings.target_error,
        }
        for name, value in {"estimator": self.estimator, **unused}.items():
            if value is not None:
                raise ValueError(
                    f"fit(X, y) labels nothing, so it has no use for {name}={brief(value)}. "
                    f"Give the problem, as SurrogateRegressor(problem), or leave {name} out."
                )
        X, y = validate_data(self, X, y, dtype=np.float64, y_numeric=True, multi_output=True)
        columns = as_floats("y", y).reshape(len(X), -1).T
        weights = checked_weights(sample_weight, len(X))
        return [
            fit_rows(X, column, weights, settings, deadline.part(1 / (len(columns) - k)), rng)
            for k, column in enumerate(columns)
        ]

    def _evaluate(
        self, function: Callable[[Any], Floats], X: ArrayLike, shape: tuple[int, ...]
    ) -> Floats:
        points = checked_points(self, X)
        outside = checked_outside(self.outside)
        known = np.ones(len(points), bool)
        if outside != "extrapolate" and (hasattr(self, "domain_") or hasattr(self, "problem_")):
            known = self._known_rows(points, refuse_outside=outside == "raise")
        elif outside == "nan":
            warnings.warn(
                "outside='nan' has no effect after fit(X, y), which knows no domain: every row is "
                "extrapolated. Give the problem, as SurrogateRegressor(problem), or mask the rows "
                "with domain.contains(X).",
                UserWarning,
                stacklevel=3,
            )
        if self.network_.n_outputs > 1:
            shape = (self.network_.n_outputs, *shape)
        result = np.full((len(points), *shape), np.nan)
        with interruptible():
            for rows in blocks(points):
                wanted = slice(None) if known[rows].all() else known[rows]
                result[rows][wanted] = function(points[rows][wanted])
        return result

    def _known_rows(self, points: Any, refuse_outside: bool) -> Booleans:
        """Which rows are within the domain, the window, the duration and a family's ranges."""
        subject = getattr(self, "problem_", None)
        domain = getattr(self, "domain_", None)
        if isinstance(subject, ProblemFamily):
            dim = subject.dim
            known = rows_in_family(subject, points, refuse_outside, domain)
        else:
            dim = self.domain_.dim
            known = are_in(self.domain_, points[:, :dim], refuse_outside)
        if hasattr(self, "duration_"):
            known &= _are_in_time(points[:, dim], self.duration_, refuse_outside)
        if (window := getattr(self, "window_", None)) is not None:
            is_in = are_in(window, points[:, :dim], refuse_outside=False)
            if refuse_outside and not is_in.all():
                raise ValueError(
                    f"{np.sum(~is_in)} of {len(points)} points are outside the window, {window!r}. "
                    f"The first is row {is_in.argmin()}: {brief(points[is_in.argmin()])}. Fit with "
                    "a larger window, or use outside='nan'."
                )
            known &= is_in
        return known

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = getattr(self.estimator, "problem", self.estimator) is None
        tags.target_tags.multi_output = tags.target_tags.required
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "network_")

    def __reduce__(self) -> tuple[Any, ...]:
        parameters = self.get_params(deep=False)
        attributes = {name: value for name, value in vars(self).items() if name not in parameters}
        return stored(self, "wossurrogate", {"parameters": parameters, "attributes": attributes})

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Self:
        surrogate = cls(**state["parameters"])
        surrogate.__dict__.update(state["attributes"])
        if hasattr(surrogate, "network_"):
            surrogate.__dict__.setdefault("method_", "train")  # Format 1 had no other.
        return surrogate


def _are_in_time(times: Any, duration: float, refuse: bool) -> Booleans:
    is_in = np.abs(times - np.clip(times, 0, duration)) <= 4 * np.finfo(times.dtype).eps * duration
    if refuse and not is_in.all():
        raise ValueError(
            f"t, the column after the coordinates, must lie between 0 and {duration:g}; got "
            f"{times[is_in.argmin()]:g} in row {is_in.argmin()}. For later times, give the problem "
            "a longer duration and fit again."
        )
    return is_in
