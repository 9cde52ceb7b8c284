"""A call that is void once the price falls to a barrier, with its delta, gamma and vega.

The coordinate is the logarithm of the price, so the domain is a half-line.
"""

import numpy as np
from scipy.stats import norm

from wossurrogate import ExitFunctional, WoSEstimator
from wossurrogate.domains import Box

spot, strike, barrier, volatility, rate, expiry = 100.0, 100.0, 90.0, 0.25, 0.05, 0.5


def model(volatility):
    option = ExitFunctional(
        Box([np.log(barrier)], [np.inf]),
        sigma=volatility,
        drift=rate - volatility**2 / 2,
        killing=rate,
        horizon=expiry,
        terminal=f"max(exp(x) - {strike}, 0)",
    )
    return WoSEstimator(random_state=0).fit(option)


def price_and_delta(model, spot):
    point = [[np.log(spot)]]
    return model.predict(point)[0], model.predict_gradient(point)[0, 0] / spot


base, bump = model(volatility), 1e-3
price, delta = price_and_delta(base, spot)
up, down = (price_and_delta(base, spot * (1 + sign * bump))[1] for sign in (1, -1))
gamma = (up - down) / (2 * bump * spot)
up, down = (price_and_delta(model(volatility + sign * bump), spot)[0] for sign in (1, -1))
vega = (up - down) / (2 * bump)


def call(spot):
    """The price, delta, gamma and vega of a call with no barrier."""
    spread = volatility * np.sqrt(expiry)
    score = (np.log(spot / strike) + rate * expiry) / spread + spread / 2
    price = spot * norm.cdf(score) - strike * np.exp(-rate * expiry) * norm.cdf(score - spread)
    density = norm.pdf(score)
    return np.array(
        [price, norm.cdf(score), density / (spot * spread), spot * density * expiry**0.5]
    )


# The barrier subtracts (barrier/spot)^power times the call at the mirror image of the spot.
power, image = 2 * rate / volatility**2 - 1, barrier**2 / spot
value, slope, curvature, sensitivity = call(image)
mirrored = [
    value,
    -(power * value + image * slope) / spot,
    ((power + 1) * (power * value + 2 * image * slope) + image**2 * curvature) / spot**2,
    sensitivity - 4 * rate / volatility**3 * np.log(barrier / spot) * value,
]
exact = call(spot) - (barrier / spot) ** power * np.array(mirrored)

print(f"{'':6}{'walks':>14}{'closed form':>14}")
results = {"price": price, "delta": delta, "gamma": gamma, "vega": vega}
for (name, result), truth in zip(results.items(), exact, strict=True):
    print(f"{name:6}{result:14.8f}{truth:14.8f}")
