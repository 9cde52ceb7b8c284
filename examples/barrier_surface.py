"""Double knock-out calls of many strikes and expiries, from one set of walks.

When the price reaches a barrier, a knock-in call becomes a plain one, whose value is known. So the
times and places of the exits price every knock-in, and a knock-out is the plain call less that.
"""

import sys

import numpy as np
from scipy.special import ndtr

from wossurrogate import ExitFunctional, WoSEstimator
from wossurrogate.domains import Box

n = 10_000 if "--quick" in sys.argv else 1_000_000

spot, barriers, volatility, rate = 100.0, np.array([80.0, 130.0]), 0.25, 0.05
strikes, expiries = np.arange(85.0, 116.0, 5), np.array([0.1, 0.25, 0.5, 0.75, 1.0])
market = ExitFunctional(
    Box(*np.log(barriers)[:, None]),
    sigma=volatility,
    drift=rate - volatility**2 / 2,
    killing=rate,
    horizon=expiries.max(),
)
exits = WoSEstimator(n_jobs=-1, random_state=0).fit(market).sample_exits([[np.log(spot)]], n)
time, level, discount = exits.time[0], np.exp(exits.point[0, :, 0]), exits.weight[0]


def call(spot, strike, left):
    spread = volatility * np.sqrt(left)
    score = (np.log(spot / strike) + rate * left) / spread + spread / 2
    return spot * ndtr(score) - strike * np.exp(-rate * left) * ndtr(score - spread)


prices, stds = np.empty((2, len(expiries), len(strikes)))
for row, expiry in enumerate(expiries):
    hit = time < expiry
    knock_ins = np.zeros((len(strikes), n))
    knock_ins[:, hit] = discount[hit] * call(level[hit], strikes[:, None], expiry - time[hit])
    prices[row] = call(spot, strikes, expiry) - knock_ins.mean(axis=1)
    stds[row] = knock_ins.std(axis=1) / np.sqrt(n)

print("strike" + "".join(f"{strike:8.0f}" for strike in strikes))
for expiry, row in zip(expiries, prices, strict=True):
    print(f"{expiry:4.2f} y" + "".join(f"{price:8.3f}" for price in row))
print(f"Standard errors are at most {stds.max():.3f}.")
