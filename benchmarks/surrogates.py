"""Surrogates against references and two peers, the honesty of their report, and their cost.

Name parts to run only those, and a number of seeds if not three:
`python -m benchmarks.surrogates smooth auto_mesh mlp_smooth 1`.
"""

from __future__ import annotations

import copy
import dataclasses
import sys
import time
from functools import partial

import numpy as np
from scipy.spatial import KDTree
from sklearn.neural_network import MLPRegressor
from sklearn.preprocessing import StandardScaler

from wossurrogate import ProblemFamily, SurrogateRegressor, WoSEstimator, make_dataset

from . import ordinary
from .harness import best_seconds, print_table
from .ordinary.case import CURVE_MARGIN, Held
from .surrogate_problems import CASES, SUP, Case, reference

N_UNIFORM, N_FRESH_VALUES = 20_000, 24
# The defaults were set on ordinary problems with lower seeds.
FIRST_ORDINARY = 100
# Several times what our own fit takes.
MLP_SECONDS = {"mlp_smooth": 15, "mlp_l_shape": 15, "mlp_oblique_sines": 30, "mlp_oblique_ball": 60}
MLP_TRIALS = [(hidden, rate) for hidden in ((64, 64, 64), (256, 32, 32)) for rate in (1e-3, 5e-3)]


def fitted(case: Case, seed: int, **settings) -> tuple[SurrogateRegressor, float]:
    estimator = WoSEstimator(case.problem, variance_reduction=case.variance_reduction)
    surrogate, start = SurrogateRegressor(estimator, n_jobs=-1, random_state=seed), time.time()
    return surrogate.set_params(**settings).fit(), time.time() - start


def dense_points(domain, places, n: int, rng) -> np.ndarray:
    """Boundary points, corners and edges, and clouds of every size about them and the places."""
    size = np.ptp(domain.bounds, axis=0)
    far = domain.bounds.mean(axis=0) + size * rng.standard_cauchy((n, domain.dim)).clip(-50, 50)
    edge = np.vstack([domain.sample_boundary(n, rng), domain.project(far)])
    centres = np.vstack([edge[::2], *(np.tile(place, (n // 2, 1)) for place in places)])
    steps = size * 10 ** rng.uniform(-7, -1, (len(centres), 1)) * rng.normal(size=centres.shape)
    clouds = centres + steps
    inside = domain.contains(clouds)
    return np.vstack([edge, clouds[inside], domain.project(clouds[~inside])])


def judged_rows(case: Case) -> tuple[np.ndarray, np.ndarray, int]:
    """Rows and the solution there, and how many of the leading ones are uniform.

    They share no code with the surrogate's own search.
    """
    rng, problem = np.random.default_rng(1), case.problem
    if isinstance(problem, ProblemFamily):
        shares = rng.random((N_FRESH_VALUES, len(problem.names)))
        shares[:8] = np.where(rng.random(shares[:8].shape) < 0.7, shares[:8].round(), shares[:8])
        uniform, dense = [], []
        for values in problem.bounds[0] + shares * np.ptp(problem.bounds, axis=0):
            values = values.clip(*problem.bounds)
            domain = problem(**dict(zip(problem.names, values, strict=True))).domain
            for rows, X in (
                (uniform, domain.sample(1000, rng)),
                (dense, dense_points(domain, (), 500, rng)),
            ):
                rows.append(np.hstack([X, np.tile(values, (len(X), 1))]))
    else:
        uniform = [problem.domain.sample(N_UNIFORM, rng)]
        dense = [dense_points(problem.domain, case.places, N_UNIFORM // 2, rng)]
    X = np.vstack(uniform + dense)
    return X, reference(case)(X), sum(map(len, uniform))


def error(predicted, u, n_uniform: int, measure: str) -> float:
    if measure == SUP:
        return np.abs(predicted - u).max() / np.ptp(u)
    return np.linalg.norm((predicted - u)[:n_uniform]) / np.linalg.norm(u[:n_uniform])


def accuracy(name: str, n_seeds: int) -> list[object]:
    case = CASES[name]()
    X, u, n_uniform = judged_rows(case)
    fitted(case, 0, method="compile", max_iter=1, n_samples=10, n_holdout=4)  # Compiles kernels.
    figures, methods = [], set()
    for seed in range(n_seeds):
        surrogate, seconds = fitted(case, seed)
        predicted = surrogate.set_params(outside="extrapolate").predict(X)
        surrogate.set_params(outside="raise")
        (call,) = best_seconds(partial(surrogate.predict, X[:n_uniform]), repeats=1)
        honesty = surrogate.sup_error_ / np.abs(predicted - u).max()
        figures.append([seconds, error(predicted, u, n_uniform, case.measure), honesty, call])
        methods.add(surrogate.method_)
    (seconds, found, _, call), ratios = np.median(figures, axis=0), np.array(figures)[:, 2]
    return [
        name,
        ", ".join(sorted(methods)),
        f"{seconds:.0f}",
        case.measure,
        f"{found:.1e}",
        f"{ratios.min():.2f} to {ratios.max():.2f}",
        f"{1e6 * call / n_uniform:.1f}",
    ]


def densely_judged(case: ordinary.Case) -> tuple[np.ndarray, np.ndarray, int]:
    """The case's uniform points, then clouds about its boundary, with NGSolve's values."""
    from .ordinary import elements

    domain, place = case.problem.domain, case.place
    X = dense_points(domain, (), N_UNIFORM, np.random.default_rng(1))
    X = X[domain.distance(X) > 1e-7 * place.size]
    local = (X - place.origin) @ place.rotation / place.size
    local = local[case.shape.distance_to_curves(local) > CURVE_MARGIN]
    dense = dataclasses.replace(case)
    vars(dense)["local_points"] = np.vstack([case.local_points, local])
    return dense.points, elements.reference(dense).values, len(case.points)


def away_from_jumps(case: ordinary.Case, X: np.ndarray, radius: float) -> np.ndarray:
    """Which points are not within the radius of two parts with different Dirichlet values."""
    near = {}
    for part, condition in case.conditions.items():
        if isinstance(condition, Held) and radius:
            tree = KDTree(case.problem.domain.sample_boundary(200_000, 0, part=part))
            is_near = np.isfinite(tree.query(X, distance_upper_bound=radius)[0])
            near[condition.rise] = near.get(condition.rise, False) | is_near
    return sum(near.values(), np.zeros(len(X))) < 2


def on_ordinary(name: str, n_seeds: int) -> list[object]:
    """One fit of each of as many problems as seeds. Sup-errors leave out the report's jumps."""
    figures = []
    for seed in range(FIRST_ORDINARY, FIRST_ORDINARY + n_seeds):
        case = ordinary.draw(name, seed)
        X, u, n_uniform = densely_judged(case)
        start = time.time()
        surrogate = SurrogateRegressor(case.pose(), n_jobs=-1, random_state=seed).fit()
        seconds, report = time.time() - start, surrogate.error_report_
        errors = np.abs(surrogate.predict(X) - u) / np.ptp(u)
        sup = errors[away_from_jumps(case, X, report.jump_radius)].max()
        rms = np.sqrt(np.mean(errors[:n_uniform] ** 2))
        honesty = report.sup_away_from_jump / np.ptp(u) / sup
        figures.append([seconds, sup, rms, honesty, surrogate.network_.n_nonzero])
    seconds, sup, rms, honesty, weights = np.transpose(figures)
    return [
        name,
        f"{np.median(seconds):.0f}",
        f"{np.median(sup):.1e}",
        f"{sup.max():.1e}",
        f"{np.median(rms):.1e}",
        f"{honesty.min():.2f} to {honesty.max():.2f}",
        f"{weights.max():,.0f}",
    ]


def against_training(name: str, n_seeds: int) -> list[object]:
    case = CASES[name.removeprefix("auto_")]()
    X, u, n_uniform = judged_rows(case)
    cells, errors = [name], []
    for method in ("auto", "train"):
        fits = [fitted(case, seed, method=method) for seed in range(n_seeds)]
        errors.append(
            np.median([error(s.network_(X), u, n_uniform, case.measure) for s, _ in fits])
        )
        cells.append(f"{errors[-1]:.1e} in {np.median([seconds for _, seconds in fits]):.0f} s")
    return [*cells, f"{errors[0] / errors[1]:.2g}"]


def against_mlp(name: str, n_seeds: int) -> list[object]:
    """scikit-learn's network on standardised data, with one seed and every advantage.

    Its labels are exact and free. Each of four shapes and rates gets a quarter of `MLP_SECONDS`,
    with a decaying rate, and the state that is nearest to the solution counts.
    """
    case = CASES[name.removeprefix("mlp_")]()
    X, u, n_uniform = judged_rows(case)
    rows, _ = make_dataset(
        WoSEstimator(case.problem, n_walks=1, variance_reduction=False), 30_000, boundary_layer=0.4
    )
    scaler, y = StandardScaler().fit(rows), reference(case)(rows)
    inputs, targets = scaler.transform(rows).astype("f4"), ((y - y.mean()) / y.std()).astype("f4")
    seconds, results = MLP_SECONDS[name] / len(MLP_TRIALS), []
    for hidden, rate in MLP_TRIALS:
        mlp, spent, states = MLPRegressor(hidden_layer_sizes=hidden, alpha=0, random_state=0), 0, []
        mlp.set_params(learning_rate_init=rate)
        while spent < seconds:
            spent += best_seconds(partial(mlp.partial_fit, inputs, targets), repeats=1)[0]
            mlp._optimizer.learning_rate_init = rate * max(1 - spent / seconds, 0)
            states = [*states[-2:], copy.deepcopy(mlp)]
        for state in states:
            predicted = y.mean() + y.std() * state.predict(scaler.transform(X))
            results.append((error(predicted, u, n_uniform, case.measure), hidden, rate))
    lowest, hidden, rate = min(results)
    return [name, case.measure, f"{lowest:.1e}", f"{hidden}, {rate:g}"]


TABLES = (
    (accuracy, [name for name in CASES if name not in ("mesh", "functional")],
        ["Problem", "Method", "Seconds", "Measure", "Median error",
         "sup_error_ / dense search", "µs a point"]),
    (on_ordinary, list(ordinary.KINDS),
        ["Kind", "Seconds", "Median sup / range", "Worst", "Median RMS / range",
         "Report / dense search", "Most weights"]),
    (against_training, ["auto_smooth", "auto_mesh", "auto_functional"],
        ["Problem", '"auto"', '"train"', "Ratio"]),
    (against_mlp, list(MLP_SECONDS),
        ["Problem", "Measure", "MLPRegressor", "Its best layers and rate"]),
)  # fmt: skip


def main(*arguments: str) -> None:
    wanted = [argument for argument in arguments if not argument.isdigit()]
    n_seeds = int(next(filter(str.isdigit, arguments), 3))
    known = [name for _, names, _ in TABLES for name in names]
    if unknown := set(wanted) - set(known):
        sys.exit(f"Unknown part {', '.join(sorted(unknown))}. Choose from {', '.join(known)}.")
    for measure, names, header in TABLES:
        if chosen := [name for name in names if name in (wanted or known)]:
            print_table(header, [measure(name, n_seeds) for name in chosen])


if __name__ == "__main__":
    main(*sys.argv[1:])
