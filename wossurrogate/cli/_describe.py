"""The report of ``wossurrogate check``."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from .._arguments import Floats, Integers
from ..domains import FAR_PART, BoundaryPieces, Domain, is_geometry_file, load_domain, noting_units
from ..problems import (
    EllipticProblem,
    ExitFunctional,
    Materials,
    Problem,
    TransientProblem,
    load_problem,
    prepare,
)
from ..walks import walk_problem

_LONGEST_VECTOR = 6


def describe_file(path: Path) -> tuple[str, Domain, Materials | None]:
    """The report on a problem file, or on a geometry file alone; its domain and its materials."""
    with noting_units() as units:
        if is_geometry_file(path):
            domain = load_domain(path)
            return "\n".join([*units, *_describe_domain(domain)]), domain, None
        problem = load_problem(path)
    _try_fields(problem)
    lines = [*units, *_describe_domain(problem.domain), "", *_describe_equation(problem)]
    if problem.data.materials is not None:
        lines += ["", *_describe_materials(problem, problem.data.materials)]
    for point in prepare(problem).floating_points:
        lines.append(
            f"The body at {_vector(point)} has only fluxes. They balance, and u has mean 0."
        )
    return "\n".join(lines), problem.domain, problem.data.materials


def _try_fields(problem: Problem) -> None:
    """Find now a formula that has no value somewhere, as sqrt(x) has none for x < 0."""
    rng = np.random.default_rng(0)
    n = 256
    prepared = prepare(problem)
    prepared.check_far_data()
    data = problem.data
    inside = prepared.domain.sample(n, rng)
    times = None
    if isinstance(problem, ExitFunctional):
        times = rng.random(n) * (problem.horizon or walk_problem(problem).time_scale)
        data.terminal(inside)
    elif data.transient is not None:
        times = rng.random(n) * data.transient.duration
        data.transient.initial(inside)
    elif data.materials is None and (majorants := walk_problem(problem).majorants) is not None:
        _ = majorants.cells
    if data.materials is None:
        data.plain_source(inside, times)
    else:
        numbers = data.materials.partition.material_at(inside)
        for number in np.unique(numbers):
            own = data.materials.data[number]
            rows = numbers == number
            own.source(inside[rows], None if times is None else times[rows])
            for field in (own.diffusivity, own.reaction, own.capacity):
                field(inside[rows])
    if len((found := prepared.domain.draw_boundary(n, rng))[1]):
        data.boundary(*found, times)


def _table(rows: list[list[str]], indent: str = "") -> Iterator[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return (indent + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def _describe_materials(problem: Any, materials: Materials) -> Iterator[str]:
    """What a material leaves out, it takes from the problem's own values above."""
    partition = materials.partition
    measures = ["count", "length", "area", "volume"]
    rows = [["Material", measures[problem.domain.dim], "its own values"]]
    for name, volume in zip(materials.names, partition.volumes, strict=True):
        given = vars(problem.materials[name]) if name in problem.materials else {}
        own = [
            f"{key} = {_field(x)}" for key, x in given.items() if key != "region" and x is not None
        ]
        rows.append([name, f"{volume:.6g}", ", ".join(own)])
    yield from _table(rows)
    rows = [["Contact", measures[problem.domain.dim - 1], "resistance"]]
    for i, j in np.argwhere(np.triu(partition.contact_areas)):
        figures = partition.contact_areas[i, j], materials.resistances[i, j]
        rows.append([f"{materials.names[i]}, {materials.names[j]}", *(f"{x:.6g}" for x in figures)])
    yield ""
    yield from _table(rows)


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
    yield from _table(rows)
    if not pieces.is_exact:
        yield f"These are estimated from {len(pieces.parts):,} random points of the boundary."
    if domain.regions:
        yield f"\nRegions for materials: {', '.join(domain.regions)}"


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


def _describe_equation(problem: Any) -> Iterator[str]:
    values: dict[str, Any] = {}
    if isinstance(problem, ExitFunctional):
        yield "Functional: the expected payments along X = x + drift t + sigma B, up to its exit"
        values |= {"sigma": _matrix(problem.sigma), "drift": _vector(problem.drift)}
        values |= {"killing": f"{problem.killing:.6g}", "source": _field(problem.source)}
        if problem.horizon is not None:
            values |= {"horizon": f"{problem.horizon:.6g}", "terminal": _field(problem.terminal)}
    else:
        is_transient = isinstance(problem, TransientProblem)
        yield f"Equation: div(K grad u) + b . grad u - r u + f = {'C du/dt' if is_transient else 0}"
        if is_transient:
            values["C (capacity)"] = _field(problem.capacity)
            values |= {"duration": f"{problem.duration:.6g}", "initial": _field(problem.initial)}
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
    yield from _table(list(map(list, values.items())), indent="  ")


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
