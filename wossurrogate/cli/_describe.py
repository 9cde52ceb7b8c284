"""The report of ``wossurrogate check``."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from .._arguments import Floats, Integers
from ..domains import FAR_PART, BoundaryPieces, Domain, is_geometry_file, load_domain, noting_units
from ..problems import EllipticProblem, ExitFunctional, load_problem, prepare
from ..walks import walk_problem

_LONGEST_VECTOR = 6


def describe_file(path: Path) -> tuple[str, Domain]:
    """The report on a problem file, or on a geometry file alone; and its domain."""
    with noting_units() as units:
        if is_geometry_file(path):
            domain = load_domain(path)
            return "\n".join([*units, *_describe_domain(domain)]), domain
        problem = load_problem(path)
    _try_fields(problem)
    lines = [*units, *_describe_domain(problem.domain), "", *_describe_equation(problem)]
    return "\n".join(lines), problem.domain


def _try_fields(problem: EllipticProblem | ExitFunctional) -> None:
    """Find now a formula that has no value somewhere, as sqrt(x) has none for x < 0."""
    rng = np.random.default_rng(0)
    n = 256
    prepared = prepare(problem)
    prepared.check_far_data()
    domain = prepared.domain
    inside = domain.sample(n, rng)
    times = None
    if isinstance(problem, ExitFunctional):
        times = rng.random(n) * (problem.horizon or walk_problem(problem).time_scale)
        problem.data.terminal(inside)
    elif (majorants := walk_problem(problem).majorants) is not None:
        _ = majorants.cells
    problem.data.plain_source(inside, times)
    if len((found := domain.draw_boundary(n, rng))[1]):
        problem.data.boundary(*found, times)


def _describe_domain(domain: Domain) -> Iterator[str]:
    yield f"Domain: {domain!r}"
    yield f"  {domain.dim}-d, from {_vector(domain.bounds[0])} to {_vector(domain.bounds[1])}"
    yield ""
    pieces = domain.boundary_pieces()
    order = np.argsort(pieces.parts, kind="stable")
    ordered = pieces.parts[order]
    extent = np.ptp(domain.core, axis=0).max() or 1.0
    rows = [["Part", "length" if domain.dim == 2 else "area", "centre", "size"]]
    for name, group in domain.part_groups().items():
        spans = np.searchsorted(ordered, np.add.outer(group, [0, 1]))
        own = np.concatenate([order[start:end] for start, end in spans])
        rows.append([name, *_describe_part(pieces, own, extent)])
    if domain.is_open:
        rows.append([FAR_PART, "", "what lies far away", ""])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        yield "  ".join(map(str.ljust, row, widths)).rstrip()
    if not pieces.is_exact:
        yield f"These are estimated from {len(pieces.parts):,} random points of the boundary."


def _describe_part(pieces: BoundaryPieces, own: Integers, extent: float) -> list[str]:
    """The area, centre and size of the pieces in the rows `own`, to the digits that are known."""
    areas = pieces.areas[own]
    if len(own) == 0:
        return ["0", "none of it was found on the boundary", ""]
    if np.isinf(areas).any():
        return ["inf", "a face of the infinite box", ""]
    centre = np.average(pieces.centres[own], axis=0, weights=areas if areas.any() else None)
    size = pieces.highs[own].max(axis=0) - pieces.lows[own].min(axis=0)
    precision = 1e-5 * extent if pieces.is_exact else 1e-2 * size.max() or 1
    step = 10.0 ** np.floor(np.log10(precision))
    area = f"{areas.sum():.6g}" if pieces.is_exact else f"~{areas.sum():.3g}"
    return [area, *(_vector(np.round(vector / step) * step) for vector in (centre, size))]


def _describe_equation(problem: EllipticProblem | ExitFunctional) -> Iterator[str]:
    values: dict[str, Any] = {}
    if isinstance(problem, ExitFunctional):
        yield "Functional: the expected payments along X = x + drift t + sigma B, up to its exit"
        values |= {"sigma": _matrix(problem.sigma), "drift": _vector(problem.drift)}
        values |= {"killing": f"{problem.killing:.6g}", "source": _field(problem.source)}
        if problem.horizon is not None:
            values |= {"horizon": f"{problem.horizon:.6g}", "terminal": _field(problem.terminal)}
    else:
        yield "Equation: div(K grad u) + b . grad u - r u + f = 0"
        values["K (diffusivity; covariance / 2)"] = _diffusivity(problem)
        drift = problem.drift
        killing = problem.killing
        values["b (drift; minus the velocity)"] = (
            f"({', '.join(map(_field, drift))})" if isinstance(drift, tuple) else _vector(drift)
        )
        values["r (killing, or reaction)"] = (
            _field(killing) if isinstance(killing, str) else f"{killing:.6g}"
        )
        values["f (source)"] = _field(problem.source)
    if isinstance(problem.boundary, Mapping):
        values |= {f"boundary on {name}": _field(value) for name, value in problem.boundary.items()}
    else:
        values["boundary"] = _field(problem.boundary)
    width = max(map(len, values))
    yield from (f"  {name:{width}}  {value}" for name, value in values.items())


def _diffusivity(problem: EllipticProblem) -> str:
    constant = _matrix(problem.covariance / 2)
    scale = _field(problem.diffusion_scale)
    return constant if scale == "1" else scale if constant == "1" else f"{constant} times {scale}"


def _field(value: Any) -> str:
    if isinstance(value, tuple):
        return " + ".join(map(_field, value)) or "0"
    return " ".join(str(value).split())


def _vector(vector: Floats) -> str:
    entries = [f"{value + 0.0:.10g}" for value in vector]
    if len(entries) > _LONGEST_VECTOR + 1:
        entries[_LONGEST_VECTOR - 1 : -1] = ["..."]
    return f"({', '.join(entries)})"


def _matrix(matrix: Floats) -> str:
    diagonal = np.diag(matrix)
    if np.abs(matrix - np.diag(diagonal)).max() > 1e-14 * np.abs(diagonal).max():
        return f"rows {', '.join(map(_vector, matrix[:_LONGEST_VECTOR]))}"
    return f"{diagonal[0]:.10g}" if np.ptp(diagonal) == 0 else f"diagonal {_vector(diagonal)}"
