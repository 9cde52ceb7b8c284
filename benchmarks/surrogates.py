"""Surrogates against references and two peers, the honesty of their report, and their cost.

Name rows or tables to run only those, and give the seeds if they are not 103, 104 and 105:
`python -m benchmarks.surrogates cube heat_sink on_ordinary 7 8`. Alone, it runs `DEFAULT`.
Errors are over the range of u, and the largest is found by searches that share no code with the
report's. NGSolve's references are kept on disk, so a second run is quicker.
"""

from __future__ import annotations

import copy
import dataclasses
import sys
import time
from functools import partial

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation
from sklearn.neural_network import MLPRegressor
from sklearn.preprocessing import StandardScaler

from wossurrogate import ProblemFamily, SurrogateRegressor, WoSEstimator, make_dataset
from wossurrogate.problems import prepare

from . import ordinary
from .harness import best_seconds, print_table
from .ordinary import many_dimensions
from .ordinary.case import CURVE_MARGIN, Held, Total, Transient, Wall
from .ordinary.shapes import Placement, Prism, Solid
from .surrogate_problems import CASES, SUP, Case, reference

N_UNIFORM, N_FRESH_VALUES = 20_000, 24
# The defaults were set on problems with lower seeds.
SEEDS = (103, 104, 105)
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


def microseconds(surrogate: SurrogateRegressor, X: np.ndarray) -> str:
    """Of a point in a batch: with the check that it is in the domain, and without."""
    times = []
    for outside in ("raise", "extrapolate"):
        predict = partial(surrogate.set_params(outside=outside).predict, X)
        times.append(1e6 * best_seconds(predict, repeats=2)[0] / len(X))
    return "{:.2g}; {:.2g}".format(*times)


def span(values) -> str:
    return f"{min(values):.2f} to {max(values):.2f}"


def accuracy(name: str, seeds: list[int]) -> list[object]:
    case = CASES[name]()
    X, u, n_uniform = judged_rows(case)
    figures, methods = [], set()
    for seed in seeds:
        surrogate, seconds = fitted(case, seed)
        predicted = surrogate.set_params(outside="extrapolate").predict(X)
        honesty = surrogate.sup_error_ / np.abs(predicted - u).max()
        figures.append([seconds, error(predicted, u, n_uniform, case.measure), honesty])
        methods.add(surrogate.method_)
    seconds, found, honesty = np.transpose(figures)
    return [
        name,
        ", ".join(sorted(methods)),
        f"{np.median(seconds):.1f}",
        case.measure,
        f"{np.median(found):.1e}",
        span(honesty),
        f"{surrogate.network_.n_nonzero:,}",
        microseconds(surrogate, X[: n_uniform // (1 + X.shape[1] // 5)]),
    ]


def about_edges(case: ordinary.Case, n: int, rng) -> np.ndarray:
    """Clouds of every size about the corners, and about the straight edges between them."""
    place = case.place
    facets = case.problem.domain.facets()[0]
    ends = np.stack([facets, np.roll(facets, 1, axis=1)], axis=2).reshape(-1, 2, case.shape.dim)
    local = (ends.reshape(-1, case.shape.dim) - place.origin) @ place.rotation / place.size
    is_straight = (case.shape.distance_to_curves(local) > CURVE_MARGIN).reshape(-1, 2).all(axis=1)
    starts, stops = rng.choice(ends[is_straight], n).transpose(1, 0, 2)
    centres = starts + rng.uniform(-0.5, 1, (n, 1)).clip(0) * (stops - starts)
    return centres + place.size * 10 ** rng.uniform(-6, -2, (n, 1)) * rng.normal(size=starts.shape)


def densely_judged(
    case: ordinary.Case, is_rough: bool = False
) -> tuple[np.ndarray, np.ndarray, int]:
    """The case's uniform points, then clouds about its boundary, with NGSolve's values.

    Rough ones are of order 3 on a mesh with no grading, and are not kept.
    """
    from .ordinary import elements

    if isinstance(case, Transient):
        return case.points, elements.reference(case).values.ravel(), len(case.points)
    domain, place = case.problem.domain, case.place
    rng = np.random.default_rng(1)
    X = np.vstack([dense_points(domain, (), N_UNIFORM, rng), about_edges(case, 5 * N_UNIFORM, rng)])
    X = X[domain.contains(X) & (domain.distance(X) > 1e-7 * place.size)]
    local = (X - place.origin) @ place.rotation / place.size
    local = local[case.shape.distance_to_curves(local) > CURVE_MARGIN]
    dense = dataclasses.replace(case)
    vars(dense)["local_points"] = np.vstack([case.local_points, local])
    found = (
        elements.solve(dense, elements.Grading(0.1, 0), 3)
        if is_rough
        else elements.reference(dense)
    )
    # A mesh of curved elements does not reach round faces, but on held ones u is known.
    points, values = [dense.points], [found.values]
    for part, condition in case.conditions.items():
        if isinstance(condition, Held):
            points.append(domain.sample_boundary(N_UNIFORM, rng, part=part))
            values.append(np.full(N_UNIFORM, case.ambient + condition.rise))
    return np.vstack(points), np.concatenate(values), len(case.points)


def away_from_jumps(case: ordinary.Case, X: np.ndarray, radius: float) -> np.ndarray:
    """Which rows the report does not leave out, for a jump in the data, at a contact or in time."""
    if not radius:
        return np.ones(len(X), bool)
    problem = prepare(case.problem)
    points = X[:, : case.shape.dim]

    def is_near(places: np.ndarray) -> np.ndarray:
        return np.isfinite(KDTree(places).query(points, distance_upper_bound=radius)[0])

    near = {}
    for part, condition in case.conditions.items():
        if isinstance(condition, Held):
            own = is_near(problem.domain.sample_boundary(200_000, 0, part=part))
            near[condition.rise] = near.get(condition.rise, False) | own
    is_away = sum(near.values(), np.zeros(len(X))) < 2
    if problem.materials is not None and problem.materials.resistances.any():
        facets = problem.partition.facets()
        has_jump = problem.materials.resistances[facets.material, facets.other] > 0
        corners = facets.corners[has_jump & (facets.other >= 0)]
        shares = np.random.default_rng(0).dirichlet(np.ones(case.shape.dim), 10**6 // len(corners))
        is_away &= ~is_near((shares @ corners).reshape(-1, case.shape.dim))
    if isinstance(case, Transient):
        delays = X[:, -1:] - [0, *case.switches]
        is_away &= ~((delays >= 0) & (delays < 0.01 * max(case.times))).any(axis=1)
    return is_away


def judged(surrogate, seconds: float, X, u, n_uniform: int, is_away) -> list[float]:
    """The seconds, the sup and RMS errors, the report over that sup, and the weights."""
    errors = np.abs(surrogate.set_params(outside="extrapolate").predict(X) - u) / np.ptp(u)
    sup = errors[is_away].max()
    rms = np.sqrt(np.mean(errors[:n_uniform][is_away[:n_uniform]] ** 2))
    honesty = surrogate.error_report_.sup_away_from_jump / np.ptp(u) / sup
    return [seconds, sup, rms, honesty, surrogate.network_.n_nonzero]


def summary(name: str, figures: list[list[float]], cost: str) -> list[object]:
    seconds, sup, rms, honesty, weights = np.transpose(figures)
    medians = [f"{np.median(seconds):.1f}", f"{np.median(sup):.1e}", f"{sup.max():.1e}"]
    return [name, *medians, f"{np.median(rms):.1e}", span(honesty), f"{weights.max():,.0f}", cost]


def default_fit(problem, seed: int) -> tuple[SurrogateRegressor, float]:
    return fitted(Case(problem, None, SUP), seed)


def on_ordinary(name: str, seeds: list[int]) -> list[object]:
    """One fit of a new problem for each seed, against NGSolve."""
    if name == "heat_sink":
        return heat_sink_family(seeds)
    figures = []
    for seed in seeds:
        case = ordinary.draw(name, seed)
        X, u, n_uniform = densely_judged(case)
        surrogate, seconds = default_fit(case.pose(), seed)
        is_away = away_from_jumps(case, X, surrogate.error_report_.jump_radius)
        figures.append(judged(surrogate, seconds, X, u, n_uniform, is_away))
    return summary(name, figures, microseconds(surrogate, np.tile(X[:n_uniform], (10, 1))))


def heat_sink(h: float, power: float) -> ordinary.Case:
    """Aluminium, 60 mm wide: five fins on a base, which a pad of 20 × 20 mm heats."""

    def block(x0, x1, y0, y1, z0, z1, part="air") -> Prism:
        corners = np.array([(x0, y0), (x1, y0), (x1, y1), (x0, y1)]) / 60
        return Prism(tuple(map(tuple, corners.tolist())), 2, z0 / 60, z1 / 60, part)

    fins = [block(x, x + 4, 0, 60, 4, 36) for x in range(0, 60, 14)]
    bodies = (block(0, 60, 0, 60, 0, 8), block(20, 40, 20, 40, -2, 4), *fins)
    return ordinary.Case(
        kind="heat_sink",
        seed=0,
        description="",
        shape=Solid(bodies, (block(10, 50, 10, 50, -3, -0.5, "hot"),)),
        place=Placement(0.06, Rotation.from_rotvec([0.3, 0.5, -0.4]).as_matrix(), np.zeros(3)),
        conductivity=205.0,
        ambient=25.0,
        conditions={"hot": Wall(flux=power / 0.02**2), "air": Wall(h=h)},
        source=0.0,
        heater=None,
        total=Total("mean", "hot"),
    )


def heat_sink_family(seeds: list[int]) -> list[object]:
    """Over h from 10 to 100 W/(m² K) and 10 to 60 W. NGSolve's rise is scaled to each power."""
    family = ProblemFamily(lambda h, power: heat_sink(h, power).pose(), h=(10, 100), power=(10, 60))
    blocks = []
    for h in (10.0, 16.0, 70.0):
        X, u, n_uniform = densely_judged(heat_sink(h, 1.0), is_rough=True)
        powers = np.random.default_rng(0).uniform(0, 70, len(X)).clip(10, 60)
        blocks.append(np.column_stack([X, np.full(len(X), h), powers, 25 + powers * (u - 25)]))
    table = np.vstack([block[:n_uniform] for block in blocks] + blocks)
    X, u, is_away = table[:, :-1], table[:, -1], np.ones(len(table), bool)
    fits = [default_fit(family, seed) for seed in seeds]
    figures = [judged(*fit, X, u, len(blocks) * n_uniform, is_away) for fit in fits]
    return summary("heat_sink", figures, microseconds(fits[0][0], X[:n_uniform]))


def in_many_dimensions(name: str, seeds: list[int]) -> list[object]:
    """One fit of a new problem for each seed, from 5-d to 20-d."""
    figures = []
    for seed in seeds:
        case = many_dimensions.draw(name, seed)
        surrogate, seconds = default_fit(case.problem, seed)
        X = case.problem.domain.sample(4000, seed)
        u = case.exact(X)
        sup = many_dimensions.largest_error(case, surrogate.network_, np.random.default_rng(seed))
        l2 = np.linalg.norm(surrogate.predict(X) - u) / np.linalg.norm(u)
        honesty = surrogate.sup_error_ / sup
        figures.append([seconds, sup / np.ptp(u), l2, honesty, surrogate.network_.n_nonzero])
    return summary(name, figures, microseconds(surrogate, X[:500]))


def against_training(name: str, seeds: list[int]) -> list[object]:
    case = CASES[name.removeprefix("auto_")]()
    X, u, n_uniform = judged_rows(case)
    cells, errors = [name], []
    for method in ("auto", "train"):
        fits = [fitted(case, seed, method=method) for seed in seeds]
        errors.append(
            np.median([error(s.network_(X), u, n_uniform, case.measure) for s, _ in fits])
        )
        cells.append(f"{errors[-1]:.1e} in {np.median([seconds for _, seconds in fits]):.0f} s")
    return [*cells, f"{errors[0] / errors[1]:.2g}"]


def against_mlp(name: str, seeds: list[int]) -> list[object]:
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


COSTS = ["Report / dense search", "Most weights", "µs a point, checked; not"]
SUMMARY = ["Kind", "Seconds", "Median sup / range", "Worst"]
TABLES = (
    (accuracy, list(CASES), ["Problem", "Method", "Seconds", "Measure", "Median error", *COSTS]),
    (on_ordinary, [*ordinary.ALL_KINDS, "heat_sink"], [*SUMMARY, "Median RMS / range", *COSTS]),
    (in_many_dimensions, list(many_dimensions.KINDS), [*SUMMARY, "Median relative L2", *COSTS]),
    (against_training, ["auto_smooth", "auto_mesh", "auto_functional"],
        ["Problem", '"auto"', '"train"', "Ratio"]),
    (against_mlp, list(MLP_SECONDS),
        ["Problem", "Measure", "MLPRegressor", "Its best layers and rate"]),
)  # fmt: skip
#: The rows that the manual's tables rest on.
DEFAULT = (
    *("smooth", "plate", "l_shape", "smooth_3d", "cube"),
    *("plates", "outlines", "brackets", "heat_sink", "products", "boxes", "balls", "simplices"),
)


def main(*arguments: str) -> None:
    wanted = {argument for argument in arguments if not argument.isdigit()} or set(DEFAULT)
    seeds = [int(argument) for argument in arguments if argument.isdigit()] or list(SEEDS)
    known = [name for measure, names, _ in TABLES for name in (measure.__name__, *names)]
    if unknown := wanted - set(known):
        sys.exit(f"Unknown part {', '.join(sorted(unknown))}. Choose from {', '.join(known)}.")
    for case in (CASES["smooth"](), CASES["laplace"]()):  # These load the kernels.
        fitted(case, 0, method="compile", max_iter=1, n_holdout=4)
    for measure, names, header in TABLES:
        chosen = [name for name in names if {name, measure.__name__} & wanted]
        if chosen:
            print_table(header, [measure(name, seeds) for name in chosen])


if __name__ == "__main__":
    main(*sys.argv[1:])
