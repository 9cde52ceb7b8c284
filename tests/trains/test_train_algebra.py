"""Trains against the full tensors and the functions that they stand for."""

from functools import reduce

import numpy as np
import pytest

from wossurrogate.trains import (
    Axis,
    BoxEquation,
    Conditions,
    Shape,
    Side,
    Train,
    constant_train,
    solve_on_box,
    swept,
)
from wossurrogate.trains._algebra import Images, mapped, rounded, sketched_sum
from wossurrogate.trains._cross import cross


def full(cores):
    return reduce(lambda left, core: np.tensordot(left, core, 1), cores)[0, ..., 0]


def random_cores(rng, sizes, ranks):
    return [rng.normal(size=shape) for shape in zip([1, *ranks], sizes, [*ranks, 1], strict=True)]


def test_a_sketched_sum_is_exact_and_rounds_to_its_true_ranks():
    rng = np.random.default_rng(0)
    cores = random_cores(rng, [7, 8, 9, 7], [2, 3, 2])
    stacks = [rng.normal(size=(2, 6, core.shape[1])) for core in cores]
    total = rounded(sketched_sum([Images(cores, stacks)] * 2, 10, rng), 1e-12)
    expected = 2 * sum(full(mapped(cores, [stack[j] for stack in stacks])) for j in range(2))
    assert [core.shape[2] for core in total] == [4, 6, 4, 1]
    np.testing.assert_allclose(full(total), expected, atol=1e-9)


def test_cross_approximation_finds_a_function_that_is_no_product():
    def tensor(indices):
        return 1 / (1 + (indices / 8) ** 2 @ np.linspace(0.5, 1, 6))

    cores = cross(tensor, [8] * 6, 1e-8, 20, np.inf, np.random.default_rng(0))
    everywhere = np.indices([8] * 6).reshape(6, -1).T
    np.testing.assert_allclose(full(cores).ravel(), tensor(everywhere), atol=1e-7)


@pytest.mark.parametrize("is_mixed", [False, True])
def test_forms_match_differences(is_mixed):
    rng = np.random.default_rng(1)
    axes = tuple(Axis.on(np.linspace(-1, 1, cells + 1)) for cells in (1, 3, 2, 4))
    train = Train(axes, tuple(random_cores(rng, [axis.size for axis in axes], [2, 3, 2])))
    lanes = rng.uniform(-0.9, 0.9, (4, 100))
    form = rng.normal(size=(6, 100))
    root = np.eye(4) + is_mixed * np.outer([0, 0.5, 0, 1], [1, 0, 0.3, 0])
    h = 1e-4
    expected = form[0] * train(lanes)
    expected += (train(lanes + h * form[1:-1]) - train(lanes - h * form[1:-1])) / (2 * h)
    for step in h * root.T[:, :, None]:
        expected += form[-1] * (train(lanes + step) - 2 * train(lanes) + train(lanes - step)) / h**2
    np.testing.assert_allclose(train.apply(lanes, form, root @ root.T), expected, atol=1e-3)


@pytest.mark.parametrize(
    ("speed", "horizon", "tolerance"), [(1, None, 2e-6), (10, None, 3e-4), (1, 0.7, 3e-6)]
)
def test_the_direct_solve_with_drift_killing_walls_and_time(speed, horizon, tolerance):
    rng = np.random.default_rng(2)
    drift = speed * np.array([1, -0.6, 0.3, 0.8, 0])
    wave = np.array([0.9, -0.7, 0.5, 1.1, 0.4])
    sides = [Side(0, -0.5), Side(1, 0), Side(1, 0), Side(2, 0.5), Side(0, -1), Side(0, 1)]
    sides += [Side(1, 0)] * 4
    value, slope = np.transpose([*sides, Side(1, 0)])

    def phase(places):
        return places[:, -5:] @ wave + (2 * places[:, 0] if horizon else 0)

    def source(places):
        turning = (2 if horizon else 0) - drift @ wave
        return (1.5 + wave @ wave / 2) * np.sin(phase(places)) + turning * np.cos(phase(places))

    def data(places, faces):
        angle = phase(places)
        return value[faces] * np.sin(angle) + slope[faces] * wave[faces // 2] * np.cos(angle)

    bounds = np.array([[-1, -0.5, -1, -2, 0], [1, 1, 0.5, 1, 1]])
    train = solve_on_box(
        BoxEquation(bounds, drift, 1.5, horizon, sides, source, data), 1, 16, np.inf, rng
    )
    places = np.clip(rng.uniform(-2.5, 1.5, (2000, 5)), *bounds)
    if horizon:
        places = np.column_stack([rng.uniform(0, horizon, 2000), places])
    assert np.abs(train(places.T) - np.sin(phase(places))).max() < tolerance


def fitted_on_a_sphere(function, dim, n_sweeps, shrinks):
    """The last shape, and the RMS error at fresh points, from two rows for each unknown."""
    rng = np.random.default_rng(0)
    train = constant_train((Axis.on(np.array([-1.0, 1.0])),) * dim)
    shape = Shape.even(2, np.full(dim, 2))
    for _ in range(n_sweeps + 1):
        lanes = rng.normal(size=(dim, 2 * shape.n_unknowns + 200))
        lanes /= np.linalg.norm(lanes, axis=0)
        error = np.std(train(lanes) - function(lanes))
        form = np.outer(np.eye(dim + 2)[0], np.ones(lanes.shape[1]))
        rows = Conditions(lanes, form, np.eye(dim), function(lanes))
        train, worths = swept(train, rows, shape, rng, shrinks=shrinks)
        shape = shape.grown(worths, 1.4, np.full(dim, 7))
    return shape, error


def test_a_shape_grows_where_the_function_needs_it():
    shape, error = fitted_on_a_sphere(lambda z: np.sin(3 * z[0] + 2 * z[1]) + z[5], 6, 5, True)
    assert shape.sizes[:2].min() > shape.sizes[2:].mean() + 2
    assert error < 0.05


def test_the_norm_tames_a_train_between_its_rows():
    def wave(z):
        return np.sin(np.linspace(0.5, 1.5, 10) @ z) / (
            1 + np.linspace(0.1, 1, 10) @ (z - 0.2) ** 2
        )

    tame, wild = (fitted_on_a_sphere(wave, 10, 8, shrinks)[1] for shrinks in (True, False))
    assert tame < wild / 1.25
