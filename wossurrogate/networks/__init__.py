"""ReLU networks, trained or constructed, and the calculus that builds them."""

from ._arithmetic import (
    curves_network,
    exp_network,
    maximum_network,
    minimum_network,
    norm_network,
    product_network,
    square_network,
)
from ._calculus import (
    affine_network,
    as_sparse,
    compose,
    from_rows,
    identity_network,
    linear_combination,
    parallel,
    rectified,
    reduce_in_pairs,
    stack,
    stacked_rows,
)
from ._cubics import Cube, PiecewiseCubic, inherited, monomials, recentred
from ._network import ReluNetwork
from ._simplices import SimplexTree

__all__ = [
    "ReluNetwork",
    "affine_network",
    "compose",
    "exp_network",
    "identity_network",
    "linear_combination",
    "maximum_network",
    "minimum_network",
    "norm_network",
    "parallel",
    "product_network",
    "square_network",
    "stack",
]
