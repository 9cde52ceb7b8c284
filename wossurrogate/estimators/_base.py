"""What estimators of a given problem share: scikit-learn's contract, input checks and pickling."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.validation import check_array, check_is_fitted, validate_data

from .._arguments import Floats, Seed, as_floats, as_generator, brief
from .._storage import stored
from ..problems import (
    PreparedProblem,
    Problem,
    ProblemFamily,
    TransientProblem,
    n_columns_of,
    refuse_materials_and_time,
)
from ..tables import refuse_shuffled_columns
from ._family import refuse_shuffled_parameters
from ._method import Estimate

# For `refuse_scaled_rows`. With fewer rows, round numbers have a scaler's marks by chance.
_FEWEST_ROWS = 5
_ROWS_TO_COMPARE = 128
# As a fraction of the solution's spread. A y from another solver may be off by this much.
_LEAST_DISAGREEMENT = 1e-3
_FALSE_ALARMS = 1e-6


@contextmanager
def interruptible() -> Iterator[None]:
    """Let Ctrl-C leave the block as a `KeyboardInterrupt`.

    If it comes while Numba hands back a kernel's result, Python wraps it in a `SystemError`.
    """
    try:
        yield
    except SystemError as error:
        cause: BaseException | None = error
        while isinstance(cause, SystemError):
            cause = cause.__cause__ or cause.__context__
        if isinstance(cause, KeyboardInterrupt | SystemExit):
            raise cause from None
        raise


class ProblemEstimator(RegressorMixin, BaseEstimator):
    """A regressor that learns from a problem, not from X and y.

    Subclasses fit within `_fitting`, and keep what they derive in attributes whose
    names start with `_fitted`. Those are left out of pickles and made again by `_restore`.
    """

    problem: Problem | ProblemFamily | None
    random_state: Seed
    _problem_types: tuple[type, ...] = (Problem,)
    _takes_materials_and_time = False

    @contextmanager
    def _fitting(self, X: Any, y: Any) -> Iterator[Any]:
        """A block that fits the problem. If it fails or is interrupted, the last fit stays."""
        before = vars(self).copy()
        try:
            for name in before:
                if name.endswith("_") or name.startswith("_fitted"):
                    delattr(self, name)
            problem = self._accept_problem(X, y)
            if not self._takes_materials_and_time:
                refuse_materials_and_time(problem, type(self).__name__)
            self.problem_ = problem
            self.n_features_in_ = n_columns_of(problem)
            with interruptible():
                yield problem
        except BaseException:
            self.__dict__ = before
            raise

    def _accept_problem(self, X: Any, y: Any) -> Any:
        """Find the problem, check any X and y against it, and fix the seed."""
        if isinstance(X, (*self._problem_types, PreparedProblem)):
            if y is not None:
                raise ValueError(f"fit(problem) takes no y; got {brief(y)}.")
            problem = X
            X = None
        elif isinstance(self.problem, self._problem_types):
            problem = self.problem
        else:
            name = type(self).__name__
            given = X if self.problem is None else self.problem
            raise ValueError(
                f"{name} needs an EllipticProblem, TransientProblem or ExitFunctional; got "
                f"{brief(given)}. Call {name}().fit(problem) or {name}(problem).fit()."
            )
        if X is not None:
            check_rows(self, problem, X, y)
        self._seed = int(as_generator(self.random_state).integers(2**63))
        return problem

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "problem_")

    def _checked_points(self, X: ArrayLike) -> NDArray[Any]:
        check_is_fitted(self)
        return checked_points(self, X)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = False
        tags.regressor_tags.poor_score = True  # It never looks at y.
        return tags

    def _learned(self) -> dict[str, Any]:
        """The coefficients that `_restore` cannot make again."""
        return {}

    def _restore(self, learned: dict[str, Any]) -> None:
        """Set the `_fitted` attributes of a fitted estimator that has just been loaded."""

    def __reduce__(self) -> tuple[Any, ...]:
        parameters = self.get_params(deep=False)
        attributes = {
            name: value
            for name, value in vars(self).items()
            if name not in parameters and not name.startswith("_fitted")
        }
        learned = self._learned() if self.__sklearn_is_fitted__() else None
        state = {"parameters": parameters, "attributes": attributes, "learned": learned}
        return stored(self, "wossurrogate", state)

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Self:
        estimator = cls(**state["parameters"])
        estimator.__dict__.update(state["attributes"])
        if state["learned"] is not None:
            estimator._restore(state["learned"])
        return estimator


def check_rows(estimator: Any, problem: Any, X: Any, y: Any) -> None:
    """Check what `fit` was given beside a problem or a family, and note X's column names."""
    validate_data(estimator, X, "no_validation" if y is None else y)
    if (width := vars(estimator).pop("n_features_in_")) != n_columns_of(problem):
        kind = "family" if isinstance(problem, ProblemFamily) else "problem"
        if later := _later_columns(problem):
            raise ValueError(
                f"X has {width} feature(s), but the {kind} has {n_columns_of(problem)}. Give one "
                f"column for each coordinate{later}."
            )
        raise ValueError(
            f"X has {width} feature(s), but the domain is {problem.domain.dim}-d. "
            "Give one column for each coordinate."
        )
    _refuse_shuffled(problem, X)


def _later_columns(problem: Any) -> str:
    """For a message: the columns of X that follow the coordinates."""
    if isinstance(problem, ProblemFamily):
        return (", then t, " if problem.has_time else ", then ") + ", ".join(problem.names)
    return ", then t" if isinstance(problem, TransientProblem) else ""


def refuse_scaled_rows(X: Any, y: ArrayLike, solve: Callable[[Floats], Estimate]) -> None:
    """Raise if X looks like the output of a scaler, and y is not the solution there.

    Neither alone is a fault: a grid on the unit square has a scaler's marks, and a search over
    problems hands each of them the same y. `solve` must give NaN outside the domain.
    """
    X = check_array(X, dtype=np.float64)
    mark = _scaler_mark(X)
    if mark is None:
        return
    rows = np.random.default_rng(0).permutation(len(X))[:_ROWS_TO_COMPARE]
    solution = solve(X[rows])
    is_inside = ~np.isnan(solution.value)
    rows = rows[is_inside]
    u = solution.value[is_inside]
    given = np.asarray(y, np.float64).reshape(len(X))[rows]
    if len(rows) and _disagrees(X[rows], given, u, solution.std[is_inside]):
        worst = np.abs(given - u).argmax()
        raise ValueError(
            f"X looks scaled, as {mark}, and y is not the solution there: at "
            f"{brief(X[rows[worst]])} y is {given[worst]:.4g} and the solution {u[worst]:.4g}. X "
            "must be in the problem's own units, so remove the scaler. If there is none, fit "
            "without y, or with other rows."
        )


def _scaler_mark(X: Floats) -> str | None:
    """What scikit-learn's scalers make true of every column or row, if X shows it."""
    if len(X) < _FEWEST_ROWS:
        return None
    low, lower, median, upper, high = np.quantile(X, [0, 0.25, 0.5, 0.75, 1], axis=0)
    spread = X.std(axis=0)
    tests = {
        "each column runs from 0 to 1": np.append(low, high - 1),
        "each column's largest size is 1": np.maximum(-low, high) - 1,
        "each column has the standard deviation 1": spread - 1,
        "each column has the interquartile range 1": upper - lower - 1,
        "each row has the length 1": np.linalg.norm(X, axis=1) - 1,
    }
    slack = 1e-6  # Scalers keep float32.
    scale = np.maximum(spread, 1e-300)
    # A grid has these marks with no scaler. It shows by its symmetry.
    if (np.abs(low + high - lower - upper) > slack * scale).any():
        tests["each column has the mean 0"] = X.mean(axis=0) / scale
        tests["each column has the median 0"] = median / scale
        if X.shape[1] > 1:
            tests["the columns have one range"] = (np.ptp(low) + np.ptp(high)) / scale
    return next((mark for mark, gaps in tests.items() if np.abs(gaps).max() < slack), None)


def _disagrees(X: Floats, y: Floats, u: Floats, std: Floats) -> bool:
    """Whether y − u has half the variance of y, or a smooth trend beyond chance (an F-test).

    Noise in y is no fault. Shifted points leave a trend, however slight the shift.
    """
    from scipy.stats import f

    residuals = y - u
    noise = math.hypot(np.sqrt(np.mean(std**2)), _LEAST_DISAGREEMENT * max(y.std(), u.std()))
    if np.sqrt(np.mean(residuals**2)) > max(y.std() / math.sqrt(2), 5 * noise):
        return True
    design = np.column_stack([np.ones(len(X)), X, u, X**2, X * u[:, None]])
    effects, _, n_terms, _ = np.linalg.lstsq(design, residuals)
    trend = design @ effects
    n_free = len(X) - n_terms
    if n_free < 2 or np.sqrt(np.mean(trend**2)) <= noise:
        return False
    scatter = np.sum((residuals - trend) ** 2) / n_free
    return bool(np.sum(trend**2) / n_terms > f.isf(_FALSE_ALARMS, n_terms, n_free) * scatter)


def _refuse_shuffled(problem: Any, X: Any) -> None:
    is_family = isinstance(problem, ProblemFamily)
    if is_family:
        refuse_shuffled_parameters(problem, X)
    dim = problem.dim if is_family else problem.domain.dim
    refuse_shuffled_columns(X, dim)
    columns = [str(column).lower() for column in getattr(X, "columns", ())]
    has_time = problem.has_time if is_family else isinstance(problem, TransientProblem)
    if has_time and {"t", "time"} & set(columns[:dim]):
        raise ValueError(
            f"X has the columns {brief(columns)}, and columns are read by position: the "
            f"coordinates{_later_columns(problem)}. Put them in that order."
        )


def checked_points(estimator: Any, X: Any) -> NDArray[Any]:
    """Finite float32 or float64 rows of the width that the estimator was fitted for."""
    has_names = hasattr(estimator, "feature_names_in_")
    if has_names:
        validate_data(estimator, X, reset=False, skip_check_array=True)
    if hasattr(estimator, "problem_"):
        _refuse_shuffled(estimator.problem_, X)
    elif not has_names:
        refuse_shuffled_columns(X, estimator.n_features_in_)
    points = check_array(
        X, dtype=[np.float64, np.float32], ensure_all_finite=False, ensure_min_samples=0
    )
    if points.shape[1] != estimator.n_features_in_:
        raise ValueError(
            f"X has {points.shape[1]} features, but {type(estimator).__name__} is expecting "
            f"{estimator.n_features_in_} features as input. Give one row for each point and one "
            f"column for each coordinate{_later_columns(getattr(estimator, 'problem_', None))}."
        )
    if not np.isfinite(points).all():
        as_floats("X", points)
    return points
