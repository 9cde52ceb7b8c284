"""A train as a ReLU network.

The entries of each factor Gₖ(zₖ) are combinations of a few curves, which an SVD finds. The network
computes all the curves, and then multiplies the factors in turn. For |x|, |y| ≤ 1,

    xy = Σⱼ 4^(1−j) (gⱼ(½ + (x − y)/4) − gⱼ(½ + (x + y)/4)),

where gⱼ is the tent map applied j times (Yarotsky, 2017). Each product gets only the terms that its
effect on the result calls for, and the products for one entry of a row share their running sum.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline

from .._arguments import Floats, Integers
from ..networks import ReluNetwork, affine_network, compose, curves_network, parallel
from ._train import DEGREE, Axis, Train

# A row's entries may exceed the largest at the sample's lanes by this factor. They are products,
# with long tails, and beyond their bounds they are clipped.
_MARGIN = 3.0
# The places at which a factor is looked at: the fewest, and so many for each B-spline.
_N_PLACES = (257, 4)
# Curves lie between 1 and 3, so that a ReLU leaves them as they are.
_CURVE_LEVEL = 2.0


class _Factor(NamedTuple):
    """Gₖ ≈ Σⱼ (curves[j] − _CURVE_LEVEL) × matrices[j]. `sizes` bounds its entries."""

    curves: list[BSpline]
    tolerances: Floats
    matrices: Floats
    sizes: Floats


def train_network(train: Train, lanes: Floats, tolerance: float) -> ReluNetwork:
    """A network of z within about `tolerance` of the train, on the region of these lanes.

    Curves and products share the tolerance by their effect on the result, with errors adding in
    squares. Their effects are the largest at any lane, so the error is typically a few times less.
    A last rank above 1 gives as many outputs.
    """
    befores = _largest_entries(train, lanes)
    afters = _largest_entries(train.flipped(), lanes[::-1])[::-1]
    each = tolerance / math.sqrt(sum(core[:, 0].size for core in train.cores))
    factors = [
        _factor(axis, core, np.outer(before, after), each)
        for axis, core, before, after in zip(
            train.axes, train.cores, befores[:-1], afters[1:], strict=True
        )
    ]
    counts = [len(factor.curves) for factor in factors]
    ends = np.repeat([axis.knots[[0, -1]] for axis in train.axes], counts, axis=0)
    curves = [curve for factor in factors for curve in factor.curves]
    tolerances = np.concatenate([factor.tolerances for factor in factors])
    n_waiting = len(curves)
    stages = [
        affine_network(np.eye(len(counts)).repeat(counts, axis=0)),
        curves_network(curves, ends[:, 0], ends[:, 1], tolerances),
        # The row of no factors is the number 1.
        affine_network(sparse.eye_array(n_waiting + 1, n_waiting, k=-1), np.eye(n_waiting + 1)[0]),
    ]
    for factor, before, after in zip(factors, befores[:-1], afters[1:], strict=True):
        stage = _product(factor, _MARGIN * before, each / after)
        n_waiting -= len(factor.curves)
        if n_waiting:
            eye = sparse.eye_array(n_waiting, format="csr")
            carried = ReluNetwork([eye] * stage.depth, [np.zeros(n_waiting)] * stage.depth)
            stage = parallel(stage, carried)
        stages.append(stage)
    return compose(*reversed(stages))


def _largest_entries(train: Train, lanes: Floats) -> list[Floats]:
    """Those of the product of no factor, of the first, of the first two, and so on."""
    rows = np.eye(len(train.cores[0]))
    largest = [np.ones(len(rows))]
    for k, z in enumerate(lanes):
        rows = rows @ train.factor(k, z)
        largest.append(np.abs(rows).max(axis=(0, 1)) + 1e-150)
    return largest


def _factor(axis: Axis, core: Floats, effects: Floats, tolerance: float) -> _Factor:
    n_places = max(_N_PLACES[0], _N_PLACES[1] * axis.size)
    places = np.interp(np.linspace(0, axis.size - 1, n_places), range(axis.size), axis.nodes)
    design = axis.design(places)
    coefficients = (core * effects[:, None]).transpose(1, 0, 2).reshape(axis.size, -1)
    mixtures = np.linalg.svd(design @ coefficients, full_matrices=False)[2]
    modes = coefficients @ mixtures.T
    heights = np.abs(design @ modes).max(axis=0) + 1e-300
    count = max(np.flatnonzero(heights > tolerance), default=0) + 1
    heights = heights[:count]
    curves = [BSpline(axis.knots, c + _CURVE_LEVEL, DEGREE) for c in (modes[:, :count] / heights).T]
    matrices = (heights[:, None] * mixtures[:count]).reshape(count, *effects.shape) / effects
    values = np.tensordot(design @ modes[:, :count] / heights, matrices, 1)
    # There are about as many curves as the root of the number of products.
    tolerances = np.minimum(effects.size**0.25 * tolerance / heights, 0.01)
    return _Factor(curves, tolerances, matrices, 1.02 * np.abs(values).max(axis=0) + 1e-150)


def _product(factor: _Factor, bounds: Floats, tolerances: Floats) -> ReluNetwork:
    """From a row within `bounds` and a factor's curves, to their product within `tolerances`."""
    scales = bounds[:, None] * factor.sizes
    n_terms = np.ceil(np.log(scales / tolerances) / math.log(4)).astype(int)
    n_terms.flat[n_terms.argmax()] = max(n_terms.max(), 1)
    sources, targets = np.nonzero(n_terms > 0)
    n_terms = n_terms[sources, targets]
    scales = scales[sources, targets]

    # The first layer has x + 1 for each entry of the row, and y + 1 for each product.
    entries = (factor.matrices / factor.sizes)[:, sources, targets].T
    weights: list[Any] = [sparse.block_diag([np.diag(1 / bounds), entries], "csr")]
    biases = [np.append(np.ones(len(bounds)), 1 - _CURVE_LEVEL * entries.sum(axis=1))]
    # Each later one has the running sums, raised by `levels`, and four units for each product.
    width = len(bounds) + len(sources)
    x = _selection(sources, width)
    y = _selection(len(bounds) + np.arange(len(sources)), width)
    tents = sparse.vstack([x - y, x + y], "csr") / 4
    offsets = np.repeat([0.5, 0.0], len(sources))
    levels = 2 * np.bincount(targets, scales, len(tolerances))
    sums = sparse.csr_array((len(levels), width))
    raised: Floats = levels.astype(float)
    for term in range(n_terms.max()):
        weights.append(sparse.vstack([sums, tents, tents], "csr"))
        biases.append(np.concatenate([raised, offsets, offsets - 0.5]))
        count = len(offsets)
        width = len(levels) + 2 * count
        units = len(levels) + np.arange(count)
        tents = 2 * _selection(units, width) - 4 * _selection(units + count, width)
        signed = sparse.diags_array(np.append(scales, -scales) / 4**term) @ tents
        sums = sparse.eye_array(len(levels), width)
        sums += _selection(np.tile(targets, 2), len(levels)).T @ signed
        goes_on = n_terms > term + 1
        tents = tents[np.tile(goes_on, 2)]
        n_terms = n_terms[goes_on]
        scales = scales[goes_on]
        targets = targets[goes_on]
        offsets = np.zeros(2 * len(targets))
        raised = np.zeros(len(levels))
    return ReluNetwork([*weights, sums], [*biases, -levels])


def _selection(columns: Integers, width: int) -> Any:
    return sparse.eye_array(width, format="csr")[columns]
