"""The terms of a heat control solve the operator."""

import numpy as np
import pytest

from wossurrogate import ExitFunctional
from wossurrogate.controls._heat import LocalTerms, wide_terms
from wossurrogate.controls._heat_kernels import HeatKernels, Terms
from wossurrogate.controls._heat_region import Region
from wossurrogate.domains import Ball, Box, Polygon
from wossurrogate.problems import prepare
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
    walker = Walker(walk_problem(problem), "nothing")
    region = Region(prepare(problem), walker, np.random.default_rng(0))
    wide = wide_terms(region)
    return region, Terms.joined(wide, *LocalTerms(region).near(region.even(120).places, 0.1))


@pytest.mark.parametrize("name", PROBLEMS)
def test_every_term_solves_the_equation_and_has_its_gradient(name):
    region, terms = drawn(PROBLEMS[name])
    operator, dim, step = region.operator, region.operator.dim, 1e-4
    basis = HeatKernels(operator, terms)
    assert terms.n_ramps.max() == dim
    assert terms.radii.any() == (dim == 3)
    places = region.inner(40)
    places = places[region.signed_distances(places) > 0.03][:12]
    lanes = np.ascontiguousarray(np.vstack([places.T, region.span * np.linspace(0.3, 1, 12)]))

    def moved(axis, steps):
        return basis.apply(lanes + steps * step * np.eye(dim + 1)[:, [axis]])

    values, *gradients = (
        basis.apply(lanes, np.outer(row, np.ones(12))) for row in np.eye(dim + 2)[:-1]
    )
    np.testing.assert_allclose(values, basis.apply(lanes), rtol=1e-14)
    ahead, behind = (np.array([moved(axis, sign) for axis in range(dim + 1)]) for sign in (1, -1))
    slopes = (ahead - behind) / (2 * step)
    parts = [*(ahead + behind - 2 * values)[:dim] / (2 * step**2), -operator.killing * values]
    parts += [np.tensordot(operator.drift, slopes[:dim], 1), -slopes[dim]]
    sizes = (np.abs(parts).sum(axis=0) + np.abs(values)).max(axis=1, keepdims=True) + 1e-6
    assert np.abs(sum(parts) / sizes).max() < 5e-3
    assert np.median(np.abs(sum(parts) / sizes)) < 1e-7
    assert np.abs((gradients - slopes[:dim]) / sizes).max() < 1e-4


@pytest.mark.parametrize("name", PROBLEMS)
def test_a_late_term_starts_from_nothing_in_the_domain(name):
    region, terms = drawn(PROBLEMS[name])
    late = terms.take(terms.onsets > 0)
    assert set(late.n_ramps) == {0, 1}
    lanes = region.even(4000).lanes
    lanes[-1] = 0.0
    assert np.abs(HeatKernels(region.operator, late).apply(lanes)).max() < 1e-20
