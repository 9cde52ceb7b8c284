"""Levenberg–Marquardt with geodesic acceleration (Transtrum and Sethna, 2012)."""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol

import numpy as np

from ..._arguments import Floats
from ...networks import SmoothNetwork
from .._deadline import Deadline
from .._labels import Predictor
from .._scaling import Scaling
from ._equation import Equation
from ._pool import Rows

# Relative to the mean of the normal matrix's diagonal.
_FIRST_DAMPING = 1e-2
_LEAST_DAMPING = 1e-14
_MOST_DAMPING = 1e4
# The share of a step over which the second derivative along it is differenced.
_PROBE = 0.1
# A step is refused if its second-order part is more than this share of its first-order part.
_MOST_ACCELERATION = 0.75


class Model(Protocol):
    """A function of points that is smooth in its parameters. Its values are in `units`."""

    parameters: Floats
    units: Scaling

    def inputs(self, points: Floats) -> Floats:
        """What does not depend on the parameters, with one column for each point."""

    def values(self, parameters: Floats, inputs: Floats) -> Floats: ...

    def jacobian(self, inputs: Floats) -> Floats:
        """The values' derivatives, with one row for each parameter."""

    def network(self) -> SmoothNetwork: ...


def predictor(model: Model) -> Predictor:
    """u at any rows, by the model's present parameters."""
    parameters = model.parameters
    units = model.units

    def predict(points: Floats) -> Floats:
        blocks = np.array_split(points, len(points) // 4096 + 1)
        values = np.concatenate([model.values(parameters, model.inputs(b)) for b in blocks])
        return units.level + units.size * values

    return predict


class Descent:
    """Moves a model's parameters. The damping carries over from one set of rows to the next.

    A step that lowers the sum of squares by less than the share `stalled` ends a run.
    """

    def __init__(self, damping: float = _FIRST_DAMPING, stalled: float = 1e-5) -> None:
        self._damping = damping
        self._stalled = stalled

    def run(
        self,
        model: Model,
        rows: Rows,
        n_steps: int,
        deadline: Deadline,
        equation: Equation | None = None,
    ) -> int:
        """Take at most `n_steps`, and return how many."""
        residuals, jacobian_of = _least_squares(model, rows, equation)
        current = residuals(model.parameters)
        self._damping = min(self._damping, _FIRST_DAMPING)
        for count in range(1, n_steps + 1):
            jacobian = jacobian_of()
            normal = jacobian @ jacobian.T
            gradient = jacobian @ current
            loss = current @ current
            while self._damping < _MOST_DAMPING:
                if (solve := _damped_solver(normal, self._damping)) is not None:
                    velocity = -solve(gradient)
                    slope = (residuals(model.parameters + _PROBE * velocity) - current) / _PROBE
                    bend = -solve(jacobian @ (slope - velocity @ jacobian)) / _PROBE
                    moved = model.parameters + velocity + bend
                    is_short = bend @ bend <= _MOST_ACCELERATION**2 * (velocity @ velocity)
                    if is_short and (trial := residuals(moved)) @ trial < loss:
                        model.parameters = moved
                        current = trial
                        self._damping = max(self._damping / 3, _LEAST_DAMPING)
                        break
                self._damping *= 2.5
                if not loss > 1e-30:  # Nothing but rounding is left.
                    return count
            if not current @ current < (1 - self._stalled) * loss or not deadline.left():
                return count
        return n_steps


def _least_squares(
    model: Model, rows: Rows, equation: Equation | None
) -> tuple[Callable[[Floats], Floats], Callable[[], Floats]]:
    """The residuals for any parameters, and their Jacobian at the model's own."""
    inputs = model.inputs(rows.points)
    (level, size) = (model.units.level, model.units.size or 1.0)
    targets = (rows.values - level) / size
    if equation is not None:
        stencils = model.inputs(equation.points)
        factor = len(equation.values) ** -0.5
        wanted = -equation.residuals(lambda points: np.full(len(points), level)) / size

    def residuals(parameters: Floats) -> Floats:
        plain = rows.factors * (model.values(parameters, inputs) - targets)
        if equation is None:
            return plain
        applied = equation.operator(model.values(parameters, stencils))
        return np.append(plain, factor * (applied - wanted))

    def jacobian() -> Floats:
        plain = model.jacobian(inputs)
        plain *= rows.factors
        if equation is None:
            return plain
        blocks = np.array_split(np.arange(len(wanted)), stencils.shape[1] // 2048 + 1)
        each = stencils.reshape(len(stencils), len(wanted), -1)
        found = (model.jacobian(each[:, b].reshape(len(each), -1)) for b in blocks)
        return np.hstack([plain, *(factor * equation.operator(block) for block in found)])

    return residuals, jacobian


def _damped_solver(normal: Floats, damping: float) -> Callable[[Floats], Floats] | None:
    """Solves with a relative ridge on the diagonal; None if rounding leaves that indefinite."""
    from scipy.linalg.lapack import dpotrf, dpotrs

    matrix = normal.copy()
    matrix.flat[:: len(matrix) + 1] += damping * normal.trace() / len(normal)
    factor, failed = dpotrf(matrix.T, lower=True, clean=False, overwrite_a=True)
    return None if failed else lambda right_side: dpotrs(factor, right_side, lower=True)[0]
