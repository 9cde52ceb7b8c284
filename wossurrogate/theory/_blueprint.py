"""The layout of the Monte Carlo network, and its size before any of it is built.

Each walk is one trunk. The square of each radius, the clock and the source terms branch off it
and run beside the later steps, so they add to the depth once, not once for each step.
"""

from __future__ import annotations

from dataclasses import dataclass, fields
from itertools import pairwise

import numpy as np
from scipy import sparse

from .._arguments import Floats
from ..networks import ReluNetwork, affine_network, as_sparse, compose
from ._circuit import Circuit, Signal
from ._draws import Draws
from ._large_numbers import short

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
            if boundary.reads_time or (
                source is not None and source.reads_time and k < n_steps - 1
            ):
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
