"""A case's finite elements in NGSolve, for the rise u − ambient.

Lengths are in units of the case's size L, conductivities of its K, and times of cL²/K. Materials in
perfect contact share one H¹ space. One with a contact resistance Ω has its own, and the stiffness
A gains ∫ [u][v] / Ω.

A transient solves M u' + A u = F. Its response to a step in the loads is the steady solution w,
less the free decay of w. The initial values decay freely too. Each decay is exact in time on a
Krylov space of (A + σM)⁻¹M, so one factorisation serves every time (van den Eshof and Hochbruck,
2006). That space grows with the order of the elements, so two orders show its error too.
"""

from __future__ import annotations

import itertools
from typing import Any, NamedTuple

import ngsolve as ngs
import numpy as np

from .case import Case, Held

KRYLOV_VECTORS_PER_ORDER = 8
# σ times the duration. It suits the two decades of time before the end.
SHIFT = 30.0


class State(NamedTuple):
    """The coefficients of the rise, and the weak form's residual: the flux at Dirichlet nodes."""

    rise: np.ndarray
    reactions: np.ndarray


class Body(NamedTuple):
    """The materials that share a space, their boundary, and its contact resistance."""

    inside: ngs.Region
    surface: ngs.Region
    resistance: float


class Decay(NamedTuple):
    """The free solution Σ exp(−rate t) mode."""

    rates: np.ndarray
    modes: np.ndarray

    def at(self, t: float) -> np.ndarray:
        """Two rows: u and ∂u/∂t."""
        weights = np.exp(-self.rates * t)
        return np.array([weights, -self.rates * weights]) @ self.modes


class System:
    def __init__(self, case: Case, mesh: ngs.Mesh, order: int) -> None:
        self._case = case
        self._mesh = mesh
        self._order = order
        self._held = {part: c.rise for part, c in case.conditions.items() if isinstance(c, Held)}
        self._bodies = self._find_bodies()
        self._space = ngs.FESpace([self._space_on(body) for body in self._bodies])
        self._sides = list(zip(self._bodies, *self._space.TnT(), strict=True))
        self._function = ngs.GridFunction(self._space)

    def steady(self) -> State:
        matrix = ngs.BilinearForm(self._stiffness(), symmetric=True, condense=True).Assemble()
        load = self._load().Assemble().vec
        rise = self._function.vec
        rise[:] = 0
        for body, component in zip(self._bodies, self._function.components, strict=True):
            if self._held:
                given = self._mesh.BoundaryCF(self._held, default=0)
                component.Set(given, definedon=self._on(body, *self._held))
        load.data += matrix.harmonic_extension_trans * load
        inverse = matrix.mat.Inverse(self._space.FreeDofs(coupling=True), inverse="sparsecholesky")
        rise.data += inverse * (load - matrix.mat * rise).Evaluate()
        reactions = (matrix.mat * rise - load).Evaluate()
        rise.data += matrix.harmonic_extension * rise
        rise.data += matrix.inner_solve * load
        return State(np.array(rise.FV()), np.array(reactions.FV()))

    def history(self) -> list[State]:
        """The state at each of a transient's times."""
        case = self._case
        unit = case.capacity * case.place.size**2 / case.conductivity
        shift = SHIFT * unit / max(case.times)
        capacity = self._by_material("capacity", default=1)
        inertia = sum(capacity * u * v * ngs.dx(body.inside) for body, u, v in self._sides)
        mass = ngs.BilinearForm(inertia, symmetric=True).Assemble().mat
        shifted = ngs.BilinearForm(self._stiffness() + shift * inertia, symmetric=True).Assemble()
        inverse = shifted.mat.Inverse(self._space.FreeDofs(), inverse="sparsecholesky")

        steady = self.steady()
        of_steady = self._decay(self._times(mass, steady.rise), mass, inverse, shift)
        of_initial = self._decay(self._initial_heat(capacity), mass, inverse, shift)
        states = []
        for t in case.times:
            steps = [start for start in (0, *case.switches) if start < t]
            free = of_initial.at(t / unit)
            for index, start in enumerate(steps):
                free -= (-1) ** index * of_steady.at((t - start) / unit)
            u, rate = free
            reactions = self._times(shifted.mat, u) + self._times(mass, rate - shift * u)
            is_on = len(steps) % 2
            states.append(State(u + is_on * steady.rise, reactions + is_on * steady.reactions))
        return states

    def values(self, state: State, points: Any) -> np.ndarray:
        self._function.vec.FV().NumPy()[:] = state.rise
        pieces = zip(self._bodies, self._function.components, strict=True)
        rise = self._mesh.MaterialCF({body.inside: component for body, component in pieces})
        return self._case.ambient + np.ravel(rise(points))

    def total(self, state: State) -> float:
        case = self._case
        method, part = case.total
        pieces = list(zip(self._bodies, self._function.components, strict=True))
        coefficients = self._function.vec.FV().NumPy()
        if method == "flux":
            for body, component in pieces:
                component.Set(1, definedon=self._on(body, part))
            unit = case.conductivity * case.place.size ** (self._mesh.dim - 2)
            return unit * (state.reactions @ coefficients)
        coefficients[:] = state.rise
        sums = np.zeros(2)
        for body, component in pieces:
            if method == "mean" and part is not None:
                region = self._on(body, part)
            else:
                region = body.inside * self._mesh.Materials(part or ".*")
            both = ngs.CoefficientFunction((component, 1))
            sums += ngs.Integrate(both, self._mesh, definedon=region, order=self._order + 2)
        return case.ambient + sums[0] / sums[1]

    def _find_bodies(self) -> list[Body]:
        rest = self._mesh.Materials(".*")
        bodies = []
        for insert in self._case.inserts:
            if insert.resistance:
                inside = self._mesh.Materials(insert.name)
                bodies.append(Body(inside, inside.Boundaries(), insert.resistance))
                rest -= inside
        return [Body(rest, rest.Boundaries(), 0.0), *bodies]

    def _space_on(self, body: Body) -> ngs.H1:
        held = self._on(body, *self._held)
        return ngs.H1(self._mesh, order=self._order, definedon=body.inside, dirichlet=held)

    def _on(self, body: Body, *parts: str) -> ngs.Region:
        return body.surface * self._mesh.Boundaries("|".join(parts))

    def _by_material(self, name: str, default: float) -> ngs.CoefficientFunction:
        own = {insert.name: getattr(insert, name) for insert in self._case.inserts}
        return self._mesh.MaterialCF(own, default=default)

    def _walls(self) -> dict[str, Any]:
        return {part: c for part, c in self._case.conditions.items() if part not in self._held}

    def _stiffness(self) -> Any:
        unit = self._case.place.size / self._case.conductivity
        conductivity = self._by_material("conductivity", default=1)
        terms = []
        for body, u, v in self._sides:
            terms.append(conductivity * ngs.grad(u) * ngs.grad(v) * ngs.dx(body.inside))
            for part, wall in self._walls().items():
                if wall.h:
                    terms.append(wall.h * unit * u * v * ngs.ds(self._on(body, part)))
        for (a, u_a, v_a), (b, u_b, v_b) in itertools.combinations(self._sides, 2):
            conductance = unit / (a.resistance + b.resistance)
            terms.append(conductance * (u_a - u_b) * (v_a - v_b) * ngs.ds(a.surface * b.surface))
        return sum(terms)

    def _load(self) -> ngs.LinearForm:
        case = self._case
        unit = case.place.size / case.conductivity
        source = self._by_material("source", default=case.source)
        if case.heater:
            source = self._mesh.MaterialCF({"heater": case.source}, default=0)
        load = ngs.LinearForm(self._space)
        for body, _, v in self._sides:
            if case.source or case.inserts:
                load += source * case.place.size * unit * v * ngs.dx(body.inside)
            for part, wall in self._walls().items():
                if wall.flux:
                    load += wall.flux * unit * v * ngs.ds(self._on(body, part))
        return load

    def _initial_heat(self, capacity: ngs.CoefficientFunction) -> np.ndarray:
        level, bump, (x, y), width = self._case.initial
        rise = level + bump * ngs.exp(-((ngs.x - x) ** 2 + (ngs.y - y) ** 2) / width**2)
        heat = ngs.LinearForm(self._space)
        for body, _, v in self._sides:
            heat += capacity * rise * v * ngs.dx(body.inside, bonus_intorder=2)
        return np.array(heat.Assemble().vec.FV())

    def _times(self, matrix: ngs.BaseMatrix, array: np.ndarray) -> np.ndarray:
        self._function.vec.FV().NumPy()[:] = array
        product = (matrix * self._function.vec).Evaluate()
        return np.array(product.FV())

    def _decay(
        self, heat: np.ndarray, mass: ngs.BaseMatrix, inverse: ngs.BaseMatrix, shift: float
    ) -> Decay:
        """From M u = `heat` at t = 0, by Lanczos's method in the inner product of M."""
        n = KRYLOV_VECTORS_PER_ORDER * self._order if heat.any() else 0
        basis = np.zeros((n, len(heat)))
        weighted = np.zeros_like(basis)
        projected = np.zeros((n, n))
        first = vector = self._times(inverse, heat)
        for k in range(n):
            for _ in range(2):
                vector = vector - (weighted[:k] @ vector) @ basis[:k]
            weighted[k] = self._times(mass, vector)
            norm = np.sqrt(vector @ weighted[k])
            basis[k] = vector / norm
            weighted[k] /= norm
            vector = self._times(inverse, weighted[k])
            projected[k] = weighted @ vector
        # An eigenvalue is 1 / (rate + σ). Those that rounding leaves near 0 decay at once.
        eigenvalues, rotation = np.linalg.eigh(projected)
        eigenvalues = np.maximum(eigenvalues, 1e-12 / shift)
        sizes = (weighted @ first) @ rotation / eigenvalues
        return Decay(1 / eigenvalues - shift, (rotation * sizes).T @ basis)
