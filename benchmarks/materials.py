"""Problems with several materials, and warm-ups, against closed forms and finite elements.

Errors and `std` are relative: to the true value, to the range of u for a field, and to the last
rise for a warm-up's mean. Of several values they are the root mean square. Seconds are CPU seconds
on one thread, with posing the problem and `fit` included.
"""

from __future__ import annotations

import sys
import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from wossurrogate import EllipticProblem, Material, Robin, WoSEstimator
from wossurrogate.domains import Ball, Box

from .harness import print_table, run_sections
from .ordinary import elements
from .ordinary.case import Held, Initial, Total, Transient, Wall
from .ordinary.kinds import rectangle
from .ordinary.shapes import Placement, Prism, Sheet, Solid

heat = EllipticProblem.convection_diffusion
SQUARE = Box([0, 0], [1, 1])
LEFT_TO_RIGHT = {"x0_min": 0, "x0_max": 1, "default": "insulated"}
# The flux at x = 1 for each conductivity of the fibre. NGSolve's orders 6 and 9 agree on these
# digits, and the first and last multiply to 1, as Keller's theorem requires.
FIBRE_FLUXES = {0.001: 0.32302441, 10: 2.42904219, 1000: 3.09574126}
# From graded spectral elements, to 1e-5. The hottest point is the middle of the chip's top.
CHIP_MEAN = 9.36488
CHIP_MAXIMUM = 9.67935
# NGSolve's mesh and order for the heat sink. Order 4 with one layer agrees to 2e-5 of the rise.
SINK_MESH = elements.Grading(0.3, 2), 3


class Row(NamedTuple):
    """`ask` gives values and their `std`. `tol` is relative to `scale`, by default the truth."""

    name: str
    pose: Callable[[], Any]
    ask: Callable[[WoSEstimator], tuple[Any, Any]]
    truth: Any
    tol: float
    scale: float | None = None


def flux(part: str, model: WoSEstimator) -> tuple[float, float]:
    return model.flux(part, return_std=True)


def values(points: Any, model: WoSEstimator) -> tuple[np.ndarray, np.ndarray]:
    return model.predict(points, return_std=True)


def hottest(model: WoSEstimator) -> tuple[float, float]:
    peak = model.maximum()
    return peak.value, peak.std


def composite_wall() -> EllipticProblem:
    return heat(
        Box([0], [0.32]),
        diffusivity=1.4,
        materials={
            "plaster": Material(Box([0], [0.02]), diffusivity=0.7),
            "foam": Material(Box([0.02], [0.12]), diffusivity=0.04),
        },
        contacts={("foam", "default"): 0.01},
        boundary={"x0_min": Robin(8, ambient=20), "x0_max": Robin(25, ambient=-5)},
    )


def fibre(conductivity: float) -> EllipticProblem:
    materials = {"fibre": Material(Ball([0.5, 0.5], 0.4), diffusivity=conductivity)}
    return heat(SQUARE, materials=materials, boundary=LEFT_TO_RIGHT)


def quadrants() -> EllipticProblem:
    corners = {10: [0, 0.5], 100: [0, 0], 1000: [0.5, 0]}
    materials = {
        f"k_{k}": Material(Box(corner, np.add(corner, 0.5)), diffusivity=k)
        for k, corner in corners.items()
    }
    return heat(SQUARE, materials=materials, boundary=LEFT_TO_RIGHT)


def coated_sphere() -> EllipticProblem:
    core = Material(Ball([0, 0, 0], 0.5), diffusivity=10, reaction=0, source=6)
    sphere = Ball([0, 0, 0], 1, name="skin")
    return heat(sphere, reaction=4, materials={"core": core}, contacts={("core", "default"): 0.05})


def chip_on_board() -> EllipticProblem:
    """2 W in a chip of 10 × 10 × 1 mm, on a board of 40 × 40 × 2 mm that is cooled from below."""
    chip = Box([0.015, 0.015, 0.002], [0.025, 0.025, 0.003])
    board = Box([0, 0, 0], [0.04, 0.04, 0.002])
    return heat(
        (board | chip).with_parts(underside=Box([-1, -1, -1], [1, 1, 0])),
        diffusivity=15,
        materials={"chip": Material(chip, diffusivity=150, source=2e7)},
        boundary={"underside": Robin(500), "default": "insulated"},
    )


def warm_up_of(shape: Sheet | Solid, size: float, duration: float, **given: Any) -> Transient:
    """Of aluminium from 20 °C, turned off the axes, at 20 times over two decades."""
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(shape.dim, shape.dim))).Q
    turn[0] *= np.sign(np.linalg.det(turn))
    return Transient(
        kind="warm-up",
        seed=shape.dim,
        description="",
        shape=shape,
        place=Placement(size, turn, np.zeros(shape.dim)),
        conductivity=205,
        capacity=2.43e6,
        ambient=20,
        source=0,
        heater=None,
        initial=Initial(level=0, bump=0, centre=(0, 0), width=1),
        times=tuple(np.geomspace(duration, duration / 100, 20).tolist()),
        switches=(),
        **given,
    )


def angle() -> Transient:
    """An L of 10 cm. One end is stepped to 100 °C, the other is held, and the rest is in air."""
    corners = ((0, 0), (1, 0), (1, 0.5), (0.5, 0.5), (0.5, 1), (0, 1))
    sheet = Sheet(corners, ("air", "hot", "air", "air", "cold", "air"))
    conditions = {"hot": Held(80), "cold": Held(0), "air": Wall(h=60)}
    return warm_up_of(sheet, 0.1, 100, conditions=conditions, total=Total("mean"))


def heat_sink() -> Transient:
    """That of `grid.py`: five fins on a base of 60 mm, with 40 W from a chip under it."""

    def block(x0: float, x1: float, y0: float, y1: float, z0: float, z1: float) -> Prism:
        return Prism(rectangle(x0 / 60, x1 / 60, y0 / 60, y1 / 60), 2, z0 / 60, z1 / 60)

    fins = [block(x, x + 4, 0, 60, 4, 36) for x in range(0, 60, 14)]
    bodies = (block(0, 60, 0, 60, 0, 8), block(20, 40, 20, 40, -1, 4), *fins)
    milled = Prism(rectangle(0, 1, 0, 1), 2, -1, -0.5 / 60, "hot")
    conditions = {"hot": Wall(flux=1e5), "air": Wall(h=60)}
    solid = Solid(bodies, (milled,))
    return warm_up_of(solid, 0.06, 300, conditions=conditions, total=Total("mean", "hot"))


def measure(rows: list[Row]) -> None:
    table = []
    for row in rows:
        scale = row.scale or np.abs(row.truth).max()
        row.ask(WoSEstimator(tol=1e9, random_state=0).fit(row.pose()))  # Loads the kernels.
        start = time.process_time()
        model = WoSEstimator(tol=row.tol * scale, random_state=101).fit(row.pose())
        value, std = row.ask(model)
        seconds = time.process_time() - start
        error, bar = (np.sqrt(np.mean(np.square(x))) / scale for x in (value - row.truth, std))
        table.append([row.name, f"{row.tol:.0e}", f"{error:.1e}", f"{bar:.1e}", f"{seconds:.2f}"])
        print(table[-1], model.method_, file=sys.stderr)
    print_table(["Problem", "`tol`", "Error", "`std`", "Seconds"], table)


def steady() -> None:
    in_series = 25 / (1 / 8 + 0.02 / 0.7 + 0.1 / 0.04 + 0.01 + 0.2 / 1.4 + 1 / 25)
    rows = [Row("Composite wall: flux", composite_wall, partial(flux, "x0_min"), in_series, 1e-8)]
    across = partial(flux, "x0_max")
    for k, truth in FIBRE_FLUXES.items():
        rows.append(Row(f"Fibre of contrast {k:,}: flux", partial(fibre, k), across, truth, 1e-5))
    # Mortola and Steffé's formula.
    rows.append(Row("Four quadrants: flux", quadrants, across, np.sqrt(9100), 1e-4))

    # In the shell u = a sinh(2 − 2r)/r, and it takes the core's flux of 1 at r = ½.
    a = 1 / (4 * np.e)
    radial = np.array([2 * a * np.sinh(1) + 0.05 + 0.025, a * np.sinh(0.5) / 0.75])
    probes = partial(values, [[0, 0, 0], [0.75, 0, 0]])
    chip_mean = partial(WoSEstimator.mean, material="chip", return_std=True)
    rows += [
        Row("Coated sphere: two points", coated_sphere, probes, radial, 1e-3),
        Row("Coated sphere: flux", coated_sphere, partial(flux, "skin"), -8 * np.pi * a, 1e-3),
        Row("Chip on a board: its mean", chip_on_board, chip_mean, CHIP_MEAN, 1e-3),
        Row("Chip on a board: hottest point", chip_on_board, hottest, CHIP_MAXIMUM, 1e-3),
    ]
    measure(rows)


def transient() -> None:
    plane = angle()
    field = elements.reference(plane).values
    probes = partial(values, plane.points)
    sink = heat_sink()
    means = elements.solve(sink, *SINK_MESH).total
    rise = means[0] - sink.ambient
    rows = [
        Row("2-d angle: 1,000 points at 20 times", plane.pose, probes, field, 4e-4, np.ptp(field)),
        Row("Heat sink: the chip's mean at 20 times", sink.pose, sink.ask_total, means, 1e-2, rise),
    ]
    measure(rows)


if __name__ == "__main__":
    with threadpool_limits(1):
        run_sections([steady, transient], sys.argv[1:])
