"""The peaks and jumps that are found in data whose features are known."""

import math

import numpy as np
import pytest
from scipy.special import erf

from wossurrogate import (
    EllipticProblem,
    ExitFunctional,
    GaussianSource,
    Neumann,
    PointSource,
    RegionSource,
    Robin,
    WoSEstimator,
)
from wossurrogate.domains import Ball, Box, Mesh, Polygon, Polytope
from wossurrogate.problems import prepare

SQUARE = Box([0, 0], [1, 1])
CUBE = Box([0, 0, 0], [1, 1, 1])
TRIANGLE = Polytope([[1, 1], [-1, 0], [0, -1]], [1, 0, 0])
SPACE = Box([-np.inf] * 3, np.inf)
DISCS = np.array([[0.2, 0.3], [0.7, 0.3], [0.25, 0.8], [0.71, 0.77]])


def features(domain, **data):
    return prepare(EllipticProblem.poisson(domain, **data)).features


def gaussian(centre, width, as_function):
    """One of unit mass."""
    height = (2 * math.pi * width**2) ** (-len(centre) / 2)
    if as_function:
        return lambda X: height * np.exp(-((X - centre) ** 2).sum(axis=1) / (2 * width**2))
    square = " + ".join(f"(x{axis} - {c})**2" for axis, c in enumerate(centre))
    return f"{height} * exp(-({square}) / {2 * width**2})"


def holds(peak, low, high):
    return (peak.bounds[0] <= low).all() and (peak.bounds[1] >= high).all()


@pytest.mark.parametrize(
    "data",
    [
        {"boundary": 3, "source": 1},
        {"boundary": "exp(x)*sin(5*y) + (x > 0.5)", "source": "x*y / (1 + x*x - x)"},
        {"boundary": "hypot(x, y, z) * (1 - x*x - y*y - z*z)**2"},
        {"boundary": lambda X: np.sin(9 * X).prod(axis=1), "source": lambda X: np.exp(X[:, 0])},
    ],
)
def test_broad_data_have_no_peaks(data):
    assert features(Ball([0, 0, 0], 1), **data).peaks() == []


def test_a_patch_of_flux_is_found_on_its_own_part_only():
    import trimesh

    plate = trimesh.creation.box(bounds=[[0, 0, 0], [0.1, 0.05, 0.02]])
    flux = "where(abs(x-0.0508)<0.0005 and abs(y-0.025)<0.0005, 1e7, 0)"
    both = features(Mesh(plate.vertices, plate.faces), boundary=Robin(1, flux=flux)).peaks("wall")
    assert sorted(peak.point[2] for peak in both) == pytest.approx([0, 0.02])
    walls = {"x2_max": Neumann(flux), "default": 20}
    (peak,) = features(Box(*plate.bounds), boundary=walls).peaks()
    assert (peak.name, peak.part, peak.height) == ("wall", 5, 1e7)
    assert peak.mass == pytest.approx(10, rel=0.15)
    assert peak.width == pytest.approx(1e-3 / math.sqrt(math.pi), rel=0.1)
    assert holds(peak, [0.0503, 0.0245, 0.02], [0.0513, 0.0255, 0.02])
    assert np.ptp(peak.bounds, axis=0).max() < 1.4e-3
    assert peak.excess(np.tile(peak.point, (2, 1)), np.array([5, 4])).tolist() == [1e7, 0]


@pytest.mark.parametrize("joined", ["({})+({})+({})+({})", "{} or {} or {} or {}"])
def test_four_discs_are_four_peaks_whatever_the_background(joined):
    discs = joined.format(*(f"hypot(x - {x}, y - {y}) < 0.001" for x, y in DISCS))
    found = features(CUBE, boundary={"x2_max": f"1000*x + ({discs})", "default": 0})
    peaks = found.peaks("boundary")
    assert [sum(holds(p, [*(c - 1e-3), 1], [*(c + 1e-3), 1]) for p in peaks) for c in DISCS] == [
        1
    ] * 4
    assert [peak.mass for peak in peaks] == pytest.approx([math.pi * 1e-6] * 4, rel=0.15)
    assert found.spots("boundary").sizes.max() <= 1e-3


def test_every_spot_of_a_periodic_array_is_a_peak():
    source = "(abs(x % 0.2 - 0.1) < 1e-4) * (abs(y % 0.2 - 0.1) < 1e-4)"
    masses = [peak.mass for peak in features(SQUARE, source=source).peaks("source")]
    assert masses == pytest.approx([4e-8] * 25, rel=0.3)


def test_patches_that_miss_the_part_do_not_end_the_search():
    spots = [f"(hypot(x - {k / 20}, y - .5, z) < 1e-3)" for k in range(1, 20)]
    flux = " + ".join([*spots, "(hypot(x - .5, y - .5, z - 1) < 1e-3)"])
    assert len(features(CUBE, boundary={"x2_max": Neumann(flux), "default": 0}).peaks()) == 1


@pytest.mark.parametrize(
    ("domain", "part", "flux", "mass"),
    [
        (SQUARE, "x0_max", "(y < 1e-6) * 1e6", 1),
        (CUBE, "x0_max", "(y < 1e-3 and abs(z - .4) < 5e-4) * 1e6", 1),
        (CUBE, "x0_max", "(y < 1e-4) * (z > 1 - 1e-4) * 1e8", 1),
        (CUBE, "x0_max", "exp(-1e3 * y) * 1e3", 1),
        (TRIANGLE, TRIANGLE.parts[0], "(y < 1e-6) * 1e6", 2**0.5),
        (SQUARE - Ball([0.5, 0.5], 1e-4, name="pin"), "pin", "abs(y - .5) < 1e-5", 4e-5),
    ],
)
def test_a_patch_at_an_edge_or_on_a_tiny_part(domain, part, flux, mass):
    peaks = features(domain, boundary={part: Neumann(flux), "default": 0}).peaks()
    assert 0.4 < sum(peak.mass for peak in peaks) / mass < 1.5  # It is rough beside an edge.


def test_a_low_patch_is_not_hidden_by_a_high_one():
    source = "(1 + x) * (1e9*(hypot(x-.2, y-.2) < 1e-4) + (hypot(x-.7, y-.7) < 1e-2))"
    heights = sorted(peak.height for peak in features(SQUARE, source=source).peaks())
    assert heights == pytest.approx([1.7, 1.2e9], rel=0.01)


def test_a_patch_in_h_is_a_peak_of_the_transfer_and_of_the_inflow():
    robin = Robin("1 + 300*(abs(x-.37)<.05)*(abs(y-.41)<.05)", ambient=2)
    peaks = features(CUBE, boundary={"x2_max": robin, "default": 1}).peaks()
    assert [(peak.name, peak.height) for peak in peaks] == [("wall", 600), ("transfer", 300)]
    assert holds(peaks[1], [0.32, 0.36, 1], [0.42, 0.46, 1])


@pytest.mark.parametrize("as_function", [False, True])
def test_narrow_gaussians_are_measured_and_enclosed(as_function):
    centres = np.array([[0.3, -0.2, 0.1], [-0.5, 0.1, 0.4]])
    source = [gaussian(centre, 0.003, as_function) for centre in centres]
    if as_function:
        first, second = source
        source = lambda X: first(X) + second(X)  # noqa: E731
    peaks = features(Ball([0, 0, 0], 1), source=source).peaks()
    assert len(peaks) == 2
    for peak, centre in zip(sorted(peaks, key=lambda x: -x.point[0]), centres, strict=True):
        assert holds(peak, centre - 0.015, centre + 0.015)
        assert np.ptp(peak.bounds, axis=0).max() < 0.06
        assert peak.mass == pytest.approx(1, rel=0.3)
        assert peak.width == pytest.approx(1.177 * 0.003, rel=0.4)


@pytest.mark.parametrize("as_function", [False, True])
def test_a_peak_in_many_dimensions(as_function):
    centre = np.full(8, 0.4)
    (peak,) = features(Box([0] * 8, 1), source=gaussian(centre, 0.02, as_function)).peaks()
    assert np.linalg.norm(peak.point - centre) < 0.04
    assert 0.1 < peak.mass < 10


def test_a_pulse_has_its_time():
    problem = ExitFunctional(SQUARE, source="abs(t - 0.3) < 1e-4", horizon=2)
    (peak,) = prepare(problem).features.peaks()
    assert peak.times == pytest.approx([0.3 - 1e-4, 0.3 + 1e-4], abs=5e-5)
    assert peak.mass == pytest.approx(1e-4, rel=0.05)


def test_coefficients_and_concentrated_sources_have_peaks():
    problem = EllipticProblem.convection_diffusion(
        SQUARE,
        diffusivity="1 + x - 0.9*exp(-1e6*((x-.3)**2 + (y-.6)**2))",
        source=[
            PointSource([0.5, 0.5]),
            GaussianSource([0.2, 0.2], 0.01, 3),
            RegionSource(Ball([0.7, 0.7], 0.01)),
        ],
    )
    *sources, dip = prepare(problem).features.peaks()
    assert (dip.name, dip.height) == ("diffusivity", pytest.approx(-0.9, rel=0.05))
    assert [peak.width for peak in sources] == pytest.approx([0, 0.01177, 0.01], rel=1e-3)
    assert sources[1].sample.values @ np.exp(sources[1].sample.log_measures) == pytest.approx(3)


@pytest.mark.parametrize("variance_reduction", [False, True])
@pytest.mark.parametrize("as_function", [False, True])
def test_a_source_far_from_the_origin_of_open_space(as_function, variance_reduction):
    problem = EllipticProblem.poisson(SPACE, source=gaussian([5000, 3000, 0], 10, as_function))
    model = WoSEstimator(variance_reduction=variance_reduction, random_state=0).fit(problem)
    X = np.array([[5020, 3000, 10], [0, 0, 0]])
    u, std = model.predict(X, return_std=True)
    distances = np.linalg.norm(X - [5000, 3000, 0], axis=1)
    exact = erf(distances / (10 * math.sqrt(2))) / (4 * math.pi * distances)
    assert (np.abs(u - exact) <= 4 * std).all()
    assert (std < 0.01 * exact).all()


@pytest.mark.parametrize("dim", [2, 10])
def test_the_window_holds_a_far_source_that_is_zero_at_first(dim):
    source = f"t * {gaussian([500] * dim, 1, False)}"
    window = prepare(ExitFunctional(Box([-np.inf] * dim, np.inf), source=source, horizon=1)).window
    assert np.abs(window.bounds - 500).max() < 15


def test_the_window_holds_a_far_patch_on_an_infinite_face():
    half_space = Box([-np.inf, -np.inf, 0], np.inf)
    prepared = prepare(EllipticProblem.poisson(half_space, boundary="hypot(x - 4e5, y + 7e3) < 2"))
    assert prepared.window.contains([[4e5 + 2, -7e3, 0]])
    assert np.ptp(prepared.window.bounds, axis=0).max() < 20
    assert len(prepared.features.peaks()) == 1


L_SHAPE = Polygon([[-1, -1], [1, -1], [1, 0], [0, 0], [0, 1], [-1, 1]])


@pytest.mark.parametrize(
    ("domain", "boundary", "places"),
    [
        (SQUARE, {"x0_min": 1, "default": 0}, [[0, 0], [0, 1]]),
        (L_SHAPE, "x > y", [[-1, -1], [0, 0]]),
        (SQUARE, "x + (y == 1) * (abs(x - 0.3) < 1e-5)", [[0.3 - 1e-5, 1], [0.3 + 1e-5, 1]]),
        (SQUARE, {"x0_min": 1, "x0_max": 0, "default": "insulated"}, []),
        (L_SHAPE, "sin(9*x) * abs(y - 0.2) + hypot(x, y)**0.5", []),
    ],
)
def test_all_jumps_are_found_to_rounding(domain, boundary, places):
    jumps = features(domain, boundary=boundary).jumps
    found = np.reshape(sorted(jumps.first.points.round(12).tolist()), (-1, 2))
    assert found == pytest.approx(np.reshape(places, (-1, 2)), abs=1e-12)


def test_jumps_in_space_and_junctions():
    jumps = features(CUBE, boundary={"x2_max": 5, "default": "x"}).jumps
    assert jumps.first.points[:, 2] == pytest.approx(1, abs=1e-12)
    assert jumps.sizes[0] == pytest.approx(5, abs=0.05)
    junctions = features(SQUARE, boundary={"x0_min": "insulated", "default": "x"}).junctions
    assert sorted(junctions.first.points.round(12).tolist()) == [[0, 0], [0, 1]]


def test_a_problem_is_prepared_once():
    problem = EllipticProblem.poisson(~Ball([0, 0, 0], 1), boundary="x")
    assert prepare(problem) is prepare(prepare(problem))
    assert prepare(problem, [-3, 3]).features is prepare(problem).features
