"""Surrogates against exact solutions and two peers, the honesty of their report, and their cost.

Name parts to run only those: `python -m benchmarks.surrogates smooth prediction`.
"""

from __future__ import annotations

import copy
import sys
import time
import tracemalloc
from functools import partial
from unittest.mock import patch

import numpy as np
from sklearn.neural_network import MLPRegressor
from sklearn.preprocessing import StandardScaler

from wossurrogate import SurrogateRegressor, WoSEstimator
from wossurrogate.surrogate._from_problem import ProblemFit

from .harness import best_seconds, print_table
from .surrogate_problems import CASES, Case, l_shape, laplace, smooth

N_SEEDS = 10
# The problem and `max_iter` of each check of the report.
CHECKS = {
    "report_1d": (partial(smooth, 1), 2000),
    "report_2d": (smooth, "auto"),
    "report_l_shape": (l_shape, 2000),
    "report_3d": (partial(smooth, 3), 2000),
    "report_10d": (laplace, 200),
}


def fitted(case: Case, **settings) -> SurrogateRegressor:
    """Control variates would solve some of the problems outright, so the walks are plain."""
    return SurrogateRegressor(WoSEstimator(variance_reduction=False), **settings).fit(case.problem)


def error(predict, case: Case, X, measure: str) -> float:
    u = case.exact(X)
    errors = predict(X) - u
    if measure == "sup":
        return np.abs(errors).max() / np.ptp(u)
    return np.linalg.norm(errors) / np.linalg.norm(u)


def deep_points(domain, uniform):
    """Points at least half as deep as the deepest, among means of 1 to 16 uniform points."""
    means = np.vstack([uniform.reshape(-1, k, domain.dim).mean(axis=1) for k in (1, 2, 4, 16)])
    inside = means[domain.contains(means)]
    depth = domain.distance(inside)
    return inside[depth >= depth.max() / 2]


def trained_mlps(case: Case, X, y, hidden, seconds: float):
    """scikit-learn's network of the same shape, on standardised data, trained for this long.

    Its labels cost it no time. Returns its last state and, as no user could have it, the state
    that came closest to the exact solution.
    """
    scaler, rng = StandardScaler().fit(X), np.random.default_rng(0)
    inputs, targets = scaler.transform(X).astype("f4"), ((y - y.mean()) / y.std()).astype("f4")
    mlp = MLPRegressor(hidden_layer_sizes=hidden, random_state=0)
    judged = case.problem.domain.sample(5000, rng)

    def predictor(state):
        return lambda points: y.mean() + y.std() * state.predict(scaler.transform(points))

    lowest = np.inf
    while seconds > 0:
        rows = rng.choice(len(X), min(len(X), 100_000), replace=False)
        seconds -= best_seconds(partial(mlp.partial_fit, inputs[rows], targets[rows]), repeats=1)[0]
        if (found := error(predictor(mlp), case, judged, case.measure)) < lowest:
            lowest, best = found, copy.deepcopy(mlp)
    return predictor(mlp), predictor(best)


def accuracy(name: str) -> list[object]:
    case, start = CASES[name](), time.perf_counter()
    with patch.object(ProblemFit, "run", autospec=True, side_effect=ProblemFit.run) as run:
        surrogate = fitted(case, n_jobs=-1, random_state=0)
    seconds, domain = time.perf_counter() - start, case.problem.domain
    labels = run.call_args.args[0].training_set.rows
    hidden = surrogate.network_.layer_sizes[1:-1]
    mlp, best_mlp = trained_mlps(case, labels.points, labels.values, hidden, seconds)
    methods = surrogate.predict, mlp, lambda X: case.exact(domain.project(X))

    X, report = domain.sample(10**5, random_state=1), surrogate.error_report_
    ours, theirs, nearest = (error(method, case, X, case.measure) for method in methods)
    best = error(best_mlp, case, X, case.measure)
    deep = [error(method, case, deep_points(domain, X), "relative L2") for method in methods]
    above = np.mean(np.abs(surrogate.predict(X) - case.exact(X)) > report.sup)
    return [
        name,
        f"{seconds:.0f} ({case.seconds})",
        "sup / range" if case.measure == "sup" else case.measure,
        f"{ours:.2e} ({case.target:.0e})",
        f"{theirs:.1e} ({best:.1e})",
        f"{ours / theirs:.2f} ({ours / best:.2f})",
        f"{nearest:.1e}",
        " / ".join(f"{value:.1e}" for value in deep),
        f"{above:.3%} ({report.uncovered_fraction:.2%})",
    ]


def honesty(name: str) -> list[object]:
    make_case, max_iter = CHECKS[name]
    case, ratios, shares, stated = make_case(), [], [], []
    X = case.problem.domain.sample(10**6, random_state=1)
    for seed in range(N_SEEDS):
        surrogate = fitted(case, max_iter=max_iter, random_state=seed)
        errors = np.abs(surrogate.predict(X) - case.exact(X))
        ratios.append(surrogate.sup_error_ / errors.max())
        shares.append(np.mean(errors > surrogate.sup_error_))
        stated.append(surrogate.error_report_.uncovered_fraction)
    return [
        name,
        max_iter,
        f"{min(ratios):.2f} to {max(ratios):.2f}",
        f"{max(shares):.4%}",
        f"{min(stated):.2%} to {max(stated):.2%}",
        f"{np.sum(np.less_equal(shares, stated))} of {N_SEEDS}",
    ]


def prediction(name: str) -> list[object]:
    """The default 2-d network. How long it was trained does not change what it costs."""
    case = smooth()
    surrogate = fitted(case, max_iter=100, random_state=0)
    X = case.problem.domain.sample(10**7, random_state=1)
    batch = X[: 10**5]
    peer = MLPRegressor(hidden_layer_sizes=surrogate.network_.layer_sizes[1:-1])
    peer.partial_fit(batch, batch[:, 0])
    jobs = [partial(job, batch) for job in (surrogate.predict, peer.predict)]
    ours, theirs, gradient = best_seconds(*jobs, partial(surrogate.predict_gradient, batch))
    tracemalloc.start()
    result = surrogate.predict(X)
    extra = tracemalloc.get_traced_memory()[1] - result.nbytes
    tracemalloc.stop()
    microseconds = [f"{1e6 * seconds / len(batch):.2f}" for seconds in (ours, theirs, gradient)]
    return [name, *microseconds, f"{extra / 1e6:.0f}"]


TABLES = (
    (accuracy, CASES, ["Problem", "s (allowed)", "Measure", "Ours (target)",
        "MLPRegressor (its best state)", "Ours / MLP (best)", "Nearest g",
        "Deep points, relative L2: ours / MLP / nearest g",
        "Share above sup_error_ (stated)"]),
    (honesty, CHECKS, ["Ten seeds", "max_iter", "sup_error_ / maximum over 10⁶ points",
        "Largest share above sup_error_", "Stated share", "It holds on"]),
    (prediction, ["prediction"], ["2-d network", "µs a point", "MLPRegressor, µs",
        "Gradient, µs", "Peak MB for 10⁷ points, beyond X and the result"]),
)  # fmt: skip


def main(*wanted: str) -> None:
    known = [name for _, names, _ in TABLES for name in names]
    if unknown := set(wanted) - set(known):
        sys.exit(f"Unknown part {', '.join(sorted(unknown))}. Choose from {', '.join(known)}.")
    for measure, names, header in TABLES:
        if rows := [measure(name) for name in names if name in (wanted or known)]:
            print_table(header, rows)


if __name__ == "__main__":
    main(*sys.argv[1:])
