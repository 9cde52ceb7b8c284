"""The walk, clock and Monte Carlo networks of the paper's lemmas, and their size before building.

Each walk is one trunk. The square of each radius, the clock and the source terms branch off it
and run beside the later steps, so they add to the depth once, not once for each step.
"""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from .._arguments import Floats, as_count, as_floats, as_number, brief
from ..networks import (
    ReluNetwork,
    affine_network,
    as_sparse,
    compose,
    from_rows,
    product_network,
    square_network,
    stacked_rows,
)
from ._hypotheses import short
from ._walks import Draws

MAX_WEIGHTS = 10**8
MAX_DEPTH = 10**5
# Sparse layers are indexed with 32 bits.
_MOST_INDEXABLE = 2**31 - 1


@dataclass(frozen=True, repr=False)
class NetworkSize:
    """The size of a constructed network, as exact integers however large.

    Attributes
    ----------
    depth, width, n_parameters : int
        As `ReluNetwork` and the paper define them; `n_parameters` counts zeros too.
    n_weights : int
        The weights that the sparse layers store.
    n_bytes : int
        The memory that the layers take. Building needs up to twice as much.
    """

    depth: int
    width: int
    n_parameters: int
    n_weights: int
    n_bytes: int

    def __repr__(self) -> str:
        counts = (f"{field.name}={short(getattr(self, field.name))}" for field in fields(self))
        return f"NetworkSize({', '.join(counts)})"

    def _check(self, max_weights: int) -> None:
        limit = min(max_weights, _MOST_INDEXABLE)
        if self.n_weights > limit or self.depth > MAX_DEPTH:
            raise ValueError(
                f"The network would be too large to build: {self}, against max_weights="
                f"{short(limit)} and a depth limit of {MAX_DEPTH}. Use fewer walks or steps or a "
                "larger tolerance, or raise max_weights."
            )


@dataclass(frozen=True)
class Blueprint:
    """The small networks from which the Monte Carlo network is made.

    `boundary` and `source` take (t, x). `weighting` multiplies a squared radius by the source; a
    constant source needs none. If there is a `factor`, `final_product` multiplies the mean by it.
    """

    distance: ReluNetwork
    square: ReluNetwork
    boundary: ReluNetwork
    source: ReluNetwork | None = None
    weighting: ReluNetwork | None = None
    factor: ReluNetwork | None = None
    final_product: ReluNetwork | None = None

    def build(self, draws: Draws) -> ReluNetwork:
        return self._lay_out(draws).assemble()

    def size(self, n_walks: int, n_steps: int) -> NetworkSize:
        """Count from small layouts: once the branches overlap fully, each step adds the same."""
        parts = (getattr(self, field.name) for field in fields(self))
        latency = sum(part.depth for part in parts if part is not None)
        settled = latency // (self.distance.depth - 1) + 2
        if n_steps <= settled + 1:
            return NetworkSize(*self._count(n_walks, n_steps))
        counts = zip(self._count(n_walks, settled), self._count(n_walks, settled + 1), strict=True)
        return NetworkSize(*(a + (b - a) * (n_steps - settled) for a, b in counts))

    def _count(self, n_walks: int, n_steps: int) -> tuple[int, ...]:
        # Every layer's units and weights are affine in the number of walks.
        one, two = (self._lay_out(_placeholder(n, n_steps, self.distance.n_inputs)) for n in (1, 2))
        pairs = zip(one.layer_sizes, two.layer_sizes, strict=True)
        sizes = [a + (b - a) * (n_walks - 1) for a, b in pairs]
        n_weights = one.n_weights + (two.n_weights - one.n_weights) * (n_walks - 1)
        n_parameters = sum(b * (a + 1) for a, b in pairwise(sizes))
        n_bytes = 12 * (n_weights + sum(sizes[1:])) + 4 * (len(sizes) - 1)
        return len(sizes) - 1, max(sizes), n_parameters, n_weights, n_bytes

    def _lay_out(self, draws: Draws) -> Circuit:
        n_walks, n_steps, dim = draws.directions.shape
        circuit = Circuit(dim)
        boundary = _Payoff(self.boundary)
        source = None if self.source is None else _Payoff(self.source)
        position = circuit.input(n_walks)
        clock = None
        total = None
        source_reads_time = source is not None and source.reads_time
        for k in range(n_steps):
            radius = circuit.apply(self.distance, position)
            start = circuit.carry(position, radius.layer)
            position = circuit.add(start, radius.times(draws.directions[:, k]))
            if source is None and not boundary.reads_time:
                continue
            squared = circuit.apply(self.square, radius, is_nonnegative=True)
            if clock is not None:
                clock = circuit.carry(clock, squared.layer)
            if source is not None:
                time = circuit.add(clock, squared.times(draws.occupation_times[:, k, None]))
                place = circuit.add(start, radius.times(draws.occupation_places[:, k]))
                term = self._weighted(circuit, squared, source.at(circuit, time, place))
                total = circuit.add(total, term.times(np.full((n_walks, 1), 1 / dim)))
            if boundary.reads_time or (source_reads_time and k < n_steps - 1):
                clock = circuit.add(clock, squared.times(draws.exit_times[:, k, None]))
        output = circuit.add(total, boundary.at(circuit, clock, position)).mean()
        if self.factor is not None and self.final_product is not None:
            factor = circuit.apply(self.factor, circuit.input(1))
            output = circuit.apply(self.final_product, circuit.join(factor, output))
        circuit.finish(output)
        return circuit

    def _weighted(self, circuit: Circuit, squared: Signal, value: Signal) -> Signal:
        if self.weighting is None:
            return circuit.apply(affine_network([value.bias[:1]]), squared)
        return circuit.apply(self.weighting, circuit.join(squared, value))


class _Payoff:
    """A network of (t, x), wired only to the inputs that it reads."""

    def __init__(self, network: ReluNetwork) -> None:
        inputs = inputs_read(network)
        self.reads_time = 0 in inputs
        self._axes = inputs[inputs > 0] - 1
        self._at_zero = float(network(np.zeros((1, network.n_inputs)))[0])
        spread = sparse.eye_array(network.n_inputs, format="csr")[:, inputs]
        self._network = compose(network, affine_network(spread)) if len(inputs) else None

    def at(self, circuit: Circuit, time: Signal | None, place: Signal) -> Signal:
        if self._network is None:
            return circuit.constant(self._at_zero, place)
        inputs = [time or circuit.constant(0.0, place)] if self.reads_time else []
        inputs += [place.select(self._axes)] if len(self._axes) else []
        return circuit.apply(self._network, circuit.join(*inputs))


def inputs_read(network: ReluNetwork) -> np.ndarray:
    """The indices of the inputs that have a non-zero weight."""
    return np.flatnonzero(abs(as_sparse(network.weights[0])).sum(axis=0))


def _placeholder(n_walks: int, n_steps: int, dim: int) -> Draws:
    """Draws with no zeros and no cancellations, which give the layout of any real ones."""
    rng = np.random.default_rng(0)
    vectors: Floats = rng.uniform(1, 2, (n_walks, n_steps, dim))
    return Draws(vectors, vectors[..., 0], vectors[..., 0], vectors)


def walk_network(distance: ReluNetwork, directions: ArrayLike) -> ReluNetwork:
    """The exact network for the position after k steps of x ↦ x + distance(x) × direction.

    Its depth is k (L(distance) − 1) + 1, and its width at most 2d + W(distance).

    Parameters
    ----------
    distance : ReluNetwork
        From d inputs to one output, with at least one hidden layer.
    directions : array-like of shape (k, d)

    References
    ----------
    K. Kleinberg and T. Kruse, *Walk-on-Spheres Monte Carlo and deep neural network approximations
    of elliptic PDEs with drift and killing*.

    Examples
    --------
    >>> from wossurrogate.domains import Box
    >>> from wossurrogate.theory import distance_network
    >>> distance = distance_network(Box([0], [1]))
    >>> walk_network(distance, [[1.0], [-1.0]])([[0.375]]).ravel()  # To 0.75, then back by 0.25.
    array([0.5])
    """
    dim = _dimension_of(distance)
    circuit = Circuit(dim)
    position = circuit.input(1)
    for direction in _with_shape("directions", directions, ("k", dim)):
        position = circuit.add(position, circuit.apply(distance, position).times(direction[None]))
    circuit.finish(position)
    return circuit.assemble()


def clock_network(
    distance: ReluNetwork,
    directions: ArrayLike,
    exit_times: ArrayLike,
    *,
    diameter: float,
    tolerance: float,
) -> ReluNetwork:
    """A network for the walk's clock Σ radius² × exit time, within tolerance × Σ exit_times.

    Parameters
    ----------
    distance : ReluNetwork
        As in `walk_network`, and between 0 and the distance to the boundary on the domain.
    directions : array-like of shape (k, d)
        Unit vectors.
    exit_times : array-like of shape (k,)
    diameter : float
        A bound on the domain's diameter.
    tolerance : float
        The error allowed in each squared radius.

    References
    ----------
    K. Kleinberg and T. Kruse, *Walk-on-Spheres Monte Carlo and deep neural network approximations
    of elliptic PDEs with drift and killing*.

    Examples
    --------
    >>> from wossurrogate.domains import Box
    >>> from wossurrogate.theory import distance_network
    >>> distance = distance_network(Box([0], [1]))
    >>> clock = clock_network(distance, [[1.0], [-1.0]], [1, 1], diameter=1, tolerance=1e-6)
    >>> clock([[0.375]]).ravel().round(4)  # 0.375² + 0.25²
    array([0.2031])
    """
    dim = _dimension_of(distance)
    steps = _with_shape("directions", directions, ("k", dim))
    times = _with_shape("exit_times", exit_times, (len(steps),))
    draws = Draws(steps[None], times[None], np.zeros_like(times)[None], np.zeros_like(steps)[None])
    read_clock = affine_network(np.eye(1, dim + 1))
    return monte_carlo_network(distance, draws, read_clock, diameter=diameter, tolerance=tolerance)


def monte_carlo_network(
    distance: ReluNetwork,
    draws: Draws,
    boundary: ReluNetwork,
    source: ReluNetwork | None = None,
    *,
    diameter: float,
    tolerance: float,
    source_bound: float | None = None,
    max_weights: int = MAX_WEIGHTS,
) -> ReluNetwork:
    """The paper's estimator for fixed draws, as one network with sparse layers.

    With γ = `tolerance` and S the mean over the walks of Σ ρ, its error is at most γ L S if there
    is no source, where L is `boundary`'s Lipschitz constant in time. A source with the constant
    L′ adds at most γ (M/d) (1 + source_bound + L′ diameter² (S + mean V)/4).

    Parameters
    ----------
    distance : ReluNetwork
        As in `clock_network`.
    draws : Draws
        Such as `ModifiedWoSEstimator.draws` returns.
    boundary, source : ReluNetwork
        h₀ and h₁, which take (t, x) and have one output.
    diameter : float
        A bound on the domain's diameter.
    tolerance : float
        The error allowed in each product.
    source_bound : float, optional
        A bound on |h₁|, needed if it is not constant.
    max_weights : int, default=10**8
        A larger network is refused before it is built.

    References
    ----------
    K. Kleinberg and T. Kruse, *Walk-on-Spheres Monte Carlo and deep neural network approximations
    of elliptic PDEs with drift and killing*.

    Examples
    --------
    >>> from wossurrogate import EllipticProblem, ModifiedWoSEstimator
    >>> from wossurrogate.domains import Box
    >>> from wossurrogate.networks import affine_network
    >>> from wossurrogate.theory import distance_network
    >>> problem = EllipticProblem(Box([0], [1]), boundary="x")
    >>> estimator = ModifiedWoSEstimator(n_walks=8, n_steps=3, extension="given").fit(problem)
    >>> parts = distance_network(problem.domain), estimator.draws()
    >>> boundary = affine_network(np.array([[0.0, 1.0]]))  # h₀(t, x) = x
    >>> network = monte_carlo_network(*parts, boundary, diameter=1, tolerance=1e-6)
    >>> np.allclose(network([[0.3]]), estimator.predict([[0.3]]))
    True
    """
    dim = _dimension_of(distance)
    draws = _checked_draws(draws, dim)
    radius = as_number("diameter", diameter, above=0) / 2
    check_scalar_network("boundary", boundary, dim + 1)
    weighting = None
    if source is not None and len(inputs_read(check_scalar_network("source", source, dim + 1))):
        bounds = radius**2, as_number("source_bound", source_bound, above=0)
        weighting = product_network(bounds, tolerance)
    blueprint = Blueprint(distance, square_network(radius, tolerance), boundary, source, weighting)
    blueprint.size(*draws.exit_times.shape)._check(as_count("max_weights", max_weights))
    return blueprint.build(draws)


def check_scalar_network(name: str, network: Any, n_inputs: int) -> ReluNetwork:
    if not isinstance(network, ReluNetwork):
        raise TypeError(f"{name} must be a ReluNetwork; got {brief(network)}.")
    if (network.n_inputs, network.n_outputs) != (n_inputs, 1):
        raise ValueError(f"{name} must have {n_inputs} input(s) and one output; got {network}.")
    return network


def _dimension_of(distance: Any) -> int:
    check_scalar_network("distance", distance, getattr(distance, "n_inputs", 0))
    if distance.depth < 2:
        raise ValueError(
            f"distance must have a hidden layer, as the lemmas assume; got {distance}."
        )
    return int(distance.n_inputs)


def _with_shape(name: str, value: Any, shape: tuple[int | str, ...]) -> Floats:
    """An array of this shape, in which a letter stands for any length."""
    array = as_floats(name, value)
    lengths = zip(shape, array.shape, strict=False)
    if array.ndim != len(shape) or any(a != b for a, b in lengths if not isinstance(a, str)):
        wanted = ", ".join(map(str, shape))
        raise ValueError(f"{name} must have shape ({wanted}); got shape {array.shape}.")
    return array


def _checked_draws(draws: Any, dim: int) -> Draws:
    if not isinstance(draws, Draws):
        raise TypeError(f"draws must be a Draws tuple; got {brief(draws)}.")
    full = _with_shape("directions", draws.directions, ("n", "M", dim)).shape
    shapes = full, full[:2], full[:2], full
    checked = Draws(*map(_with_shape, Draws._fields, draws, shapes))
    if not full[0]:
        raise ValueError("directions holds no walk. Give at least one.")
    if not np.allclose(np.linalg.norm(checked.directions, axis=2), 1.0):
        raise ValueError("directions must be unit vectors, as the lemmas assume. Normalise them.")
    if (np.linalg.norm(checked.occupation_places, axis=2) > 1 + 1e-12).any():
        raise ValueError("occupation_places must lie in the unit ball, as the lemmas assume.")
    if (checked.exit_times < 0).any() or (checked.occupation_times < 0).any():
        raise ValueError("exit_times and occupation_times must not be negative.")
    return checked


# A circuit lays networks out side by side at any depth, so that branches can share one trunk.
# Composing finished networks would copy the walk for each branch that reads it.


@dataclass(frozen=True)
class Signal:
    """Affine functions of one layer's units: row j × copies + i is component j of copy i."""

    layer: int
    matrix: Any
    bias: Floats
    copies: int
    is_nonnegative: bool = False

    def select(self, components: Any) -> Signal:
        rows = (self.copies * np.asarray(components)[:, None] + np.arange(self.copies)).ravel()
        return replace(self, matrix=self.matrix[rows], bias=self.bias[rows])

    def times(self, factors: Floats) -> Signal:
        """A one-component signal times each copy's own vector; `factors` has shape (copies, k)."""
        spread = self.select(np.zeros(factors.shape[1], int))
        scales = factors.T.ravel()
        spread.matrix.data *= np.repeat(scales, np.diff(spread.matrix.indptr))
        return replace(spread, bias=spread.bias * scales)

    def mean(self) -> Signal:
        """The mean over the copies of a one-component signal."""
        average = sparse.csr_array(np.full((1, self.copies), 1 / self.copies))
        return Signal(self.layer, average @ self.matrix, average @ self.bias, 1)


class _Block(NamedTuple):
    """Some units of a layer, which read the layer before from column `offset` on."""

    matrix: Any
    bias: Floats
    offset: int


class Circuit:
    """A network under construction. Layer 0 is the input."""

    def __init__(self, n_inputs: int) -> None:
        self.layer_sizes = [n_inputs]
        self.n_weights = 0
        self._blocks: list[list[_Block]] = []
        self._replicas: dict[tuple[ReluNetwork, int], list[tuple[Any, Floats]]] = {}
        self._identities: dict[tuple[int, bool], tuple[Any, Floats]] = {}

    def input(self, copies: int) -> Signal:
        matrix = sparse.kron(sparse.eye_array(self.layer_sizes[0]), np.ones((copies, 1)), "csr")
        return Signal(0, matrix, np.zeros(matrix.shape[0]), copies)

    def constant(self, value: float, like: Signal) -> Signal:
        """A one-component constant at the layer of another signal."""
        matrix = sparse.csr_array((like.copies, 1))
        return Signal(like.layer, matrix, np.full(like.copies, value), like.copies)

    def apply(self, network: ReluNetwork, signal: Signal, is_nonnegative: bool = False) -> Signal:
        """Run each copy of the signal through the network."""
        (first, shift), *later = self._replicated(network, signal.copies)
        merged = replace(signal, matrix=first @ signal.matrix, bias=first @ signal.bias + shift)
        return replace(self._chain(merged, later), is_nonnegative=is_nonnegative)

    def add(self, first: Signal | None, second: Signal) -> Signal:
        """The sum, at the deeper of the two layers. None stands for zero."""
        if first is None:
            return second
        a, b = self._levelled(first, second)
        is_nonnegative = a.is_nonnegative and b.is_nonnegative
        return Signal(a.layer, a.matrix + b.matrix, a.bias + b.bias, a.copies, is_nonnegative)

    def join(self, *signals: Signal) -> Signal:
        """All the components in turn, at the deepest of the layers."""
        if len(signals) == 1:
            return signals[0]
        level = self._levelled(*signals)
        matrix = sparse.vstack([signal.matrix for signal in level], format="csr")
        bias = np.concatenate([signal.bias for signal in level])
        return Signal(level[0].layer, matrix, bias, level[0].copies)

    def finish(self, output: Signal) -> None:
        """Add the output layer."""
        output = self.carry(output, len(self.layer_sizes) - 1)
        self._place(output.layer + 1, _Block(output.matrix, output.bias, 0))

    def assemble(self) -> ReluNetwork:
        """The finished network. The circuit gives its blocks up as it goes, to save memory."""
        weights = []
        biases = []
        for n_columns, blocks in zip(self.layer_sizes, self._blocks, strict=False):
            matrices = [b.matrix for b in blocks]
            offsets = [b.offset for b in blocks]
            weights.append(stacked_rows(matrices, offsets, n_columns))
            biases.append(np.concatenate([block.bias for block in blocks]))
            biases[-1].flags.writeable = False  # The network then keeps it without a copy.
            blocks.clear()
        return ReluNetwork(weights, biases)

    def _levelled(self, *signals: Signal) -> list[Signal]:
        layer = max(signal.layer for signal in signals)
        carried = [self.carry(signal, layer) for signal in signals]
        return [replace(s, matrix=self._at_full_width(s.matrix, layer, 0)) for s in carried]

    def carry(self, signal: Signal, layer: int) -> Signal:
        """The same values at a deeper layer, in one unit each if they are known to be ≥ 0."""
        if layer == signal.layer:
            return signal
        if not signal.matrix.nnz:
            return replace(signal, layer=layer, matrix=sparse.csr_array((len(signal.bias), 1)))
        last = self._identity(len(signal.bias), is_split=not signal.is_nonnegative)
        if not signal.is_nonnegative:
            both = stacked_rows([signal.matrix, -signal.matrix], [0, 0], signal.matrix.shape[1])
            signal = replace(signal, matrix=both, bias=np.concatenate([signal.bias, -signal.bias]))
        keep = self._identity(len(signal.bias))
        return self._chain(signal, [*[keep] * (layer - signal.layer - 1), last])

    def _chain(self, signal: Signal, layers: list[tuple[Any, Floats]]) -> Signal:
        """Turn the signal into units and pass them through these layers."""
        layer = signal.layer
        block = _Block(signal.matrix, signal.bias, 0)
        for matrix, bias in layers:
            layer += 1
            block = _Block(matrix, bias, self._place(layer, block))
        matrix = self._at_full_width(block.matrix, layer, block.offset)
        return replace(signal, layer=layer, matrix=matrix, bias=block.bias)

    def _place(self, layer: int, block: _Block) -> int:
        """Add units to a layer, and return the index of the first."""
        if layer == len(self.layer_sizes):
            self.layer_sizes.append(0)
            self._blocks.append([])
        self._blocks[layer - 1].append(block)
        self.n_weights += int(block.matrix.nnz)
        self.layer_sizes[layer] += len(block.bias)
        return self.layer_sizes[layer] - len(block.bias)

    def _at_full_width(self, matrix: Any, layer: int, offset: int) -> Any:
        if matrix.shape[1] == self.layer_sizes[layer]:
            return matrix
        arrays = matrix.data, matrix.indices + offset, matrix.indptr
        return sparse.csr_array(arrays, shape=(matrix.shape[0], self.layer_sizes[layer]))

    def _identity(self, size: int, is_split: bool = False) -> tuple[Any, Floats]:
        """The layer that reads values from their units, or from their two signs' units."""
        if (size, is_split) not in self._identities:
            eye = sparse.eye_array(size, format="csr")
            matrix = sparse.hstack([eye, -eye], format="csr") if is_split else eye
            self._identities[size, is_split] = matrix, np.zeros(size)
        return self._identities[size, is_split]

    def _replicated(self, network: ReluNetwork, copies: int) -> list[tuple[Any, Floats]]:
        if (network, copies) not in self._replicas:
            self._replicas[network, copies] = [
                (_for_each_copy(as_sparse(weight), copies), np.repeat(bias, copies))
                for weight, bias in zip(network.weights, network.biases, strict=True)
            ]
        return self._replicas[network, copies]


def _for_each_copy(matrix: Any, copies: int) -> Any:
    """The Kronecker product of a CSR matrix with an identity."""
    if copies == 1:
        return matrix
    lengths = np.repeat(np.diff(matrix.indptr), copies)
    rows = np.repeat(np.arange(len(lengths)), lengths)
    within_row = np.arange(len(rows)) - (np.cumsum(lengths) - lengths)[rows]
    entries = matrix.indptr[rows // copies] + within_row
    columns = matrix.indices[entries] * copies + rows % copies
    return from_rows(matrix.data[entries], columns, lengths, matrix.shape[1] * copies)
