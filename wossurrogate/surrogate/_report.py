"""The figures that describe a surrogate's errors, and their printed form. See `_measure`."""

from __future__ import annotations

import math
import textwrap
from dataclasses import dataclass, fields
from typing import Any, Self

from .._arguments import Floats
from .._storage import stored
from ._labels import Labels, root_mean_square


@dataclass(frozen=True, eq=False, repr=False)
class ErrorReport:
    """A surrogate's errors at points that played no part in training, stopping or selection.

    Attributes
    ----------
    sup : float
        The largest absolute error that a search finds: at held-out points, corners, edges, small
        parts and peaks of the data, and then by climbing from the worst of them.
        Where a grid's spline taught the network, the labels are as walks correct it.
    solution_range : float
        The range of the labels. `relative_sup` is `sup` over it.
    holdout_sup : float
        The largest at the random held-out points alone. After `fit(X, y)` it is `sup`.
    rms : float
        The root mean square error over the uniform points, less the labels' known noise.
    relative_l2 : float
        `rms` over the root mean square of the labels.
    gradient_rms, relative_gradient_rms : float
        The root mean square of the length of the gradient's error, over the coordinates and less
        the walks' noise; and the same over that of u's gradient. They are NaN after `fit(X, y)`.
    worst_point : ndarray of shape (d,)
        Where `sup` is reached.
    label_std : float
        The interior labels' standard error, as a root mean square; NaN after `fit(X, y)`.
    n_points : int
        The number of held-out rows, or of held-out points inside the domain.
    n_uniform : int
        How many of them are uniform in the domain. The others lie in the boundary layer, or
        are the worst that the search found.
    n_boundary : int
        The number of further points on the boundary, where labels are exact.
    uncovered_fraction : float
        With 95% confidence, the error exceeds `sup` on at most this fraction of the domain (of
        future rows like X, after `fit(X, y)`). It is Wilks's bound, 1 − 0.05^(1/n_uniform). For a
        family, it is the fraction of the parameters' box, from `n_parameter_values`.
    n_parameter_values : int
        The random values of a family's parameters or of time that were held out; else 0.
    model_bound : float or None
        If the smooth model that was compiled solves the problem more precisely than walks could,
        the labels come from it. This is then its error by the maximum principle, and part of `sup`.
    is_lower_estimate : bool
        Whether `sup` is only a lower estimate, as it is above 3-d: no search covers such a domain.
    noise_dominates : bool
        Whether the labels' noise could account for `sup`, which then overstates the error.
    jump : float
        The largest jump found in u, or 0: in the boundary data, across a contact, or in time. No
        network errs by less than half of it.
    jump_point : ndarray of shape (d,) or None
        Where that jump is.
    sup_away_from_jump, jump_radius : float
        The largest error at more than about `jump_radius` from every jump, and a hundredth of the
        duration after any jump in time. With no jump they are `sup` and 0.
    source_radius : float
        The figures leave out this distance around each `PointSource`, where u is unbounded; else 0.
    points : ndarray of shape (n_points + n_boundary, d)
        The uniform points, then the other interior ones, then those on the boundary.
    errors : ndarray of shape (n_points + n_boundary,)
        Prediction less label at each of them.

    References
    ----------
    Wilks, S. S. (1941). Determination of sample sizes for setting tolerance limits. *Annals of
    Mathematical Statistics* 12, 91–96.

    Examples
    --------
    >>> from wossurrogate import EllipticProblem, SurrogateRegressor
    >>> from wossurrogate.domains import Box
    >>> saddle = EllipticProblem(Box([0, 0], [1, 1]), boundary="x * y")
    >>> report = SurrogateRegressor(saddle, random_state=0).fit().error_report_
    >>> report.rms < report.holdout_sup <= report.sup < 1e-6
    True
    """

    sup: float
    rms: float
    relative_l2: float
    worst_point: Floats
    label_std: float
    n_points: int
    n_uniform: int
    n_boundary: int
    uncovered_fraction: float
    noise_dominates: bool
    jump: float
    jump_point: Floats | None
    points: Floats
    errors: Floats
    holdout_sup: float = math.nan
    sup_away_from_jump: float = math.nan
    jump_radius: float = 0.0
    source_radius: float = 0.0
    n_parameter_values: int = 0
    model_bound: float | None = None
    solution_range: float = math.nan
    gradient_rms: float = math.nan
    relative_gradient_rms: float = math.nan
    is_lower_estimate: bool = False

    @property
    def relative_sup(self) -> float:
        """`sup` over `solution_range`."""
        return ratio(self.sup, self.solution_range)

    def __repr__(self) -> str:
        from_rows = math.isnan(self.label_std)
        counts = f"{self.n_points} rows"
        whole = "such rows"
        if not from_rows:
            counts = (
                f"{self.n_uniform} uniform, {self.n_points - self.n_uniform} in the boundary layer "
                f"or from the search, {self.n_boundary} on the boundary"
            )
            whole = "the domain"
        if self.n_parameter_values:
            whole = "the parameters' box"
            counts += f"; at {self.n_parameter_values} random values and the corners"
        lines = {
            "held-out points": counts,
            "sup error": f"{self.sup:.3g} at {_point(self.worst_point)}",
            "sup over u's range": f"{self.relative_sup:.3g}",
            "without the search": f"{self.holdout_sup:.3g}",
            "away from the jump": f"{self.sup_away_from_jump:.3g}, beyond {self.jump_radius:.3g}",
            "RMS error": f"{self.rms:.3g}",
            "relative L2 error": f"{self.relative_l2:.3g}",
            "gradient RMS error": f"{self.gradient_rms:.3g}, or {self.relative_gradient_rms:.3g} "
            "of the gradient's RMS",
            "label std": "unknown" if from_rows else f"{self.label_std:.3g}",
            "uncovered fraction": f"the error may exceed the sup on {self.uncovered_fraction:.2%} "
            f"of {whole} (95% confidence)",
        }
        if from_rows or math.isnan(self.holdout_sup):
            del lines["without the search"]
        if math.isnan(self.solution_range):
            del lines["sup over u's range"]
        if math.isnan(self.gradient_rms):
            del lines["gradient RMS error"]
        if not self.jump_radius:
            del lines["away from the jump"]
        table = [f"{name:<20}{text}" for name, text in lines.items()]
        return "\n".join(table + [textwrap.fill(note, 100) for note in self._notes()])

    def _notes(self) -> list[str]:
        notes = []
        if math.isnan(self.label_std):
            notes.append("These errors are measured against y, so they include any noise in y.")
        if self.noise_dominates:
            notes.append(
                "Label noise dominates: the figures show the walks' error more than the "
                "network's, which may be much smaller. More max_time or max_walks, or a smaller "
                "n_holdout, gives each held-out point more walks."
            )
        elif self.label_std > 3 * self.rms > 0:
            notes.append("The labels are too noisy to resolve the RMS error: read it as a ceiling.")
        if self.is_lower_estimate:
            notes.append(
                "The sup error is a lower estimate: in so many dimensions, a longer search may "
                "find an error that is about twice as large."
            )
        if self.jump_point is not None:
            notes.append(
                f"The solution jumps by {self.jump:.3g} at {_point(self.jump_point)}. A "
                "network is continuous, so beside the jump it errs by at least "
                f"{self.jump / 2:.3g} however long it trains. Judge it away from the jump, or "
                "smooth the data."
            )
        if self.model_bound is not None:
            notes.append(
                "The labels come from the smooth model behind the network. It agrees with walks, "
                "and its residuals on the boundary and in the equation put it within "
                f"{self.model_bound:.3g} of u. The sup error includes that."
            )
        if self.source_radius:
            notes.append(
                "u is infinite at a point source, and no network is. These figures leave out the "
                f"points within {self.source_radius:.3g} of one."
            )
        return notes

    def __reduce__(self) -> tuple[Any, ...]:
        state = {field.name: getattr(self, field.name) for field in fields(self)}
        return stored(self, "wossurrogate", state)

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Self:
        return cls(**state)


def _point(point: Floats) -> str:
    shown = [f"{coordinate:.6g}" for coordinate in point[:6]]
    return f"({', '.join(shown)}{', …' if len(point) > 6 else ''})"


def ratio(error: float, size: float) -> float:
    return error / size if size else math.inf if error else 0.0


def report_errors(
    labels: Labels,
    errors: Floats,
    sizes: Floats,
    n_uniform: int,
    n_points: int,
    rms: float,
    **details: Any,
) -> ErrorReport:
    """Summarise rows that are in the order uniform, other interior, boundary.

    `sizes` are those of the errors, with any allowance for the labels' own.
    """
    worst = int(sizes.argmax())
    sup = float(sizes[worst])
    size = root_mean_square(labels.values[:n_uniform])
    rounding = 1e-12 * size
    plain: dict[str, Any] = {"label_std": math.nan, "jump": 0.0, "jump_point": None}
    details = plain | {"holdout_sup": sup, "sup_away_from_jump": sup} | details
    n_independent = details.get("n_parameter_values") or n_uniform
    return ErrorReport(
        sup=sup,
        rms=rms,
        relative_l2=ratio(rms, size),
        worst_point=labels.points[worst].copy(),
        n_points=n_points,
        n_uniform=n_uniform,
        n_boundary=len(errors) - n_points,
        uncovered_fraction=-math.expm1(math.log(0.05) / n_independent),
        noise_dominates=bool(sup > max(2 * labels.significant(sizes).max(), rounding)),
        points=labels.points,
        errors=errors,
        **details,
    )
