"""The scikit-learn face of a trained network."""

from __future__ import annotations

import pickle
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from .._arguments import Floats, Seed, as_floats, as_generator, brief
from .._storage import stored
from ..estimators import WoSEstimator, blocks, checked_points, locate
from ..problems import Problem
from ._deadline import Deadline
from ._hyperparameters import Hyperparameters, checked_outside

if TYPE_CHECKING:
    from ._trainer import Trainer


class SurrogateRegressor(RegressorMixin, BaseEstimator):
    """A ReLU network trained on walks, with its error measured on held-out points.

    `fit(problem)` draws and labels its own points. `fit(X, y)` is an ordinary regressor.

    Parameters
    ----------
    estimator : WoSEstimator, optional
        A clone of it labels the points of `fit(problem)`. With `n_samples="auto"` and its
        `n_walks` and `tol` at their defaults, the surrogate chooses the walks for each label.
    hidden_layer_sizes : tuple of int or "auto", default="auto"
        The widths of the hidden layers: (64, 64, 64) up to 3-d, then one wide layer and two of 32.
    n_samples : int or "auto", default="auto"
        The interior points that `fit(problem)` labels with walks. Boundary points come on top.
    n_holdout : int or "auto", default="auto"
        The interior points held out for the report: 320 (80 in 1-d) to 2000, as many as can be
        labelled precisely. For `fit(X, y)`, the rows held out: a tenth, up to 10,000.
    max_iter : int or "auto", default="auto"
        The number of training steps, each on one batch; with `target_error`, in each round.
    max_time : float, optional
        A ceiling in seconds on the whole of `fit`, labels and report included. Each stage shrinks
        to fit. Importing torch and compiling kernels count, but cannot be cut short.
    target_error : float, optional
        `fit(problem)` adds rounds of labels and training until the sup-error on validation points
        is below this, in the units of u, or gives a `ConvergenceWarning`.
    outside : {"raise", "nan", "extrapolate"}, default="raise"
        What a point outside the domain gives, after `fit(problem)`.
    device : str, default="cpu"
        Where torch trains. Prediction always uses NumPy.
    n_jobs : int, optional
        The joblib workers for the walks, and the most threads for training; -1 uses every core.
    random_state : int, Generator or RandomState, optional
        The same seed and `n_jobs` give the same network, unless `max_time` cuts in.
    verbose : int, default=0
        Above 0, shows the progress of training on standard error.

    Attributes
    ----------
    network_ : ReluNetwork
        From raw coordinates to raw values.
    sup_error_ : float
        The largest error on the held-out points.
    error_report_ : ErrorReport
    n_iter_ : int
        The training steps taken.
    loss_curve_, validation_loss_curve_ : list of float
        Mean squared errors against the labels, in the units of u², after each of `curve_steps_`.
    curve_steps_ : list of int
    problem_, domain_ : problem, Domain
        After `fit(problem)` only.
    n_samples_, n_walks_ : int
        After `fit(problem)` only: the interior training points, and all the walks that were run.
    n_features_in_ : int
    feature_names_in_ : ndarray of str
        The column names, if `fit` was given a DataFrame.
    """

    def __init__(
        self,
        estimator: WoSEstimator | None = None,
        *,
        hidden_layer_sizes: Sequence[int] | int | str = "auto",
        n_samples: int | str = "auto",
        n_holdout: int | str = "auto",
        max_iter: int | str = "auto",
        max_time: float | None = None,
        target_error: float | None = None,
        outside: str = "raise",
        device: str = "cpu",
        n_jobs: int | None = None,
        random_state: Seed = None,
        verbose: int = 0,
    ) -> None:
        self.estimator = estimator
        self.hidden_layer_sizes = hidden_layer_sizes
        self.n_samples = n_samples
        self.n_holdout = n_holdout
        self.max_iter = max_iter
        self.max_time = max_time
        self.target_error = target_error
        self.outside = outside
        self.device = device
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def fit(
        self,
        X: Problem | ArrayLike,
        y: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
    ) -> Self:
        """Train on a problem, or on labelled rows.

        Parameters
        ----------
        X : EllipticProblem, ExitFunctional, or array of shape (n, d)
        y : array of shape (n,)
            With rows only.
        sample_weight : array of shape (n,), optional
            With rows only. A weight of 2 acts as two copies of a row, and 0 as none.
        """
        for name in [name for name in vars(self) if name.endswith("_")]:
            delattr(self, name)
        settings = Hyperparameters.of(self)
        deadline = Deadline(settings.max_time)
        rng = np.random.default_rng(as_generator(self.random_state).integers(2**63))
        if not isinstance(X, Problem):
            trainer = self._fit_rows(X, y, sample_weight, settings, deadline, rng)
        elif y is None and sample_weight is None:
            trainer = self._fit_problem(X, settings, deadline, rng)
        else:
            raise ValueError(
                f"fit(problem) makes its own labels; got y={brief(y)} and "
                f"sample_weight={brief(sample_weight)}. Leave them out, or call fit(X, y)."
            )
        self.sup_error_, self.n_iter_ = self.error_report_.sup, trainer.learner.n_steps
        self.curve_steps_, self.loss_curve_, self.validation_loss_curve_ = trainer.curves()
        return self

    def predict(self, X: ArrayLike) -> Floats:
        """The network's values, of shape (n,), at the rows of X, of shape (n, d)."""
        check_is_fitted(self)
        return self._evaluate(self.network_, X, ())

    def predict_gradient(self, X: ArrayLike) -> Floats:
        """The network's gradient, of shape (n, d). It is piecewise constant, and rougher than u."""
        check_is_fitted(self)
        return self._evaluate(self.network_.gradient, X, (self.n_features_in_,))

    def _fit_problem(
        self,
        problem: Problem,
        settings: Hyperparameters,
        deadline: Deadline,
        rng: np.random.Generator,
    ) -> Trainer:
        from ._from_problem import ProblemFit

        fit = ProblemFit(problem, self.estimator, settings, rng)
        self.network_, self.error_report_ = fit.run(deadline)
        self.problem_, self.domain_ = problem, problem.domain
        self.n_features_in_ = problem.domain.dim
        self.n_samples_, self.n_walks_ = fit.training_set.n_interior, fit.labeller.n_walks_run
        return fit.training_set.trainer

    def _fit_rows(
        self,
        X: Any,
        y: Any,
        sample_weight: Any,
        settings: Hyperparameters,
        deadline: Deadline,
        rng: np.random.Generator,
    ) -> Trainer:
        if y is None:
            raise ValueError(
                "SurrogateRegressor requires y to be passed, but the target y is None, and X is "
                f"not a problem: got {brief(X)}. Call fit(problem) to draw and label points, or "
                "fit(X, y) with labels, which make_dataset(problem, n_samples) can give you."
            )
        unused = {"n_samples": settings.n_samples, "target_error": settings.target_error}
        for name, value in {"estimator": self.estimator, **unused}.items():
            if value is not None:
                raise ValueError(
                    f"fit(X, y) labels nothing, so it has no use for {name}={brief(value)}. "
                    f"Call fit(problem), or leave {name} out."
                )
        X, y = validate_data(self, X, y, dtype=np.float64, y_numeric=True)
        y, weights = as_floats("y", y), _checked_weights(sample_weight, len(X))
        from ._from_rows import fit_rows

        trainer, self.error_report_ = fit_rows(X, y, weights, settings, deadline, rng)
        self.network_ = trainer.network()
        return trainer

    def _evaluate(
        self, function: Callable[[Any], Floats], X: ArrayLike, shape: tuple[int, ...]
    ) -> Floats:
        points, outside = checked_points(self, X), checked_outside(self.outside)
        known = np.ones(len(points), bool)
        if outside != "extrapolate" and hasattr(self, "domain_"):
            known = np.logical_or(*locate(self.domain_, points, refuse_outside=outside == "raise"))
        result = np.full((len(points), *shape), np.nan)
        for rows in blocks(points):
            wanted = slice(None) if known[rows].all() else known[rows]
            result[rows][wanted] = function(points[rows][wanted])
        return result

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "network_")

    def __reduce__(self) -> tuple[Any, ...]:
        parameters = self.get_params(deep=False)
        attributes = {name: value for name, value in vars(self).items() if name not in parameters}
        try:
            pickle.dumps(attributes.get("problem_"))
        except (pickle.PicklingError, TypeError):
            # A function that cannot be stored must not cost the user the network.
            del attributes["problem_"]
        return stored(self, "wossurrogate", {"parameters": parameters, "attributes": attributes})

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Self:
        surrogate = cls(**state["parameters"])
        surrogate.__dict__.update(state["attributes"])
        return surrogate


def _checked_weights(sample_weight: Any, n_rows: int) -> Floats:
    weights = as_floats("sample_weight", 1.0 if sample_weight is None else sample_weight)
    if weights.shape not in ((), (n_rows,)):
        raise ValueError(
            f"sample_weight must have shape ({n_rows},), one weight for each row; "
            f"got shape {weights.shape}."
        )
    if weights.min() < 0 or not weights.any():
        raise ValueError(
            f"sample_weight must not be negative, nor all zero; got {brief(sample_weight)}."
        )
    return np.broadcast_to(weights, n_rows)
