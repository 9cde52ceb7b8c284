"""The commands and their options. Nothing slow is imported until one of them runs."""

from __future__ import annotations

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from .. import __version__

_FILE = click.Path(path_type=Path)


class _Count(click.IntRange):
    """A whole number, which may be written as 1e6."""

    name = "whole number"

    def convert(self, value: Any, param: Any, ctx: Any) -> Any:
        if "e" in str(value).lower():
            number = click.FLOAT.convert(value, param, ctx)
            value = int(number) if number.is_integer() else value
        return super().convert(value, param, ctx)


class _Positive(click.ParamType):
    name = "number"

    def convert(self, value: Any, param: Any, ctx: Any) -> float:
        number = click.FLOAT.convert(value, param, ctx)
        if not 0 < number < math.inf:
            self.fail(f"{value} is not a positive number.", param, ctx)
        return number


def _options(*options: Callable[..., Any]) -> Callable[..., Any]:
    def decorate(command: Callable[..., Any]) -> Callable[..., Any]:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


_window = click.option(
    "--window",
    multiple=True,
    metavar="x=A:B",
    help="The range of a coordinate, in place of the domain's. Unbounded ones need it.",
)
_where = _options(
    click.option(
        "--points", type=_FILE, metavar="FILE", help="A table of points; - for standard input."
    ),
    click.option("--at", multiple=True, metavar="X,Y", help="One point. May be repeated."),
    click.option(
        "--grid",
        type=_Count(min=2),
        metavar="N",
        help="N points along each axis of the domain's bounds. Those outside get nan.",
    ),
    click.option(
        "--spacing",
        type=_Positive(),
        metavar="H",
        help="A grid with points H apart. With --surface, the longest side of a triangle.",
    ),
    click.option(
        "--surface", is_flag=True, help="The corners of the boundary's triangles, with their parts."
    ),
    click.option(
        "--slice",
        "fixed",
        multiple=True,
        metavar="z=Z",
        help="Hold coordinates fixed in the grid and the plot.",
    ),
    _window,
    click.option("--columns", metavar="A,B", help="The table's columns that hold the coordinates."),
    click.option(
        "--outside",
        type=click.Choice(["raise", "nan"]),
        help="Stop at a point outside the domain (the default), or give it nan.",
    ),
)
_results = _options(
    click.option("--gradient", is_flag=True, help="Add the gradient."),
    click.option(
        "-o",
        "--output",
        type=_FILE,
        metavar="FILE",
        help="A .csv, .npz, .vtk or .vtu file, in place of CSV on standard output.",
    ),
    click.option("--plot", type=_FILE, metavar="FILE", help="A picture: .png, .pdf or .svg."),
)
_running = _options(
    click.option(
        "--seed",
        type=click.IntRange(min=0),
        default=0,
        metavar="S",
        help="The random seed.  [default: 0]",
    ),
    click.option(
        "--jobs", type=int, default=-1, metavar="J", help="Threads.  [default: -1, every core]"
    ),
)


@click.group(context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="wossurrogate")
def commands() -> None:
    """Solve elliptic PDEs by walk-on-spheres, and train networks that stand in for the solver.

    \b
    A PROBLEM is a TOML file such as:
      [domain]
      shape = "box"        # or: file = "part.stl"
      lower = [0, 0]
      upper = [1, 1]
      [equation]
      form = "poisson"
      boundary = "sin(pi*x) * y"
      source = 1
    """


@commands.command()
@click.argument("problem", type=_FILE)
def check(problem: Path) -> None:
    """Describe the domain, its parts and the equation.

    Given a geometry file in place of a PROBLEM, it describes the domain and its parts.
    """
    from ._describe import describe_file

    click.echo(describe_file(problem))


@commands.command()
@click.argument("problem", type=_FILE)
@_where
@click.option(
    "--walks", type=_Count(min=2), metavar="N", help="Walks for each point.  [default: 4096]"
)
@click.option("--tol", type=_Positive(), metavar="E", help="Walk until std is about E.")
@click.option(
    "--flux", multiple=True, metavar="PART", help="The flow into the domain through a part."
)
@click.option(
    "--mean",
    multiple=True,
    is_flag=False,
    flag_value="",
    metavar="[PART]",
    help="The mean of u over a part, or with no part over the domain.",
)
@_running
@_results
def solve(**options: Any) -> None:
    """Estimate the solution u and its standard error std at points, or its fluxes and means."""
    has_totals = bool(options["flux"] or options["mean"])
    if not has_totals or any(options[name] for name in _FOR_POINTS):
        _require_one_source(options)
        if has_totals and str(options["output"] or "-") == "-":
            raise click.UsageError("with --flux or --mean, give -o FILE for the values at points.")
    if options["walks"] is not None and options["tol"] is not None:
        raise click.UsageError("give --walks or --tol, not both.")
    from ._actions import run_solve

    run_solve(**options)


@commands.command()
@click.argument("problem", type=_FILE)
@click.option(
    "-o",
    "--output",
    type=_FILE,
    required=True,
    metavar="MODEL",
    help="A .joblib file for the model with its domain, or .npz for the bare network.",
)
@_window
@click.option("--samples", type=_Count(min=10), metavar="N", help="Points to label and train on.")
@click.option("--walks", type=_Count(min=2), metavar="N", help="Walks for each label.")
@click.option("--layers", metavar="W,W", help="The hidden layers' widths, such as 64,64,64.")
@click.option("--max-iter", type=_Count(min=1), metavar="N", help="Stop after N iterations.")
@click.option("--max-time", type=_Positive(), metavar="T", help="Stop after about T seconds.")
@click.option("--target-error", type=_Positive(), metavar="E", help="Stop at this largest error.")
@_running
def train(**options: Any) -> None:
    """Train a network on the solver's answers, and report its error."""
    from ._actions import run_train

    run_train(**options)


@commands.command()
@click.argument("model", type=_FILE)
@_where
@_results
def predict(**options: Any) -> None:
    """Evaluate a trained MODEL at points.

    A .joblib file runs code when it is loaded: open only those that you trust. An .npz does not.
    """
    _require_one_source(options)
    from ._actions import run_predict

    run_predict(**options)


_FOR_POINTS = "points at grid spacing surface columns fixed window gradient plot".split()  # noqa: SIM905


def _require_one_source(options: dict[str, Any]) -> None:
    given = [name for name in ("points", "at", "grid", "surface") if options[name]]
    given += ["grid"] * bool(options["spacing"] and not options["surface"])
    if len(given) != 1:
        raise click.UsageError(
            "give exactly one of --points FILE, --at X,Y, --grid N, --spacing H and --surface."
        )
    if options["columns"] and given != ["points"]:
        raise click.UsageError("--columns goes with --points.")
    for option, name in (("--slice", "fixed"), ("--window", "window")):
        if options[name] and given == ["surface"]:
            raise click.UsageError(f"{option} does not go with --surface, which is whole.")
        if options[name] and not (given == ["grid"] or options["plot"]):
            raise click.UsageError(f"{option} goes with --grid or --plot.")
