"""½Δu + b·∇u − r u + f = 0 on a box, or = ∂u/∂τ after a time τ, solved directly as a train.

Collocation at each axis's nodes gives it a matrix Aₖ for ½∂² + bₖ∂ on its inner nodes, with the
conditions at both ends eliminated. Their data join f in a right side F. The Aₖ commute, so if

    1/(λ + r) ≈ Σⱼ Kⱼ exp(−λtⱼ)

on their spectrum, then u = Σⱼ Kⱼ exp(tⱼA₁) ⊗ ⋯ ⊗ exp(tⱼA_d) F on the inner nodes (Grasedyck,
2004). Each term has the ranks of F. The tⱼ are evenly spaced in log t, and the Kⱼ are fitted by
least squares. Time is one more axis, with a condition at one end and a matrix A₀ for −∂/∂τ. Then
the Kⱼ are matrices along it, and fit (λ + r − A₀)⁻¹.

The data of all the faces are one tensor. A node takes those of the first axis that it is at an end
of, and an inner node has 0, so no function is called where it may not be defined.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm
from scipy.special import roots_jacobi

from .._arguments import Floats, Integers
from ._algebra import Images, mapped, mapped_in_turn, rounded, sketched_sum
from ._cross import Tensor, cross
from ._train import DEGREE, Axis, Train


@dataclass(frozen=True)
class BoxTuning:
    #: Cells are even in s, where z ∝ tanh(grading × s). This makes the outer ones a tenth of the
    #: middle ones, for the singularities at edges. A thin layer raises it, up to the second.
    grading: tuple[float, float] = (2.0, 4.5)
    #: The cells of an axis for each unit of its grading.
    cells: float = 10.0
    #: The first cell in time, over the shorter of the horizon and the slowest decay's time; and
    #: the ratio of neighbouring cells. Radau's points of this degree lose little up to 6.
    first_time: float = 2e-3
    time_ratio: float = 5.0
    #: The spacing of log t. It gives seven digits, and shrinks as drift sharpens fronts.
    log_step: tuple[float, float] = (0.45, 0.15)
    #: Under a horizon the sum also stands for delays, which takes a finer spacing.
    timed_step_factor: float = 0.6
    #: Under strong drift, the half angle in radians of the sector on which the sum is fitted.
    most_angle: float = 1.2
    #: The data's tolerance.
    tolerance: float = 1e-7


TUNING = BoxTuning()


class Side(NamedTuple):
    """The condition value × u + slope × ∂u/∂zₖ = data, on a face."""

    value: float
    slope: float


@dataclass(frozen=True)
class BoxEquation:
    """With a horizon, places have the time τ as their first coordinate.

    Attributes
    ----------
    bounds : ndarray of shape (2, d)
    sides : sequence of Side
        Face 2k is at the lower end of axis k, and face 2k + 1 at its upper end.
    source : callable
        f at places of shape (n, m).
    data : callable
        Of places and their faces. Face −1 is τ = 0, where the data are u itself.
    """

    bounds: Floats
    drift: Floats
    killing: float
    horizon: float | None
    sides: Sequence[Side]
    source: Callable[[Floats], Floats]
    data: Callable[[Floats, Integers], Floats]


class _Line:
    """Collocation along one axis. Each matrix acts on values at nodes.

    Attributes
    ----------
    inner : ndarray
        The restriction to the inner nodes.
    extension, lift : ndarray
        The function with given inner values and no data at the ends, and that with the reverse.
    matrix, load : ndarray
        The operator on each of those two, at the inner nodes.
    """

    def __init__(
        self, axis: Axis, nodes: Floats, slope: float, bend: float, sides: Sequence[Side]
    ) -> None:
        self.axis = axis
        self.nodes = nodes
        self.to_coefficients = np.linalg.inv(axis.design(nodes))
        first, second = (axis.design(nodes, order) @ self.to_coefficients for order in (1, 2))
        eye = np.eye(len(nodes))
        conditions = eye.copy()
        ends = [0, len(nodes) - 1][: len(sides)]
        #: Conditions are divided by these, so that all data are in the units of u.
        self.units = [side.value + abs(side.slope) / np.ptp(nodes) for side in sides]
        for end, side, unit in zip(ends, sides, self.units, strict=True):
            conditions[end] = (side.value * eye[end] + side.slope * first[end]) / unit
        solutions = np.linalg.inv(conditions)
        self.inner = np.delete(eye, ends, axis=0)
        self.extension = solutions @ self.inner.T
        self.lift = solutions @ (eye - self.inner.T @ self.inner)
        operator = self.inner @ (slope * first + bend * second)
        self.matrix = operator @ self.extension
        self.load = operator @ self.lift
        #: From values at the nodes to the coordinates in which trains are rounded.
        self.to_norm = axis.to_norm @ self.to_coefficients


def solve_on_box(
    equation: BoxEquation,
    refinement: float,
    most_rank: int,
    most_entries: float,
    rng: np.random.Generator,
) -> Train:
    """The solution, with `refinement` times the usual cells, and with time as its first axis.

    The source and the boundary's data are each read at up to about `most_entries` places.
    """
    approximate = partial(
        cross, tolerance=TUNING.tolerance, most_rank=most_rank, most_entries=most_entries, rng=rng
    )
    lines = [_space_line(equation, k, refinement) for k in range(len(equation.drift))]
    spectra = [-np.linalg.eigvals(line.matrix).real for line in lines]
    # Drift raises the lowest eigenvalue by more than it hastens the decay.
    undrifted = (np.pi / np.ptp(equation.bounds, axis=0)) ** 2 / 2
    lowest = np.minimum([spectrum.min() for spectrum in spectra], undrifted)
    highest = sum(spectrum.max() for spectrum in spectra)
    clock = np.zeros((1, 1))
    space = lines
    if equation.horizon is not None:
        lines = [_time_line(equation.horizon, lowest.sum() + abs(equation.killing)), *space]
        clock = lines[0].matrix
    times, weights = _exponential_sum(equation, clock, float(lowest.sum()), highest)

    flows = [
        expm(times[:, None, None] * (line.matrix + rate * np.eye(len(line.matrix))))
        for line, rate in zip(space, lowest, strict=True)
    ]
    if equation.horizon is None:
        flows[0] = weights * flows[0]
    else:
        flows.insert(0, weights)
    flows = [line.to_norm @ line.extension @ flow for line, flow in zip(lines, flows, strict=True)]

    inner = [line.inner for line in lines]
    data = approximate(_boundary_tensor(equation, lines), [len(line.nodes) for line in lines])
    loads = mapped_in_turn(data, inner, [line.load for line in lines], inner)
    lifted = mapped_in_turn(
        data,
        [line.extension @ line.inner for line in lines],
        [line.lift for line in lines],
        [np.eye(len(line.nodes)) for line in lines],
    )
    terms = [
        Images(approximate(_source_tensor(equation, lines), [len(each) for each in inner]), flows),
        Images(rounded(loads, 1e-13, 2 * most_rank), flows),
        Images(lifted, [line.to_norm[None] for line in lines]),
    ]
    total = sketched_sum(terms, most_rank, rng)
    axes = tuple(line.axis for line in lines)
    return Train(axes, tuple(mapped(total, [axis.from_norm for axis in axes])))


def _space_line(equation: BoxEquation, k: int, refinement: float) -> _Line:
    lower, upper = equation.bounds[:, k]
    half = (upper - lower) / 2
    rates = [
        2 / np.ptp(equation.bounds, axis=0).min(),
        abs(equation.drift[k]),
        math.sqrt(abs(equation.killing) / 2),
        1 / math.sqrt(equation.horizon or math.inf),
    ]
    grading = min(TUNING.grading[0] + math.log(half * max(rates)) / 2, TUNING.grading[1])
    even = np.linspace(-1, 1, round(refinement * TUNING.cells * grading) + 1)
    axis = Axis.on(lower + half * (1 + np.tanh(grading * even) / np.tanh(grading)))
    return _Line(axis, axis.nodes, equation.drift[k], 0.5, equation.sides[2 * k : 2 * k + 2])


def _time_line(horizon: float, decay: float) -> _Line:
    """Continuous pieces, collocated at Radau's points, which damps the fast modes."""
    first = TUNING.first_time * horizon / max(decay * horizon, 1.0)
    n_cells = math.ceil(math.log(horizon / first, TUNING.time_ratio))
    breaks = np.append(0.0, np.geomspace(first, horizon, n_cells + 1))
    # A cell's last point stays just inside it, where the derivative is that cell's.
    fractions = np.append((1 + roots_jacobi(DEGREE - 1, 1, 0)[0]) / 2, 1 - 1e-12)
    nodes = np.append(0.0, breaks[:-1, None] + np.diff(breaks)[:, None] * fractions)
    return _Line(Axis.on(breaks, DEGREE), nodes, -1.0, 0.0, [Side(1.0, 0.0)])


def _exponential_sum(
    equation: BoxEquation, clock: Floats, lowest: float, highest: float
) -> tuple[Floats, Floats]:
    """tⱼ and Kⱼ with Σⱼ Kⱼ exp(−μtⱼ) ≈ (lowest + μ + r − clock)⁻¹, for μ from 0 to `highest`."""
    slowest = max(lowest + equation.killing, 1 / (equation.horizon or math.inf), 1e-14 * highest)
    peclet = float(np.abs(equation.drift * np.ptp(equation.bounds, axis=0)).max())
    step = max(TUNING.log_step[0] / math.sqrt(1 + peclet / 8), TUNING.log_step[1])
    if equation.horizon is not None:
        step *= TUNING.timed_step_factor
    highest += slowest
    times = np.exp(np.arange(math.log(0.03 / highest), math.log(20 / slowest), step))
    # With drift the Aₖ are far from normal, so the sum must hold on a sector about the spectrum.
    angle = TUNING.most_angle * peclet / (peclet + 8)
    rates = np.geomspace(slowest / 10, highest, 3 * len(times)) * np.exp(1j * angle) + slowest
    shifts = rates - slowest + lowest + equation.killing
    inverses = np.linalg.inv(shifts[:, None, None] * np.eye(len(clock)) - clock)
    # Rows are scaled for a relative error, and the unknowns as the trapezoid rule's weights.
    products = np.outer(rates, times)
    wanted = rates[:, None] * inverses.reshape(len(rates), -1)
    factors = np.linalg.lstsq(_parts(products * np.exp(-products)), _parts(wanted), 1e-9)[0]
    weights = factors * (times * np.exp(-slowest * times))[:, None]
    return times, weights.reshape(len(times), *clock.shape)


def _parts(rows: np.ndarray) -> Floats:
    return np.vstack([rows.real, rows.imag])


def _boundary_tensor(equation: BoxEquation, lines: list[_Line]) -> Tensor:
    n_times = len(lines) - len(equation.drift)
    last = np.array([len(line.nodes) - 1 for line in lines])
    last[:n_times] = 0
    # Face −1 takes the last of these.
    units = np.array([*(unit for line in lines[n_times:] for unit in line.units), 1.0])
    places_of = _lookup([line.nodes for line in lines])

    def tensor(indices: Integers) -> Floats:
        is_end = (indices == 0) | (indices == last)
        rows = np.flatnonzero(is_end.any(axis=1))
        axes = is_end.argmax(axis=1)[rows]
        faces = np.maximum(2 * (axes - n_times) + (indices[rows, axes] > 0), -1)
        values = np.zeros(len(indices))
        values[rows] = equation.data(places_of(indices[rows]), faces) / units[faces]
        return values

    return tensor


def _source_tensor(equation: BoxEquation, lines: list[_Line]) -> Tensor:
    places_of = _lookup([line.inner @ line.nodes for line in lines])
    return lambda indices: equation.source(places_of(indices))


def _lookup(nodes: list[Floats]) -> Callable[[Integers], Floats]:
    """From rows of indices to places."""
    table = np.concatenate(nodes)
    offsets = np.cumsum([0, *map(len, nodes[:-1])])
    return lambda indices: table[indices + offsets]
