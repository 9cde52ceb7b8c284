"""Particular solutions: polynomials that solve the equation for a polynomial source, to rounding.

If f is a polynomial by its formula, the control covers it and walks sample no source. Any other f
is fitted by polynomials of rising degree, and walks carry the difference.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from itertools import combinations_with_replacement

import numpy as np

from .._arguments import Floats
from .._costs import least_squares as least_squares_cost
from ..formulas import Node
from ..problems import PreparedProblem
from ._basis import Basis, FitOperator
from ._control import Control
from ._polynomials import (
    Monomial,
    MonomialTree,
    Polynomial,
    Polynomials,
    combination,
    derivative,
    laplacian,
    product,
    times,
)
from ._rows import Sampler
from ._spline import spline_solution
from ._stages import Budget, least_squares


@dataclass(frozen=True)
class SourceTuning:
    #: A formula of a higher degree, or with more terms, is fitted rather than expanded.
    most_degree: int = 16
    most_terms: int = 400
    #: The degrees of the fits. Where one has more terms than this, mixed terms are left out.
    fitted_degrees: tuple[int, ...] = (2, 4, 6, 8, 10, 12)
    most_fitted_terms: int = 210
    #: In the plane, a source that polynomials miss by more than this fraction gets a spline.
    close_enough: float = 1e-7
    #: A solution within this factor of the size to be expected is not worth improving on.
    modest: float = 8.0
    #: Beyond this factor over that size, the fit could not cancel it on the boundary.
    tolerable: float = 1e4
    #: The terms that a solution may take, whatever is left of the budget.
    free_terms: int = 1500
    #: The operations to cancel one term, and the passes after which a series has not converged.
    term_cost: float = 4e3
    most_passes: int = 60


TUNING = SourceTuning()
_NEGLIGIBLE = 1e-15

_Inverse = Callable[[Monomial], tuple[Monomial, float]]


def particular_solutions(
    sampler: Sampler, budget: Budget, varies_in_time: bool = False
) -> Iterator[Control]:
    """Controls for ever closer models of f, each worked out only when it is asked for."""
    problem = sampler.problem
    is_steady = problem.horizon is None
    if problem.data.source.constant == 0 or (problem.domain.is_open and is_steady):
        return  # In an open domain a steady polynomial grows without bound.
    exact = _exact_polynomial(problem, sampler.operator)
    control = None if exact is None else _solved(sampler, exact, budget, is_exact=True)
    if control is None and is_steady and sampler.operator.dim == 2:
        control = _spline_control(sampler, budget)
    if control is not None:
        yield control
    elif not problem.domain.is_open:  # A fitted polynomial would run wild beyond the window.
        yield from _fitted_solutions(sampler, budget, varies_in_time)


def _fitted_solutions(sampler: Sampler, budget: Budget, varies_in_time: bool) -> Iterator[Control]:
    least_misfit = math.inf
    for monomials in _monomials_by_degree(sampler.operator.dim + varies_in_time):
        lanes, values = _source_sample(sampler, 128 + 5 * len(monomials))
        budget.spent += least_squares_cost(len(values), len(monomials))
        source, misfit = _fitted_polynomial(monomials, lanes, values)
        if misfit < least_misfit / 2:
            control = _solved(sampler, source, budget, is_exact=False)
            if control is None:
                return
            yield control
            least_misfit = misfit
        if misfit <= 1e-12 * np.abs(values).max() or budget.left < 0:
            return


def _source_sample(sampler: Sampler, count: int) -> tuple[Floats, Floats]:
    """Random lanes, and f there."""
    points = sampler.operator.to_points(sampler.inner(count))
    horizon = sampler.problem.horizon
    moments = None if horizon is None else horizon * sampler.rng.random(count)
    return sampler.nothing.lanes(points, moments), sampler.problem.data.source(points, moments)


def _solved(sampler: Sampler, source: Polynomial, budget: Budget, is_exact: bool) -> Control | None:
    operator = sampler.operator
    horizon = sampler.problem.horizon
    scaled = combination([(1 / operator.time_scale, source)])
    if horizon is None:
        solution = _steady_solution(operator, scaled, budget)
    else:
        solution = _timed_solution(operator, scaled, horizon * operator.time_scale, budget)
    if solution is None:
        return None
    pair = Polynomials.single(operator, solution), Polynomials.single(operator, source)
    return _control_of(sampler, *pair, is_exact)


def _control_of(sampler: Sampler, solution: Basis, source: Basis, is_exact: bool) -> Control:
    points = sampler.operator.to_points(sampler.inner(64))
    rounding = float(np.max(solution.local_rounding(sampler.nothing.lanes(points))))
    return replace(
        sampler.nothing,
        bases=(solution,),
        sources=(source,),
        covers_source=is_exact,
        rounding=rounding,
    )


def _spline_control(sampler: Sampler, budget: Budget) -> Control | None:
    """A spline, if it does better than any polynomial. It gains so much that it is not charged."""
    *_, monomials = _monomials_by_degree(2)
    lanes, values = _source_sample(sampler, 16 * len(monomials))
    _, misfit = _fitted_polynomial(monomials, lanes, values)
    if misfit < TUNING.close_enough * np.abs(values).max():
        return None
    spline = spline_solution(sampler, budget.left)
    if spline is None:
        return None
    source = replace(spline, is_source=True)
    left = math.hypot(*(values - source.apply(lanes)[0])) / math.sqrt(len(values))
    if left > max(misfit, 1e-12 * np.abs(spline.grid).max()):
        return None
    return _control_of(sampler, spline, source, is_exact=False)


def _monomials_by_degree(dim: int) -> Iterator[list[Monomial]]:
    for degree in TUNING.fitted_degrees:
        if math.comb(dim + degree, degree) <= TUNING.most_fitted_terms:
            yield [
                monomial
                for count in range(degree + 1)
                for monomial in combinations_with_replacement(range(dim), count)
            ]
        elif dim * degree <= TUNING.most_fitted_terms or degree == TUNING.fitted_degrees[0]:
            yield [(), *((axis,) * (power + 1) for axis in range(dim) for power in range(degree))]


def _fitted_polynomial(
    monomials: list[Monomial], lanes: Floats, values: Floats
) -> tuple[Polynomial, float]:
    """The least-squares polynomial without its idle terms, and the misfit to expect elsewhere."""
    columns = MonomialTree.of([{monomial: 1.0} for monomial in monomials])(lanes)
    sizes = np.abs(columns).max(axis=1)
    system = np.vstack([columns / sizes[:, None], values])
    coefficients, residuals = least_squares(system, 1e-13)
    misfit = residuals[-1] * math.sqrt(len(values)) / (len(values) - len(sizes))
    idle = max(0.1 * misfit, 1e-13 * np.abs(values).max())
    terms = zip(monomials, coefficients.tolist(), sizes.tolist(), strict=True)
    return {monomial: value / size for monomial, value, size in terms if abs(value) > idle}, misfit


def _timed_solution(
    operator: FitOperator, source: Polynomial, span: float, budget: Budget
) -> Polynomial | None:
    """The Taylor series in τ ≤ span of the p with ∂p/∂τ = Lp + source, and p = 0 at τ = 0."""
    dim = operator.dim
    extents = [*operator.extents.tolist(), span]
    by_order: list[Polynomial] = [{} for _ in range(TUNING.most_passes)]
    for monomial, value in source.items():
        order = monomial.count(dim)
        by_order[order][monomial[: len(monomial) - order]] = value
    size = _magnitude(source, extents) * span
    solution: Polynomial = {}
    term: Polynomial = {}
    for order, forcing in enumerate(by_order, start=1):
        term = combination([(1 / order, _applied(operator, term)), (1 / order, forcing)])
        budget.spent += TUNING.term_cost * len(term)
        added = {times(monomial, (dim,) * order): value for monomial, value in term.items()}
        change = _magnitude(added, extents)
        if change > TUNING.tolerable * size:
            return None
        if change <= _NEGLIGIBLE * size and not any(by_order[order:]):
            return solution
        solution |= added
    return None


def _steady_solution(
    operator: FitOperator, source: Polynomial, budget: Budget
) -> Polynomial | None:
    """A small p with ½Δp + b·∇p − rp + source = 0, or None if the budget does not buy one.

    One term of the operator is inverted, and what the others leave over is fed back in. The term
    of lowest order gives a finite series, so it is tried first. If that term is weak the series is
    huge and cancels, and the others are tried, the strongest first.
    """
    extents = operator.extents.tolist()
    inverses: list[_Inverse] = [partial(_undo_diffusion, extents)]
    if operator.speed:
        axis = int(np.argmax(np.abs(operator.drift) / operator.extents))
        inverses.append(partial(_undo_drift, axis, float(operator.drift[axis])))
    if operator.killing:
        inverses.append(lambda monomial: (monomial, -1 / operator.killing))
    # The size of each inverse's solution for a unit source: the stronger the term, the smaller.
    responses = {inverse: _magnitude(dict([inverse(())]), extents) for inverse in inverses}
    expected = _magnitude(source, extents) * min(responses.values())
    finite = inverses.pop()
    best = None
    limit = TUNING.tolerable * expected
    most_spent = budget.spent + max(budget.left / 2, TUNING.free_terms * TUNING.term_cost)
    for inverse in (finite, *sorted(inverses, key=responses.__getitem__)):
        solution = _correct_defects(operator, source, inverse, limit, budget, most_spent)
        if solution is not None:
            best = solution
            limit = _magnitude(solution, extents)
        if limit <= TUNING.modest * expected:
            break
    return best


def _magnitude(polynomial: Polynomial, extents: list[float]) -> float:
    """A bound on the sum of the sizes of the terms."""
    return sum(abs(value) * _bound(monomial, extents) for monomial, value in polynomial.items())


def _bound(monomial: Monomial, extents: list[float]) -> float:
    return math.prod(map(extents.__getitem__, monomial))


def _undo_diffusion(extents: list[float], monomial: Monomial) -> tuple[Monomial, float]:
    axes = {*monomial, extents.index(min(extents))}
    axis = min(sorted(axes), key=lambda axis: extents[axis] / (monomial.count(axis) + 1.5))
    power = monomial.count(axis)
    return times(monomial, (axis, axis)), 2 / ((power + 1) * (power + 2))


def _undo_drift(axis: int, drift: float, monomial: Monomial) -> tuple[Monomial, float]:
    return times(monomial, (axis,)), 1 / (drift * (monomial.count(axis) + 1))


def _correct_defects(
    operator: FitOperator,
    source: Polynomial,
    inverse: _Inverse,
    limit: float,
    budget: Budget,
    most_spent: float,
) -> Polynomial | None:
    """p ← p − inverse(Lp + source), unless p outgrows the limit or the budget."""
    extents = operator.extents.tolist()
    negligible = _NEGLIGIBLE * _magnitude(source, extents)
    solution: Polynomial = {}
    defect = source
    size = 0.0
    for _ in range(TUNING.most_passes):
        defect = {
            x: value for x, value in defect.items() if abs(value) * _bound(x, extents) > negligible
        }
        if not defect:
            return solution
        step = combination((-value, dict([inverse(x)])) for x, value in defect.items())
        size += _magnitude(step, extents)
        budget.spent += TUNING.term_cost * len(defect)
        if not size < limit or budget.spent > most_spent:
            return None
        solution = combination([(1.0, solution), (1.0, step)])
        defect = combination([(1.0, defect), (1.0, _applied(operator, step))])
    return None


def _applied(operator: FitOperator, polynomial: Polynomial) -> Polynomial:
    """½Δp + b·∇p − rp."""
    terms = [(0.5, laplacian(polynomial)), (-operator.killing, polynomial)]
    for axis in np.flatnonzero(operator.drift).tolist():
        terms.append((float(operator.drift[axis]), derivative(polynomial, axis)))
    return combination(terms)


class _NotPolynomial(Exception):
    """A formula is no polynomial, or too large a one."""


def _exact_polynomial(problem: PreparedProblem, operator: FitOperator) -> Polynomial | None:
    """The source as a polynomial in y, if its definition shows it to be one."""
    source = problem.data.source
    if source.constant is not None:
        return {(): source.constant}
    if source.formula is None or source.formula.has_time:
        return None
    coordinates = [
        {(): origin} | {(axis,): slope for axis, slope in enumerate(slopes) if slope}
        for origin, slopes in zip(operator.origin.tolist(), operator.matrix.tolist(), strict=True)
    ]
    try:
        return source.formula.fold([*coordinates, {}], _on_polynomials)
    except _NotPolynomial:
        return None


def _on_polynomials(node: Node, operands: Sequence[Polynomial | float]) -> Polynomial:
    terms: list[Polynomial] = [x if isinstance(x, dict) else {(): x} for x in operands]
    match node.name, operands[-1]:
        case "add", _:
            return combination((1.0, each) for each in terms)
        case "subtract", _:
            return combination(zip((1.0, -1.0), terms, strict=True))
        case "multiply", _:
            return _limited_product(*terms)
        case "divide", float(divisor) if divisor:
            return combination([(1 / divisor, terms[0])])
        case "power", float(power) if power in range(TUNING.most_degree + 1):
            return reduce(_limited_product, [terms[0]] * int(power), {(): 1.0})
    raise _NotPolynomial


def _limited_product(first: Polynomial, second: Polynomial) -> Polynomial:
    if len(first) * len(second) > 10 * TUNING.most_terms:
        raise _NotPolynomial
    result = product(first, second)
    if len(result) > TUNING.most_terms or max(map(len, result), default=0) > TUNING.most_degree:
        raise _NotPolynomial
    return result
