"""Calls, puts, digitals and two-asset calls with no, one or two barriers, at rates of any sign."""

import numpy as np

from ...horizons import knock_out, two_asset_product
from .. import Case, log_uniform


def case(rng: np.random.Generator) -> Case:
    volatility, rate = rng.uniform(0.1, 0.5, 2), rng.uniform(-0.05, 0.1)
    expiry = log_uniform(rng, 0.05, 2)
    strike, spread = np.log(100), volatility[0] * np.sqrt(expiry)
    if rng.random() < 0.3:
        problem, solution = two_asset_product(volatility, rate, expiry, rng.uniform(-0.8, 0.8))
        X = rng.uniform(np.log(85), strike + 2 * spread, (24, 2))
    else:
        ends = strike + spread * np.where(rng.random(2) < 0.6, rng.uniform(0.3, 3, 2), np.inf) * [
            -1,
            1,
        ]
        kind = rng.choice(["call", "put", "digital"])
        problem, solution = knock_out(*ends, volatility[0], rate, expiry, kind)
        X = rng.uniform(*np.clip(ends, strike - 3 * spread, strike + 3 * spread), (24, 1))
    return Case(problem, X, solution(X))
