"""What a surrogate's held-out points say about its error."""

from __future__ import annotations

import math
import textwrap
from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np

from .._arguments import Floats
from .._storage import stored
from ._jumps import Jump
from ._labeller import Labels
from ._scaling import root_mean_square


@dataclass(frozen=True, eq=False, repr=False)
class ErrorReport:
    """A surrogate's errors at points that played no part in training, stopping or selection.

    Attributes
    ----------
    sup : float
        The largest absolute error.
    rms : float
        The root mean square error over the uniform points, less the labels' known noise.
    relative_l2 : float
        `rms` over the root mean square of the labels.
    worst_point : ndarray of shape (d,)
        Where `sup` is reached.
    label_std : float
        The interior labels' standard error, as a root mean square; NaN after `fit(X, y)`.
    n_points : int
        The number of held-out rows, or of held-out points inside the domain.
    n_uniform : int
        How many of them are uniform in the domain. The others lie in the boundary layer, or
        where the network is roughest and so most likely to be wrong.
    n_boundary : int
        The number of further points on the boundary, where labels are exact.
    uncovered_fraction : float
        With 95% confidence, the error exceeds `sup` on at most this share of the domain (of
        future rows like X, after `fit(X, y)`). It is Wilks's bound, 1 − 0.05^(1/n_uniform).
    noise_dominates : bool
        Whether the labels' noise could account for `sup`, which then overstates the error.
    jump : float
        The largest jump found in the boundary data, or 0. No network errs by less than half of it.
    jump_point : ndarray of shape (d,) or None
        Where that jump is.
    points : ndarray of shape (n_points + n_boundary, d)
        The uniform points, then the other interior ones, then those on the boundary.
    errors : ndarray of shape (n_points + n_boundary,)
        Prediction less label at each of them.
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

    def __repr__(self) -> str:
        from_rows = math.isnan(self.label_std)
        counts = f"{self.n_points} rows" if from_rows else (
            f"{self.n_uniform} uniform, {self.n_points - self.n_uniform} in the boundary layer "
            f"or at rough spots, {self.n_boundary} on the boundary"
        )  # fmt: skip
        lines = {
            "held-out points": counts,
            "sup error": f"{self.sup:.3g} at {_point(self.worst_point)}",
            "RMS error": f"{self.rms:.3g}",
            "relative L2 error": f"{self.relative_l2:.3g}",
            "label std": "unknown" if from_rows else f"{self.label_std:.3g}",
            "uncovered fraction": f"the error may exceed the sup on {self.uncovered_fraction:.2%} "
            f"of {'such rows' if from_rows else 'the domain'} (95% confidence)",
        }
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
        if self.jump_point is not None:
            notes.append(
                f"The boundary data jump by {self.jump:.3g} at {_point(self.jump_point)}. A "
                "network is continuous, so beside the jump it errs by at least "
                f"{self.jump / 2:.3g} however long it trains. Judge it by the RMS error, or smooth "
                "the data."
            )
        return notes

    def __reduce__(self) -> tuple[Any, ...]:
        state = {field.name: getattr(self, field.name) for field in fields(self)}
        return stored(self, "wossurrogate", state)

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Self:
        return cls(**state)


def report_errors(
    labels: Labels,
    errors: Floats,
    n_uniform: int,
    n_points: int,
    rms: float,
    label_std: float = math.nan,
    jump: Jump | None = None,
) -> ErrorReport:
    """Summarise rows that are in the order uniform, other interior, boundary."""
    worst = int(np.abs(errors).argmax())
    sup, size = float(abs(errors[worst])), root_mean_square(labels.values[:n_uniform])
    rounding = 1e-12 * size
    return ErrorReport(
        sup=sup,
        rms=rms,
        relative_l2=rms / size if size else math.inf if rms else 0.0,
        worst_point=labels.points[worst].copy(),
        label_std=label_std,
        n_points=n_points,
        n_uniform=n_uniform,
        n_boundary=len(errors) - n_points,
        uncovered_fraction=-math.expm1(math.log(0.05) / n_uniform),
        noise_dominates=bool(sup > max(2 * significant_error(errors, labels.std), rounding)),
        jump=0.0 if jump is None else jump.size,
        jump_point=None if jump is None else jump.points[0],
        points=labels.points,
        errors=errors,
    )


def significant_error(errors: Floats, std: Floats) -> float:
    """The largest error that the labels' noise cannot explain."""
    return float(np.max(np.abs(errors) - 3 * std, initial=0.0))


def rms_less_noise(errors: Floats, noise: Floats) -> float:
    """The network's share of the errors, and never less than the labels can resolve.

    `noise` is half the difference between the two independent halves of each label.
    """
    unit = max(root_mean_square(errors), root_mean_square(noise))
    if not unit:
        return 0.0
    # The product of the errors against the two halves has the squared error as its mean.
    products = (errors / unit) ** 2 - (noise / unit) ** 2
    resolution = 2 * products.std() / math.sqrt(len(products))
    return min(unit * math.sqrt(max(products.mean(), resolution)), root_mean_square(errors))


def _point(point: Floats) -> str:
    shown = [f"{coordinate:.6g}" for coordinate in point[:6]]
    return f"({', '.join(shown)}{', …' if len(point) > 6 else ''})"
