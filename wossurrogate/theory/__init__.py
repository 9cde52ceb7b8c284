"""Kleinberg and Kruse's paper to the letter: its estimator, bounds, plans and network."""

from ._blueprint import NetworkSize
from ._bounds import ErrorBounds, Plan
from ._distance_networks import distance_network
from ._draws import Draws
from ._estimator import ModifiedWoSEstimator
from ._formula_networks import formula_network
from ._hypotheses import Regularity
from ._walk_networks import clock_network, monte_carlo_network, walk_network

__all__ = [
    "Draws",
    "ErrorBounds",
    "ModifiedWoSEstimator",
    "NetworkSize",
    "Plan",
    "Regularity",
    "clock_network",
    "distance_network",
    "formula_network",
    "monte_carlo_network",
    "walk_network",
]
