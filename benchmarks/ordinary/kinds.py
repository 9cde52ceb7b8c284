"""The random shapes, and the loads on them.

A shape names its parts "hot", "cold", "closed" and "air", and its seed picks one of three loads:

| Load | hot | cold | closed | air | Total |
|---|---|---|---|---|---|
| dirichlet | Dirichlet | Dirichlet | Dirichlet | Dirichlet | the mean over the domain |
| mixed | Dirichlet or Neumann | Dirichlet | insulated | Robin | the flux through cold |
| convective | Neumann | insulated | insulated | Robin | the mean over hot |

The Biot number hL/K, with L the shape's length, is log-uniform from 0.001 to 10.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.stats import special_ortho_group

from .case import Case, Held, Total, Wall
from .shapes import Circle, Placement, Point, Prism, Sheet, Solid

LOADS = ("dirichlet", "mixed", "convective")


class Drawn(NamedTuple):
    """A shape, the role of each of its parts, and a disc that a source may be confined to."""

    shape: Sheet | Solid
    roles: dict[str, str]
    description: str
    heater: Circle | None = None


def log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def rectangle(x0: float, x1: float, y0: float, y1: float) -> tuple[Point, ...]:
    return (x0, y0), (x1, y0), (x1, y1), (x0, y1)


def scattered_circles(rng: np.random.Generator, n: int, width: float) -> list[Circle]:
    """Circles in [0, 1] × [0, width], at least 0.3 of a radius from the sides and each other."""
    largest = min(0.15 * width, 0.3 * (width / n) ** 0.5)
    circles: list[Circle] = []
    while len(circles) < n:
        radius = log_uniform(rng, largest / 4, largest)
        margin = 1.3 * radius
        centre = (rng.uniform(margin, 1 - margin), rng.uniform(margin, width - margin))
        gaps = [np.hypot(*np.subtract(centre, other.centre)) - other.radius for other in circles]
        if min(gaps, default=np.inf) > margin:
            circles.append(Circle(centre, radius))
    return circles


def plate(rng: np.random.Generator, most: int = 40) -> Drawn:
    """A rectangle with 2 or more round holes, of which the first is hot and the second cold."""
    n_holes = round(log_uniform(rng, 2, most))
    width = rng.uniform(0.3, 1)
    heater, *holes = scattered_circles(rng, n_holes + 1, width)
    hole_roles = ["hot", "cold", *rng.choice(["air", "closed"], n_holes - 2).tolist()]
    names = ["hot", "cold", *(f"pipe_{index}" for index in range(2, n_holes))]
    sides = ["air", *rng.choice(["air", "closed"], 3).tolist()]
    roles = dict(zip(names + sides, hole_roles + sides, strict=True))
    sheet = Sheet(rectangle(0, 1, 0, width), tuple(sides), tuple(holes), tuple(names))
    return Drawn(sheet, roles, f"{n_holes} holes", heater)


def outline(rng: np.random.Generator, most: int = 200) -> Drawn:
    """A star-shaped polygon of 8 or more corners, with bays at every scale, like a coast."""
    n = round(log_uniform(rng, 8, most))
    angles = 2 * np.pi * (np.arange(n) + rng.uniform(-0.3, 0.3, n)) / n
    modes = np.arange(2, n // 2 + 1)
    sizes = 0.4 * rng.standard_normal(len(modes)) / modes**1.25
    waves = np.cos(np.outer(angles, modes) + rng.uniform(0, 2 * np.pi, len(modes)))
    radii = np.exp(waves @ sizes)
    corners = radii[:, None] * np.column_stack([np.cos(angles), np.sin(angles)])
    scale = 1 / np.ptp(corners, axis=0).max()

    sides = np.full(n, "air", dtype=object)
    sides[: max(1, round(n * rng.uniform(0.05, 0.25)))] = "hot"
    sides[n // 2 : n // 2 + max(1, round(n * rng.uniform(0.05, 0.25)))] = "cold"
    sheet = Sheet(tuple(map(tuple, (scale * corners).tolist())), tuple(sides))
    heater = Circle((0.0, 0.0), scale * radii.min() * rng.uniform(0.15, 0.6))
    return Drawn(sheet, {part: part for part in sides}, f"{n} corners", heater)


def bracket(rng: np.random.Generator) -> Drawn:
    """An angle with 1 to 3 ribs. Between them are bolts, slots, bores, and one hot pad.

    The base is 0 < x < 1, 0 < y < width, 0 < z < t. The upright is 0 < x < t, 0 < z < height.
    """
    width, height, t = rng.uniform([0.6, 0.4, 0.04], [1, 0.9, 0.1]).tolist()
    n_ribs = int(rng.integers(1, 4))
    pitch = width / (n_ribs + 1)
    room = min(pitch - 0.6 * t, 0.3)
    angle = ((0, 0), (height, 0), (height, t), (t, t), (t, 1), (0, 1))
    gusset = (
        (t / 2, t / 2),
        (height * rng.uniform(0.6, 0.9), t / 2),
        (t / 2, rng.uniform(0.4, 0.7)),
    )
    bodies = [Prism(angle, 1, 0, width)]
    for rib in range(1, n_ribs + 1):
        bodies.append(Prism(gusset, 1, rib * pitch - 0.3 * t, rib * pitch + 0.3 * t))

    cuts = []
    pad_lane = rng.integers(n_ribs + 1)
    for lane in range(n_ribs + 1):
        y = (lane + 0.5) * pitch
        radius = room * rng.uniform(0.12, 0.25)
        cuts.append(Prism(Circle((0.85, y), radius), 2, -t, 2 * t, "cold"))
        if rng.random() < 0.6:
            half = room * rng.uniform(0.06, 0.2)
            slot = rectangle(0.25, rng.uniform(0.4, 0.7), y - half, y + half)
            cuts.append(Prism(slot, 2, -t, 2 * t))
        z = 0.65 * height
        if lane == pad_lane:
            pad = rectangle(y - 0.3 * room, y + 0.3 * room, z - 0.15 * height, z + 0.15 * height)
            bodies.append(Prism(pad, 0, -t, t / 2))
            # The pad is milled down, and the face that this leaves is the hot one.
            cuts.append(Prism(rectangle(-1, 2, -1, 2), 0, -2 * t, -t / 2, "hot"))
        elif rng.random() < 0.6:
            cuts.append(Prism(Circle((y, z), radius), 0, -t, 2 * t, "closed"))

    roles = {prism.part: prism.part for prism in bodies + cuts}
    return Drawn(Solid(tuple(bodies), tuple(cuts)), roles, f"{n_ribs} ribs, {len(cuts) - 1} cuts")


KINDS: dict[str, Callable[[np.random.Generator], Drawn]] = {
    "plates": plate,
    "outlines": outline,
    "brackets": bracket,
}


def loaded(rng: np.random.Generator, kind: str, seed: int, drawn: Drawn) -> Case:
    """The shape, at a random size and place, under the load `LOADS[seed % 3]`."""
    dim = drawn.shape.dim
    size = log_uniform(rng, 0.01, 2)
    rotation = special_ortho_group.rvs(dim, random_state=rng)
    place = Placement(size, rotation, size * rng.uniform(-2, 2, dim))

    conductivity = log_uniform(rng, 0.2, 400)
    rise = rng.uniform(10, 100)
    biot = log_uniform(rng, 1e-3, 10)
    load = LOADS[seed % 3]
    by_role, total = _conditions(rng, load, rise, biot, conductivity / size)

    # A third have no source, and a third a heater if the shape has one. Without the heater's
    # concentration, the source alone would raise u by about as much as the boundary data do.
    source_form = rng.choice(["no", "uniform", "heater"])
    heater = drawn.heater if source_form == "heater" else None
    strength = {"dirichlet": 30, "mixed": 2, "convective": 3 * biot}[load]
    source = 0.0 if source_form == "no" else strength * conductivity * rise / size**2
    if heater is not None:
        source *= 0.05 / heater.radius**2

    words = [drawn.description, load if load == "dirichlet" else f"{load}, Biot {biot:.2g}"]
    if source:
        words.append("a source" if heater is None else "a heater")
    return Case(
        kind=kind,
        seed=seed,
        description=", ".join(words),
        shape=drawn.shape,
        place=place,
        conductivity=conductivity,
        ambient=rng.uniform(0, 40),
        conditions={part: by_role[role] for part, role in drawn.roles.items()},
        source=source,
        heater=heater,
        total=total,
    )


def _conditions(
    rng: np.random.Generator, load: str, rise: float, biot: float, conductance: float
) -> tuple[dict[str, Held | Wall], Total]:
    """The condition for each role, and the total to ask for. `conductance` is K/L."""
    if load == "dirichlet":
        held = dict.fromkeys(["cold", "closed", "air"], Held(0.0))
        return held | {"hot": Held(rise)}, Total("mean")
    walls = {"closed": Wall(), "air": Wall(h=biot * conductance)}
    if load == "mixed":
        hot = Held(rise) if rng.random() < 0.5 else Wall(flux=3 * conductance * rise)
        return walls | {"hot": hot, "cold": Held(0.0)}, Total("flux", "cold")
    hot = Wall(flux=10 * min(biot, 1) * conductance * rise)
    return walls | {"hot": hot, "cold": Wall()}, Total("mean", "hot")
