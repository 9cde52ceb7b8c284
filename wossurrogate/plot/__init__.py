"""Pictures of solutions, errors and walks. They need matplotlib, from the extra ``plot``.

Every function draws on `ax`, or on a new figure, and returns a `Display` of what it drew.

Examples
--------
>>> from wossurrogate import EllipticProblem, WoSEstimator, domains, plot
>>> model = WoSEstimator(n_walks=64).fit(EllipticProblem(domains.Ball([0, 0], 1), boundary="x*y"))
>>> ax = plot.solution(model, resolution=20).ax_
>>> plot.walks(model, [0.3, 0.2], ax=ax).figure_.savefig("walks.png")
"""

from ._curves import draw_profile, profile, training_curve, walks
from ._display import Display, Slice, Snapshot, has_std, known_domain, materials_of
from ._maps import add_colorbar, draw_map, error, solution, std

__all__ = ["Display", "error", "profile", "solution", "std", "training_curve", "walks"]
