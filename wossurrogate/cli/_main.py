"""The commands and their options. Nothing slow is imported until one of them runs.

`main` turns each mistake, warning and interruption into one line and an exit code.
"""

from __future__ import annotations

import io
import math
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NoReturn

import click

from .. import __version__

_MISTAKE = 2
_SIGNALLED = 128
_FILE = click.Path(path_type=Path)
_FOR_POINTS = "points at grid spacing surface columns fixed window gradient".split()  # noqa: SIM905
_TOTALS = "flux", "mean", "mean_in", "maximum", "minimum"


def main(arguments: Sequence[str] | None = None) -> NoReturn:
    """Run the command with these arguments, or with the process's, and exit."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8")  # On Windows a pipe would get the code page.
    try:
        with warnings.catch_warnings(), _exiting_on_termination():
            warnings.showwarning = _show_warning
            code = commands.main(arguments, "wossurrogate", standalone_mode=False) or 0
    except click.exceptions.NoArgsIsHelpError as error:
        click.echo(error.format_message(), err=True)
        code = _MISTAKE
    except click.ClickException as error:
        code = _report(error.format_message())
    except OSError as error:
        code = _report(f"{error.filename}: {error.strerror}." if error.filename else error)
    except (ValueError, ImportError) as error:
        code = _report(error)
    except MemoryError:
        code = _report("there is not enough memory. Ask for fewer points, or a coarser mesh.")
    except (click.Abort, KeyboardInterrupt):
        click.echo("interrupted", err=True)
        code = _SIGNALLED + signal.SIGINT
    sys.exit(code)


def _report(message: object) -> int:
    click.echo(f"error: {_one_line(message)}", err=True)
    return _MISTAKE


def _show_warning(message: Warning | str, *details: Any, **more: Any) -> None:
    click.echo(f"warning: {_one_line(message)}", err=True)


def _one_line(message: object) -> str:
    return " ".join(str(message).split())


@contextmanager
def _exiting_on_termination() -> Iterator[None]:
    """Unwind on SIGTERM as on Ctrl-C, so that a half-written scratch file is removed."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(_SIGNALLED + number))
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)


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


def _of_part(flag: str, name: str, what: str) -> Callable[..., Any]:
    text = f"{what} on a part, or with no part in the domain."
    optional_value: dict[str, Any] = {"is_flag": False, "flag_value": "", "metavar": "[PART]"}
    return click.option(flag, name, multiple=True, help=text, **optional_value)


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
        "--surface", is_flag=True, help="Boundary triangles that show every peak, with their parts."
    ),
    click.option(
        "--slice",
        "fixed",
        multiple=True,
        metavar="z=Z",
        help="Hold coordinates fixed in the grid and the plot.",
    ),
    _window,
    click.option(
        "--time",
        metavar="T",
        help="For a transient problem: a time, a list such as 1,10,60, or FIRST:LAST:COUNT.",
    ),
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
@click.option(
    "--plot", type=_FILE, metavar="FILE", help="The parts and materials: .png, .pdf or .svg."
)
def check(problem: Path, plot: Path | None) -> None:
    """Describe the domain, its parts, its materials and the equation.

    Given a geometry file in place of a PROBLEM, it describes the domain, its parts and regions.
    """
    from ._describe import describe_file

    report, domain, materials = describe_file(problem)
    click.echo(report)
    if plot is not None:
        from ._picture import PartsPicture

        PartsPicture(plot, [problem]).save(domain, materials)


@commands.command()
@click.argument("problem", type=_FILE)
@_where
@click.option(
    "--walks", type=_Count(min=2), metavar="N", help="Walks for each point.  [default: auto]"
)
@click.option("--tol", type=_Positive(), metavar="E", help="Walk until std is about E.")
@click.option(
    "--flux", multiple=True, metavar="PART", help="The flow in through a part, or through A,B,C."
)
@_of_part("--mean", "mean", "The mean of u")
@click.option("--mean-in", multiple=True, metavar="MATERIAL", help="The mean of u in a material.")
@_of_part("--max", "maximum", "The largest u, and its place,")
@_of_part("--min", "minimum", "The least u, and its place,")
@click.option("-v", "--verbose", is_flag=True, help="Name the method, as on a terminal.")
@_running
@_results
def solve(**options: Any) -> None:
    """Estimate the solution u and its standard error std at points; or fluxes, means and peaks."""
    asked = {name: options.pop(name) for name in _TOTALS}
    has_totals = any(asked.values())
    is_map = options["plot"] and not options["time"]
    if is_map or not has_totals or any(options[name] for name in _FOR_POINTS):
        _require_one_source(options)
        if has_totals and str(options["output"] or "-") == "-":
            raise click.UsageError("with totals, such as --flux, give -o FILE for the points.")
    if options["walks"] is not None and options["tol"] is not None:
        raise click.UsageError("give --walks or --tol, not both.")
    from ._actions import run_solve

    run_solve(asked, **options)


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


def _require_one_source(options: dict[str, Any]) -> None:
    given = [name for name in ("points", "at", "grid", "surface") if options[name]]
    if options["spacing"] and not options["surface"]:
        given.append("grid")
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
