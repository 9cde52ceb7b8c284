"""The problems of `shapes` and `outlets`, with `tol` in place of a number of walks."""

from dataclasses import replace

from .. import log_uniform
from . import outlets, shapes

LEAST_MEDIAN = 0.15


def case(rng):
    family, coarsest = (shapes, 3e-2) if rng.random() < 0.7 else (outlets, 5e-3)
    settings = {"tol": log_uniform(rng, coarsest / 5, coarsest), "n_walks": 256}
    return replace(family.case(rng), settings=settings)
