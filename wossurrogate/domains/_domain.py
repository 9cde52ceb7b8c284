"""The interface that every domain shares."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from .._arguments import (
    Booleans,
    Floats,
    Integers,
    Seed,
    as_count,
    as_generator,
    as_points,
    brief,
    frozen,
)
from .._records import Record
from .._storage import stored
from ..geometry import Frame, Geometry, Surface
from ..tables import refuse_shuffled_columns
from ._integrals._charts import Charts

PartGroups = dict[str, tuple[int, ...]]
#: The last of an open domain's parts. It has no index, as no walk ends on it.
FAR_PART = "infinity"

# Squares and products of lengths must neither overflow nor underflow.
_LARGEST_COORDINATE = 1e60
_SMALLEST_EXTENT = 1e-60


@dataclass(frozen=True, eq=False)
class BoundarySample(Record):
    """Boundary points, the part index of each, and the fraction of the area that it stands for."""

    points: Floats
    parts: Integers
    weights: Floats

    @property
    def is_landmark(self) -> Booleans:
        return self.weights == 0


class Domain(ABC):
    """A region of space. Domains are immutable.

    Attributes
    ----------
    bounds : ndarray of shape (2, d)
        The lower and upper corners of a box that holds the domain. They may be infinite.
    parts : tuple of str
        The names of the pieces of the boundary. An unbounded domain also has ``"infinity"``.
    name : str or None
        A name for the whole boundary.

    Examples
    --------
    >>> from wossurrogate.domains import Ball, Box
    >>> plate = Box([0, 0], [2, 1]) - Ball([0.5, 0.5], 0.2, name="pipe")
    >>> plate.contains([[0.5, 0.5], [1.5, 0.5]]), "pipe" in plate.parts
    (array([False,  True]), True)
    """

    bounds: Floats
    parts: tuple[str, ...]
    name: str | None

    # Set by the module of Booleans, which are themselves domains.
    _boolean_of: ClassVar[Callable[[Domain, str, Domain], Domain]]
    _open_boolean_of: ClassVar[Callable[[Domain, str, Domain], Domain]]
    _complement_of: ClassVar[Callable[[Domain], Domain]]
    _windowed_by: ClassVar[Callable[[Domain, Any], Domain]]
    # Set by the module of measures.
    _volume_of: ClassVar[Callable[[Domain], float]]
    _area_of: ClassVar[Callable[[Domain, Any], float]]
    _sample_part_of: ClassVar[Callable[[Domain, Any, int, np.random.Generator], Floats]]
    _answers: ClassVar[dict[str, Callable[..., Any]]] = {}
    _has_flat_faces = False
    # An estimated area cannot weigh samples.
    has_exact_area = True

    def _define(
        self,
        bounds: ArrayLike,
        parts: Sequence[str] | Mapping[str, Sequence[int]],
        name: str | None,
        may_be_open: bool = False,
    ) -> None:
        """Set `bounds`, `parts` and `name`. No public attribute can be set afterwards.

        `parts` is one name for each part index, or a mapping from names to the indices they cover.
        """
        if isinstance(parts, Mapping):
            groups = {part: tuple(map(int, indices)) for part, indices in parts.items()}
        else:
            groups = {part: (index,) for index, part in enumerate(parts)}
        if as_name(name) is not None:
            whole = tuple(sorted({index for group in groups.values() for index in group}))
            if groups.setdefault(str(name), whole) != whole:
                raise ValueError(
                    f"name={name!r} is already one part of this shape's boundary. Choose another."
                )
        self.bounds = as_bounds(bounds, may_be_open)
        if self.is_open and FAR_PART in groups:
            raise ValueError(
                f"{FAR_PART!r} stands for what lies far away, so no part of an unbounded domain "
                "can have that name. Choose another."
            )
        self.parts = (*groups, FAR_PART) if self.is_open else tuple(groups)
        self.name = name
        self._groups = groups

    def __setattr__(self, attribute: str, value: Any) -> None:
        if "name" in self.__dict__ and not attribute.startswith("_"):
            raise AttributeError(f"Cannot set {attribute}: domains are immutable. Build a new one.")
        super().__setattr__(attribute, value)

    def __delattr__(self, attribute: str) -> None:
        raise AttributeError(f"Cannot delete {attribute}: domains are immutable. Build a new one.")

    def __repr__(self) -> str:
        shown = [f"{key}={text}" for key, text in self._summary().items()]
        return f"{type(self).__name__}({', '.join(shown)})"

    def _summary(self) -> dict[str, str]:
        """What `repr` shows of each argument."""
        arguments = self._arguments().items()
        return {key: _describe(value) for key, value in arguments if value is not None}

    @property
    def dim(self) -> int:
        """The number of coordinates."""
        return int(self.bounds.shape[1])

    @cached_property
    def volume(self) -> float:
        """The length, area or volume of the inside.

        It is exact for plain shapes. For Booleans and distance functions it is an estimate, good
        to about four digits in 2-d, three in 3-d, and one or two in many dimensions.
        """
        return Domain._volume_of(self)

    def area(self, part: str | None = None) -> float:
        """The measure of one part of the boundary, or of all of it; exact where `volume` is.

        Examples
        --------
        >>> from wossurrogate.domains import Box
        >>> Box([0, 0, 0], [1, 2, 3]).area("x0_min")
        6.0
        """
        return Domain._area_of(self, part)

    def contains(self, X: ArrayLike) -> Booleans:
        """Whether each row of X, of shape (n, d), is inside or on the boundary."""
        return self._contains(self._as_points(X))

    def distance(self, X: ArrayLike) -> Floats:
        """The distance from each row of X to the boundary, from inside or outside.

        It is exact for plain shapes, and a lower bound for Booleans and distance functions.
        """
        return self._distance(self._as_points(X))

    def project(self, X: ArrayLike) -> Floats:
        """The boundary point nearest to each row of X.

        Booleans and distance functions search locally: from afar it may not be quite the nearest.
        """
        return self.closest_points(self._as_points(X))[0]

    def sample(
        self, n: int, random_state: Seed = None, *, window: Domain | ArrayLike | None = None
    ) -> Floats:
        """n points drawn uniformly from the inside, of shape (n, d).

        An unbounded domain needs a `window`: a bounded domain, or the two corners of a box.
        """
        domain = self if window is None else Domain._windowed_by(self, window)
        return domain._sample(as_count("n", n, at_least=0), as_generator(random_state))

    def sample_boundary(
        self,
        n: int,
        random_state: Seed = None,
        *,
        part: str | None = None,
        window: Domain | ArrayLike | None = None,
    ) -> Floats:
        """n points drawn from the boundary or one `part`, uniformly by area, of shape (n, d).

        An unbounded boundary needs a `window`, as in `sample`.
        """
        domain = self if window is None else Domain._windowed_by(self, window)
        count = as_count("n", n, at_least=0)
        if part is not None:
            return Domain._sample_part_of(domain, part, count, as_generator(random_state))
        points = domain.draw_boundary(count, as_generator(random_state))[0]
        if len(points) < count:
            raise ValueError(f"{domain!r} has no boundary there. Move the window, or enlarge it.")
        return points

    def __invert__(self) -> Domain:
        """The points outside this bounded domain. It has the same parts, and ``"infinity"``."""
        return Domain._complement_of(self)

    def __sub__(self, other: Domain) -> Domain:
        """The points of this domain that are not in the other."""
        return self._combine("-", other)

    def __and__(self, other: Domain) -> Domain:
        """The points that are in both domains."""
        return self._combine("&", other)

    def __or__(self, other: Domain) -> Domain:
        """The points that are in either domain."""
        return self._combine("|", other)

    def _combine(self, operator: str, other: Domain) -> Domain:
        if not isinstance(other, Domain):
            raise TypeError(
                f"a {operator} b needs two domains, such as a Box and a Ball; b is {brief(other)}."
            )
        if self.is_open or other.is_open:
            return Domain._open_boolean_of(self, operator, other)
        return Domain._boolean_of(self, operator, other)

    @property
    def is_open(self) -> bool:
        return not np.isfinite(self.bounds).all()

    @property
    def whole(self) -> Domain:
        """The domain without any window."""
        return self

    @property
    def core(self) -> Floats:
        """The bounds, with each infinite one replaced by its opposite, or else by 0."""
        if np.isfinite(self.bounds).all():
            return self.bounds
        lower, upper = finite = np.where(np.isfinite(self.bounds), self.bounds, np.nan)
        return np.nan_to_num(np.where(np.isnan(finite), np.fmax(lower, upper), finite))

    @property
    def _centre(self) -> Floats:
        return self.core.mean(axis=0)

    def _needs_window(self) -> ValueError:
        low, high = self.core + np.array([[-1], [1]]) * (np.ptp(self.core, axis=0).max() or 1)
        example = brief(np.clip([low, high], *self.bounds))
        return ValueError(
            f"{self!r} is unbounded, so this needs a window: a bounded domain, or the lower and "
            f"upper corners of a box, such as window={example}."
        )

    @abstractmethod
    def _build_geometry(self, frame: Frame) -> Geometry:
        """The domain in walk coordinates, with any index that it needs."""

    @abstractmethod
    def _sample(self, n: int, rng: np.random.Generator) -> Floats: ...

    @abstractmethod
    def draw_boundary(self, n: int, rng: np.random.Generator) -> tuple[Floats, Integers]:
        """Points uniform by area, and the index of each one's part."""

    @abstractmethod
    def log_area(self) -> float:
        """The logarithm of `_boundary_area`, which itself can overflow in high dimensions."""

    @abstractmethod
    def _arguments(self) -> dict[str, Any]:
        """The keyword arguments that rebuild the domain: all that a pickle holds."""

    def _boundary_area(self) -> float:
        """The boundary's measure; an estimate where there is no closed form."""
        return float(np.exp(self.log_area()))

    def _facets(self) -> Floats:
        """The corners, of shape (m, d, d), of the segments or triangles that tile the boundary.

        Only a shape in 2-d or 3-d with flat faces has them.
        """
        raise NotImplementedError

    def landmarks(self, rng: np.random.Generator) -> tuple[Floats, Integers]:
        """A few boundary points and their parts, chosen to include pieces with next to no area."""
        return self.draw_boundary(16, rng)

    def probe_boundary(self, n: int, rng: np.random.Generator) -> BoundarySample:
        """n points drawn by area, each of weight 1 / n, and then the landmarks, of weight 0.

        :meta private:
        """
        points, parts = self.draw_boundary(n, rng)
        by_area = BoundarySample(points, parts, np.full(len(parts), 1 / max(len(parts), 1)))
        points, parts = self.landmarks(rng)
        return BoundarySample.joined(by_area, BoundarySample(points, parts, np.zeros(len(parts))))

    def surface(self, frame: Frame) -> Surface:
        """The boundary as a mirror, in this frame."""
        return self._answers["surface"](self, frame)

    def wall_tolerance(self, frame: Frame) -> float:
        """How far beyond a wall, in walk coordinates, rounding can put a point."""
        return 64 * self.rounding * float(np.linalg.norm(frame.inverse, 2))

    def part_mask(self, part: Any) -> Booleans:
        """Which part indices a name covers. None covers all."""
        return self._answers["part_mask"](self, part)

    def boundary_charts(self, is_chosen: Booleans) -> Charts:
        """Charts of the parts of the boundary whose indices are marked."""
        return self._answers["boundary_charts"](self, is_chosen)

    def inner_charts(self) -> Charts:
        """Charts of the inside of a bounded domain."""
        return self._answers["inner_charts"](self)

    def facets(self) -> tuple[Floats, Integers]:
        """Corners of shape (m, d, d), and each facet's part index."""
        return self._answers["facets"](self)

    def shapes(self) -> list[Domain]:
        """The operands of a Boolean, or else the domain itself."""
        return self._answers["shapes"](self)

    def _as_points(self, X: ArrayLike) -> Floats:
        refuse_shuffled_columns(X, self.dim)
        return as_points(X, self.dim)

    def part_groups(self) -> PartGroups:
        """For each name in `parts`, the part indices that it covers. Groups may overlap."""
        return dict(self._groups)

    def geometry(self, matrix: Floats | None = None) -> Geometry:
        """The geometry for a `Frame` with this matrix, centred on the domain."""
        return self._geometry_in(Frame(self._centre, matrix))

    def _geometry_in(self, frame: Frame) -> Geometry:
        """The geometry for any frame, without building again an index that exists."""
        is_own = frame.is_isotropic and np.array_equal(frame.origin, self._centre)
        return self._isotropic_geometry if is_own else self._build_geometry(frame)

    @cached_property
    def _isotropic_geometry(self) -> Geometry:
        return self._build_geometry(Frame(self._centre))

    @property
    def _query_geometry(self) -> Geometry:
        """The geometry that answers `contains`, `distance` and `project`."""
        return self._isotropic_geometry

    def signed_distance_bound(self, points: Floats) -> Floats:
        """A signed bound on the distance to the boundary, positive inside."""
        geometry = self._query_geometry
        out = np.empty(len(points))
        geometry.clearance(geometry.frame.to_lanes(points), len(points), out)
        return out

    def _contains(self, points: Floats) -> Booleans:
        return self.signed_distance_bound(points) >= -self.rounding

    def _distance(self, points: Floats) -> Floats:
        return np.abs(self.signed_distance_bound(points))

    def closest_points(self, points: Floats) -> tuple[Floats, Integers]:
        """The nearest boundary points, and the index of each one's part."""
        geometry = self._query_geometry
        return geometry.exits(geometry.frame.to_lanes(points), len(points))

    @property
    def rounding(self) -> float:
        """How far rounding can put a computed boundary point off the boundary."""
        return float(4 * np.finfo(np.float64).eps * np.linalg.norm(np.abs(self.core).max(axis=0)))

    @property
    def smallest_length(self) -> float:
        """The size of the smallest piece or hole, which a walk's shell must be far below."""
        return float(np.ptp(self.bounds, axis=0).min())

    def __reduce__(self) -> tuple[Any, ...]:
        return stored(self, "wossurrogate.domains", self._arguments())

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Self:
        return cls(**state)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self  # Immutable, so clones share it and its index.


def as_name(name: Any) -> str | None:
    """A name for a whole boundary, or None."""
    if name is not None and not isinstance(name, str):
        raise TypeError(f"name must be text such as 'pipe', or None; got {brief(name)}.")
    if name in ("", "default"):
        raise ValueError(
            f"name cannot be {name!r}: it must not be empty, and 'default' stands for all the "
            "parts that a boundary mapping leaves out. Choose another."
        )
    return name


def as_bounds(corners: ArrayLike, may_be_open: bool = False) -> Floats:
    bounds = frozen(np.asarray(corners, dtype=np.float64))
    reach = np.abs(bounds[~(np.isinf(bounds) & may_be_open)]).max(initial=0)
    if not reach <= _LARGEST_COORDINATE or np.ptp(bounds, axis=0).min() < _SMALLEST_EXTENT:
        raise ValueError(
            f"The domain spans {brief(bounds[0])} to {brief(bounds[1])}, which is too large, or "
            f"too small for its place. Keep coordinates under {_LARGEST_COORDINATE:g} and sizes "
            f"over {_SMALLEST_EXTENT:g}: change the units, or move it nearer to the origin."
        )
    return bounds


def _describe(value: Any) -> str:
    if not isinstance(value, np.ndarray):
        return brief(value)
    return repr(value.tolist()) if value.size <= 16 else f"<array of shape {value.shape}>"
