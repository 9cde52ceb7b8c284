"""The entry point: turns mistakes, warnings and interruptions into one line and an exit code."""

from __future__ import annotations

import io
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NoReturn

import click

from ._commands import commands

_MISTAKE = 2
_SIGNALLED = 128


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
