"""Several materials in one domain, and the contact resistances between them.

In material i, −∇·(Kᵢ∇u) + v·∇u + cᵢu = fᵢ. Across an interface the flux q = −n·K∇u is continuous,
and u falls in the direction of n by the resistance times q.

Materials meet in *junctions*: points in 2-d, and edges in 3-d. At a distance r from one, u varies
like r^α φ(angle), where −(kφ′)′ = α² k φ round it (Kellogg, 1975). Where good conductors touch only
there, α is near 0: their flow then passes through every scale at once, and no grid or walk resolves
it. The same holds at the rim of a contact resistance between them, if a poor conductor joins them
there.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._arguments import Booleans, Floats, as_floats, as_number, brief, frozen
from ..domains import Domain, Junction, Partition, nearest_names
from ..tables import naming
from ._data import Field, FieldLike, StoredByName
from ._sources import ConcentratedSource
from ._varying import Diffusivity, Killing, Positive, as_matrix, is_field

DEFAULT = "default"
#: Error bars hold on a checkerboard of contrast 10, where α = 0.39, and fail at 30, where α = 0.23.
LEAST_EXPONENT = 0.3
# A resistance parts two sectors if it equals that of this fraction of the domain's size.
_PARTING_LENGTH = 1e-3
# The linear elements of a sector, which give α to 1%, and the least angle that they resolve.
_N_ELEMENTS = 4
_LEAST_ANGLE = 0.05


@dataclass(frozen=True, eq=False, repr=False)
class Material(StoredByName):
    """A region with coefficients of its own. What it leaves out, it takes from the problem.

    Parameters
    ----------
    region : Domain or str
        A shape, which may reach beyond the domain, or the name of a solid or region in the
        domain's file. Where regions overlap, the later material wins.
    diffusivity : field, array of shape (d,) or (d, d), optional
        K. All the materials' tensors must be multiples of one another.
    reaction : field, optional
        c ≥ 0.
    source : field, optional
        f, for a unit of volume. The problem's concentrated sources act in every material.
    capacity : field, optional
        The factor of ∂u/∂t, above 0. A steady solution does not depend on it.

    Examples
    --------
    >>> from wossurrogate.domains import Box
    >>> Material(Box([0], [0.1]), diffusivity=150, source=2e7)
    Material(region=Box(lower=[0.0], upper=[0.1]), diffusivity=150, source=20000000.0)
    """

    region: Domain | str
    _: KW_ONLY
    diffusivity: ArrayLike | FieldLike | None = None
    reaction: FieldLike | None = None
    source: FieldLike | None = None
    capacity: FieldLike | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.region, Domain | str):
            raise TypeError(
                "A Material's region must be a shape, such as Box([0, 0], [1, 1]), or the name of "
                f"a solid in the domain's file; got {brief(self.region)}."
            )
        if isinstance(self.diffusivity, list | tuple | np.ndarray) and np.ndim(self.diffusivity):
            vars(self).update(diffusivity=frozen(as_floats("diffusivity", self.diffusivity)))
        else:
            _check_number("diffusivity", self.diffusivity, above=0)
        _check_number("reaction", self.reaction, at_least=0)
        if isinstance(self.source, ConcentratedSource | list | tuple):
            raise TypeError(
                f"A Material's source is one field; got {brief(self.source)}. "
                "Give concentrated sources to the problem: they act in every material."
            )
        _check_number("source", self.source)
        _check_number("capacity", self.capacity, above=0)


def _check_number(name: str, value: Any, **limits: float) -> None:
    """Formulas and functions wait for the problem, which knows the dimension."""
    if not (value is None or isinstance(value, str) or callable(value)):
        as_number(name, value, **limits)


class MaterialData(NamedTuple):
    """One material's fields, checked and ready to call. K is `diffusivity` times ½σσᵀ."""

    diffusivity: Diffusivity
    reaction: Killing
    source: Field
    capacity: Positive


class Materials:
    """A problem's materials. Number 0 is "default": the problem's own values.

    Attributes
    ----------
    names : tuple of str
    data : tuple of MaterialData
    partition : Partition
    resistances : ndarray of shape (m, m)
        Symmetric, in the user's units, and 0 for a perfect contact.
    """

    def __init__(
        self,
        domain: Domain,
        given: Mapping[str, Material],
        contacts: Any,
        default: MaterialData,
        tensor: Floats,
        timed: bool,
    ) -> None:
        _check_materials(given, domain)
        self.names = (DEFAULT, *given)
        data = [default]
        regions = []
        for name, material in given.items():
            with naming(f"materials[{name!r}]"):
                data.append(_data_of(material, default, domain, tensor, timed))
                region = material.region
                regions.append(domain.region(region) if isinstance(region, str) else region)
            for field in set(data[-1]) - set(default):
                field.region = regions[-1]
        self.data = tuple(data)
        self.partition = Partition(domain, regions)
        with naming("materials need shapes with facets"):
            volumes = self.partition.volumes
        for name, region, volume in zip(given, regions, volumes[1:], strict=True):
            if not volume > 0:
                raise ValueError(
                    f"The material {name!r} has none of the domain: its region, whose bounds are "
                    f"{brief(region.bounds)}, misses the domain's {brief(domain.bounds)} or is "
                    "covered by later materials. Check its place, its units and the order."
                )
        self.resistances = self._read_contacts({} if contacts is None else contacts)

    def number(self, name: Any) -> int:
        if not isinstance(name, str) or name not in self.names:
            raise ValueError(
                f"There is no material {brief(name)}.{nearest_names(name, self.names)} The "
                f"materials are {', '.join(map(repr, self.names))}."
            )
        return self.names.index(name)

    def _read_contacts(self, contacts: Any) -> Floats:
        is_valid = isinstance(contacts, Mapping) and all(
            isinstance(pair, tuple) and len(pair) == 2 and pair[0] != pair[1] for pair in contacts
        )
        if not is_valid:
            raise ValueError(
                "contacts must map pairs of two different materials to resistances, as in "
                f"{{('chip', 'default'): 5e-5}}; got {brief(contacts)}."
            )
        resistances = np.full((len(self.names),) * 2, np.nan)
        for pair, resistance in contacts.items():
            with naming(f"contacts[{pair!r}]"):
                i, j = map(self.number, pair)
                if not np.isnan(resistances[i, j]):
                    raise ValueError("this pair is given in both orders. Remove one.")
                resistances[i, j] = as_number("the resistance", resistance, at_least=0)
                resistances[j, i] = resistances[i, j]
                if not self.partition.contact_areas[i, j] > 0:
                    touched = np.array(self.names)[self.partition.contact_areas[i] > 0]
                    raise ValueError(
                        f"these materials do not touch along a face. {pair[0]!r} touches "
                        f"{brief(touched)}. Check the names, and that the regions leave no gap."
                    )
        return frozen(np.nan_to_num(resistances))


def _check_materials(given: Any, domain: Domain) -> None:
    is_valid = isinstance(given, Mapping) and all(
        isinstance(name, str) and isinstance(each, Material) for name, each in given.items()
    )
    if not is_valid:
        raise TypeError(
            "materials must map names to Materials, as in {'chip': Material(region, "
            f"diffusivity=150)}}; got {brief(given)}."
        )
    if DEFAULT in given:
        raise ValueError(
            f"No material can be called {DEFAULT!r}, which stands for the problem's own values. "
            "Give those to the problem, or choose another name."
        )
    if domain.dim > 3 or domain.is_open:
        kind = "unbounded" if domain.is_open else f"{domain.dim}-d"
        raise ValueError(
            f"materials need a bounded domain of up to 3 dimensions, and this one is {kind}. "
            + ("Cut it off where u is known." if domain.is_open else "Give a smooth diffusivity.")
        )


def _data_of(
    material: Material, default: MaterialData, domain: Domain, tensor: Floats, timed: bool
) -> MaterialData:
    dim = domain.dim
    if isinstance(material.region, Domain) and material.region.dim != dim:
        raise ValueError(f"the region is {material.region.dim}-d, but the domain is {dim}-d.")
    data = default
    if material.diffusivity is not None:
        data = data._replace(diffusivity=_relative(material.diffusivity, tensor, domain))
    if material.reaction is not None:
        data = data._replace(reaction=Killing("reaction", material.reaction, dim))
    if material.source is not None:
        data = data._replace(source=Field("source", material.source, dim, timed))
    if material.capacity is not None:
        data = data._replace(capacity=Positive("capacity", material.capacity, dim))
    return data


def _relative(given: Any, tensor: Floats, domain: Domain) -> Diffusivity:
    """A material's diffusivity as a scalar factor of the problem's tensor."""
    matrix = as_matrix("diffusivity", 1 if is_field(given) else given, domain.dim)
    factor = float(np.trace(matrix) / np.trace(tensor))
    if not np.allclose(matrix, factor * tensor, rtol=0, atol=1e-10 * np.abs(matrix).max()):
        raise ValueError(
            f"diffusivity={brief(given)} is no multiple of the problem's own, "
            f"{brief(tensor.round(12))}. Materials cannot differ in their anisotropy: give them "
            "all scalars, or multiples of one tensor."
        )
    if isinstance(given, str):
        return Diffusivity(f"{factor!r} * ({given})", domain)
    if callable(given):
        field = Field("diffusivity", given, domain.dim)
        return Diffusivity(lambda points: factor * field(points), domain)
    return Diffusivity(factor, domain)


# Junctions.


def least_exponent(materials: Materials, is_wall: Booleans, unit: float) -> float:
    """The least α of all junctions, up to 1. It refuses one under `LEAST_EXPONENT`.

    `is_wall` is for each part index, and `unit` is the size of ½σσᵀ.
    """
    size = np.ptp(materials.partition.domain.bounds, axis=0).max()
    least = 1.0
    for junction in materials.partition.junctions:
        own = junction.materials
        middle = junction.corners.mean(axis=0, keepdims=True)
        k = np.array([materials.data[i].diffusivity(middle)[0] if i >= 0 else 0.0 for i in own])
        k *= unit
        is_interface = junction.parts < 0
        lengths = materials.resistances[own, np.roll(own, 1)] * np.minimum(k, np.roll(k, 1))
        is_joined = is_interface & (lengths < _PARTING_LENGTH * size)
        is_fixed = ~is_interface & ~is_wall[junction.parts]
        angles = np.maximum(junction.angles, _LEAST_ANGLE).round(3)
        sectors = tuple(angles), tuple(k / k.max()), tuple(is_fixed)
        exponent = _exponent(*sectors, tuple(is_joined))
        if exponent < LEAST_EXPONENT:
            is_rim = _exponent(*sectors, tuple(is_interface)) >= LEAST_EXPONENT
            parting = _PARTING_LENGTH * size / k[own >= 0].min()
            raise ValueError(_refusal(junction, materials.names, k, parting, is_rim))
        least = min(least, exponent)
    return least


def _refusal(
    junction: Junction, names: tuple[str, ...], k: Floats, parting: float, is_rim: bool
) -> str:
    """At a rim, it is a contact resistance that leaves the good conductors touching so little."""
    ends = [brief(corner.round(12) + 0.0) for corner in junction.corners]
    place = ("at the point " if len(ends) == 1 else "along the edge from ") + " to ".join(ends)
    by_k = [names[i] for i in junction.materials[np.argsort(k, kind="stable")] if i >= 0]
    poorest, *others = dict.fromkeys(by_k)
    remedy = (
        f"give {by_k[-1]!r} and {poorest!r} a contact resistance of {1.1 * parting:.2g} or more"
    )
    if is_rim:
        return (
            f"A contact resistance of {' and '.join(map(repr, others))} ends in the poor conductor "
            f"{poorest!r} {place}. The flow round that rim depends on how the real joint ends. "
            f"Pose the contact as a thin material, or {remedy}."
        )
    return (
        f"A good conductor touches another, or a part with a value, only {place}, where the "
        f"materials {brief([poorest, *others])} meet. The flow through that place cannot be "
        f"resolved. Let them overlap or leave a gap, as the real parts do, or {remedy}."
    )


@lru_cache(maxsize=1024)
def _exponent(*sectors: tuple[float, ...]) -> float:
    """For each sector: its angle and k, and whether its first ray has φ = 0, or is a joint."""
    angles, k, is_fixed, is_joined = map(np.array, sectors)
    nodes = np.arange(len(k) * (_N_ELEMENTS + 1)).reshape(len(k), -1)
    last_before = np.roll(nodes[:, -1], 1)
    nodes[is_joined, 0] = last_before[is_joined]
    first = np.eye(nodes.size)[nodes[:, :-1].ravel()]
    second = np.eye(nodes.size)[nodes[:, 1:].ravel()]
    widths = angles.repeat(_N_ELEMENTS) / _N_ELEMENTS
    k = k.repeat(_N_ELEMENTS)
    stiffness = (second - first).T * (k / widths) @ (second - first)
    masses = (k * widths / 2) @ (first + second)
    masses[np.append(nodes[is_fixed, 0], last_before[is_fixed])] = 0.0
    free = np.flatnonzero(masses)
    scaled = stiffness[np.ix_(free, free)] / np.sqrt(np.outer(masses[free], masses[free]))
    squares = np.linalg.eigvalsh(scaled)
    return float(np.sqrt(squares[squares > 1e-9][0]))  # Constants have α = 0, to rounding.
