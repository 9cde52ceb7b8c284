"""The lists of facets round each cell give what a search of the whole tree gives."""

import numpy as np
import pytest
from walled_problems import SHAPES

from wossurrogate.domains import Frame
from wossurrogate.domains._facet_surface import FacetSurface
from wossurrogate.domains._surface import Placement


def answers(domain, size, **options):
    rng, frame = np.random.default_rng(0), Frame(np.zeros(domain.dim))
    exact, place = domain._exact, Placement(frame, domain.wall_tolerance(frame))
    surface = FacetSurface(exact.vertices, exact.facets, exact.parts, place, **options)
    starts = frame.to_lanes(domain.sample(4000, rng))
    hits = surface.first_hits(starts, rng.normal(0, size, starts.shape))
    is_hit, radii = hits.fractions <= 1, np.full(4000, np.inf)
    lengths = np.append(0.0, np.ones(len(domain.parts) - 1))
    surface.limit(lengths)(starts, np.zeros(4000), np.full(4000, size), 0.01, radii)
    assert 20 < is_hit.sum() < 3980
    assert len(np.unique(radii)) > 20
    return hits.fractions[is_hit], hits.normals[:, is_hit], hits.parts[is_hit], radii


@pytest.mark.parametrize("size", [0.02, 0.2])
@pytest.mark.parametrize("name", ["polygon", "prism", "torus"])
def test_hits_and_radii_are_those_of_the_tree(name, size):
    listed = answers(SHAPES[name]()[0], size)
    for ours, theirs in zip(
        listed, answers(SHAPES[name]()[0], size, crowded=np.inf, few_sides=0), strict=True
    ):
        np.testing.assert_allclose(ours, theirs, rtol=1e-12, atol=1e-14)
