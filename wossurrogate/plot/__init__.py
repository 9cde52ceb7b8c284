"""Pictures of solutions, errors and walks. They need matplotlib, from the extra ``plot``.

Every function draws on `ax`, or on a new figure, and returns a `Display` of what it drew.
"""

from ._curves import profile, training_curve
from ._display import Display
from ._maps import error, solution, std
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
