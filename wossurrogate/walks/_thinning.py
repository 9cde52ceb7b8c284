"""Russian roulette on source samples: most steps are too small to be worth a call of f.

A step whose mass is below a fixed share of the largest so far in its walk is sampled with
probability mass / that share, and weighted up to match. The rule is unbiased and has no scale of
its own, and no weight exceeds one that the walk has already had.
"""

from __future__ import annotations

import numpy as np

from .._arguments import Floats, Integers
from .._compile import kernel
from ..sampling._stream import SOURCE, THINNING, Words, branch, high_uniform
from ._lanes import Lanes, find_not_above, gather

_SHARE = 1 / 8


def choose_visits(lanes: Lanes, mass: Floats, spare: Floats, visits: Lanes) -> None:
    """Append the chosen lanes to `visits`, with a word of their own.

    The last carried row is each walk's largest mass; in a visit it is the mass to weigh by.
    """
    visits.n += _choose(
        lanes.state, lanes.words, lanes.walks, lanes.n, mass, spare,
        visits.state, visits.words, visits.walks, visits.n,
    )  # fmt: skip


@kernel
def _choose(
    state: Floats,
    words: Words,
    walks: Integers,
    n: int,
    mass: Floats,
    bar: Floats,
    visits: Floats,
    visit_words: Words,
    visit_walks: Integers,
    n_visits: int,
) -> int:
    peak = state[len(state) - 1]
    for i in range(n):
        largest = max(peak[i], mass[i])
        peak[i], bar[i] = largest, _SHARE * largest * high_uniform(branch(words[i], THINNING))
    chosen = np.empty(n, np.uint32)
    count = find_not_above(bar, mass, n, chosen)
    gather(state, chosen, count, visits, n_visits)
    share = visits[len(state) - 1, n_visits:]
    new_words, new_walks = visit_words[n_visits:], visit_walks[n_visits:]
    for j in range(count):
        lane = chosen[j]
        share[j] = max(mass[lane], _SHARE * share[j])
        new_words[j], new_walks[j] = words[lane], walks[lane]
    for j in range(count):
        new_words[j] = branch(new_words[j], SOURCE)
    return count
