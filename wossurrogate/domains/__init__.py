"""Where a problem is posed: shapes, their Boolean combinations and geometry files."""

from ._domain import Domain

__all__ = [
    "Domain",
]
