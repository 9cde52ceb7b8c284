"""The paper's estimator against NumPy, and the cost of constructing its network."""

from __future__ import annotations

import resource
import time
from functools import partial

import numpy as np

from wossurrogate import EllipticProblem, ModifiedWoSEstimator
from wossurrogate.domains import Box

from .harness import best_seconds, print_table

N_WALKS, N_STEPS, N_POINTS = 1024, 50, 128


def boundary(X):
    return X[:, 0] * X[:, 1]


def source(X):
    return 1 + X[:, 0]


def plain_numpy(problem, draws, X):
    """The paper's formula on the unit box, as it is written: arrays of (point, walk, axis)."""
    (n, M, d), b = draws.directions.shape, problem.drift
    rate = problem.killing + b @ b / 2

    def h(field, t, x):
        values = field(x.reshape(-1, d)).reshape(-1, n)
        return values * np.exp(x @ b - rate * t) if rate else values

    x, clock, total = np.repeat(X[:, None], n, axis=1), np.zeros((len(X), n)), 0.0
    for k in range(M):
        r = np.minimum(x, 1 - x).min(axis=2)
        if problem.source:
            when = clock + r**2 * draws.occupation_times[:, k]
            where = x + r[..., None] * draws.occupation_places[:, k]
            total += r**2 * h(source, when, where) / d
        if rate:
            clock += r**2 * draws.exit_times[:, k]
        x += r[..., None] * draws.directions[:, k]
    return (total + h(boundary, clock, x)).mean(axis=1) * np.exp(-X @ b)


def tuned_numpy(problem, draws, X):
    """The same with the axis first, in blocks that stay in cache. `draws` has the walk last."""
    (M, d, n), b = draws.directions.shape, problem.drift
    rate = problem.killing + b @ b / 2

    def h(field, t, x):
        values = field(x.reshape(d, -1).T).reshape(-1, n)
        return values * np.exp(np.tensordot(b, x, 1) - rate * t) if rate else values

    def block(points):
        x, clock, total = np.repeat(points.T[..., None], n, axis=2), np.zeros((len(points), n)), 0.0
        for k in range(M):
            r = np.minimum(x, 1 - x).min(axis=0)
            if problem.source:
                when = clock + r**2 * draws.occupation_times[k]
                total += r**2 * h(source, when, x + r * draws.occupation_places[k][:, None]) / d
            if rate:
                clock += r**2 * draws.exit_times[k]
            x += r * draws.directions[k][:, None]
        return (total + h(boundary, clock, x)).mean(axis=1)

    blocks = np.array_split(X, len(X) // max(16 // d, 1))
    return np.concatenate([block(points) for points in blocks]) * np.exp(-X @ b)


def problems(dim):
    box, drift = Box(np.zeros(dim), 1), np.eye(dim)[0] * 1.5
    yield "Laplace", EllipticProblem(box, boundary=boundary)
    everything = {"boundary": boundary, "source": source, "drift": drift, "killing": 1}
    yield "drift, killing, source", EllipticProblem(box, **everything)


def time_estimator():
    rows = []
    for dim in (2, 3, 10):
        for name, problem in problems(dim):
            estimator = ModifiedWoSEstimator(
                n_walks=N_WALKS, n_steps=N_STEPS, extension="given", random_state=0
            ).fit(problem)
            X, draws = problem.domain.sample(N_POINTS, random_state=0), estimator.draws()
            walk_last = type(draws)(*(np.moveaxis(array, 0, -1).copy() for array in draws))
            jobs = [
                partial(estimator.predict, X),
                partial(plain_numpy, problem, draws, X),
                partial(tuned_numpy, problem, walk_last, X),
            ]
            ours, *peers = (job() for job in jobs)
            np.testing.assert_allclose(peers, [ours, ours], atol=1e-8)
            seconds, *others = best_seconds(*jobs, repeats=2)
            speed = f"{N_POINTS * N_WALKS * N_STEPS / seconds / 1e6:.0f} M"
            rows.append([dim, name, speed, *(f"{other / seconds:.1f} ×" for other in others)])
    print_table(["d", "Problem", "Steps/s", "Against plain NumPy", "Against tuned NumPy"], rows)


def time_construction():
    box, rows = Box(np.zeros(10), 1), []
    X, products = (
        box.sample(8, random_state=0),
        " + ".join(f"x{i}*x{i + 1}" for i in range(0, 10, 2)),
    )
    cases = {
        "Laplace": {},
        "killing, constant source": {"killing": 1, "source": 1},
        "drift, killing, source": {"drift": np.eye(10)[0], "killing": 1, "source": "1 + x0"},
    }
    for name, terms in cases.items():
        estimator = ModifiedWoSEstimator(n_walks=256, n_steps=50, extension="given", random_state=0)
        estimator.fit(EllipticProblem(box, boundary=products, **terms))
        start = time.perf_counter()
        network = estimator.to_network()
        seconds = time.perf_counter() - start
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
        error = np.abs(network(X) - estimator.predict(X)).max()
        weights = sum(weight.nnz for weight in network.weights) / 1e6
        cells = f"{weights:.1f} M", f"{seconds:.1f} s", f"{peak:.2f} GB", f"{error:.0e}"
        rows.append([name, network.depth, network.width, *cells])
        del network
    header = ["Problem", "Depth", "Width", "Weights", "Build", "Peak memory", "Gap to predict"]
    print_table(header, rows)


def main():
    time_estimator()
    time_construction()


if __name__ == "__main__":
    main()
