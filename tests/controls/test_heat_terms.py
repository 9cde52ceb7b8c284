"""The terms of a heat control solve the equation, and the data's kinks are found."""

import numpy as np
import pytest

from wossurrogate import ExitFunctional
from wossurrogate.controls._heat._kinks import find_kinks
from wossurrogate.controls._heat._localised import Localised
from wossurrogate.controls._heat._pool import Pool
from wossurrogate.controls._heat._region import Region
from wossurrogate.controls._heat._unlocalised import unlocalised_terms
from wossurrogate.domains import Ball, Box, Polygon
from wossurrogate.walks import Walker, walk_problem

L_SHAPE = Polygon([(0, 0), (2, 0), (2, 1), (1, 1), (1, 2), (0, 2)])
DATA = {"boundary": "t > 0.1", "terminal": "max(exp(x) - 2, 0)", "horizon": 0.3}
PROBLEMS = {
    "interval": ExitFunctional(Box([0], [1]), drift=2, killing=-1, **DATA),
    "polygon": ExitFunctional(L_SHAPE, sigma=[[1, 0.4], [0, 1]], drift=[1, -2], killing=3, **DATA),
    "holed cube": ExitFunctional(
        Box([0] * 3, [2] * 3) - Ball([1] * 3, 0.4), drift=[1, 0, 2], **DATA
    ),
}


def drawn(problem):
    """A region, and terms of every kind that the fit would be offered there."""
    region = Region(problem, Walker(walk_problem(problem), "nothing"), np.random.default_rng(0))
    wide, lanes = unlocalised_terms(region), region.lanes(region.even(60))
    first = Pool.joined(wide, *Localised(region).near(lanes, 0.1, wide))
    return region, Pool.joined(first, *Localised(region).near(lanes, 0.1, first))


@pytest.mark.parametrize("name", PROBLEMS)
def test_every_term_solves_the_equation_and_has_its_gradient(name):
    region, (terms, powers) = drawn(PROBLEMS[name])
    equation, dim, step = region.equation, region.equation.dim, 1e-4
    assert terms.n_ramps.max() == dim
    assert terms.radii.any() == (dim == 3)
    places = region.inner(40)
    lanes = np.vstack([places[region.clearance(places) > 0.03].T[:, :12], np.zeros(12)])
    lanes[-1] = region.span * np.linspace(0.3, 1, 12)

    def moved(axis, steps):
        return terms.columns(equation, lanes + steps * step * np.eye(dim + 1)[:, [axis]], powers)

    both = terms.columns(equation, lanes, powers, differentiate=True).reshape(-1, dim + 1, 12)
    values, gradients = both[:, 0], both[:, 1:].swapaxes(0, 1)
    ahead, behind = (np.array([moved(axis, sign) for axis in range(dim + 1)]) for sign in (1, -1))
    slopes = (ahead - behind) / (2 * step)
    parts = [*(ahead + behind - 2 * values)[:dim] / (2 * step**2), -equation.killing * values]
    parts += [np.tensordot(equation.drift, slopes[:dim], 1), -slopes[dim]]
    sizes = (np.abs(parts).sum(axis=0) + np.abs(values)).max(axis=1, keepdims=True) + 1e-6
    assert np.abs(sum(parts) / sizes).max() < 5e-3
    assert np.median(np.abs(sum(parts) / sizes)) < 1e-7
    assert np.abs((gradients - slopes[:dim]) / sizes).max() < 1e-4


@pytest.mark.parametrize("name", PROBLEMS)
def test_a_late_term_starts_from_nothing_in_the_domain(name):
    region, pool = drawn(PROBLEMS[name])
    terms, powers = pool.take(pool.terms.onsets > 0)
    assert set(terms.n_ramps) == {0, 1}
    lanes = region.lanes(region.even(4000))
    lanes[-1] = 0.0
    assert np.abs(terms.columns(region.equation, lanes, powers)).max() < 1e-20


def kinks_of(function):
    rng = np.random.default_rng(0)
    centres, directions = rng.uniform(-1, 1, (2, 200, 2))
    return find_kinks(lambda X: function(*X.T), centres, np.full(200, 0.5), directions, 50)


@pytest.mark.parametrize("power", [0, 1, 2])
def test_a_curved_kink_is_found_with_its_normals(power):
    kinks = kinks_of(
        lambda x, y: np.sin(x) + (x * x + y * y > 0.49) * (x * x + y * y - 0.49) ** power
    )
    assert len(kinks.points) > 30
    assert np.all(kinks.powers == power)
    np.testing.assert_allclose(np.linalg.norm(kinks.points, axis=1), 0.7, atol=1e-5)
    assert np.median(np.abs((kinks.normals * kinks.points).sum(axis=1))) > 0.699


@pytest.mark.parametrize(
    "function",
    [
        lambda x, y: np.sin(9 * x * y),
        lambda x, y: np.exp(4.6 + x / 100) - 100,
        lambda x, y: np.exp(-((x + 27) ** 2)),
    ],
    ids=["waves", "cancellation", "underflow"],
)
def test_smooth_data_have_no_kinks(function):
    assert not len(kinks_of(function).points)
