"""The interface that every domain shares.

A shape's module holds all of it: its `Domain`, the `Geometry` in which walks measure distances, the
`Surface` in which they reflect, and the `Charts` over which integrals are taken.
"""

from __future__ import annotations

import difflib
import math
from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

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
from ..tables import naming, refuse_shuffled_columns
from ._charts import BoundaryPieces, BoxCharts, Charts, Joined, Sampled, Spots
from ._cubature import Cubature, measure_of
from ._geometry import Frame, Geometry, ShapePlace, Surface
from ._region import SAMPLING, ImplicitRegion

PartGroups = dict[str, tuple[int, ...]]
#: A name among a domain's `parts`, or several.
Part = str | Sequence[str]
#: The last of an open domain's parts. It has no index, as no walk ends on it.
FAR_PART = "infinity"
# Squares and products of lengths must neither overflow nor underflow.
_LARGEST_COORDINATE = 1e60
_SMALLEST_EXTENT = 1e-60
# The relative tolerance of a volume or an area, and the most points spent on it.
_MEASURE_EFFORT = 1e-7, 300_000
_BLOCK = 2**14
_MOST_EMPTY_BLOCKS = 64
_PIECE_COORDINATES = 200_000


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
    name: str | None
    # The region to which samples are limited, if there is one.
    window: Domain | None = None
    has_flat_faces = False
    # An estimated area cannot weigh samples.
    has_exact_area = True
    # The parts from `with_parts`, oldest first. `_groups` has the shape's own.
    _chosen: Mapping[str, tuple[int, ...]] = {}
    _chord_error = 0.0
    # The solids that its files name, as `readers._load.FileSolid` lists them.
    _solids: tuple[tuple, ...] = ()

    def _define(
        self,
        bounds: ArrayLike,
        parts: Sequence[str] | Mapping[str, Sequence[int]],
        name: str | None,
        may_be_open: bool = False,
    ) -> None:
        """Set `bounds`, `name` and the parts. No public attribute can be set afterwards.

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

    def __reduce__(self) -> tuple[Any, ...]:
        extras = {"chosen": dict(self._chosen), "chord_error": self._chord_error}
        if self._solids:
            extras["solids"] = self._solids
        return *stored(self, "wossurrogate.domains", self._arguments()), extras

    def __setstate__(self, extras: dict[str, Any]) -> None:
        self._chord_error = extras["chord_error"]
        self._solids = extras.get("solids", ())
        if extras["chosen"]:
            self._choose(extras["chosen"])

    @property
    def chord_error(self) -> float:
        """How far its facets may be from the curves of the file that they stand for, if any."""
        return self._chord_error

    def _standing_for_curves(self, chord_error: float) -> Self:
        self._chord_error = max(self._chord_error, chord_error)
        return self

    def _inheriting(self, *sources: Domain) -> Self:
        """The domain with what these know of their files: the chord error, and the regions."""
        solids = {id(solid): solid for source in sources for solid in source._solids}
        heir = self._with_chosen(self._chosen) if solids else self
        heir._solids = tuple(solids.values())
        return heir._standing_for_curves(max(source._chord_error for source in sources))

    @property
    def regions(self) -> tuple[str, ...]:
        """The names of the solids or regions in the domain's file, if it has several."""
        return tuple(dict.fromkeys(name for names, *_ in self._solids for name in names))

    def region(self, name: str) -> Domain:
        """One of the `regions`, as a domain of its own."""
        from .readers._load import region_of

        if name not in self.regions:
            choices = f"The choices are {brief(list(self.regions))}."
            if not self.regions:
                choices = (
                    "Only a STEP, 3MF, glTF, Gmsh or VTK file with several has any. Give a shape."
                )
            raise ValueError(
                f"the domain has no solid or region called {brief(name)}."
                f"{nearest_names(name, self.regions)} {choices}"
            )
        with naming(f"the region {name!r}"):
            return region_of(self._solids, name, self.dim, self._chord_error)

    def _choose(self, chosen: Mapping[str, Collection[int]]) -> None:
        """Take on the chosen parts, less the indices that the boundary does not have."""
        present = set().union(*self._groups.values())
        kept = {name: tuple(sorted(present.intersection(group))) for name, group in chosen.items()}
        self._chosen = {name: group for name, group in kept.items() if group}
        vars(self).pop("parts", None)

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Self:
        return cls(**state)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self  # Immutable, so clones share it and its index.

    @cached_property
    def parts(self) -> tuple[str, ...]:
        names = tuple(self.part_groups())
        return (*names, FAR_PART) if self.is_open else names

    @property
    def dim(self) -> int:
        """The number of coordinates."""
        return int(self.bounds.shape[1])

    @cached_property
    def volume(self) -> float:
        """The length, area or volume of the inside.

        It is exact for plain shapes. For Booleans and distance functions it is an estimate, good
        to about five digits in 2-d, four in 3-d, and one or two in many dimensions.
        """
        return math.inf if self.is_open else self.measure_volume(*_MEASURE_EFFORT)[0]

    def area(self, part: Part | None = None) -> float:
        """The measure of a part, a list of parts or the whole boundary; exact where `volume` is.

        Examples
        --------
        >>> from wossurrogate.domains import Box
        >>> Box([0, 0, 0], [1, 2, 3]).area("x0_min")
        6.0
        """
        return self.measure_area(self.part_mask(part))[0]

    def with_parts(self, /, **parts: str | Domain | Sequence[str | Domain]) -> Domain:
        """The same domain, with more named parts.

        Older parts keep their extent. Where both are given a boundary condition, the newer wins.

        Parameters
        ----------
        **parts : str, Domain, or a list of them
            A name selects that part. A domain selects the piece of the boundary in it or on it.
            That may be a piece of a flat face in 2-d or 3-d, if the selecting domain has flat
            faces too, or is a disc. Other faces must lie wholly inside or outside it.

        Examples
        --------
        >>> from wossurrogate.domains import Box
        >>> board = Box([0, 0, 0], [4, 4, 1])
        >>> board = board.with_parts(chip=Box([1, 1, 1], [2, 3, 2]), ends=["x0_min", "x0_max"])
        >>> round(board.area("chip"), 9), round(board.area("ends"), 9)
        (2.0, 8.0)
        """
        domain = self
        for name, value in parts.items():
            if name in ("", "default", FAR_PART):
                raise ValueError(f"{name!r} cannot be the name of a new part. Choose another.")
            with naming(f"the part {name!r}"):
                domain = domain._with_part(name, value)
        return domain._inheriting(self)

    def _with_part(self, name: str, value: Any) -> Domain:
        # What is selected so far is kept under the empty name, so that later cuts renumber it.
        domain = self
        indices: Integers
        for item in value if isinstance(value, list | tuple) and value else [value]:
            if isinstance(item, str):
                indices = np.flatnonzero(domain.part_mask(item))
            elif isinstance(item, Domain) and item.dim == self.dim:
                domain, indices = domain._imprinted(item)
            else:
                raise ValueError(
                    f"give a part's name, a {self.dim}-d domain or a list of them; got "
                    f"{brief(item)}."
                )
            if not len(indices):
                raise ValueError(
                    f"{item!r} holds none of the boundary of {self!r}. Check its place and units."
                )
            so_far = (*domain._chosen.get("", ()), *indices.tolist())
            domain = domain._with_chosen({**domain._chosen, "": so_far})
        older = {key: group for key, group in domain._chosen.items() if key not in ("", name)}
        return domain._with_chosen({**older, name: domain._chosen[""]})

    def _with_chosen(self, chosen: Mapping[str, Collection[int]]) -> Self:
        """A copy with these chosen parts in place of any others. It shares the indexes."""
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        twin._choose(chosen)
        return twin

    def _imprinted(self, selector: Domain) -> tuple[Domain, Integers]:
        """The domain with its faces cut along the selector's, and the part indices within that."""
        from ._outside import imprint_any

        return imprint_any(self, selector)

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
        return self._within(window)._sample(
            as_count("n", n, at_least=0), as_generator(random_state)
        )

    def sample_boundary(
        self,
        n: int,
        random_state: Seed = None,
        *,
        part: Part | None = None,
        window: Domain | ArrayLike | None = None,
    ) -> Floats:
        """n points drawn from the boundary or one `part`, uniformly by area, of shape (n, d).

        An unbounded boundary needs a `window`, as in `sample`.
        """
        domain = self._within(window)
        count = as_count("n", n, at_least=0)
        if part is not None or domain._samples_better_on_charts:
            return domain._sample_part(part, count, as_generator(random_state))
        points = domain.draw_boundary(count, as_generator(random_state))[0]
        if len(points) < count:
            raise ValueError(f"{domain!r} has no boundary there. Move the window, or enlarge it.")
        return points

    def __invert__(self) -> Domain:
        """The points outside this bounded domain. It has the same parts, and ``"infinity"``."""
        from ._outside import complement

        return complement(self)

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
        from ._booleans._boolean import combine
        from ._outside import combine_open

        if not isinstance(other, Domain):
            raise TypeError(
                f"a {operator} b needs two domains, such as a Box and a Ball; b is {brief(other)}."
            )
        if self.dim != other.dim:
            raise ValueError(
                f"a {operator} b needs two domains of the same dimension; got {self.dim} and "
                f"{other.dim}."
            )
        build = combine_open if self.is_open or other.is_open else combine
        return build(self, operator, other)._inheriting(self, other)

    def _within(self, window: Domain | ArrayLike | None) -> Domain:
        from ._outside import Windowed

        return self if window is None else Windowed(self, window)

    def _cut_off(self, around: Floats) -> Domain:
        """A bounded domain that is the same in and well beyond these bounds."""
        return self

    def _as_points(self, X: ArrayLike) -> Floats:
        refuse_shuffled_columns(X, self.dim)
        return as_points(X, self.dim)

    def _needs_window(self) -> ValueError:
        low, high = self.core + np.array([[-1], [1]]) * (np.ptp(self.core, axis=0).max() or 1)
        example = brief(np.clip([low, high], *self.bounds))
        return ValueError(
            f"{self!r} is unbounded, so this needs a window: a bounded domain, or the lower and "
            f"upper corners of a box, such as window={example}."
        )

    # What each shape defines.

    @abstractmethod
    def _arguments(self) -> dict[str, Any]:
        """The keyword arguments that rebuild the domain: all that a pickle holds."""

    @abstractmethod
    def _build_geometry(self, frame: Frame) -> Geometry:
        """The domain in walk coordinates, with any index that it needs."""

    @abstractmethod
    def _build_surface(self, place: ShapePlace) -> Surface: ...

    @abstractmethod
    def _sample(self, n: int, rng: np.random.Generator) -> Floats: ...

    @abstractmethod
    def draw_boundary(self, n: int, rng: np.random.Generator) -> tuple[Floats, Integers]:
        """Points uniform by area, and the index of each one's part."""

    @abstractmethod
    def log_area(self) -> float:
        """The logarithm of the area, or of a quick estimate. The area itself can overflow."""

    # Sizes and parts, for the other packages. Arguments are not checked from here on.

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
        finite = np.where(np.isfinite(self.bounds), self.bounds, np.nan)
        return np.nan_to_num(np.where(np.isnan(finite), np.fmax(*finite), finite))

    @property
    def _centre(self) -> Floats:
        return self.core.mean(axis=0)

    @property
    def rounding(self) -> float:
        """How far rounding can put a computed boundary point off the boundary."""
        return float(4 * np.finfo(np.float64).eps * np.linalg.norm(np.abs(self.core).max(axis=0)))

    @property
    def smallest_length(self) -> float:
        """The size of the smallest piece or hole, which a walk's shell must be far below."""
        return float(np.ptp(self.bounds, axis=0).min())

    def shapes(self) -> list[Domain]:
        """The operands of a Boolean, or else the domain itself."""
        return [self]

    def part_groups(self) -> PartGroups:
        """For each name in `parts`, the part indices that it covers. Groups may overlap."""
        return {**self._groups, **self._chosen}

    @property
    def chosen_parts(self) -> tuple[str, ...]:
        """The names from `with_parts`, oldest first."""
        return tuple(self._chosen)

    def part_mask(self, part: Any) -> Booleans:
        """Which part indices a name, or a list of names, covers. None covers all."""
        groups = self.part_groups()
        names = part if isinstance(part, list | tuple) and part else [part]
        for name in [] if part is None else names:
            if not isinstance(name, str) or name not in groups:
                raise ValueError(
                    f"part must be the name of a part of the boundary; got {brief(name)}."
                    f"{nearest_names(name, groups)} The choices are {brief(list(groups))}."
                )
        last = max(map(max, groups.values()), default=0)
        is_chosen = np.zeros(max(1 + last, self._n_open_faces), bool)
        for name in groups if part is None else names:
            is_chosen[list(groups[name])] = True
        return is_chosen

    @property
    def _n_open_faces(self) -> int:
        """How many of the first part indices belong to the faces of an infinite box."""
        return 2 * self.dim if self.is_open and np.isfinite(self.whole.bounds).any() else 0

    # Distances.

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
        return geometry.clearances(geometry.frame.to_lanes(points))

    def _rough_bound(self, points: Floats) -> Floats:
        """A `signed_distance_bound` that may be all but 0 anywhere, if its sign comes cheaper."""
        return self.signed_distance_bound(points)

    def _contains(self, points: Floats) -> Booleans:
        bounds = self._rough_bound(points)
        is_doubtful = (bounds < 0) & (bounds >= -self.rounding)
        if is_doubtful.any():
            bounds[is_doubtful] = self.signed_distance_bound(points[is_doubtful])
        return bounds >= -self.rounding

    def _distance(self, points: Floats) -> Floats:
        return np.abs(self.signed_distance_bound(points))

    def closest_points(self, points: Floats) -> tuple[Floats, Integers]:
        """The nearest boundary points, and the index of each one's part."""
        geometry = self._query_geometry
        return geometry.exits(geometry.frame.to_lanes(points), len(points))

    def surface(self, frame: Frame) -> Surface:
        """The boundary as a mirror in this frame, with the domain's own part indices."""
        return self._build_surface(ShapePlace(frame, self.wall_tolerance(frame)))

    def wall_tolerance(self, frame: Frame) -> float:
        """How far beyond a wall, in walk coordinates, rounding can put a point."""
        return 64 * self.rounding * float(np.linalg.norm(frame.inverse, 2))

    # Points of the boundary.

    def landmarks(self, rng: np.random.Generator) -> tuple[Floats, Integers]:
        """A few boundary points and their parts, chosen to include pieces with next to no area."""
        return self.draw_boundary(16, rng)

    def probe_boundary(self, n: int, rng: np.random.Generator) -> BoundarySample:
        """n points drawn by area, each of weight 1 / n, and then the landmarks, of weight 0."""
        points, parts = self.draw_boundary(n, rng)
        by_area = BoundarySample(points, parts, np.full(len(parts), 1 / max(len(parts), 1)))
        points, parts = self.landmarks(rng)
        return BoundarySample.joined(by_area, BoundarySample(points, parts, np.zeros(len(parts))))

    @cached_property
    def _samples_better_on_charts(self) -> bool:
        """Whether charts should stand in for needles, which draw too few points by sharp edges.

        They do unless they would reject over 99 points in 100.
        """
        if self.has_exact_area or self.is_open or self.window is not None or self.dim > 3:
            return False
        charts = self.boundary_charts(self.part_mask(None))
        return bool(np.log(charts.measures.sum()) < self.log_area() + math.log(100))

    def _sample_part(self, part: Any, n: int, rng: np.random.Generator) -> Floats:
        """By rejection: from the part's own charts, or in a window from the whole boundary."""
        is_chosen = self.part_mask(part)
        charts = self.boundary_charts(is_chosen) if self.window is None else None

        def draw() -> Floats:
            if charts is None:
                points, parts = self.draw_boundary(_BLOCK, rng)
                return points[is_chosen[parts]]
            if not len(charts.measures):  # The part is buried.
                return np.empty((0, self.dim))
            images, weights = charts.draw_images(min(4 * n + 256, _BLOCK), rng)
            # No chart's Jacobian is more than twice its mean.
            chances = images.jacobians / (2 * weights * charts.measures.sum())
            return rng.permutation(images.points[rng.random(len(chances)) < chances])

        blocks = [np.empty((0, self.dim))]
        count = 0
        while count < n:
            blocks.append(draw())
            count += len(blocks[-1])
            if not count and len(blocks) > _MOST_EMPTY_BLOCKS:
                raise ValueError(
                    f"None of the part {part!r} was found on the boundary of {self!r}."
                )
        return np.concatenate(blocks)[:n]

    def facets(self, sag: float | None = None) -> tuple[Floats, Integers]:
        """A closed boundary of segments or triangles: corners of shape (m, d, d), and part indices.

        In 2-d the domain lies to the left of each segment. In 3-d the right-hand normal,
        (b - a) × (c - a), points out of it. No facet is further than `sag` from the sphere that it
        stands for: by default, about 3e-4 radii in 2-d and 5e-3 in 3-d. It raises a ValueError for
        a distance function, for an unbounded boundary, and in other dimensions.
        """
        if self.dim not in (2, 3) or self._n_open_faces or not self._groups:
            raise ValueError("only a bounded boundary in 2-d or 3-d can be shown.")
        return self._facets(sag)

    def _facets(self, sag: float | None) -> tuple[Floats, Integers]:
        raise ValueError(f"a {type(self).__name__} has no triangles or sides to show.")

    def _corners(self) -> Floats:
        """Those of a flat shape's facets, in any order and facing either way."""
        return self._facets(None)[0]

    # Integrals. A shape with no charts of its own is sampled.

    def boundary_charts(self, is_chosen: Booleans) -> Charts:
        """Charts of the parts of the boundary whose indices are marked."""
        whole = Sampled(self.draw_boundary, np.exp(self.log_area()), self._region.relative_error)
        labels = np.arange(len(is_chosen))
        return Joined([whole], [labels], lambda images, _: is_chosen[images.parts])

    def inner_charts(self) -> Charts:
        """Charts of the inside of a bounded domain."""
        one_part = np.zeros(1, np.intp)
        if self._fill > SAMPLING.least_fill:
            hull = BoxCharts(self.bounds[None], one_part)
            spots = self._spots()
            return Joined([hull], [one_part], lambda at, _: self._contains(at.points), spots)
        return Sampled(
            lambda n, rng: (self._sample(n, rng), one_part.repeat(n)),
            math.exp(self._region.log_volume()),
            self._region.relative_error,
        )

    def _spots(self) -> Spots | None:
        """The holes and pieces that are too small for a cubature's probes to find."""
        return None

    def measure_area(self, is_chosen: Booleans) -> tuple[float, float]:
        """The area of the parts whose indices are marked, and its standard error."""
        if self.dim > 1 and is_chosen[: self._n_open_faces].any():
            return math.inf, 0.0
        if not is_chosen.any():
            return 0.0, 0.0
        return measure_of(self.boundary_charts(is_chosen), *_MEASURE_EFFORT)

    def measure_volume(self, tolerance: float, most_points: float) -> tuple[float, float]:
        """A bounded domain's volume and its standard error, which aims at a relative tolerance."""
        charts = self.inner_charts()
        if not isinstance(charts, Sampled):
            return measure_of(charts, tolerance, most_points)
        rough = float(charts.measures[0])
        if self.dim > 3:
            return rough, charts.relative_error * rough
        # It is too thin to be found in its bounds, so the divergence theorem takes over.
        frame = Frame(self._centre)
        surface = self.surface(frame)

        def heights(points: Floats, parts: Integers) -> Floats:
            lanes = frame.to_lanes(points)
            return (lanes * surface.normals(lanes, parts)).sum(axis=0) / self.dim

        charts = self.boundary_charts(self.part_mask(None))
        cubature = Cubature(charts, heights, np.random.default_rng(0))
        return cubature.integral(tolerance * rough, most_points)

    def boundary_pieces(self) -> BoundaryPieces:
        """The infinite faces, which have no centre or size, and then the pieces of the rest."""
        is_chosen = self.part_mask(None)
        faces = np.flatnonzero(is_chosen[: self._n_open_faces if self.dim > 1 else 0])
        nowhere = np.zeros((len(faces), self.dim))
        infinite = BoundaryPieces(faces, np.full(len(faces), np.inf), nowhere, nowhere, nowhere)
        is_chosen[faces] = False
        if not is_chosen.any():
            return infinite
        charts = self.boundary_charts(is_chosen)
        if charts.is_exact:
            return BoundaryPieces.joined(infinite, charts.pieces())
        n = max(_PIECE_COORDINATES // self.dim, 10_000)
        at, weights = charts.draw_images(n, np.random.default_rng(0))
        sampled = BoundaryPieces(
            at.parts, at.jacobians / (n * weights), at.points, at.points, at.points
        )
        pieces = BoundaryPieces.joined(infinite, sampled)
        return pieces.replace(is_sample=np.isfinite(pieces.areas))

    @cached_property
    def _fill(self) -> float:
        """About the fraction of the bounds that is inside."""
        points = np.random.default_rng(0).uniform(self.bounds[0], self.bounds[1], (1024, self.dim))
        return float(self._contains(points).mean())

    @cached_property
    def _region(self) -> ImplicitRegion:
        return ImplicitRegion(self.signed_distance_bound, self.bounds, self.rounding)

    # Convexity, which the theorems ask about.

    def convex_pieces(self) -> list[Domain] | None:
        """Convex shapes whose intersection is the domain, or None if it is not made in that way."""
        return None

    def halfspaces(self) -> tuple[Floats, Floats]:
        """A and b such that one of the `convex_pieces`, if it has flat faces, is A x <= b."""
        raise NotImplementedError

    def stretched_diameter(self, matrix: Floats) -> float:
        """An upper bound on the diameter of matrix × domain."""
        sides = np.ptp(self.bounds, axis=0)
        by_norm = np.linalg.norm(matrix, 2) * np.linalg.norm(sides)
        return float(min(np.linalg.norm(np.abs(matrix) @ sides), by_norm))


def joined_choices(left: Domain, right: Domain, offset: int) -> PartGroups:
    """The chosen parts of two operands, of which the right one's indices start at `offset`."""
    names = [*left._chosen, *right._chosen]
    if not names:
        return {}
    first = left.part_groups()
    second = right.part_groups()
    return {x: (*first.get(x, ()), *(offset + i for i in second.get(x, ()))) for x in names}


def nearest_names(name: Any, choices: Collection[str]) -> str:
    """For a message: a sentence that offers the choices most like an unknown name, if any are."""
    by_lower = {choice.lower(): choice for choice in choices}
    close = difflib.get_close_matches(str(name).lower(), by_lower) if isinstance(name, str) else []
    return f" Did you mean {' or '.join(repr(by_lower[x]) for x in close)}?" if close else ""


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
    largest = np.abs(bounds[~(np.isinf(bounds) & may_be_open)]).max(initial=0)
    if not largest <= _LARGEST_COORDINATE or np.ptp(bounds, axis=0).min() < _SMALLEST_EXTENT:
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
