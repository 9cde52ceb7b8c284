"""Kleinberg and Kruse's paper to the letter: its estimator, bounds, plans and network.

References
----------
K. Kleinberg and T. Kruse, *Walk-on-Spheres Monte Carlo and deep neural network approximations of
elliptic PDEs with drift and killing*.

Examples
--------
>>> from wossurrogate import EllipticProblem, domains
>>> problem = EllipticProblem(domains.Box([0], [1]), boundary="x")
>>> paper = ModifiedWoSEstimator(n_steps=8, extension="given", random_state=0).fit(problem)
>>> print(paper.predict([[0.3]]).round(1), paper.to_network()([[0.3]]).round(1))
[0.3] [0.3]
"""

from ._bounds import ErrorBounds, Plan
from ._estimator import ModifiedWoSEstimator
from ._hypotheses import Regularity
from ._input_networks import distance_network, formula_network
from ._walk_networks import NetworkSize, clock_network, monte_carlo_network, walk_network
from ._walks import Draws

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
