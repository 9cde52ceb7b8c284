"""Concentrated sources under variable coefficients.

Each gets the potential u_p of the equation whose coefficients are frozen at its centre. In the form
k (½Δu + β·∇u − cu) + f = 0, that leaves the source

    f (1 − k/k₀) + k [(β − β₀)·∇u_p − (c − c₀) u_p],

which for a point is as singular as u_p and no more. So it has a finite variance up to 3-d.
"""

from __future__ import annotations

import numpy as np

from ..._arguments import Floats
from ...domains import Domain
from ...problems import ConcentratedSource, Field, PointSource, Problem, with_densities
from ...walks import walk_problem
from ._potential import Potential, term_of
from ._space import FreeSpace

_N_PROBES = 4096
_LEAST_SHARE = 0.004


class FrozenSource:
    """One source's `term` of the potential. Calling it gives the source that is left."""

    def __init__(self, problem: Problem, source: ConcentratedSource) -> None:
        whitened = walk_problem(problem)
        domain = problem.domain
        assert whitened.bounds is not None
        self._operator = whitened.bounds.coefficients.operator
        self._time_scale = whitened.time_scale
        self._matrix = whitened.geometry.frame.matrix
        centre = source.bounds.mean(axis=0)[None]
        if not (isinstance(source, PointSource) or domain.contains(centre)[0]):
            inner = domain.sample(_N_PROBES, 0)
            centre = inner[[np.argmin(np.linalg.norm(inner - centre, axis=1))]]
        self._frozen = k, advection, killing = self._operator(centre)
        # Divided by k₀, every source's equation has the same whitening.
        drift = self._time_scale * self._matrix @ advection[:, 0]
        self.space = FreeSpace(problem.sigma, drift, self._time_scale * float(killing[0]))
        term = term_of(source, self.space)
        self.term = term._replace(strength=term.strength / float(k[0]))
        self.potential = Potential(self.space, [self.term], None)
        self._source = source
        if self.potential.is_random:
            raise ValueError(
                f"Under variable coefficients, walks must meet the region of {source!r}, and it is "
                "too small for that. Give a box, a PointSource or a GaussianSource in its place."
            )

    def __call__(self, points: Floats) -> Floats:
        (k, advection, killing) = self._operator(points)
        frozen = self._frozen
        total = np.zeros(len(points))
        if (excess := advection - frozen.advection).any():
            total += np.einsum("in,ij,nj->n", excess, self._matrix, self.potential.gradient(points))
        if (excess := killing - frozen.killing).any():
            total -= excess * self.potential(points)
        excess = _density(self._source, points) * (1 - k / frozen.diffusivity)
        return self._time_scale * k * total + excess


def is_broad(source: ConcentratedSource, domain: Domain) -> bool:
    """Whether it is spread over enough of the domain for walks to meet it often."""
    values = np.abs(_density(source, domain.sample(_N_PROBES, 0)))
    return bool(values.sum() > _LEAST_SHARE * _N_PROBES * values.max())


def _density(source: ConcentratedSource, points: Floats) -> Floats:
    n, dim = points.shape
    if isinstance(source, PointSource):
        return np.zeros(n)
    return with_densities(Field("source", 0, dim), [source], dim, False)(points)
