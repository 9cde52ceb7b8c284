"""The method for materials, time and floating pieces in 1-d, where elements give many digits."""

from __future__ import annotations

from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.polynomial import legendre
from sklearn.exceptions import ConvergenceWarning

from .._arguments import Floats, Integers
from ..domains import Part
from ..problems import Problem, prepare
from ._line_elements import LineSolution, diffusivity_at, solve_on_line
from ._method import Approximation, Estimate, Method, Settings, blank_estimate
from ._points import blocks
from ._warnings import warn_user

_U, _FLUX = range(2)


class LineMethod(Method):
    """It has no randomness, and solves again when a stored copy is first used."""

    kind = "line"
    name = "spectral elements"
    walk_cost = 1.0

    def __init__(self, problem: Problem) -> None:
        self._problem = prepare(problem)

    @classmethod
    def fit(cls, problem: Problem) -> Self:
        method = cls(problem)
        _ = method.solution
        return method

    @cached_property
    def solution(self) -> LineSolution:
        return solve_on_line(self._problem)

    def values(self, points: Floats, settings: Settings) -> Estimate:
        return self._estimate(self._at_points(_U, points), settings)

    def gradients(self, points: Floats, settings: Settings) -> Estimate:
        places = points[:, :1].astype(np.float64)
        materials = self.solution.mesh.materials[self._elements(places[:, 0])]
        k = diffusivity_at(self._problem, places, materials)
        flux, std = self._at_points(_FLUX, points)
        return self._estimate(np.array([-flux / k, std / k])[..., None], settings)

    def flux(self, part: Part, settings: Settings, times: Floats | None = None) -> Estimate:
        value, std, normals = self._on_part(_FLUX, part, times)
        return self._estimate(np.array([-value @ normals, std.sum(axis=1)]), settings)

    def mean(
        self,
        part: Part | None,
        settings: Settings,
        times: Floats | None = None,
        material: int | None = None,
    ) -> Estimate:
        if part is not None:
            return self._estimate(np.mean(self._on_part(_U, part, times)[:2], axis=2), settings)
        solution = self.solution
        weights = solution.mesh.widths
        if material is not None:
            weights = weights * (solution.mesh.materials == material)
        steps, in_time = self._in_time(np.zeros(1) if times is None else times)
        means = np.einsum("nje,nj->ne", solution.terms[steps, :, _U, :, 0], in_time)
        both = np.array([means, solution.bars[steps, _U]])
        return self._estimate(both @ weights / weights.sum(), settings)

    def smooth(self, aim: float, enough_leaves: float) -> Approximation:
        error = float(np.median(self.solution.bars[:, _U].max(axis=1)))
        return Approximation(lambda points: self._at_points(_U, points)[0], error, self)

    def _on_part(self, field: int, part: Part, times: Floats | None) -> tuple[Floats, ...]:
        """The value and its bar for each time and each end in the part, and the ends' normals."""
        facets = self._problem.partition.facets()
        is_chosen = self._problem.facets_in(part)
        places, when = np.meshgrid(facets.corners[is_chosen], 0.0 if times is None else times)
        found = self._at_points(field, np.column_stack([places.ravel(), when.ravel()]))
        return *found.reshape(2, *places.shape), facets.normals[is_chosen, 0]

    def _elements(self, places: Floats) -> Integers:
        """On an interface, that of the later material."""
        mesh = self.solution.mesh
        slack = self._problem.domain.rounding
        left = mesh.locate(places - slack)
        right = mesh.locate(places + slack)
        is_left = (mesh.materials[left] > mesh.materials[right]) & (
            places - slack <= mesh.highs[left]
        )
        return np.where(is_left, left, right)

    def _in_time(self, times: Floats) -> tuple[Integers, Floats]:
        """The step that holds or ends at each time, and its polynomials there."""
        solution = self.solution
        steps = np.maximum(np.searchsorted(solution.starts, times) - 1, 0)
        local = 2 * (times - solution.starts[steps]) / solution.steps[steps] - 1
        return steps, np.asarray(legendre.legvander(local, solution.terms.shape[1] - 1), float)

    def _at_points(self, field: int, points: Floats) -> Floats:
        """Rows of the value and its bar."""
        mesh, _, _, terms, bars = self.solution
        found = np.empty((2, len(points)))
        for rows in blocks(points):
            places = points[rows, 0].astype(np.float64)
            elements = self._elements(places)
            local = 2 * (places - mesh.lows[elements]) / mesh.widths[elements] - 1
            in_space = legendre.legvander(local.clip(-1, 1), terms.shape[-1] - 1)
            steps, in_time = self._in_time(points[rows, -1].astype(np.float64))
            own = terms[steps, :, field, elements]
            found[0, rows] = np.einsum("nji,nj,ni->n", own, in_time, in_space)
            found[1, rows] = bars[steps, field, elements]
        return found

    def _estimate(self, found: Floats, settings: Settings) -> Estimate:
        result = blank_estimate(found.shape[1:], self.name)
        result.value[:], result.std[:] = found
        if result.std.max() > (settings.tol or np.inf):
            message = (
                f"std is up to {result.std.max():.3g}, above tol={settings.tol:g}, as the elements "
                "can be no finer. Raise tol."
            )
            warn_user(ConvergenceWarning(message))
        return result

    def to_state(self) -> dict[str, Any]:
        return {}

    @classmethod
    def from_state(cls, problem: Problem, seed: int, state: dict[str, Any]) -> Self:
        return cls(problem)
