"""What the other packages ask of a domain, beyond its public methods. Arguments are not checked."""

from __future__ import annotations

from ._boolean import Boolean
from ._domain import Domain
from ._outside import Outside


def shapes_of(domain: Domain) -> list[Domain]:
    """The operands of a Boolean, or else the domain itself."""
    domain = domain.whole
    if isinstance(domain, Outside):
        return shapes_of(domain.obstacle) + ([] if domain.box is None else [domain.box])
    return [leaf.shape for leaf in domain._leaves] if isinstance(domain, Boolean) else [domain]
