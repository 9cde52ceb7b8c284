"""Fluxes and means in boxes, over walls, parts with a value and the domain."""

from typing import Any

import numpy as np

from .. import Case
from ..walled import walled


def case(rng: np.random.Generator) -> Case:
    problem, wave = walled(rng, is_box=True)
    bounds, dim = problem.domain.bounds, problem.domain.dim
    asked, truths = [("mean", None)], [wave.mean(bounds).imag + 2]
    for part, side in (("x0_min", 0), (wave.wall, 1)):
        face = np.column_stack([np.full(2, bounds[side, 0]), bounds[:, 1:]])
        slope = (2 * side - 1) * (problem.covariance @ wave.k)[0] / 2 * wave.mean(face).real
        asked.append(("flux", part))
        truths.append(slope * np.prod(np.ptp(bounds, axis=0)[1:dim]))
    asked.append(("mean", wave.wall))
    truths.append(wave.mean(face).imag + 2)

    def ask(model: Any, _: None, return_std: bool) -> Any:
        return np.transpose([getattr(model, name)(part, return_std=True) for name, part in asked])

    return Case(problem, None, np.array(truths), ask, {"n_walks": 512})
