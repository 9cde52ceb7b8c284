"""The interface that every domain shares."""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from .._arguments import Booleans, Floats, Integers, Seed, as_count, as_generator, as_points
from .._storage import stored
from ._frame import Frame
from ._geometry import Geometry


class Domain(ABC):
    """A bounded region of space. Domains are immutable.

    Attributes
    ----------
    bounds : ndarray of shape (2, d)
        The lower and upper corners of a box that holds the domain.
    parts : tuple of str
        The names of the pieces of the boundary.
    name : str or None
        A name for the whole boundary.
    """

    bounds: Floats
    parts: tuple[str, ...]
    name: str | None

    @property
    def dim(self) -> int:
        """The number of coordinates."""
        return int(self.bounds.shape[1])

    def contains(self, X: ArrayLike) -> Booleans:
        """Whether each row of X, of shape (n, d), is inside or on the boundary."""
        return self._contains(as_points(X, self.dim))

    def distance(self, X: ArrayLike) -> Floats:
        """The distance from each row of X to the boundary, from inside or outside.

        It is exact for plain shapes, and a lower bound for Booleans and distance functions.
        """
        return self._distance(as_points(X, self.dim))

    def project(self, X: ArrayLike) -> Floats:
        """The boundary point nearest to each row of X."""
        return self._nearest(as_points(X, self.dim))[0]

    def sample(self, n: int, random_state: Seed = None) -> Floats:
        """n points drawn uniformly from the inside, of shape (n, d)."""
        return self._sample(as_count("n", n, at_least=0), as_generator(random_state))

    def sample_boundary(self, n: int, random_state: Seed = None) -> Floats:
        """n points drawn from the boundary, uniformly by area, of shape (n, d)."""
        return self._sample_boundary(as_count("n", n, at_least=0), as_generator(random_state))[0]

    @abstractmethod
    def _build_geometry(self, frame: Frame) -> Geometry:
        """The domain in walk coordinates, with any index that it needs."""

    @abstractmethod
    def _sample(self, n: int, rng: np.random.Generator) -> Floats: ...

    @abstractmethod
    def _sample_boundary(self, n: int, rng: np.random.Generator) -> tuple[Floats, Integers]:
        """Points uniform by area, and the index of each one's part."""

    @abstractmethod
    def _boundary_area(self) -> float:
        """The boundary's measure; an estimate where there is no closed form."""

    @abstractmethod
    def _arguments(self) -> dict[str, Any]:
        """The keyword arguments that rebuild the domain: all that a pickle holds."""

    def _part_groups(self) -> dict[str, tuple[int, ...]]:
        """For each name in `parts`, the part indices that it covers."""
        return {name: (index,) for index, name in enumerate(self.parts)}

    def _geometry(self, matrix: Floats | None = None) -> Geometry:
        """The geometry for a `Frame` with this matrix, centred on the domain."""
        frame = Frame(self.bounds.mean(axis=0), matrix)
        return self._isotropic_geometry if frame.is_isotropic else self._build_geometry(frame)

    @cached_property
    def _isotropic_geometry(self) -> Geometry:
        return self._build_geometry(Frame(self.bounds.mean(axis=0)))

    def _clearance(self, points: Floats) -> Floats:
        """A signed bound on the distance to the boundary, positive inside."""
        geometry = self._isotropic_geometry
        out = np.empty(len(points))
        geometry.clearance(geometry.frame.to_lanes(points), len(points), out)
        return out

    def _contains(self, points: Floats) -> Booleans:
        return self._clearance(points) >= -self._rounding

    def _distance(self, points: Floats) -> Floats:
        return np.abs(self._clearance(points))

    def _nearest(self, points: Floats) -> tuple[Floats, Integers]:
        """The nearest boundary points, and the index of each one's part."""
        geometry = self._isotropic_geometry
        return geometry.exits(geometry.frame.to_lanes(points), len(points))

    @property
    def _rounding(self) -> float:
        """How far rounding can put a computed boundary point off the boundary."""
        return float(4 * np.finfo(np.float64).eps * np.linalg.norm(np.abs(self.bounds).max(axis=0)))

    def __reduce__(self) -> tuple[Any, ...]:
        return stored(self, "wossurrogate.domains", self._arguments())

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Self:
        return cls(**state)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self  # Immutable, so clones share it and its index.
