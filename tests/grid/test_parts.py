"""The grid's pieces, moments, splines and factorisation, each against something independent."""

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import spsolve

from wossurrogate import EllipticProblem
from wossurrogate.domains import Ball, Box, Polygon
from wossurrogate.grid._equation import Equation, Placement
from wossurrogate.grid._facets import facets_of
from wossurrogate.grid._first_tree import _travel
from wossurrogate.grid._frontal import Factorisation
from wossurrogate.grid._moments import DataSizes, LeafBatch
from wossurrogate.grid._quadrature import adaptive_masses
from wossurrogate.grid._queries import locate
from wossurrogate.grid._splines import Splines, deposit, jets
from wossurrogate.grid._tree import RUN, root_tree, split
from wossurrogate.problems import prepare


def comb(dim):
    shape = Box([0] * dim, [1] * dim)
    for x in (0.3, 0.31, 0.7):
        shape -= Box([x, 0.2, -1][:dim], [x + 0.002, 2, 2][:dim])
    return shape - Ball([0.55] * dim, 0.03)


def random_tree(domain, rng):
    problem = prepare(EllipticProblem(domain))
    facets = facets_of(problem)
    equation = Equation(problem, facets, Placement.of(problem, facets, 100))
    tree = root_tree(equation.boundary)
    for level in range(equation.first_level + 2):
        leaves = tree.leaves
        tree = split(tree, leaves[(level < equation.first_level) | (rng.random(len(leaves)) < 0.3)])
    return equation, tree


@pytest.mark.parametrize("dim", [2, 3])
def test_the_pieces_fill_the_domain(dim):
    rng = np.random.default_rng(0)
    equation, tree = random_tree(comb(dim), rng)
    batch = LeafBatch(equation, tree, tree.leaves, DataSizes(tree), 1.0, rng)
    volume = equation.volume_scale * batch.volume[:, 0] @ batch.h**dim
    hole = np.pi * 0.03**2 * (1 if dim == 2 else 0.04)
    assert volume == pytest.approx(1 - 3 * 0.0016 - hole, rel=1e-7)
    assert len(batch.pieces) > len(tree.leaves)


@pytest.mark.parametrize("dim", [2, 3])
def test_splines_are_smooth_within_the_material_and_sum_to_one(dim):
    rng = np.random.default_rng(1)
    domain = comb(dim)
    equation, tree = random_tree(domain, rng)
    splines = Splines.on(tree)
    on_leaves = splines.nodes[tree.is_leaf[tree.piece_cell]]
    np.testing.assert_allclose(splines.prolongation.sum(axis=1)[on_leaves], 1)
    values = splines.prolongation @ rng.normal(size=splines.prolongation.shape[1])

    def at(points):
        pieces = locate(tree, points)
        return jets(tree, splines.nodes, values, pieces, points)

    # Pairs of points astride the sides of the finest cells.
    points = equation.from_user(domain.sample(20_000, 0))
    scale = 2.0 ** tree.level.max()
    points[:, 0] = np.round(points[:, 0] * scale) / scale
    points = points[domain.signed_distance_bound(equation.to_user(points)) > 1e-4]
    step = np.array([1e-11, 0, 0])
    np.testing.assert_allclose(at(points + step)[:, :4], at(points - step)[:, :4], atol=1e-5)
    left, right = (equation.from_user(np.array([[x, 0.9, 0.5][:dim]])) for x in (0.6999, 0.7021))
    assert abs(at(left)[0, 0] - at(right)[0, 0]) > 0.05

    forms = rng.normal(size=(len(points), 5))
    totals = np.zeros(len(values))
    pieces = locate(tree, points + step)
    deposit(tree, splines.nodes, totals[None], 0 * pieces, pieces, points + step, forms)
    assert totals @ values == pytest.approx(np.sum(forms * at(points + step)))


@pytest.mark.parametrize("is_symmetric", [True, False])
def test_the_factorisation(is_symmetric):
    rng = np.random.default_rng(0)
    lows = rng.integers(0, 12, (900, 3)).astype(float)
    overlap = (np.abs(lows[:, None] - lows) < 3).all(axis=2)
    dense = overlap * rng.normal(size=overlap.shape)
    matrix = sparse.csr_array((dense + dense.T if is_symmetric else dense) + 60 * np.eye(900))
    factors = Factorisation(matrix, np.stack([lows, lows + 3], axis=1), is_symmetric)
    factors.factorise()
    loads = rng.normal(size=(900, 2))
    np.testing.assert_allclose(factors.solve(loads), spsolve(matrix.tocsc(), loads), atol=1e-12)


def test_quadrature_has_no_bias_for_a_strip_that_its_lattice_misses():
    def strip(owners, points):
        return 1.0 * (np.abs(points[:, 0] - 0.3) < 0.01)

    found = adaptive_masses(strip, np.ones(4000), 2, 3, 1e-9, np.random.default_rng(0))
    errors = np.bincount(found.owners, found.masses * found.signs)
    std = np.linalg.norm(errors) / 4000
    assert abs(found.masses.sum() / 4000 - 0.02) < 4 * std < 0.004


def test_a_ray_meets_the_circle_through_a_long_list_of_facets():
    angles = np.linspace(0, 2 * np.pi, 4000, endpoint=False)
    outline = Polygon(np.column_stack([np.cos(angles), np.sin(angles)]))
    equation = Equation.of(prepare(EllipticProblem(outline)), (30, 30))
    tree = root_tree(equation.boundary)
    for _ in range(equation.first_level):
        tree = split(tree, tree.leaves)
    assert np.diff(tree.near_start)[tree.leaves].max() > 10 * RUN
    outward = np.column_stack([np.cos(np.arange(50)), np.sin(np.arange(50))])
    for start, direction in zip(equation.from_user(0.98 * outward), outward, strict=True):
        end = _travel(tree, tuple(start), (*direction, 0.0), 0.1, 0, np.zeros(1, np.int64))[0]
        assert np.linalg.norm(equation.to_user(np.array([end]))) == pytest.approx(1, abs=1e-6)
