"""Pictures of solutions, errors and walks. They need matplotlib, from the extra ``plot``.

Every function draws on `ax`, or on a new figure, and returns a `Display` of what it drew.
"""

from ._curves import draw_profile, profile, training_curve
from ._display import Display, has_std, known_domain, matplotlib_module
from ._maps import add_colorbar, draw_map, error, solution, std
from ._section import Section
from ._walks import walks

__all__ = [
    "Display",
    "error",
    "profile",
    "solution",
    "std",
    "training_curve",
    "walks",
]
