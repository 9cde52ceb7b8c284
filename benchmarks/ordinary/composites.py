"""The random kinds with several materials, or with time. Their loads are those of `kinds.py`.

A material conducts from 1,000 times worse to 1,000 times better than the rest, and no two differ
by more than 1,000. A third have a contact resistance Ω, with ΩK/L log-uniform from 1e-6 to 10.
"""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .case import Case, Composite, Held, Initial, Insert, Total, Transient, Wall
from .kinds import Drawn, loaded, log_uniform, outline, plate, rectangle, scattered_circles
from .shapes import Circle, Point, Prism, Region, Sheet, Solid

CONTRAST = 1000
N_TIMES = 20


class Layout(NamedTuple):
    """A shape, the regions of its materials by name, and the pairs of those that touch."""

    drawn: Drawn
    regions: dict[str, Region]
    touching: list[tuple[str, str]]


def as_corners(points: np.ndarray) -> tuple[Point, ...]:
    return tuple(map(tuple, points.tolist()))


def inscribed(rng: np.random.Generator, circle: Circle) -> tuple[Point, ...]:
    """An irregular polygon of 3 to 6 corners."""
    n = rng.integers(3, 7)
    angles = 2 * np.pi * (np.arange(n) + rng.uniform(-0.2, 0.2, n) + rng.random()) / n
    directions = np.column_stack([np.cos(angles), np.sin(angles)])
    return as_corners(circle.centre + circle.radius * directions)


def slab(rng: np.random.Generator, width: float) -> tuple[Sheet, dict[str, str]]:
    """A rectangle that is hot at x = 0 and cold at x = 1, and the role of each side."""
    sides = ("air", "cold", str(rng.choice(["air", "closed"])), "hot")
    return Sheet(rectangle(0, 1, 0, width), sides), {side: side for side in sides}


def inclusions(rng: np.random.Generator) -> Layout:
    """A slab with 1 to 12 round or polygonal inclusions, each of a material of its own."""
    n = round(log_uniform(rng, 1, 12))
    width = rng.uniform(0.4, 1)
    regions = {
        f"inclusion_{index}": circle if rng.random() < 0.5 else inscribed(rng, circle)
        for index, circle in enumerate(scattered_circles(rng, n, width))
    }
    drawn = Drawn(*slab(rng, width), f"{n} inclusions")
    return Layout(drawn, regions, [(name, "default") for name in regions])


def layers(rng: np.random.Generator) -> Layout:
    """A slab with a stack of 1 to 4 layers, from 0.001 to 0.1 thick, through its middle.

    The stack lies across the flow, along it, or aslant. Half have a stud through every layer.
    """
    width = rng.uniform(0.6, 1)
    thicknesses = [log_uniform(rng, 1e-3, 0.1) for _ in range(rng.integers(1, 5))]
    levels = np.cumsum([0, *thicknesses]) - sum(thicknesses) / 2
    angle = rng.choice([0, np.pi / 2, rng.uniform(0, np.pi)])
    turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    strips = {
        f"layer_{index}": rectangle(-2, 2, low, high)
        for index, (low, high) in enumerate(itertools.pairwise(levels))
    }
    names = list(strips)
    touching = {*itertools.pairwise(["default", *names]), ("default", names[-1])}
    words = f"{len(names)} layers down to {min(thicknesses):.1g}"
    if rng.random() < 0.5:
        left, right, beyond = rng.uniform(0.01, 0.06, 3)
        strips["stud"] = rectangle(-left, right, levels[0] - beyond, levels[-1] + beyond)
        touching |= {(name, "stud") for name in ["default", *names]}
        words += " and a stud"
    centre = np.array([0.5, width / 2]) + rng.uniform(-0.02, 0.02, 2)
    regions = {name: as_corners(centre + strip @ turn) for name, strip in strips.items()}
    return Layout(Drawn(*slab(rng, width), words), regions, sorted(touching))


def module(rng: np.random.Generator) -> Layout:
    """A board with 1 or 2 chips, half of them on a spreader. Most joints have a thin bond layer."""
    width = rng.uniform(0.5, 1)
    top = rng.uniform(0.03, 0.08)
    n_chips = int(rng.integers(1, 3))
    room = min(1 / n_chips, width)
    regions: dict[str, Region] = {}
    touching = []
    for index in range(n_chips):
        x, y = np.array([(index + 0.5) / n_chips, width / 2]) + room * rng.uniform(-0.08, 0.08, 2)
        pieces = [("spreader", 0.3, 0.36)] if rng.random() < 0.5 else []
        stack = ["default"]
        z = top
        for piece, least, most in [*pieces, ("chip", 0.12, 0.24)]:
            a, b = room * rng.uniform(least, most, 2)
            heights = {f"bond_{piece}": log_uniform(rng, 2e-3, 1e-2)} if rng.random() < 0.7 else {}
            for name, height in (heights | {piece: rng.uniform(0.02, 0.05)}).items():
                stack.append(f"{name}_{index}")
                regions[stack[-1]] = Prism(rectangle(x - a, x + a, y - b, y + b), 2, z, z + height)
                z += height
        touching += itertools.pairwise(stack)
    board = Prism(rectangle(0, 1, 0, width), 2, -top, top)
    underside = Prism(rectangle(-1, 2, -1, 2), 2, -1, 0, "cold")
    solid = Solid((board, *regions.values()), (underside,))
    words = f"{n_chips} chips, {len(regions) + 1} materials"
    return Layout(Drawn(solid, {"air": "air", "cold": "cold"}, words), regions, touching)


def _resistance(rng: np.random.Generator, case: Case) -> float:
    resistance = log_uniform(rng, 1e-6, 10) * case.place.size / case.conductivity
    return resistance if rng.random() < 1 / 3 else 0.0


def _with_inserts(
    case: Case, layout: Layout, inserts: list[Insert], **changes: object
) -> Composite:
    conductivities = [1, *(insert.conductivity for insert in inserts)]
    n_contacts = sum(insert.resistance > 0 for insert in inserts)
    words = (
        f", K from {min(conductivities):.1g} to {max(conductivities):.1g}, {n_contacts} contacts"
    )
    fields = vars(case) | changes
    fields["description"] += words if inserts else ""
    return Composite(**fields, inserts=tuple(inserts), touching=tuple(layout.touching))


def composite(rng: np.random.Generator, kind: str, seed: int, layout: Layout) -> Composite:
    """If there is a source, in half of the cases it is in the last material alone."""
    case = loaded(rng, kind, seed, layout.drawn)
    # The clipping makes the extreme contrasts common.
    least = np.clip(log_uniform(rng, CONTRAST**-1.5, CONTRAST**0.5), 1 / CONTRAST, 1)
    inserts = []
    for name, region in layout.regions.items():
        conductivity = least * CONTRAST ** np.clip(rng.uniform(-0.2, 1.2), 0, 1)
        capacity = log_uniform(rng, 0.2, 5)
        resistance = _resistance(rng, case)
        if resistance and "stud" in layout.regions:
            # Where three materials meet, a contact must part the poorest of them too. Else the
            # flow round its rim depends on how the real joint ends, and the problem is refused.
            resistance = max(resistance, 2e-3 * case.place.size / (least * case.conductivity))
        inserts.append(Insert(name, region, conductivity, capacity, case.source, resistance))
    if not inserts or rng.random() < 0.5:
        return _with_inserts(case, layout, inserts)
    heated = inserts.pop()._replace(source=20 * case.source)
    inserts = [insert._replace(source=0.0) for insert in inserts]
    return _with_inserts(case, layout, [*inserts, heated], source=0.0)


def powered_module(rng: np.random.Generator, kind: str, seed: int) -> Composite:
    """The chips make heat, and the total is the first one's mean.

    The underside is held, for every third seed, or else cooled at a Biot number from 0.1 to 100.
    """
    layout = module(rng)
    case = loaded(rng, kind, seed, layout.drawn)
    conductivity = log_uniform(rng, 0.4, 200)
    ranges = {"chip": (50, 400), "spreader": (150, 400), "bond": (0.4, 60)}
    conductance = conductivity / case.place.size
    inserts = []
    for name, region in layout.regions.items():
        own = log_uniform(rng, *ranges[name.split("_")[0]]) / conductivity
        source = 0.0
        if name.startswith("chip"):
            source = log_uniform(rng, 300, 3000) * conductance / case.place.size
        resistance = 0.0
        if rng.random() < 1 / 3:
            resistance = log_uniform(rng, 1e-4, 1) / conductance
        inserts.append(Insert(name, region, own, 1.0, source, resistance))
    biot = log_uniform(rng, 0.1, 100)
    is_held = seed % 3 == 0
    conditions = {
        "cold": Held(0.0) if is_held else Wall(h=biot * conductance),
        "air": Wall(h=0.01 * biot * conductance) if rng.random() < 0.5 else Wall(),
    }
    return _with_inserts(
        case,
        layout,
        inserts,
        description=layout.drawn.description + (", held" if is_held else f", Biot {biot:.2g}"),
        conductivity=conductivity,
        conditions=conditions,
        source=0.0,
        total=Total("material", "chip_0"),
    )


def transient(rng: np.random.Generator, kind: str, seed: int) -> Transient:
    """A plate, an outline, inclusions or layers, in turn, until a Fourier number from 0.03 to 3.

    It starts at the ambient, at another constant, or with a hot spot. Its loads stay on, go off, or
    go off and on again, each time halfway between two of the times that are asked for.
    """
    layouts: list[Callable[[], Layout]] = [
        lambda: Layout(plate(rng, most=8), {}, []),
        lambda: Layout(outline(rng, most=24), {}, []),
        lambda: inclusions(rng),
        lambda: layers(rng),
    ]
    case = composite(rng, kind, seed, layouts[seed % 4]())
    capacity = log_uniform(rng, 5e5, 4e6)
    fourier = log_uniform(rng, 0.03, 3)
    duration = fourier * capacity * case.place.size**2 / case.conductivity
    times = np.geomspace(duration, duration / 100, N_TIMES)
    halfway = (times[1:] + times[:-1]) / 2
    switches = np.sort(rng.choice(halfway[: N_TIMES // 2], rng.integers(3), replace=False))

    start = rng.choice(["ambient", "a constant", "a hot spot"])
    rise = rng.uniform(10, 100)
    initial = Initial(
        level=rise if start == "a constant" else 0.0,
        bump=rise if start == "a hot spot" else 0.0,
        centre=tuple(rng.uniform(*case.shape.bounds).tolist()),
        width=rng.uniform(0.1, 0.5),
    )
    words = f"{case.description}, Fourier {fourier:.1g} from {start}, {len(switches)} switches"
    return Transient(
        **vars(dataclasses.replace(case, description=words)),
        capacity=capacity,
        initial=initial,
        times=tuple(times.tolist()),
        switches=tuple(switches.tolist()),
    )


COMPOSITE_KINDS: dict[str, Callable[[np.random.Generator, str, int], Case]] = {
    "inclusions": lambda rng, kind, seed: composite(rng, kind, seed, inclusions(rng)),
    "layers": lambda rng, kind, seed: composite(rng, kind, seed, layers(rng)),
    "modules": powered_module,
    "transients": transient,
}
