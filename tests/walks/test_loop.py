"""What makes walks fast leaves their results alone."""

from dataclasses import replace

import numpy as np
import pytest

from wossurrogate import EllipticProblem, Robin
from wossurrogate.domains import Box, Polygon
from wossurrogate.problems import prepare
from wossurrogate.walks import Walker, Walls, walk_problem
from wossurrogate.walks._problem import WallTuning


def paid_by_walls(domain, n_walks, watch=None, **numbers):
    """Each walk's steps, and its payoff for a flux of 1 into walls with h = 2: 1/2 on average."""
    given = prepare(EllipticProblem.poisson(domain, boundary=Robin(2)))
    problem = walk_problem(given)
    walls = Walls(problem, given, WallTuning(**numbers))
    walker = Walker(replace(problem, walls=walls), "nothing")
    assert walker.law.mirror is not None
    starts = walker.starts(domain.sample(1, 0), 0)
    walks, totals = walker.run(starts, np.array([n_walks]), 10**6, watch=watch), np.zeros(n_walks)
    count = 0
    for samples in walks:
        if samples.field == "wall":
            np.add.at(totals, samples.walks, samples.weights)
            count += len(samples.walks)
    return walks.steps, totals, count


@pytest.mark.parametrize(
    "domain", [Box([0, 0, 0], [1, 1, 0.01]), Polygon([(0, 0), (1, 0), (0, 1)])]
)
def test_compiled_rounds_give_the_bits_of_plain_ones(domain):
    compiled, plain = paid_by_walls(domain, 1000), paid_by_walls(domain, 1000, lambda lanes: None)
    for first, second in zip(compiled, plain, strict=True):
        np.testing.assert_array_equal(first, second)


def test_thinned_contacts_pay_as_much():
    counts = []
    for thinning in (0.0, 4.0):
        _, totals, count = paid_by_walls(Box([0, 0, 0], [1, 1, 1]), 4096, thinning=thinning)
        assert abs(totals.mean() - 0.5) < 4 * totals.std() / 64
        counts.append(count)
    assert counts[1] < counts[0] / 4
