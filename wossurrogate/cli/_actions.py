"""What ``solve``, ``train`` and ``predict`` do."""

from __future__ import annotations

import sys
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import click
import joblib
import numpy as np

from .._arguments import Floats
from .._storage import atomic_path
from ..domains import Domain
from ..estimators import WoSEstimator, locate, on_point_sources, peak_mesh, surface_mesh
from ..networks import ReluNetwork
from ..plot import Snapshot, has_std, known_domain, materials_of
from ..problems import EllipticProblem, Materials, Problem, Robin, load_problem
from ..results import BoundaryMesh
from ..tables import naming
from ._output import Results, check_output, check_target, write_results, write_totals
from ._picture import Picture, TotalsPicture
from ._query import (
    AskedTotal,
    Query,
    fixed_coordinates,
    from_arguments,
    from_grid,
    from_surface,
    from_table,
    in_window,
    times_of,
    totals_of,
)

# joblib compresses for the last few.
_MODEL_SUFFIXES = ("", ".joblib", ".npz", ".pkl", ".pickle", ".gz", ".bz2", ".z")
# How a pickle starts, plain or under one of joblib's compressors.
_JOBLIB_STARTS = (b"\x80", b"\x78\x01", b"\x78\x5e", b"\x78\x9c", b"\x78\xda", b"\x1f\x8b", b"BZh")


@dataclass(frozen=True)
class _Request:
    """The options that ``solve`` and ``predict`` share."""

    points: Path | None
    at: tuple[str, ...]
    grid: int | None
    spacing: float | None
    surface: bool
    fixed: tuple[str, ...]
    window: tuple[str, ...]
    time: str | None
    columns: str | None
    outside: str | None
    gradient: bool
    output: Path | None
    plot: Path | None

    @property
    def is_grid(self) -> bool:
        return bool(self.grid or (self.spacing and not self.surface))

    @property
    def has_points(self) -> bool:
        return any((self.points, self.at, self.is_grid, self.surface))

    @property
    def refuses_outside(self) -> bool:
        """By default only a grid may have points outside the domain."""
        return self.outside == "raise" if self.outside else not self.is_grid

    def times(self, duration: float | None) -> Floats | None:
        """Those of ``--time``, for a problem of this duration; None if it is steady."""
        times = times_of(self.time)
        if times is not None and duration is None:
            raise ValueError('--time needs a problem with form = "transient". Leave it out.')
        if times is not None and duration is not None and times.max() > duration:
            raise ValueError(f"--time {times.max():g} is beyond the duration, {duration:g}.")
        return times


def run_solve(
    asked: dict[str, tuple[str, ...]],
    problem: Path,
    walks: int | None,
    tol: float | None,
    seed: int,
    jobs: int,
    verbose: bool,
    **options: Any,
) -> None:
    loaded = load_problem(problem)
    totals = totals_of(asked, loaded)
    request = _Request(**options)
    times = request.times(_duration(loaded))
    if totals and times is None and _duration(loaded):
        raise ValueError("the problem is transient, so its totals need --time.")
    settings = _given(n_walks=walks, tol=tol) | _running(seed, jobs)
    estimator = WoSEstimator(outside="nan", **settings)
    if request.has_points:
        query = _prepare(request, problem, loaded.domain.dim, loaded.domain, loaded)
        if request.refuses_outside:
            _refuse_point_sources(query, loaded)
        picture = _picture(request, problem, query, loaded.domain, materials_of(loaded))
        _answer(request, query, estimator.fit(loaded), picture)
        if totals:
            _answer_totals(None, totals, estimator, times)
    else:
        output = None if str(request.output) == "-" else request.output
        if output is not None:
            check_target(output, "-o", [".csv"], [problem])
        curves = None if request.plot is None else TotalsPicture(request.plot, [problem])
        answers = _answer_totals(output, totals, estimator.fit(loaded), times)
        if curves is not None:
            curves.save(answers)
    if verbose or sys.stderr.isatty():
        click.echo(f"method: {estimator.method_}", err=True)


def run_predict(model: Path, **options: Any) -> None:
    request = _Request(**options)
    estimator = _load_model(model)
    domain = known_domain(estimator)
    problem = getattr(estimator, "problem_", None)
    dim = estimator.n_features_in_ if domain is None else domain.dim
    query = _prepare(request, model, dim, domain, problem)
    if (window := getattr(estimator, "window_", None)) is not None:
        _refuse_outside(request, query, window, "window that the model was trained in")
    _answer(
        request, query, estimator, _picture(request, model, query, domain, materials_of(problem))
    )


def _duration(problem: Problem | None) -> float | None:
    transient = None if problem is None else problem.data.transient
    return None if transient is None else transient.duration


def run_train(
    problem: Path,
    output: Path,
    samples: int | None,
    walks: int | None,
    layers: str | None,
    window: tuple[str, ...],
    seed: int,
    jobs: int,
    **limits: Any,
) -> None:
    check_target(output, "-o", None, [problem])
    if output.suffix.lower() not in _MODEL_SUFFIXES:
        warnings.warn(
            f"-o {output} will hold a pickled model, whatever its name suggests. End the name in "
            ".joblib, or in .npz for the bare network. For values, run `predict` on the model.",
            stacklevel=1,
        )
    widths = None if layers is None else _widths(layers)
    loaded = load_problem(problem)
    limits["window"] = getattr(in_window(loaded.domain, window, {}), "window", None)
    from ..surrogate import SurrogateRegressor

    labeller = None if walks is None else WoSEstimator(n_walks=walks)
    settings = _given(n_samples=samples, hidden_layer_sizes=widths, **limits)
    surrogate = SurrogateRegressor(labeller, **settings, **_running(seed, jobs)).fit(loaded)
    _save_model(surrogate, output)
    click.echo(f"Saved {output}.\n{surrogate.error_report_}")


def _given(**settings: Any) -> dict[str, Any]:
    return {name: value for name, value in settings.items() if value is not None}


def _running(seed: int, jobs: int) -> dict[str, Any]:
    if jobs == 0:
        raise ValueError("--jobs must be a number of threads, or -1 for every core; got 0.")
    return {"random_state": seed, "n_jobs": jobs, "verbose": int(sys.stderr.isatty())}


def _widths(text: str) -> tuple[int, ...]:
    words = text.replace(",", " ").split()
    if not words or not all(word.isdecimal() and int(word) > 0 for word in words):
        raise ValueError(f"--layers needs widths such as 64,64,64; got {text!r}.")
    return tuple(map(int, words))


def _prepare(
    request: _Request, source: Path, dim: int, domain: Domain | None, problem: Problem | None
) -> Query:
    """The points, once they and the output's name have been checked."""
    if domain is None and (request.is_grid or request.surface or request.plot or request.outside):
        raise ValueError(
            f"{source} does not hold a domain, which --grid, --plot, --outside and the like need. "
            "Train with -o MODEL.joblib."
        )
    if request.surface and domain is not None:
        with naming("--surface"):
            spacing = request.spacing or np.inf
            query = from_surface(BoundaryMesh.of(domain, spacing, materials_of(problem)))
    elif request.is_grid and domain is not None:
        fixed = fixed_coordinates(request.fixed, dim)
        window = in_window(domain, request.window, fixed)
        query = from_grid(request.grid, request.spacing or 0, window, fixed)
    elif request.points:
        query = from_table(request.points, dim, request.columns)
    else:
        query = from_arguments(request.at, dim)
    times = request.times(_duration(problem))
    if _duration(problem):
        query = query.at_times(times)
    check_output(request.output, query, [source, request.points])
    if domain is not None:
        _refuse_outside(request, query, domain)
    return query


def _refuse_outside(request: _Request, query: Query, domain: Domain, name: str = "domain") -> None:
    inside, on_boundary = locate(domain, query.points, refuse_outside=False)
    outside = ~(inside | on_boundary)
    prefix = f"{query.file}: " if query.file else ""
    if not request.refuses_outside:
        if request.is_grid and outside.all():
            raise ValueError(f"no point of the grid is in the {name}. Refine it, or move --slice.")
    elif outside.any():
        raise ValueError(
            f"{prefix}{outside.sum()} of {len(outside)} points are outside the {name}. The first "
            f"is {query.locate(int(np.argmax(outside)))}. --outside nan gives nan for them."
        )


def _refuse_point_sources(query: Query, problem: Problem) -> None:
    if (found := on_point_sources(problem, query.points, gradient=False, refuse=False)).any():
        raise ValueError(
            f"the point {query.locate(int(np.argmax(found)))} is on a point source, where u is "
            "infinite. --outside nan gives nan for it."
        )


def _picture(
    request: _Request, source: Path, query: Query, domain: Any, materials: Materials | None
) -> Picture | None:
    if request.plot is None:
        return None
    fixed = fixed_coordinates(request.fixed, domain.dim)
    if query.surface is None and not query.has_several_times:
        domain = in_window(domain, request.window, fixed)
    return Picture(request.plot, [source, request.points], query, domain, fixed, materials)


def _answer(request: _Request, query: Query, estimator: Any, picture: Picture | None) -> None:
    times = times_of(request.time)
    if request.surface and request.spacing is None:
        query = from_surface(_fine_mesh(estimator, None if times is None else times[-1]))
        query = query if times is None else query.at_times(times)
    results = _evaluate(estimator, query, request.gradient)
    write_results(request.output, query, results)
    if picture is not None:
        picture.save(estimator, query, results)


def _fine_mesh(estimator: Any, time: float | None) -> BoundaryMesh:
    """The mesh that shows every peak, which only a fitted model can tell."""
    if isinstance(estimator, WoSEstimator):
        return surface_mesh(estimator, time)
    smooth = None if has_std(estimator) else Snapshot(estimator, time).predict
    if hasattr(estimator, "problem_"):
        return peak_mesh(estimator.problem_, smooth, time)
    # A surrogate that was fitted on rows has no data. On walls, the mesh follows the model alone.
    return peak_mesh(EllipticProblem(estimator.domain_, boundary=Robin(1)), smooth)


def _evaluate(estimator: Any, query: Query, gradient: bool) -> Results:
    rows = query.rows
    dim = query.points.shape[1]
    if not has_std(estimator):
        slopes = {"gradient": estimator.predict_gradient(rows)[:, :dim]} if gradient else {}
        return {"u": estimator.predict(rows), **slopes}
    results: Results = {}
    results["u"], results["std"] = estimator.predict(rows, return_std=True)
    if gradient:
        slopes = estimator.predict_gradient(rows, return_std=True)
        results["gradient"], results["gradient_std"] = slopes
        if n := int((np.isnan(slopes[0][:, 0]) & ~np.isnan(results["u"])).sum()):
            click.echo(
                f"warning: {n} point(s) are on a Dirichlet part or at t = 0, where no walk can "
                "measure a gradient. It is nan there.",
                err=True,
            )
    return results


def _answer_totals(
    path: Path | None, totals: list[AskedTotal], estimator: WoSEstimator, times: Floats | None
) -> list[tuple[AskedTotal, list[dict[str, Any]]]]:
    answers = [(total, total.rows(estimator, times)) for total in totals]
    write_totals(path, [row for _, rows in answers for row in rows])
    return answers


class _BareNetwork:
    """A network that answers as an estimator does. It knows no domain."""

    def __init__(self, network: ReluNetwork) -> None:
        self._network = network
        self.n_features_in_ = network.n_inputs

    def predict(self, X: Floats) -> Floats:
        return self._network(X)

    def predict_gradient(self, X: Floats) -> Floats:
        return self._network.gradient(X)


def _save_model(surrogate: Any, path: Path) -> None:
    if path.suffix.lower() == ".npz":
        surrogate.network_.save(path)
        return
    with atomic_path(path) as scratch:
        joblib.dump(surrogate, scratch)


def _load_model(path: Path) -> Any:
    """A fitted estimator that gives NaN outside its domain. An .npz file is never unpickled."""
    with path.open("rb") as file:
        start = file.read(4)
    if path.suffix.lower() == ".npz":
        network = ReluNetwork.load(path)
        if network.n_outputs != 1:
            raise ValueError(f"{path}: the network has {network.n_outputs} outputs, not one.")
        return _BareNetwork(network)
    advice = "Make one with `wossurrogate train PROBLEM -o MODEL.joblib`."
    if not start.startswith(_JOBLIB_STARTS):
        raise ValueError(f"{path}: this is not a model file. {advice}")
    try:
        model = joblib.load(path)
    except Exception as error:  # Unpickling a damaged file can raise anything.
        raise ValueError(f"{path}: the model cannot be loaded ({error!r}). {advice}") from None
    if not all(hasattr(model, name) for name in ("predict_gradient", "n_features_in_")):
        raise ValueError(f"{path}: this {type(model).__name__} is not a fitted model. {advice}")
    return model.set_params(outside="nan")
