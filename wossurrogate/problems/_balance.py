"""The pieces of a domain that have only fluxes on their boundary and no killing.

Such a *floating* piece has a solution only if ∫ f + ∮ flux = 0, and then any constant may be added
to it. The solvers give the one of mean zero.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .._arguments import Booleans, Floats, Integers, brief
from ..domains import OBLIQUE, MaterialFacets, build_tree, cast, nearest
from ._sources import PointSource

if TYPE_CHECKING:
    from ._prepared import PreparedProblem

# An imbalance is real beyond this many errors of its cubature, and this fraction of all the flows.
# The facets of a file's curves have an area that is off by far more.
_N_ERRORS = 5.0
_TOLERANCE = 1e-6
_TOLERANCE_OF_CURVES = 2e-3
# The points at which a killing or an h that varies is looked for.
_N_PROBES = 4096


def floating_points(problem: PreparedProblem) -> Floats:
    """A point of each floating piece. It refuses one whose data do not balance."""
    facets = problem.partition.facets()
    pieces, piece_at = _pieces(facets)
    centres = facets.corners.mean(axis=1)
    boundary = problem.data.boundary
    spots = problem.features.spots
    rng = np.random.default_rng(0)
    probes = problem.domain.probe_boundary(_N_PROBES, rng)
    absorbs = boundary.transfer(probes.points.copy(), probes.parts) > 0
    inside = np.vstack([problem.domain.sample(_N_PROBES, rng), spots("killing").centres])
    kills = problem.coefficient_at("reaction", inside) > 0
    # Uniform points miss a thin material, so each is also probed on its own side of its interfaces.
    inner = np.flatnonzero(facets.other >= 0)
    rates = problem.coefficient_at("reaction", centres[inner], materials=facets.material[inner])
    material_kills = np.array([bool(each.reaction.constant) for each in problem.material_data])
    part_absorbs = ~boundary.is_wall | (boundary.constant_transfers > 0)
    sinks = np.vstack([probes.points[absorbs], spots("transfer").centres, inside[kills]])
    with_sink = [
        pieces[(facets.part >= 0) & part_absorbs[facets.part]],
        pieces[material_kills[facets.material]],
        pieces[inner[rates > 0]],
        piece_at(sinks),
    ]
    floating = np.setdiff1d(pieces, np.concatenate(with_sink))
    places = centres[[np.argmax(pieces == piece) for piece in floating]]
    for piece, place in zip(floating, places, strict=True):
        subject = "The domain"
        if len(np.unique(pieces)) > 1:
            subject = f"The piece of the domain around {brief(place.round(12))}"
        _refuse_imbalance(problem, piece_at, piece, subject)
    return places


def _pieces(facets: MaterialFacets) -> tuple[Integers, Callable[[Floats], Integers]]:
    """The number of the connected piece that each facet bounds, and that of any points."""
    centres = facets.corners.mean(axis=1)
    dim = centres.shape[1]
    if dim == 1:
        starts = np.sort(centres[(facets.other < 0) & (facets.normals[:, 0] < 0), 0])[1:]

        def piece_at(points: Floats) -> Integers:
            return np.searchsorted(starts, points[:, 0], "right")

        return piece_at(centres), piece_at
    outer = np.flatnonzero(facets.other < 0)
    tree, _, order = build_tree(facets.vertices, facets.faces[outer])
    outer = outer[order]
    # A ray into the domain links each facet to another of its piece, and so a cavity to its host.
    rays = -np.sign(facets.normals[outer] @ OBLIQUE[:dim])[:, None] * OBLIQUE[:dim]
    lengths = cast(tree, centres[outer], rays, own=np.arange(len(outer)))[1]
    hits = centres[outer] + np.nan_to_num(lengths, posinf=0.0)[:, None] * rays
    numbers = np.arange(len(centres))
    across = facets.twin.copy()
    across[outer] = outer[nearest(tree, hits)[0]]
    targets = np.column_stack([facets.neighbours, across])
    links = np.ones(targets.size, bool), (numbers.repeat(dim + 1), targets.ravel())
    graph = sparse.coo_array(links, shape=(len(numbers),) * 2)
    labels = connected_components(graph, directed=False)[1]
    # An inclusion touches no outer facet, and is in the piece of the nearest one.
    is_inner = ~np.isin(labels, labels[outer])
    labels[is_inner] = labels[outer[nearest(tree, centres[is_inner])[0]]]
    return labels, lambda points: labels[outer[nearest(tree, points)[0]]]


def _refuse_imbalance(
    problem: PreparedProblem, piece_at: Callable[[Floats], Integers], piece: int, subject: str
) -> None:
    subject += " has only fluxes on its boundary and no killing"
    data = problem.data
    if np.any(problem.drift):
        raise ValueError(
            f"{subject}, which a drift (velocity) does not allow. Give the part through which the "
            "flow enters a value, or a Robin wall."
        )

    def is_own(points: Floats) -> Booleans:
        return piece_at(points) == piece

    def source(points: Floats, _: Integers) -> Floats:
        return is_own(points) * problem.source_at(points)

    def inflow(points: Floats, parts: Integers) -> Floats:
        return is_own(points) * data.boundary.inflow(points.copy(), parts, None, points)

    made, made_error, made_size = problem.integral(source)
    let_in, let_in_error, let_in_size = problem.integral(inflow, data.boundary.is_wall)
    for each in data.concentrated:
        if isinstance(each, PointSource) and is_own(each.position[None])[0]:
            made += each.strength
            made_size += abs(each.strength)
    tolerance = _TOLERANCE_OF_CURVES if problem.domain.chord_error else _TOLERANCE
    slack = _N_ERRORS * math.hypot(made_error, let_in_error) + tolerance * (made_size + let_in_size)
    if abs(made + let_in) > slack:
        raise ValueError(
            f"{subject}, so it has a steady state only if they balance the source. The imbalance "
            f"is {made + let_in:.4g}: the source makes {made:.6g}, and the walls let in "
            f"{let_in:.6g}. Balance them, or give some part a value or a Robin wall with h > 0."
        )
