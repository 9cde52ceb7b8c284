"""Exact operations on networks: composition, parallelisation and linear combination."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from itertools import accumulate
from typing import Any

import numpy as np
import scipy  # Its submodules load on first use.
from numpy.typing import ArrayLike

from .._arguments import Floats, Integers, as_count, as_floats, brief
from ._network import ReluNetwork


def affine_network(matrix: Any, shift: ArrayLike | None = None) -> ReluNetwork:
    """The network of depth 1 for x ↦ matrix @ x + shift.

    Parameters
    ----------
    matrix : ndarray or sparse matrix of shape (outputs, inputs)
    shift : ndarray of shape (outputs,), optional

    Examples
    --------
    >>> affine_network(np.array([[1.0, 2.0]]), [10])([[1, 1]]).ravel()
    array([13.])
    """
    if shift is None:
        shift = np.zeros(np.shape(matrix)[:1])
    return ReluNetwork([matrix], [shift])


def identity_network(size: int, depth: int = 1) -> ReluNetwork:
    """The identity on `size` coordinates, with hidden layers that hold relu(x) and relu(−x).

    Examples
    --------
    >>> identity_network(2, depth=3)([[-1, 2]])
    array([[-1.,  2.]])
    """
    eye = scipy.sparse.eye_array(as_count("size", size), format="csr")
    if as_count("depth", depth) == 1:
        return affine_network(eye)
    split = scipy.sparse.vstack([eye, -eye], format="csr")
    keep = scipy.sparse.eye_array(split.shape[0], format="csr")
    return _without_biases([split, *[keep] * (int(depth) - 2), split.T])


def compose(*networks: ReluNetwork) -> ReluNetwork:
    """The network for f ∘ g ∘ …, the last argument being applied first.

    Adjacent affine layers merge, so two networks give depth L(f) + L(g) − 1, and width at most
    max(W(f), W(g)).

    Examples
    --------
    >>> double, add_one = affine_network(2 * np.eye(1)), affine_network(np.eye(1), [1])
    >>> compose(double, add_one)([[3]]).ravel()
    array([8.])
    """
    *outer_networks, innermost = _checked(networks)
    weights = list(innermost.weights)
    biases = list(innermost.biases)
    for outer in reversed(outer_networks):
        if outer.n_inputs != len(biases[-1]):
            raise ValueError(
                f"Cannot feed {len(biases[-1])} outputs to a network with {outer.n_inputs} "
                "inputs. compose(f, g) applies g first."
            )
        first = as_sparse(outer.weights[0])
        weights[-1:] = [first @ as_sparse(weights[-1]), *outer.weights[1:]]
        biases[-1:] = [first @ biases[-1] + outer.biases[0], *outer.biases[1:]]
    return ReluNetwork(weights, biases)


def parallel(*networks: ReluNetwork) -> ReluNetwork:
    """The network for (x, y, …) ↦ (f(x), g(y), …).

    The depth is the largest depth: shallower networks are extended by identities. The width is at
    most the sum of max(W(f), 2 × f's outputs).

    Examples
    --------
    >>> double, negate = affine_network(2 * np.eye(1)), affine_network(-np.eye(1))
    >>> parallel(double, negate)([[3, 5]])
    array([[ 6., -5.]])
    """
    depth = max(network.depth for network in _checked(networks))
    level = [_deepened(network, depth) for network in networks]
    return ReluNetwork(
        [_block_diagonal([network.weights[k] for network in level]) for k in range(depth)],
        [np.concatenate([network.biases[k] for network in level]) for k in range(depth)],
    )


def stack(*networks: ReluNetwork) -> ReluNetwork:
    """The network for x ↦ (f(x), g(x), …), with the depth and width of `parallel`.

    Examples
    --------
    >>> double, negate = affine_network(2 * np.eye(1)), affine_network(-np.eye(1))
    >>> stack(double, negate)([[3]])
    array([[ 6., -3.]])
    """
    sizes = [network.n_inputs for network in _checked(networks)]
    if len(set(sizes)) > 1:
        raise ValueError(
            f"Stacked networks share their input, so they need the same number of inputs; got "
            f"{brief(sizes)}. Use parallel for separate inputs."
        )
    repeat = scipy.sparse.kron(np.ones((len(sizes), 1)), scipy.sparse.eye_array(sizes[0]), "csr")
    return compose(parallel(*networks), affine_network(repeat))


def linear_combination(networks: Sequence[ReluNetwork], coefficients: ArrayLike) -> ReluNetwork:
    """The network for x ↦ Σ coefficients[i] × networks[i](x), with the size of `stack`.

    Examples
    --------
    >>> double, negate = affine_network(2 * np.eye(1)), affine_network(-np.eye(1))
    >>> linear_combination([double, negate], [10, 1])([[3]]).ravel()
    array([57.])
    """
    sizes = [network.n_outputs for network in _checked(networks)]
    factors = as_floats("coefficients", coefficients)
    if len(set(sizes)) > 1:
        raise ValueError(f"networks must have the same number of outputs; got {brief(sizes)}.")
    if factors.shape != (len(sizes),):
        raise ValueError(
            f"coefficients must have shape ({len(sizes)},), one for each network; got shape "
            f"{factors.shape}."
        )
    total = scipy.sparse.kron(factors[None], scipy.sparse.eye_array(sizes[0]), "csr")
    return compose(affine_network(total), stack(*networks))


def reduce_in_pairs(pair: ReluNetwork, size: int) -> ReluNetwork:
    """Fold `size` inputs to one with a network of two inputs, in ⌈log₂ size⌉ rounds."""
    network = identity_network(size)
    while network.n_outputs > 1:
        n_pairs, odd = divmod(network.n_outputs, 2)
        eye = scipy.sparse.eye_array(n_pairs)
        pairs = ReluNetwork(
            [scipy.sparse.kron(eye, as_sparse(weight), "csr") for weight in pair.weights],
            [np.tile(bias, n_pairs) for bias in pair.biases],
        )
        network = compose(parallel(pairs, identity_network(1)) if odd else pairs, network)
    return network


def rectified(network: ReluNetwork) -> ReluNetwork:
    """The positive part of the network, one layer deeper."""
    eye = scipy.sparse.eye_array(network.n_outputs, format="csr")
    return ReluNetwork([*network.weights, eye], [*network.biases, np.zeros(network.n_outputs)])


def as_sparse(matrix: Any) -> Any:
    """A layer's weights in CSR form, without a copy if they have that form."""
    if not isinstance(matrix, np.ndarray):
        return matrix
    rows, columns = np.nonzero(matrix)
    lengths = np.bincount(rows, minlength=len(matrix))
    return from_rows(matrix[rows, columns], columns, lengths, matrix.shape[1])


def from_rows(values: Floats, columns: Integers, lengths: Integers, n_columns: int) -> Any:
    """A CSR matrix from its entries, row by row. SciPy's own routes are slow for small layers."""
    starts = np.zeros(len(lengths) + 1, np.int32)
    np.cumsum(lengths, out=starts[1:])
    arrays = values, columns.astype(np.int32, copy=False), starts
    return scipy.sparse.csr_array(arrays, shape=(len(lengths), n_columns))


def stacked_rows(blocks: Sequence[Any], offsets: Iterable[int], n_columns: int) -> Any:
    """CSR blocks one below another, each moved to the right by its offset."""
    return from_rows(
        np.concatenate([block.data for block in blocks]),
        np.concatenate([b.indices + offset for b, offset in zip(blocks, offsets, strict=True)]),
        np.concatenate([block.indptr[1:] - block.indptr[:-1] for block in blocks]),
        n_columns,
    )


def _block_diagonal(matrices: list[Any]) -> Any:
    *offsets, n_columns = accumulate((int(matrix.shape[1]) for matrix in matrices), initial=0)
    return stacked_rows([as_sparse(matrix) for matrix in matrices], offsets, n_columns)


def _without_biases(weights: list[Any]) -> ReluNetwork:
    return ReluNetwork(weights, [np.zeros(weight.shape[0]) for weight in weights])


def _deepened(network: ReluNetwork, depth: int) -> ReluNetwork:
    if network.depth == depth:
        return network
    return compose(identity_network(network.n_outputs, depth - network.depth + 1), network)


def _checked(networks: Sequence[ReluNetwork]) -> Sequence[ReluNetwork]:
    if not isinstance(networks, Sequence) or not all(isinstance(n, ReluNetwork) for n in networks):
        raise TypeError(f"networks must all be ReluNetwork objects; got {brief(networks)}.")
    if not networks:
        raise ValueError("networks is empty. Give at least one network.")
    return networks
