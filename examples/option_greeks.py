"""One network for a barrier option's price over spot, volatility and expiry, and its Greeks."""

import sys

import matplotlib.pyplot as plt
import numpy as np
from scipy.stats import norm

from wossurrogate import ExitFunctional, ProblemFamily, SurrogateRegressor
from wossurrogate.domains import Box

quick = "--quick" in sys.argv
STRIKE, BARRIER, RATE = 100, 80, 0.05


def down_and_out_call(volatility, expiry):
    """In x = log(spot). The upper end is so far away that a forward's value holds there."""
    return ExitFunctional(
        Box([np.log(BARRIER)], [np.log(500)]),
        boundary={"x0_min": 0, "x0_max": f"exp(x) - {STRIKE} * exp({RATE} * (t - {expiry}))"},
        terminal=f"max(exp(x) - {STRIKE}, 0)",
        sigma=volatility,
        drift=RATE - volatility**2 / 2,
        killing=RATE,
        horizon=expiry,
    )


def closed_form(spot, volatility, expiry):
    """Merton's: a plain call less its image in the barrier."""

    def call(s):
        width = volatility * np.sqrt(expiry)
        d = (np.log(s / STRIKE) + RATE * expiry) / width + width / 2
        return s * norm.cdf(d) - STRIKE * np.exp(-RATE * expiry) * norm.cdf(d - width)

    return call(spot) - (BARRIER / spot) ** (2 * RATE / volatility**2 - 1) * call(BARRIER**2 / spot)


family = ProblemFamily(down_and_out_call, volatility=(0.15, 0.4), expiry=(0.25, 1))
budget = {"method": "compile", "max_iter": 32, "n_holdout": 8} if quick else {}
window = np.log([[BARRIER], [140]])
surrogate = SurrogateRegressor(family, window=window, n_jobs=-1, random_state=0, **budget).fit()
print(surrogate.error_report_)

inputs = np.column_stack([np.linspace(80.5, 139.5, 200), np.full(200, 0.25), np.full(200, 0.5)])
X = np.column_stack([np.log(inputs[:, 0]), inputs[:, 1:]])
by_log_spot, vega, by_expiry = surrogate.predict_gradient(X).T
slopes = [
    (closed_form(*(inputs + step).T) - closed_form(*(inputs - step).T)) / 2e-5
    for step in 1e-5 * np.eye(3)
]
curves = {
    "price": (surrogate.predict(X), closed_form(*inputs.T)),
    "delta": (by_log_spot / inputs[:, 0], slopes[0]),
    "vega": (vega, slopes[1]),
    "theta": (-by_expiry, -slopes[2]),
}
figure, axes = plt.subplots(1, 4, figsize=(12, 3), layout="constrained")
for ax, (name, (ours, exact)) in zip(axes, curves.items(), strict=True):
    ax.plot(inputs[:, 0], ours, label="surrogate")
    ax.plot(inputs[:, 0], exact, "k:", label="closed form")
    ax.set(xlabel="spot", title=name)
    print(f"{name}: up to {np.abs(exact).max():.3g}, off by {np.abs(ours - exact).max():.2g}")
axes[0].legend()
figure.savefig("option_greeks.png")
