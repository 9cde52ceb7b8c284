"""The window of an open problem, and what its data do far away. Both come from probing the data."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from .._arguments import Booleans, Floats, Integers
from ..domains import Domain, obstacle_of
from ..search import ignoring_undefined
from ._data import Field
from ._far_field import finite_faces
from ._problem import Problem

#: A field at those of some points that it may see, or near them: the points, and the values.
_Probe = Callable[[Floats], tuple[Floats, Floats]]

# Enough to meet a feature that fills a few hundredths of a shell.
_PROBES_IN_A_SHELL = 192
# Data that differ from their far value by less than this fraction of their range are no feature.
_FAINT = 0.1
# Standard deviations of a path at the horizon that the window allows for.
_SPREADS = 3.0
# In sizes of the window: how far a source is followed with drift, without it, and at most.
_NEAR_WITH_DRIFT = 2.0**10
_NEAR = 2.0**26
_FARTHEST = 2.0**42
# What a source adds from beyond a distance, as a fraction of the whole: negligible, and tolerable.
_NEGLIGIBLE = 1e-14
_TOLERABLE = 1e-9


def infinite_faces(domain: Domain) -> Integers:
    """The part indices of an open domain's faces."""
    return np.flatnonzero(finite_faces(domain).T)


def first_window(problem: Problem) -> Floats:
    """A box about an open domain's shapes and concentrated sources."""
    return _around(problem, _fixed_anchors(problem))


def natural_window(problem: Problem, on_peaks: Callable[[str], Floats]) -> Floats:
    """A box that also holds the places where the data vary, given the points on their peaks."""
    first = first_window(problem)
    anchors = [_fixed_anchors(problem)]
    for probe, names in (
        (_on_faces(problem, finite_faces(problem.domain)), ("boundary", "wall", "transfer")),
        (_inside(problem, problem.data.plain_source), ("source",)),
        (_inside(problem, problem.data.terminal), ("terminal",)),
    ):
        known = np.vstack([on_peaks(name) for name in names])
        anchors.append(known)
        if probe is not None:
            anchors.append(_features(probe, first, bool(len(known))))
    return _around(problem, np.vstack(anchors))


def log_uniform_points(window: Floats, bounds: Floats, n_octaves: int, count: int) -> Floats:
    """`count` points within the bounds for each doubling of the distance from the window."""
    rng = np.random.default_rng(0)
    directions = rng.standard_normal((count, window.shape[1]))
    directions *= 2 ** rng.random((count, 1)) / np.linalg.norm(directions, axis=1, keepdims=True)
    radii = np.ptp(window, axis=0).max() * 2.0 ** np.arange(-1, n_octaves - 1)
    return _folded(window.mean(axis=0) + np.vstack(radii[:, None, None] * directions), bounds)


def _fixed_anchors(problem: Problem) -> Floats:
    domain = problem.domain
    is_fixed = finite_faces(domain).any(axis=0) | (obstacle_of(domain) is not None)
    anchors = [np.where(is_fixed, domain.core, np.nan)]
    anchors += [np.where(np.isfinite(domain.bounds), domain.bounds, np.nan)]
    return np.vstack(anchors + [source.bounds for source in problem.data.concentrated])


def _around(problem: Problem, anchors: Floats) -> Floats:
    """A box about the points, in which NaN leaves a coordinate free. Lengths follow σ."""
    hull = np.nan_to_num([np.fmin.reduce(anchors), np.fmax.reduce(anchors)])
    spreads = np.sqrt(np.diag(problem.covariance))
    length = (np.ptp(hull, axis=0) / spreads).max()
    if not finite_faces(problem.domain).any():
        length /= 2
    horizon = problem.horizon
    if horizon is not None:
        margins = spreads * max(length / 2, _SPREADS * horizon**0.5)
        margins += np.abs(problem.drift) * horizon
    else:
        rate = np.linalg.norm(problem.drift / spreads) + np.sqrt(2 * problem.killing)
        margins = spreads * (length or (_SPREADS / rate if rate else 1 / spreads.max()))
    return np.clip(hull + np.outer([-1, 1], margins), *problem.domain.bounds)


def _features(probe: _Probe, window: Floats, has_peaks: bool) -> Floats:
    """Points where data that level off differ from their far value, unless their peaks are known.

    For data that do not, and are constant in the window, it is the nearest point where they vary.
    """
    shells: list[tuple[Floats, Floats]] = []
    # Growing data overflow. Walks report any true fault.
    with ignoring_undefined():
        shells.extend(_shells(probe, window, 2.0 ** np.arange(-10, 14, 0.5)))
    if not shells:
        return np.empty((0, window.shape[1]))
    points, values = map(np.concatenate, zip(*shells, strict=True))
    outermost = shells[-1][1]
    faint = _FAINT * np.ptp(values)
    if np.ptp(outermost) <= faint and len(shells[-1][1]) > 1:
        return points[:0] if has_peaks else points[np.abs(values - outermost[0]) > faint]
    offsets = np.abs(points - window.mean(axis=0)) / np.ptp(window, axis=0)
    order = np.argsort(offsets.max(axis=1))
    first = order[values[order] != values[order[0]]][:1]
    return points[first[offsets[first].max(axis=1) > 0.5]]


def _shells(probe: _Probe, window: Floats, radii: Floats) -> Iterator[tuple[Floats, Floats]]:
    """The probe at ever more sizes of the window from its centre, wherever it gives any values."""
    rng = np.random.default_rng(0)
    dim = window.shape[1]
    for radius in radii:
        directions = rng.standard_normal((_PROBES_IN_A_SHELL, dim))
        directions /= np.abs(directions).max(axis=1, keepdims=True)
        directions *= rng.uniform(0.7, 1, (len(directions), 1))
        with np.errstate(all="ignore"):
            found = probe(window.mean(axis=0) + radius * np.ptp(window, axis=0) * directions)
        if len(found[1]):
            yield found


def _on_faces(problem: Problem, chosen: Booleans, even_if_constant: bool = False) -> _Probe | None:
    """The values or inflows on some of the lower and upper faces of an infinite box."""
    domain = problem.domain.whole
    data = problem.data.boundary
    faces = np.flatnonzero(chosen.T)
    constants = data.constants(faces)
    faces = faces[(constants != 0) if even_if_constant else np.isnan(constants)]
    if not len(faces) or domain.dim == 1:
        return None

    def probe(points: Floats) -> tuple[Floats, Floats]:
        parts = np.resize(faces, len(points))
        points = _folded(points, domain.bounds)
        points[np.arange(len(points)), parts // 2] = domain.bounds[parts % 2, parts // 2]
        is_kept = domain.signed_distance_bound(points) >= 0
        points = points[is_kept]
        parts = parts[is_kept]
        if not len(parts):
            return points, np.empty(0)
        inflows = data.inflow(points, parts, None, np.zeros_like(points))
        return points, np.where(data.is_wall[parts], inflows, data(points.copy(), parts))

    return probe


def _folded(points: Floats, bounds: Floats) -> Floats:
    """The points folded into a box, of which a slab would otherwise hold next to none."""
    low, high = bounds
    points = np.where(points < low, 2 * low - points, points)
    points = np.where(points > high, 2 * high - points, points)
    across = np.isfinite(high - low)
    points[:, across] = low[across] + (points - low)[:, across] % (high - low)[across]
    return points


def _inside(problem: Problem, field: Field) -> _Probe | None:
    """The field in all of the domain, unless it is constant."""
    domain = problem.domain.whole
    if field.constant is not None:
        return None

    def probe(points: Floats) -> tuple[Floats, Floats]:
        points = _folded(points, domain.bounds)
        points = points[domain.signed_distance_bound(points) > 0]
        return points, field(points.copy()) if len(points) else np.empty(0)

    return probe


def data_reach(problem: Problem, window: Floats) -> float:
    """In sizes of the window, how far the plain source and the faces' fluxes add anything to u."""
    far = problem.data.far
    source = _inside(problem, problem.data.plain_source)
    if far is None or far.is_short_lived:
        return 0.0 if source is None else np.inf
    # A path spends a time s² within a distance s, or with drift, a time s. Its contact with a face
    # grows like the root of that.
    power = 1 if problem.drift.any() else 2
    least = _NEAR_WITH_DRIFT if problem.drift.any() else _NEAR
    flux = _on_faces(problem, far.reflects, even_if_constant=True)
    reach = 0.0
    for name, probe, exponent in (("source", source, power), ("A face's flux", flux, power / 2)):
        if probe is None:
            continue
        distances, sizes = _sizes(probe, window, _FARTHEST)
        additions = sizes * distances**exponent
        if not additions[-1] <= _TOLERABLE * additions[np.isfinite(additions)].max(initial=0):
            raise ValueError(
                f"{name} does not fall off well faster than distance**-{exponent:g} far away, or "
                "has no value there. In an unbounded domain with no killing (reaction), u is then "
                "infinite. Make it decay, add killing, or cut the domain off."
            )
        reach = max(reach, 4 * distances[additions > _NEGLIGIBLE * additions.max()].max(initial=0))
    # A source may have a piece that the probes missed.
    return reach if source is None else max(reach, least)


def check_far_data(problem: Problem, window: Floats) -> None:
    """Refuse data that grow too fast in an open domain."""
    far = problem.data.far
    if far is None:
        return
    data_reach(problem, window)
    faces = finite_faces(problem.domain)
    probes = {
        "boundary": _on_faces(problem, faces),
        "source": _inside(problem, problem.data.plain_source),
    }
    for name, probe in probes.items():
        if probe is None:
            continue
        distances, sizes = _sizes(probe, window, _NEAR)
        if far.is_short_lived:
            fault = "" if np.isfinite(sizes[-1]) else "grows exponentially, or has no value,"
        else:
            is_bounded = sizes[-1] <= 1.5 * sizes[distances <= _NEAR**0.5].max(initial=0)
            fault = "" if is_bounded else "grows without bound, or has no value,"
        if fault:
            raise ValueError(
                f"{name} {fault} far away in this unbounded domain, so there is no bounded "
                "solution. Subtract a solution with the same growth from u, or cut the domain off."
            )


def _sizes(probe: _Probe, window: Floats, farthest: float) -> tuple[Floats, Floats]:
    """Distances in sizes of the window, and the data's size at each: infinite once it fails."""
    distances = 2.0 ** np.arange(-4, np.log2(farthest) + 1)
    sizes = []
    for distance in distances:
        try:
            shell = next(_shells(probe, window, np.array([distance])), None)
        except (ValueError, ArithmeticError):
            if distance <= 1:
                raise
            sizes.append(np.inf)
            break
        sizes.append(0.0 if shell is None else float(np.abs(shell[1]).max()))
    return distances[: len(sizes)], np.array(sizes)
