"""The random numbers of the paper's estimator, which every start point shares."""

from __future__ import annotations

from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from .._arguments import Floats
from ..sampling import normalised_gaussians, sample_exit_time, sample_occupation
from ._large_numbers import short

Kind: TypeAlias = Literal["directions", "exit_times", "occupation"]

# Paths are drawn, and run, in groups of this many, so that memory does not grow with n.
_GROUP = 4096
_MOST_VALUES = 5 * 10**8
_KINDS: tuple[Kind, ...] = ("directions", "exit_times", "occupation")


class Draws(NamedTuple):
    """The random variables of n walks of M steps, for the unit ball.

    Attributes
    ----------
    directions : ndarray of shape (n, M, d)
        The paper's ξ.
    exit_times : ndarray of shape (n, M)
        ρ, independent copies of ζ.
    occupation_times : ndarray of shape (n, M)
        V.
    occupation_places : ndarray of shape (n, M, d)
        Y.
    """

    directions: Floats
    exit_times: Floats
    occupation_times: Floats
    occupation_places: Floats


class SharedDraws:
    """Draws made on demand from (seed, kind, group, step).

    A step's draws do not depend on the number of steps, so a longer walk extends a shorter one.
    """

    def __init__(self, seed: int, dim: int, n_walks: int) -> None:
        self._seed = seed
        self._dim = dim
        self._n_walks = n_walks

    @property
    def n_groups(self) -> int:
        return -(-self._n_walks // _GROUP)

    def group_size(self, group: int) -> int:
        return min(_GROUP, self._n_walks - group * _GROUP)

    def rows(self, kind: Kind, group: int, step: int) -> Floats:
        """One column for each path of the group: the d rows of ξ, the row of ρ, or V above Y."""
        entropy = np.random.SeedSequence(self._seed, spawn_key=(_KINDS.index(kind), group, step))
        arguments = self._dim, self.group_size(group), np.random.default_rng(entropy)
        if kind == "directions":
            return normalised_gaussians(*arguments).T
        if kind == "exit_times":
            return sample_exit_time(*arguments)[None]
        return np.column_stack(sample_occupation(*arguments)).T

    def all(self, n_steps: int) -> Draws:
        if (n_values := self._n_walks * n_steps * (2 * self._dim + 2)) > _MOST_VALUES:
            raise ValueError(
                f"The draws are {short(n_values)} numbers, and at most {_MOST_VALUES} are held at "
                "once. Use fewer walks or steps."
            )
        directions, exit_times, occupation = (self._table(kind, n_steps) for kind in _KINDS)
        return Draws(directions, exit_times[..., 0], occupation[..., 0], occupation[..., 1:])

    def _table(self, kind: Kind, n_steps: int) -> Floats:
        groups = range(self.n_groups)
        steps = [np.hstack([self.rows(kind, g, k) for g in groups]).T for k in range(n_steps)]
        return np.stack(steps, axis=1)
