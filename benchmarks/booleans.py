"""A box less many shapes: the time to build it, and of a walk's step in it, on one core."""

from __future__ import annotations

import operator
from collections.abc import Callable
from functools import partial, reduce

import numpy as np

from wossurrogate import EllipticProblem, WoSEstimator
from wossurrogate.domains import Ball, Box, Domain

from .harness import best_seconds, print_table

Shape = Callable[[np.ndarray, float], Domain]


def cube(centre: np.ndarray, radius: float) -> Domain:
    return Box(centre - radius, centre + radius)


def shaft(centre: np.ndarray, radius: float) -> Domain:
    """A square hole, flush with the top and the bottom."""
    return Box([*(centre[:-1] - radius / 3), 0], [*(centre[:-1] + radius / 3), 1])


def scattered(shape: Shape, count: int, dim: int) -> list[Domain]:
    """Shapes at random places. Some overlap each other, or the unit box's faces."""
    centres = np.random.default_rng(0).random((count, dim))
    return [shape(centre, 0.15 * count ** (-1 / dim)) for centre in centres]


def apart(shape: Shape, count: int, dim: int) -> list[Domain]:
    """Shapes at the points of a lattice."""
    side = int(np.ceil(count ** (1 / dim) - 1e-9))
    places = np.random.default_rng(0).permutation(np.argwhere(np.ones([side] * dim)))[:count]
    return [shape((place + 0.5) / side, 0.2 / side) for place in places]


def perforated(holes: list[Domain]) -> Domain:
    domain = reduce(operator.sub, holes, Box(0, np.ones(holes[0].dim)))
    assert domain.parts  # They are named on first use.
    return domain


def stepper(domain: Domain) -> tuple[Callable[[], object], float]:
    """A job of plain walks, and its number of steps."""
    estimator = WoSEstimator(n_walks=256, variance_reduction=False, random_state=0)
    X = domain.sample(400, random_state=0)
    job = partial(estimator.fit(EllipticProblem(domain, boundary="x")).estimate, X)
    result = job()
    assert np.sqrt(np.mean((result.value - X[:, 0]) ** 2) / np.mean(result.std**2)) < 1.3
    return job, float(np.sum(result.n_walks * result.mean_steps))


def main() -> None:
    cases = {
        "Squares, apart": partial(apart, cube, dim=2),
        "Discs, apart": partial(apart, Ball, dim=2),
        "Squares, at random": partial(scattered, cube, dim=2),
        "Cubes, apart": partial(apart, cube, dim=3),
        "Cubes, at random": partial(scattered, cube, dim=3),
        "Balls, at random": partial(scattered, Ball, dim=3),
        "Flush shafts, at random": partial(scattered, shaft, dim=3),
    }
    rows = []
    for name, holes in cases.items():
        (few, few_steps), (many, many_steps) = (stepper(perforated(holes(n))) for n in (10, 1000))
        builds = best_seconds(*(partial(perforated, holes(n)) for n in (100, 1000)), repeats=2)
        steps = np.divide(best_seconds(few, many, repeats=2), [few_steps, many_steps])
        times = [f"{builds[1]:.2f}", f"{builds[1] / builds[0]:.1f} ×"]
        rows.append(
            [name, *times, *(f"{1e9 * x:.0f}" for x in steps), f"{steps[1] / steps[0]:.1f} ×"]
        )
    building = ["Building 1,000, s", "Against 100"]
    print_table(["Holes", *building, "Step among 10, ns", "Among 1,000", "Ratio"], rows)


if __name__ == "__main__":
    main()
