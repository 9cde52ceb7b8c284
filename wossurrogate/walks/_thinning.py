"""Russian roulette on source samples: most steps are too small to be worth a call of f.

A step whose mass is below a fixed share of the largest so far in its walk is sampled with
probability mass / that share, and weighted up to match. The rule is unbiased and has no scale of
its own, and no weight exceeds one that the walk has already had.
"""

from __future__ import annotations

import numpy as np

from .._arguments import Floats, Integers
from .._compile import kernel
from ..sampling._selection import TILE, find_at_most
from ..sampling._stream import SOURCE, Words, branch_words, low_uniform
from ._lanes import Lanes

_SHARE = 1 / 4


def choose_visits(lanes: Lanes, mass: Floats, visits: Lanes) -> None:
    """Append the chosen lanes to `visits`, with a word of their own.

    The last carried row is each walk's largest mass; in a visit it is the mass to weigh by.
    A visit has no shell, and keeps its sphere's own mass in that row.
    """
    visits.n = _choose(
        lanes.state, len(lanes.position) + 1, lanes.words, lanes.walks, lanes.n, mass,
        visits.state, visits.words, visits.walks, visits.n,
    )  # fmt: skip


@kernel
def _choose(
    state: Floats,
    shell_row: int,
    words: Words,
    walks: Integers,
    n: int,
    masses: Floats,
    visits: Floats,
    visit_words: Words,
    visit_walks: Integers,
    n_visits: int,
) -> int:
    bar, chosen, last_row = np.empty(TILE), np.empty(TILE, np.uint32), len(state) - 1
    for start in range(0, n, TILE):
        size, peak, mass = min(TILE, n - start), state[last_row, start:], masses[start:]
        word, walk = words[start:], walks[start:]
        # The choice may share a uniform with the step: only the sample must be independent of it.
        for i in range(size):
            largest = max(peak[i], mass[i])
            peak[i], bar[i] = largest, _SHARE * largest * low_uniform(word[i])
        count = find_at_most(bar, mass, size, chosen)
        for row in range(len(state)):
            source, target = (
                mass if row == shell_row else state[row, start:],
                visits[row, n_visits:],
            )
            for j in range(count):
                target[j] = source[chosen[j]]
        share, own = visits[last_row, n_visits:], visits[shell_row, n_visits:]
        for j in range(count):
            share[j] = max(own[j], _SHARE * share[j])
        new_words, new_walks = visit_words[n_visits:], visit_walks[n_visits:]
        for j in range(count):
            new_words[j], new_walks[j] = word[chosen[j]], walk[chosen[j]]
        branch_words(new_words, count, SOURCE)
        n_visits += count
    return n_visits
